"""A batch's labels as a loss takes them: numbered as the task numbers them, encoded, and weighted."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.batches import BAG_WEIGHT
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.loading import Batch
from doa_torch.errors import InputError
from doa_torch.targets.outputs import Classes, Output
from doa_torch.tasks.own_loader import bootstrap_counts

# Encoded labels and their weights: (n,), or (n_members, n). Weights that only leave rows out are a boolean mask.
Weighted = tuple[Tensor, Tensor | None]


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


def _by_part(batch: Batch, output: Output) -> dict[str, Tensor]:
    if "y" not in batch:
        raise InputError(
            "The batch has no y. A task needs a target; train on target=None with a LightningModule."
        )
    if isinstance(batch["y"], Mapping):
        return dict(batch["y"])
    return {output.name: batch["y"]}


def is_dense(labels: Tensor, batch: Batch) -> bool:
    """Whether there is a label for each window of a row's context."""
    if "mask" in batch:
        return labels.shape == batch["mask"].shape
    return BAG_WEIGHT not in batch and labels.ndim == 2 and 1 < labels.shape[1] == batch["x"].shape[1]


def _weighted(
    output: Output,
    labels: Tensor,
    batch: Batch,
    row_weight: Tensor | None,
    class_weights: Tensor | None,
    is_own_loader: bool,
) -> Weighted:
    """A label that is missing or masked gets no weight. To drop its row, the host would have to wait for the device."""
    dense = is_dense(labels, batch)
    if not dense and BAG_WEIGHT not in batch:
        labels = labels.flatten()
    factors = []
    if row_weight is not None:
        factors.append(row_weight[..., None] if dense else row_weight)
    may_lack = dense or isinstance(batch["y"], Mapping)
    if may_lack or (is_own_loader and labels.is_floating_point()):
        known = labels.isfinite()
        if dense and "mask" in batch:
            known = known & batch["mask"]
        factors.append(known.float() if may_lack or factors or class_weights is not None else known)
        labels = labels.where(known, 0)
    target = output.encode(labels)
    if class_weights is not None:
        factors.append(class_weights[target])
    if not factors:
        return target, None
    weight = reduce(torch.mul, torch.broadcast_tensors(*factors))
    if dense:
        return target.flatten(-2), weight.flatten(-2)
    return target, weight


@dataclass
class LabelEncoder:
    """By default it takes labels as they come.

    Attributes:
        numbers: The `relabellings` of classes that the data numbers otherwise than the task.
        class_weights: By target, unless bags carry them.
        n_rows: Of the training data.
        is_own_loader: Whether the batches come from a loader of the user's own, in which a label may be NaN.
    """

    numbers: dict[str, Tensor] = field(default_factory=dict)
    class_weights: dict[str, Tensor] = field(default_factory=dict)
    n_rows: int = 0
    is_own_loader: bool = False

    def labels(self, batch: Batch, output: Output) -> dict[str, Tensor]:
        """By target, in their own unit."""
        labels = _by_part(batch, output)
        for name, places in self.numbers.items():
            given = labels[name]
            labels[name] = places.to(given)[given.nan_to_num().long()].where(given.isfinite(), given)
        return labels

    def is_dense(self, batch: Batch, output: Output) -> bool:
        return is_dense(next(iter(_by_part(batch, output).values())), batch)

    def weighted(self, batch: Batch, output: Output, n_bags: int) -> list[Weighted]:
        """In the order of the output's parts. `n_bags` members each need a bootstrap, if the batch brings none."""
        labels = self.labels(batch, output)
        row_weight = None
        if BAG_WEIGHT in batch:
            row_weight = batch[BAG_WEIGHT].float()
        elif n_bags > 1:
            row_weight = bootstrap_counts(batch["x"], n_bags)
        # They go to the device with the first batch, and stay there.
        self.class_weights = {
            name: weights.to(batch["x"].device) for name, weights in self.class_weights.items()
        }
        return [
            _weighted(part, labels[name], batch, row_weight, self.class_weights.get(name), self.is_own_loader)
            for name, part in output.parts.items()
        ]
