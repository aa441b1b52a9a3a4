"""Bagging: many members, each trained on its own draw, that vote."""

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, require_integer, require_positive


def vote_shares(logits: Tensor) -> Tensor:
    """(n_members, ..., n_classes) -> (..., n_classes): each class's share of the votes.

    A thousandth of one vote goes by mean probability. That settles ties, and overturns nothing.
    """
    votes = logits.argmax(-1, keepdim=True) == torch.arange(logits.shape[-1], device=logits.device)
    probability = logits.softmax(-1, dtype=torch.promote_types(logits.dtype, torch.float32)).mean(0)
    return (votes.sum(0) + 1e-3 * probability) / (len(logits) + 1e-3)


def best_members(scores: Tensor, keep: float) -> list[int]:
    require_positive("keep", keep, 1)
    return scores.argsort(descending=True, stable=True)[: max(1, round(keep * len(scores)))].tolist()


class BaggedEnsemble(nn.ModuleList):
    """A list of classifiers that vote: (..., n_inputs) -> (..., n_classes), shares of the votes.

    Members give logits (..., n_classes), or one score (...) that is positive for class 1.
    Index it for a member; slice it for a smaller ensemble.

    >>> from doa_torch.nn import MLP
    >>> ensemble = BaggedEnsemble(MLP(32) for _ in range(10))
    >>> ensemble.select(torch.rand(10), keep=0.3).predict(torch.rand(8, 32)).shape
    torch.Size([8])
    """

    def outputs(self, x: Tensor) -> Tensor:
        """Every member's own output: (..., n_inputs) -> (n_members, ...)."""
        if not len(self):
            raise InputError("The ensemble has no members. Pass it a list of modules.")
        return torch.stack([member(x) for member in self])

    def forward(self, x: Tensor) -> Tensor:
        logits = self.outputs(x)
        return vote_shares(torch.stack([-logits, logits], -1) if logits.ndim == x.ndim else logits)

    def predict(self, x: Tensor) -> Tensor:
        """The majority's class: (..., n_inputs) -> (...)."""
        return self(x).argmax(-1)

    def select(self, scores: Tensor, keep: float) -> "BaggedEnsemble":
        """The share `keep` of members with the highest `scores` (n_members,), best first.

        Score them on training rows outside their draws, never on test data.
        """
        if scores.shape != (len(self),):
            raise InputError(f"scores must have shape ({len(self)},), got {tuple(scores.shape)}.")
        return BaggedEnsemble(self[index] for index in best_members(scores, keep))

    @staticmethod
    def draw(
        target: Tensor, n_members: int, per_class: int | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Class-balanced draws with replacement: classes (n,) -> row numbers (n_members, per_class * n_classes).

        `per_class` defaults to the size of the smallest class. Classes alternate along a draw.
        """
        require_integer("n_members", n_members, 1)
        sizes = target.cpu().unique(return_counts=True)[1]
        if not len(sizes):
            raise InputError("target holds no rows to draw from.")
        per_class = int(sizes.min()) if per_class is None else per_class
        require_integer("per_class", per_class, 1)
        within = torch.randint(2**62, (n_members, per_class, len(sizes)), generator=generator) % sizes
        return target.argsort(stable=True)[(within + sizes.cumsum(0) - sizes).flatten(1)]
