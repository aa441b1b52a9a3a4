"""The checkpoints that let a run resume. They are Lightning's own, stored as safetensors in place of a pickle."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from doa_torch.errors import InputError, NewerFormatError, notify
from doa_torch.stopping import HeldSignals
from doa_torch.storage import load_tensors, save_tensors
from doa_torch.training import earlier_checkpoints
from doa_torch.training.progress import Progress

_WORTH_KEEPING_S = 1.0  # a quicker fit is simply repeated
_SUFFIX = ".safetensors"


@dataclass(frozen=True)
class Checkpoints(Callback):
    """Among `cross_validate`'s callbacks, this makes every fit resumable from a file in `folder`."""

    folder: Path
    every_s: float
    run_id: str

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.{self.run_id}{_SUFFIX}"

    def are_of_earlier_release(self) -> bool:
        """Whether the run was begun by 0.3 or earlier."""
        return any("earlier" in _read(path) for path in self.folder.glob(self.path("*").name))


def _packed(value: Any, tensors: dict[str, Tensor]) -> Any:
    """A state as JSON, whose tensors go into `tensors`."""
    if isinstance(value, Tensor):
        tensors[name := f"state/{len(tensors)}"] = value
        return {"tensor": name}
    if isinstance(value, dict):
        plain = Tensor | dict | list | tuple | str | int | float | None
        return {
            "items": [[key, _packed(item, tensors)] for key, item in value.items() if isinstance(item, plain)]
        }
    if isinstance(value, list | tuple):
        return [_packed(item, tensors) for item in value]
    return value


def _unpacked(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_unpacked(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    if "tensor" in value:
        return tensors[value["tensor"]]
    return {key: _unpacked(item, tensors) for key, item in value["items"]}


def _write(path: Path, checkpoint: dict[str, Any]) -> None:
    tensors: dict[str, Tensor] = {}
    values = _packed(checkpoint, tensors)
    save_tensors(path, "checkpoint", tensors, values)


def _read(path: Path) -> dict[str, Any]:
    """Empty if there is nothing to resume from."""
    if not path.exists():
        return {}
    try:
        tensors, values, version = load_tensors(path, "checkpoint")
    except NewerFormatError:
        raise
    except InputError:
        notify(f"The checkpoint {path} is damaged, so that fit starts again.")
        return {}
    if version == 1:
        return {"earlier": earlier_checkpoints.from_format_1(tensors, values)}
    stored = _unpacked(values, tensors)
    return {"earlier": stored} if version == 2 else stored


class Resume(Callback):
    """Saves one fit every so often, and when a signal asks it to stop. Without `checkpoints` it only obeys those."""

    def __init__(self, checkpoints: Checkpoints | None, progress: Progress) -> None:
        self.checkpoints = checkpoints
        self.progress = progress
        self.saved_at = time.monotonic()
        self.signals = HeldSignals()
        self.path = None
        self.stored: dict[str, Any] = {}
        self.earlier: dict[str, Any] | None = None
        if checkpoints:
            self.path = checkpoints.path(progress.name)
            # Earlier releases numbered the parts of every fit.
            self.stored = _read(self.path) or _read(checkpoints.path(f"{progress.name}-0"))

    def restore_finished(self, module: LightningModule) -> bool:
        """Whether the fit had finished. The module then gets its weights."""
        if not self.stored.get("is_finished"):
            return False
        module.load_state_dict(self.stored["state_dict"], strict=False)
        self.progress.load_state_dict(self.stored["progress"])
        return True

    def checkpoint(self) -> dict[str, Any]:
        """For Lightning to resume from."""
        if "earlier" not in self.stored:
            return self.stored
        if earlier_checkpoints.suits(self.stored["earlier"], self.trainer):
            self.earlier = self.stored["earlier"]
        return earlier_checkpoints.as_checkpoint(self.earlier, self.trainer)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.trainer = trainer

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.signals.hold()
        if self.earlier:
            earlier_checkpoints.restore_optimizer(self.earlier, trainer)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        """Here the batch before is wholly done with, its validation and the end of its epoch included."""
        if batch_idx % trainer.accumulate_grad_batches:  # gradients that are half gathered would be lost
            return
        is_asked = bool(self.signals.pending)
        if self.checkpoints and self.path and self.progress.step:
            is_due = is_asked or time.monotonic() - self.saved_at >= self.checkpoints.every_s
            if trainer.strategy.reduce_boolean_decision(is_due, all=False):
                trainer.save_checkpoint(self.path, weights_only=False)
                self.saved_at = time.monotonic()
        if is_asked:
            self.signals.deliver()

    def finish(self, module: LightningModule) -> None:
        """Keep the final weights, if the fit was worth it."""
        is_worth_keeping = self.signals.pending or time.monotonic() - self.saved_at >= _WORTH_KEEPING_S
        if self.path and (is_worth_keeping or self.path.exists()):
            final = {
                "is_finished": True,
                "state_dict": module.state_dict(),
                "progress": self.progress.state_dict(),
            }
            _write(self.path, final)


class ResumeIO(TorchCheckpointIO):
    """Reads and writes the file of a `Resume`. A callback's checkpoints stay as Lightning has them."""

    def __init__(self, resume: Resume) -> None:
        self.resume = resume

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if not str(path).endswith(_SUFFIX):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        # The batch that is about to start counts as fetched already, and will be fetched again.
        batches = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        batches["is_last_batch"] = False
        for scope in ("total", "current"):
            batches[scope]["ready"] = batches[scope]["completed"]
        _write(Path(path), checkpoint)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        if str(path).endswith(_SUFFIX):
            return self.resume.checkpoint()
        return super().load_checkpoint(path, *args, **kwargs)
