"""Each member's own draw of the training data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.fold import Fold
from doa_torch.errors import InputError
from doa_torch.nn import BaggedEnsemble
from doa_torch.targets.heads import Head


class Bags(NamedTuple):
    """Each is (n_members, length). The labels of several targets have a further axis."""

    positions: Tensor
    labels: Tensor  # in their own unit
    weights: Tensor  # they sum to the size of the whole draw


def class_weights(classes: Tensor, n_classes: int, chances: np.ndarray | None = None) -> Tensor:
    """The weight of each class that makes all count the same among these rows, as they are drawn."""
    drawn = None
    if chances is not None:
        drawn = torch.from_numpy(chances / chances.mean()).float()
    sizes = classes.bincount(drawn, minlength=n_classes)
    return len(classes) / sizes.count_nonzero() / sizes.where(sizes > 0, 1)


def _per_class(classes: Tensor, wanted: int | None, max_rows: float) -> int:
    sizes = classes.unique(return_counts=True)[1]
    # No more than the largest class holds, so that a draw leaves rows to be ranked on.
    per_class = min(wanted or int(sizes.min()), int(sizes.max()))
    if max_rows == math.inf:
        return per_class
    return min(per_class, math.ceil(max_rows / len(sizes)))


@dataclass(frozen=True)
class Bagging:
    """How each of `n_members` draws its rows. The other fields are as a task's arguments."""

    n_members: int
    draw: str
    per_class: int | None
    weighs_classes: bool


def draw_bags(fold: Fold, head: Head, bagging: Bagging, max_rows: float) -> Bags:
    """No more than the `max_rows` that training takes are drawn, so a bag stays small however large the table."""
    n_members = bagging.n_members
    draw = bagging.draw
    examples = fold.examples(head)
    chances = fold.chances(examples, head.output)
    positions, labels = map(torch.from_numpy, examples)
    encoded = head.output.encode(labels)
    has_classes = not encoded.is_floating_point()
    generator = torch.Generator().manual_seed(fold.seed)
    n_versions = fold.table.layout.versions.shape[1]
    length = int(min(len(labels) * n_versions, max_rows))
    weights = torch.ones(1, 1)
    if has_classes and draw == "balanced":
        if fold.windows.balance not in (None, "class"):
            raise InputError(
                f"draw=balanced evens the classes, and cannot also balance by {fold.windows.balance}. Drop one."
            )
        drawn = BaggedEnsemble.draw(
            encoded, n_members, _per_class(encoded, bagging.per_class, max_rows), generator
        )
        return Bags(positions[drawn], labels[drawn], weights.expand(drawn.shape))
    if chances is not None:
        turns = torch.rand(n_members, length, dtype=torch.float64, generator=generator)
        drawn = torch.searchsorted(torch.from_numpy(chances.cumsum()[:-1]), turns)
    elif draw == "all":
        orders = (torch.randperm(len(labels), generator=generator) for _ in range(n_members))
        drawn = torch.stack([order.repeat(n_versions)[:length] for order in orders])
    else:
        drawn = torch.randint(len(labels), (n_members, length), generator=generator)
    if has_classes and bagging.weighs_classes:
        weights = class_weights(encoded, head.output.n_outputs, chances)[encoded[drawn]]
    return Bags(positions[drawn], labels[drawn], (weights * (len(labels) / length)).expand(drawn.shape))


def _stretched(bags: Bags, length: int) -> Bags:
    """Repeat a bag up to `length`. A row's repeats share its weight, so the objective stays as it was."""
    if length == bags.positions.shape[1]:
        return bags
    places = torch.arange(length) % bags.positions.shape[1]
    weights = bags.weights[:, places] / places.bincount()[places]
    return Bags(bags.positions[:, places], bags.labels[:, places], weights)


@dataclass(frozen=True)
class BatchedBags:
    """The bags of many members, each cut into whole batches.

    Attributes:
        batches: Those of one member after another's, (n_batches, batch_size). The weights make a batch stand for
            its whole bag.
        starts: Where each member's batches begin.
        counts: How many each member has. It takes them in turn, and then from the start again.
    """

    batches: Bags
    starts: Tensor
    counts: Tensor

    @classmethod
    def of(cls, parts: Sequence[Bags], batch_size: int) -> Self:
        """From the bags of several folds. If all are short, each makes a single batch as long as the longest."""
        batch_size = min(batch_size, max(bags.positions.shape[1] for bags in parts))
        pieces = []
        counts = []
        for bags in parts:
            n_members, length = bags.positions.shape
            count = math.ceil(length / batch_size)
            positions, labels, weights = _stretched(bags, count * batch_size)
            pieces.append([values.flatten(0, 1) for values in (positions, labels, weights * count)])
            counts += [count] * n_members
        batches = Bags(*(torch.cat(values).unflatten(0, (-1, batch_size)) for values in zip(*pieces)))
        stops = torch.tensor(counts).cumsum(0)
        return cls(batches, stops - torch.tensor(counts), torch.tensor(counts))

    @property
    def batch_size(self) -> int:
        return self.batches.positions.shape[1]

    @property
    def period(self) -> int:
        """After how many steps all members are at their first batch again."""
        return math.lcm(*self.counts.unique().tolist())

    def of_members(self, which: slice) -> Self:
        return replace(self, starts=self.starts[which], counts=self.counts[which])

    def at(self, steps: range) -> Bags:
        """Each is (n_steps, n_members, batch_size)."""
        numbers = self.starts + torch.tensor(steps)[:, None] % self.counts
        return Bags(*(values[numbers] for values in self.batches))
