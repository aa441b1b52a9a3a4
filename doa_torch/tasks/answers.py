"""What a task says about a loader's rows in a test or a prediction: what its `Model` would say."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.batches import BagBatches, RowBatches
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.loading import Batch
from doa_torch.errors import InputError
from doa_torch.evaluation.held_out import outputs_through
from doa_torch.monitor.model import Model
from doa_torch.storage import as_list
from doa_torch.targets.outputs import Classes, Output
from doa_torch.targets.rows import grouped

_ROUNDING = 0.01  # of inputs, under a low precision


def as_dict(batch: Any) -> Batch:
    """A loader of the user's own may give (x, y), or x alone."""
    if isinstance(batch, Mapping):
        return dict(batch)
    if isinstance(batch, list | tuple):
        return dict(zip("xy", batch))
    return {"x": batch}


def loaders_of(loaders: Any) -> list[Any]:
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    return as_list(loaders)


def fold_behind(loader: Any) -> Fold | None:
    """If it is one of an `EEGDataModule`'s."""
    batches = getattr(loader, "dataset", None)
    if isinstance(batches, BagBatches):
        return batches.folds[0]
    if isinstance(batches, RowBatches):
        return batches.fold
    return None


def relabellings(windows: LabelledWindows, fitted: Output) -> dict[str, Tensor]:
    """By target, for those that need one."""
    found = map(_relabelling, windows.parts.values(), fitted.parts.values())
    return {name: numbers for name, numbers in zip(fitted.parts, found) if numbers is not None}


def _relabelling(windows: LabelledWindows, fitted: Output) -> Tensor | None:
    """The fitted number of each of the data's classes, where those are words that are numbered otherwise."""
    given = windows.output
    if not isinstance(given, Classes) or not isinstance(fitted, Classes) or given.classes == fitted.classes:
        return None
    places = {str(name).casefold(): place for place, name in enumerate(fitted.classes)}
    for name, code in zip(given.classes, given.codes):
        if str(name).casefold() not in places and (windows.rows.target == np.float32(code)).any():
            raise InputError(
                f"The labels have the class {name!r}, and the task was fitted on {', '.join(fitted.class_names)}. "
                "Leave those labels out, or fit a new task."
            )
    if not given.has_words:
        return None
    return torch.tensor([places.get(str(name).casefold(), 0) for name in given.classes])


def relabelled(labels: dict[str, Tensor], numbers: dict[str, Tensor]) -> dict[str, Tensor]:
    changed = {}
    for name, places in numbers.items():
        given = labels[name]
        changed[name] = places.to(given)[given.nan_to_num().long()].where(given.isfinite(), given)
    return labels | changed


class Answers:
    """The best members, calibrated, and for a continuous output the readout that follows each recording.

    `classes` has the `relabellings` of the loader's labels.
    """

    def __init__(self, model: Model, batches: RowBatches, classes: dict[str, Tensor]) -> None:
        self.model = model
        self.members = model.steady_members()
        self.batches = batches
        self.classes = classes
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
