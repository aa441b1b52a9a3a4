"""A callback that follows one fit: it counts the batches, keeps the loss curves, and shows a bar."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from doa_torch.evaluation.curves import Curves
from doa_torch.progress import progress_bar

_LOG_EVERY = 10


def _loss_in(outputs: Any) -> Tensor | float:
    """A training step may give a dict, the loss alone, or nothing."""
    if isinstance(outputs, Mapping):
        return outputs.get("mean_loss", outputs.get("loss", torch.nan))
    return torch.nan if outputs is None else outputs


class Progress(Callback):
    """`step` is the first batch still to be taken.

    With a `seed`, dropout and transforms depend on the step alone, so they repeat after a resume.
    """

    def __init__(self, name: str, seed: int | None) -> None:
        self.name = name
        self.seed = seed
        self.step = 0
        self.losses = torch.full((2, 0), torch.nan)  # of training and of validation
        self.bar = ExitStack()
        self.advance: Callable[[], None] | None = None

    @property
    def curves(self) -> Curves:
        return Curves(*self.losses[:, : self.step].cpu().numpy())

    def state_dict(self) -> dict[str, Any]:
        return {"losses": self.losses[:, : self.step]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.losses = state_dict["losses"]
        self.step = self.losses.shape[1]

    def _seed_next_step(self) -> None:
        """A batch is transformed before its own hooks are called."""
        if self.seed is None:
            return
        # `torch.manual_seed` would also reach the devices that this fit does not use.
        torch.default_generator.manual_seed(self.seed + self.step)
        if seed_device := getattr(torch.get_device_module(self.losses.device), "manual_seed", None):
            seed_device(self.seed + self.step)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.losses = self.losses.to(pl_module.device)
        self._seed_next_step()
        if not trainer.progress_bar_callback:
            n_left = (
                trainer.estimated_stepping_batches - trainer.global_step
            ) * trainer.accumulate_grad_batches
            self.advance = self.bar.enter_context(progress_bar(f"Training {self.name}", int(n_left)))

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:
        if self.step == self.losses.shape[1]:
            self.losses = torch.nn.functional.pad(self.losses, (0, max(1024, self.step)), value=torch.nan)
        loss = _loss_in(outputs)
        self.losses[0, self.step] = loss
        if self.step % _LOG_EVERY == 0:
            for logger in trainer.loggers:
                logger.log_metrics({"loss": float(loss)}, self.step)
        self.step += 1
        if self.advance:
            self.advance()
        self._seed_next_step()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.step and not trainer.sanity_checking:
            self.losses[1, self.step - 1] = trainer.callback_metrics.get("val/loss", torch.nan)
        self._seed_next_step()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.bar.close()
