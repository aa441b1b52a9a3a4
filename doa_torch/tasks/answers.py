"""What a task says about a loader's rows in a test or a prediction: what its `Model` would say."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.batches import RowBatches
from doa_torch.datamodules.loading import Batch
from doa_torch.evaluation.held_out import outputs_through
from doa_torch.models.model import Model
from doa_torch.storage import as_list
from doa_torch.targets.rows import grouped
from doa_torch.tasks.labels import LabelEncoder

_ROUNDING = 0.01  # of inputs, under a low precision


def loaders_of(loaders: Any) -> list[Any]:
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    return as_list(loaders)


class Answers:
    """The best members, calibrated, and for a continuous output the readout that follows each recording.

    `label_encoder` numbers the loader's classes as the task does.
    """

    def __init__(self, model: Model, batches: RowBatches, label_encoder: LabelEncoder) -> None:
        self.model = model
        self.members = model.steady_members()
        self.batches = batches
        self.label_encoder = label_encoder
        self._followed: tuple[int, np.ndarray] | None = None

    def _along_recordings(self, positions: np.ndarray) -> np.ndarray:
        table = self.batches.fold.table
        cases, windows = table.layout.locate(positions)
        found = np.empty(len(positions), np.float32)
        for case, places in grouped(cases):
            if self._followed is None or self._followed[0] != case:
                self._followed = case, outputs_through(self.model, self.batches.fold, case)
            found[places] = self._followed[1][windows[places]]
        return found

    def predictions(self, batch: Batch, step: int) -> dict[str, dict[str, Tensor]]:
        """By target."""
        x = batch["x"].float()
        output = self.model.output
        with torch.autocast("cuda" if x.is_cuda else "cpu", enabled=False):
            predictions = output.predictions_by_part(
                self.model.head_outputs(x, self.members, batch.get("covariates"))
            )
            if not self.model.output.continuous or self.batches.training:
                return predictions
            positions = self.batches.positions[self.batches.places_of(step)]
            recorded = self.batches.fold.table.take(positions).to(x.device)
            # A hook of the user's may have changed the batch, which then belongs to no recording.
            if recorded.shape == x.shape and torch.allclose(x, recorded, _ROUNDING, equal_nan=True):
                followed = torch.from_numpy(self._along_recordings(positions))
                predictions[output.lead.name]["prediction"] = followed.to(x.device)
            return predictions
