"""Each member's own rows of the training data."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from doa_torch.errors import require_choice, require_integer, require_positive
from doa_torch.nn import BaggedEnsemble
from doa_torch.pipeline.recipe import Spec


@dataclass(frozen=True)
class ModelSettings:
    member: Spec
    n_members: int
    keep: float
    draw: str
    per_class: int | None
    scaling: str
    steps: int
    batch_size: int
    lr: float
    weight_decay: float

    def __post_init__(self) -> None:
        for name in ("n_members", "steps", "batch_size"):
            require_integer(f"model.{name}", getattr(self, name), 1)
        require_positive("model.keep", self.keep, 1)
        require_positive("model.lr", self.lr)
        if self.weight_decay != 0:
            require_positive("model.weight_decay", self.weight_decay)
        if self.per_class is not None:
            require_integer("model.per_class", self.per_class, 1)
        require_choice("model.draw", self.draw, ("all", "balanced", "bootstrap"))
        require_choice("model.scaling", self.scaling, ("each", "shared"))


class Bags(NamedTuple):
    rows: Tensor  # (n_members, length): places among the split's training rows
    weights: Tensor  # the same shape; they sum to the size of the whole draw


def draw_bags(
    target: Tensor, classes: bool, n_copies: int, settings: ModelSettings, generator: torch.Generator
) -> Bags:
    """Nothing past the rows that training will reach is drawn, so a bag stays small however large the table."""
    reach, n_members = settings.steps * settings.batch_size, settings.n_members
    if classes and settings.draw == "balanced":
        sizes = target.unique(return_counts=True)[1]
        # No more than the largest class holds, so that a draw leaves rows to be ranked on.
        per_class = min(settings.per_class or int(sizes.min()), int(sizes.max()), -(-reach // len(sizes)))
        rows = BaggedEnsemble.draw(target, n_members, per_class, generator)
        return Bags(rows, torch.ones(1, 1).expand(rows.shape))
    length = min(len(target) * n_copies, reach)
    if settings.draw == "all":
        rows = torch.stack(
            [
                torch.randperm(len(target), generator=generator).repeat(n_copies)[:length]
                for _ in range(n_members)
            ]
        )
    else:
        rows = torch.randint(len(target), (n_members, length), generator=generator)
    if not classes:
        return Bags(rows, torch.ones(1, 1).expand(rows.shape))
    _, places, sizes = target.unique(return_inverse=True, return_counts=True)
    return Bags(rows, (len(target) / len(sizes) / sizes)[places][rows] * (len(target) / length))


def stretched(bags: Bags, length: int) -> Bags:
    """Repeat a bag up to `length`. A row's repeats share its weight, so the objective stays as it was."""
    own = bags.rows.shape[1]
    places = torch.arange(length) % own
    return Bags(bags.rows[:, places], bags.weights[:, places] / places.bincount()[places])
