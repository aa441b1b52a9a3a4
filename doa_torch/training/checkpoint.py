"""A Lightning callback that saves a fit, and takes it up again, without pickle."""

import time
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer

from doa_torch.storage import load_tensors, save_tensors

_WORTH_KEEPING_S = 1.0  # a quicker fit is simply repeated


class Checkpoint(Callback):
    """`step` is the first step still to be taken."""

    def __init__(self, path: Path, every_s: float, module: LightningModule) -> None:
        self.path, self.every_s, self.saved_at = path, every_s, time.monotonic()
        self.tensors, self.values = load_tensors(path, "checkpoint") if path.exists() else ({}, {"step": 0})
        self.step: int = self.values["step"]
        if self.step:
            module.load_state_dict(
                {n.removeprefix("module/"): t for n, t in self.tensors.items() if n.startswith("module/")}
            )

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.step:
            return
        optimizer = trainer.optimizers[0]
        state: dict[int, dict[str, torch.Tensor]] = {}
        for name, tensor in self.tensors.items():
            if name.startswith("optimizer/"):
                _, number, key = name.split("/")
                state.setdefault(int(number), {})[key] = tensor
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        trainer.precision_plugin.load_state_dict(self.values["precision"])

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self.step += 1
        if time.monotonic() - self.saved_at >= self.every_s:
            self._save(trainer, pl_module, trainer.optimizers[0].state_dict()["state"])

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.path.exists() or time.monotonic() - self.saved_at >= _WORTH_KEEPING_S:
            self._save(trainer, pl_module, {})

    def _save(
        self, trainer: Trainer, module: LightningModule, optimizer: dict[int, dict[str, torch.Tensor]]
    ) -> None:
        if trainer.is_global_zero:
            tensors = {f"module/{name}": tensor for name, tensor in module.state_dict().items()}
            tensors |= {
                f"optimizer/{n}/{key}": t for n, state in optimizer.items() for key, t in state.items()
            }
            save_tensors(
                self.path,
                "checkpoint",
                tensors,
                {"step": self.step, "precision": trainer.precision_plugin.state_dict()},
            )
        self.saved_at = time.monotonic()
