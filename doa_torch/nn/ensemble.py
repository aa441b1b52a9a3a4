"""Bagging: many members, each trained on its own draw, that vote."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, require_integer, require_positive
from doa_torch.nn.batched import Layers, layers_of
from doa_torch.nn.classifiers import LinearSVM
from doa_torch.nn.stack import StackedEnsemble
from doa_torch.setting_limits import MAX_MEMBERS


def vote_shares(logits: Tensor) -> Tensor:
    """(n_members, ..., n_classes) -> (..., n_classes): each class's share of the votes.

    A thousandth of one vote goes by mean probability. That settles ties, and overturns nothing.
    """
    # Over a short last axis, torch takes ten times as long.
    n_members = len(logits)
    by_class = logits.unsqueeze(1).flatten(1, -2).mT
    probability = by_class.softmax(1, dtype=torch.promote_types(logits.dtype, torch.float32)).mean(0)
    choices = by_class.detach().max(1).indices
    votes = torch.zeros_like(probability).scatter_add(0, choices, probability.new_ones(()).expand_as(choices))
    shares = (votes + 1e-3 * probability) / (n_members + 1e-3)
    return shares.mT.reshape(logits.shape[1:]).contiguous()


def best_members(scores: Tensor, keep: float) -> list[int]:
    require_positive("keep", keep, 1)
    return scores.argsort(descending=True, stable=True)[: max(1, round(keep * len(scores)))].tolist()


class BaggedEnsemble(nn.ModuleList):
    """A list of classifiers that vote: (..., n_inputs) -> (..., n_classes), shares of the votes.

    Members give logits (..., n_classes), or one score (...) that is positive for class 1.
    Index it for a member; slice it for a smaller ensemble.

    Args:
        modules: The members.

    Example:
        >>> from doa_torch.nn import MLP
        >>> ensemble = BaggedEnsemble(MLP(32) for _ in range(10))
        >>> ensemble.select(torch.rand(10), keep=0.3).predict(torch.rand(8, 32)).shape
        torch.Size([8])
    """

    def with_members(self, members: Iterable[nn.Module]) -> Self:
        """@private An ensemble like this one."""
        return self._in_my_mode(type(self)(members))

    def _in_my_mode(self, ensemble: Self) -> Self:
        """The members keep their own modes."""
        ensemble.training = self.training
        return ensemble

    def _gave_one_score(self, outputs: Tensor, x: Tensor) -> bool:
        return outputs.shape[1:] == x.shape[:-1]

    def __getitem__(self, which: Any) -> Any:
        return (
            self.with_members(list(self)[which]) if isinstance(which, slice) else super().__getitem__(which)
        )

    def overridden_method(self) -> str | None:
        """@private A method by which a user's subclass computes in its own way."""
        methods = ("outputs", "forward", "predict")
        return next(
            (name for name in methods if getattr(type(self), name) is not getattr(BaggedEnsemble, name)), None
        )

    def _layers(self) -> Layers | None:
        if not len(self):
            raise InputError("The ensemble has no members. Pass it a list of modules.")
        # A compiler must see the members themselves, and has no Python loop to save.
        return None if torch.compiler.is_compiling() else layers_of(list(self))

    def outputs(self, x: Tensor) -> Tensor:
        """Every member's own output: (..., n_inputs) -> (n_members, ...).

        Args:
            x: Rows of features, (..., n_inputs).
        """
        if layers := self._layers():
            return layers.outputs(x).contiguous()
        return torch.stack([member(x) for member in self])

    def combine_outputs(self, outputs: Tensor, x: Tensor) -> Tensor:
        """@private What `forward` makes of the members' outputs."""
        if self._gave_one_score(outputs, x):
            outputs = outputs[..., None]
        return vote_shares(torch.cat([-outputs, outputs], -1) if outputs.shape[-1] == 1 else outputs)

    def decide_from(self, combined: Tensor, x: Tensor) -> Tensor:
        """@private What `predict` makes of that."""
        return combined.argmax(-1)

    def forward(self, x: Tensor) -> Tensor:
        """Give each class's share of the votes.

        Args:
            x: Rows of features, (..., n_inputs).
        """
        if type(self).outputs is BaggedEnsemble.outputs and (layers := self._layers()):
            return layers.voted(self.combine_outputs, x)
        return self.combine_outputs(self.outputs(x), x)

    def predict(self, x: Tensor) -> Tensor:
        """The majority's class: (..., n_inputs) -> (...).

        Args:
            x: Rows of features, (..., n_inputs).
        """
        return self.decide_from(self(x), x)

    def stacked(self) -> StackedEnsemble:
        """Copies of the members in a few large parameters, which train far faster. They must have one form."""
        return StackedEnsemble(self)

    def select(self, scores: Tensor, keep: float) -> "BaggedEnsemble":
        """An ensemble of the members with the highest scores, best first.

        Args:
            scores: One for each member, (n_members,). Take them from training rows outside its draw, never from
                test data.
            keep: The share of the members to keep. At least one stays.
        """
        if scores.shape != (len(self),):
            raise InputError(f"scores must have shape ({len(self)},), got {tuple(scores.shape)}.")
        return self.with_members(self[index] for index in best_members(scores, keep))

    @staticmethod
    def draw(
        target: Tensor, n_members: int, per_class: int | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """Class-balanced draws with replacement, as row numbers (n_members, per_class * n_classes).

        Classes alternate along a draw.

        Args:
            target: Each row's class, (n,).
            n_members: How many draws to make.
            per_class: The rows of each class in a draw. By default it is the size of the smallest class.
            generator: The source of the random numbers. By default it is torch's global one.
        """
        require_integer("n_members", n_members, 1, MAX_MEMBERS)
        sizes = target.cpu().unique(return_counts=True)[1]
        if not len(sizes):
            raise InputError("target holds no rows to draw from.")
        per_class = int(sizes.min()) if per_class is None else per_class
        require_integer("per_class", per_class, 1)
        within = torch.randint(2**62, (n_members, per_class, len(sizes)), generator=generator) % sizes
        return target.argsort(stable=True)[(within + sizes.cumsum(0) - sizes).flatten(1)]


class VotingEnsemble(BaggedEnsemble):
    """Members that are known to give logits. Shapes alone could not tell, as raw windows have further axes."""

    def _gave_one_score(self, outputs: Tensor, x: Tensor) -> bool:
        may_give_scores = x.ndim <= 2 or isinstance(self[0], LinearSVM)
        return may_give_scores and super()._gave_one_score(outputs, x)


class AveragingEnsemble(BaggedEnsemble):
    """Members that give a value, such as the index: (..., n_inputs) -> (..., 1), their mean in the labels' unit."""

    def __init__(self, members: Iterable[nn.Module], centre: float = 0.0, scale: float = 1.0) -> None:
        super().__init__(members)
        self.centre = centre
        self.scale = scale

    def with_members(self, members: Iterable[nn.Module]) -> Self:
        return self._in_my_mode(type(self)(members, self.centre, self.scale))

    def combine_outputs(self, outputs: Tensor, x: Tensor) -> Tensor:
        return outputs.mean(0) * self.scale + self.centre

    def decide_from(self, combined: Tensor, x: Tensor) -> Tensor:
        """The same without its last axis."""
        has_no_last_axis = combined.shape == x.shape[:-1] and isinstance(self[0], LinearSVM)
        return combined if has_no_last_axis else combined.squeeze(-1)
