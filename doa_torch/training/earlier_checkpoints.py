"""A fit's checkpoint of format 1 or 2 as one of Lightning's. It held the members, the optimiser and a step."""

import math
import warnings
from typing import Any

import lightning
import torch
from lightning import Trainer
from torch import Tensor

from doa_torch.tasks.set_up import callbacks_of
from doa_torch.training.progress import Progress


def from_format_1(tensors: dict[str, Tensor], values: dict[str, Any]) -> dict[str, Any]:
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


def _shapes(state: dict[str, Tensor]) -> list[torch.Size]:
    """Without their names, which were others in a stack."""
    return sorted(tensor.shape for tensor in state.values())


def suits(stored: dict[str, Any], trainer: Trainer) -> bool:
    """An earlier release may have put other folds together. Such a fit starts again."""
    module: Any = trainer.lightning_module
    return _shapes(stored["network"]) == _shapes(module.fit_members.state_dict())


def _loop_at(step: int, n_batches: int, trainer: Trainer) -> dict[str, Any]:
    """The state of a fit loop that is about to take this batch."""
    epoch, batch = divmod(step, n_batches)
    accumulated = trainer.accumulate_grad_batches
    n_updates = epoch * math.ceil(n_batches / accumulated) + batch // accumulated
    loop = trainer.fit_loop.state_dict()
    for scope, n_taken in (("total", step), ("current", batch)):
        loop["epoch_progress"][scope] = {
            "ready": epoch + 1,
            "started": epoch + 1,
            "processed": epoch,
            "completed": epoch,
        }
        counts = loop["epoch_loop.batch_progress"][scope]
        counts.update(dict.fromkeys(counts, n_taken))
    updates = loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"]["total"]
    updates.update(dict.fromkeys(updates, n_updates))
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] = n_updates
    return loop


def as_checkpoint(stored: dict[str, Any] | None, trainer: Trainer) -> dict[str, Any]:
    """Without the optimiser, which `restore_optimizer` brings once there is one. With None, it is the fit's start."""
    module: Any = trainer.lightning_module
    checkpoint: dict[str, Any] = {
        "pytorch-lightning_version": lightning.__version__,
        "optimizer_states": [],
        "lr_schedulers": [],
    }
    if stored:
        module.fit_members.load_state_dict(stored["network"])
        data: Any = trainer.datamodule  # type: ignore[attr-defined]
        n_batches = len(data.train_dataloader())
        step = stored["step"]
        losses = stored.get("losses", torch.full((2, step), torch.nan))
        keys = [callback.state_key for callback in callbacks_of(trainer)]
        checkpoint["callbacks"] = {key: stored[key] for key in keys if stored.get(key)}
        checkpoint["callbacks"][Progress.__qualname__] = {"losses": losses[:, :step]}
        checkpoint["loops"] = {"fit_loop": _loop_at(step, n_batches, trainer)}
        checkpoint[type(data).__qualname__] = {"epoch": step // n_batches, "batch": step % n_batches}
    return checkpoint | {"state_dict": module.state_dict()}


def restore_optimizer(stored: dict[str, Any], trainer: Trainer) -> None:
    for number, config in enumerate(trainer.lr_scheduler_configs):
        if f"scheduler{number}" in stored:
            config.scheduler.load_state_dict(stored[f"scheduler{number}"])
            continue
        with warnings.catch_warnings(action="ignore"):  # that it steps before the optimiser
            for _ in range(stored["step"]):
                config.scheduler.step()  # type: ignore[call-arg]
    optimizer = trainer.optimizers[0]
    optimizer.load_state_dict(optimizer.state_dict() | stored.get("optimizer", {}))
    trainer.precision_plugin.load_state_dict(stored.get("precision", trainer.precision_plugin.state_dict()))
