"""A batch as the loss takes it: standardised rows, and each target's encoded labels with their weights."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from doa_torch.datamodules.bags import Bags
from doa_torch.datamodules.batches import BAG_WEIGHT, BagBatches
from doa_torch.datamodules.loading import Batch
from doa_torch.errors import InputError
from doa_torch.pipeline.scaler import Scaler
from doa_torch.targets.outputs import Output

Weighted = tuple[Tensor, Tensor | None]  # encoded labels and their weights: (n,), or (n_members, n)


class LossInputs(NamedTuple):
    """With `dense` labels, `n` counts the windows of all rows."""

    x: Tensor  # (batch, ...), or for rows of each member's own (n_members, batch, ...)
    targets: list[Weighted]  # in the order of the output's parts
    bag_weight: Tensor | None = None  # makes the batch stand for all of the training rows
    covariates: Tensor | None = None
    dense: bool = False

    @property
    def has_own_rows(self) -> bool:
        return self.bag_weight is not None and self.bag_weight.ndim == 2


def labels_by_part(batch: Batch, output: Output) -> dict[str, Tensor]:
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


def weighted(
    output: Output, labels: Tensor, batch: Batch, row_weight: Tensor | None, class_weights: Tensor | None
) -> Weighted:
    """A label that is missing or masked gets no weight."""
    dense = is_dense(labels, batch)
    if not dense and BAG_WEIGHT not in batch:
        labels = labels.flatten()
    factors = []
    if row_weight is not None:
        factors.append(row_weight[..., None] if dense else row_weight)
    if dense or isinstance(batch["y"], Mapping):
        known = labels.isfinite()
        if dense and "mask" in batch:
            known = known & batch["mask"]
        factors.append(known.float())
        labels = labels.where(known, 0)
    target = output.encode(labels)
    if class_weights is not None:
        factors.append(class_weights[target])
    if not factors:
        return target, None
    weight = torch.stack(torch.broadcast_tensors(*factors)).prod(0)
    if dense:
        return target.flatten(-2), weight.flatten(-2)
    return target, weight


class StackedBatches(BagBatches):
    """Batches that come prepared, for a stack of members from many folds. Doing a page at once makes the stack fast.

    Args:
        scalers: Each member's.
        outputs: Each member's, to encode its labels.
        by_input: Whether a batch lies in memory input by input, as the SVM's kernel wants it.
    """

    def __init__(
        self, *arguments: Any, scalers: Sequence[Scaler], outputs: Sequence[Output], by_input: bool
    ) -> None:
        super().__init__(*arguments)
        self.by_input = by_input
        self.width = self.head.shape[-1]
        self.mean = torch.stack([scaler.mean for scaler in scalers])[:, None, : self.width].to(self.device)
        self.gain = torch.stack([scaler.gain for scaler in scalers])[:, None, : self.width].to(self.device)
        encoded = []
        for output, members in groupby(range(len(outputs)), outputs.__getitem__):
            encoded.append(output.encode(self.bags.labels[:, list(members)]))
        targets = torch.cat(encoded, 1).to(self.device)
        weights = (self.bags.weights * self.n_batches).contiguous().to(self.device)
        self.bags = Bags(self.bags.positions, targets, weights)

    def fetch(self, steps: range) -> list[Any]:
        positions, targets, weights = self._bags_of(steps)
        x = self._inputs(self._varied(positions.numpy()))[..., : self.width]
        x.sub_(self.mean).mul_(self.gain).nan_to_num_(0, 0, 0)
        if self.by_input:
            x = x.mT.contiguous().mT
        return [
            LossInputs(rows, [(target, weight)], weight)
            for rows, target, weight in zip(self.pinned(x), targets, weights)
        ]
