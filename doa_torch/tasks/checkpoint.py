"""A Lightning callback that records a fit's curves, saves it, and takes it up again, without pickle."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from doa_torch.errors import InputError, NewerFormatError, notify
from doa_torch.evaluation.curves import Curves
from doa_torch.stopping import HeldSignals
from doa_torch.storage import load_tensors, save_tensors

_WORTH_KEEPING_S = 1.0  # a quicker fit is simply repeated
_LOG_EVERY = 10
# After a signal, the other processes of one fit go on this long, so that the first reaches its checkpoint.
_FOLLOWING_S = 5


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


def _from_format_1(tensors: dict[str, Tensor], values: dict[str, Any]) -> dict[str, Any]:
    """Its schedule followed from the step, and its curve was on another scale."""
    network = {}
    moments = dict[int, dict[str, Tensor]]()
    for name, tensor in tensors.items():
        if name.startswith("module/members."):
            network[name.removeprefix("module/members.").removeprefix("members.")] = tensor
        elif name.startswith("optimizer/"):
            _, number, key = name.split("/")
            moments.setdefault(int(number), {})[key] = tensor
    return values | {"network": network, "optimizer": {"state": moments}}


def _read(path: Path) -> dict[str, Any] | None:
    try:
        tensors, values, version = load_tensors(path, "checkpoint")
    except NewerFormatError:
        raise
    except InputError:
        notify(f"The checkpoint {path} is damaged, so that fit starts again.")
        return None
    if version == 1:
        return _from_format_1(tensors, values)
    return _unpacked(values, tensors)


def _shapes(state: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in state.items()}


class Checkpoint(Callback):
    """Among `cross_validate`'s callbacks, one with a `folder` makes every fit resumable.

    `step` is the first batch still to be taken, and `n_steps` once the fit has ended, however early. With a `seed`,
    dropout and transforms depend on the step alone, so they repeat after a resume. `advance` moves a progress bar.
    """

    def __init__(self, folder: Path | None = None, every_s: float = 30.0, run_id: str = "") -> None:
        self.run_id = run_id
        self.folder = folder
        self.every_s = every_s
        self.seed: int | None = None
        self.advance: Callable[[], None] = lambda: None

    def opened(self, name: str, network: nn.Module, n_steps: int) -> Self:
        """A copy for the fit of this name. If that was under way, `network` gets its weights."""
        checkpoint = type(self)(self.folder, self.every_s, self.run_id)
        checkpoint.open(name, network, n_steps)
        return checkpoint

    def open(self, name: str, network: nn.Module, n_steps: int) -> None:
        self.path = self.folder / f"{name}.{self.run_id}.safetensors" if self.folder else None
        self.network = network
        self.n_steps = n_steps
        self.saved_at = time.monotonic()
        self.signals = HeldSignals()
        self.stored: dict[str, Any] = {}
        stored = _read(self.path) if self.path and self.path.exists() else None
        # An earlier release may have put other folds together. This fit then starts again.
        if stored and _shapes(stored["network"]) == _shapes(network.state_dict()):
            self.stored = stored
            network.load_state_dict(stored["network"])
        self.step: int = min(self.stored.get("step", 0), n_steps)
        self.losses = torch.full((2, n_steps), torch.nan)
        if "losses" in self.stored:
            self.losses[:, : self.step] = self.stored["losses"][:, : self.step]

    @property
    def curves(self) -> Curves:
        return Curves(*self.losses.cpu().numpy())

    def _others(self, trainer: Trainer) -> dict[str, Any]:
        """All else that has a state."""
        others = {f"scheduler{n}": config.scheduler for n, config in enumerate(trainer.lr_scheduler_configs)}
        callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
        others |= {callback.state_key: callback for callback in callbacks if callback is not self}  # type: ignore[misc]
        return others | {"precision": trainer.precision_plugin}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.signals.hold()
        self.losses = self.losses.to(pl_module.device)
        if not self.step:
            return
        for name, part in self._others(trainer).items():
            if name in self.stored:
                part.load_state_dict(self.stored[name])
            elif name.startswith("scheduler"):
                with warnings.catch_warnings(action="ignore"):  # that it steps before the optimiser
                    for _ in range(self.step):
                        part.step()
        optimizer = trainer.optimizers[0]
        optimizer.load_state_dict(optimizer.state_dict() | self.stored["optimizer"])

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if batch_idx % trainer.accumulate_grad_batches:  # gradients that are half gathered would be lost
            return
        is_asked = self.signals.has_waited(0 if trainer.is_global_zero else _FOLLOWING_S)
        if self.step and (is_asked or time.monotonic() - self.saved_at >= self.every_s):
            self._save(trainer)
        if is_asked:
            self.signals.deliver()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:
        # A subclass may give the loss alone.
        loss = outputs.get("mean_loss", outputs.get("loss", torch.nan))
        self.losses[0, self.step] = loss
        if self.step % _LOG_EVERY == 0:
            for logger in trainer.loggers:
                logger.log_metrics({"loss": float(loss)}, self.step)
        self.step += 1
        self.advance()
        self._seed_next_step()

    def _seed_next_step(self) -> None:
        """A batch is transformed before its own hooks are called."""
        if self.seed is not None:
            torch.manual_seed(self.seed + self.step)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._seed_next_step()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for stopping in trainer.early_stopping_callbacks:
            if stopping.monitor not in trainer.callback_metrics:
                logged = ", ".join(trainer.callback_metrics)
                raise InputError(
                    f"Early stopping watches {stopping.monitor}, which is not logged. Choose from: {logged}."
                )

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self.losses[1, self.step - 1] = trainer.callback_metrics.get("val/loss", torch.nan)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.step = self.n_steps
        was_saved = self.path is not None and self.path.exists()
        if was_saved or self.signals.pending or time.monotonic() - self.saved_at >= _WORTH_KEEPING_S:
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if self.path and trainer.is_global_zero:
            state = {"step": self.step, "network": self.network.state_dict(), "losses": self.losses}
            if self.step < self.n_steps:
                state["optimizer"] = trainer.optimizers[0].state_dict()
                state |= {name: part.state_dict() for name, part in self._others(trainer).items()}
            tensors: dict[str, Tensor] = {}
            values = _packed(state, tensors)
            save_tensors(self.path, "checkpoint", tensors, values)
        self.saved_at = time.monotonic()
