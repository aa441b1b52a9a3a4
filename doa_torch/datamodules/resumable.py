"""A data module's place in training, for Lightning's checkpoints."""

from typing import Any

from lightning import LightningDataModule
from torch.utils.data import DataLoader

from doa_torch.datamodules.loading import Batch, Batches, Steps, loader_of


class ResumableData(LightningDataModule):
    """Keeps the place of training in a checkpoint, so that a fit which resumes goes on with the next batch."""

    _resumed = (0, 0)  # the epoch, and the batch within it

    def state_dict(self) -> dict[str, Any]:
        """@private"""
        if self.trainer is None:
            return {}
        loop: Any = self.trainer.fit_loop
        if not (n_epochs := loop.epoch_progress.current.started):
            return {}
        n_batches = loop.epoch_loop.batch_progress.current.processed
        if n_batches >= self.trainer.num_training_batches:
            return {"epoch": n_epochs, "batch": 0}
        return {"epoch": n_epochs - 1, "batch": n_batches}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """@private"""
        self._resumed = state_dict["epoch"], state_dict["batch"]

    def teardown(self, stage: str) -> None:
        """@private"""
        self._resumed = (0, 0)

    def _training_loader(self, batches: Batches, num_workers: int) -> DataLoader[Batch]:
        epoch, number = self._resumed
        steps = Steps(batches.epoch_length, start=epoch * batches.epoch_length + number)
        return loader_of(batches, steps, num_workers)
