"""The loss of a step. It is the sum of the members' own, so that none affects another."""

import inspect
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from doa_torch.ensembles.members import Members, copied, template_of
from doa_torch.errors import InputError, notify
from doa_torch.functional.members import find_step, with_gradients
from doa_torch.models.members import member_outputs, with_covariates
from doa_torch.nn import BaggedEnsemble, LinearSVM, StackedEnsemble
from doa_torch.targets.outputs import Classes, Output, as_logits
from doa_torch.tasks.labels import Weighted

Loss = Callable[..., Tensor]
_FOR_CLASSES = (nn.CrossEntropyLoss, nn.MultiMarginLoss, nn.NLLLoss, nn.BCEWithLogitsLoss)
_FOR_VALUES = (nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss)


class Inputs(NamedTuple):
    """A batch's standardised inputs: (batch, ...), or with rows of each member's own (n_members, batch, ...)."""

    x: Tensor
    covariates: Tensor | None = None
    bag_weight: Tensor | None = None  # makes the batch stand for all of the training rows
    dense: bool = False  # whether each window of a row's context has a label

    @property
    def are_each_members_own(self) -> bool:
        return self.bag_weight is not None and self.bag_weight.ndim == 2


def outputs_of(members: Members, rows: Inputs, output: Output) -> Tensor:
    """(n_members, n_outputs, n), where dense labels count each window."""
    if isinstance(members, StackedEnsemble):
        is_flat = rows.x.ndim == (3 if rows.are_each_members_own else 2)
        if is_flat:
            return members.layers.transposed_outputs(with_covariates(rows.x, rows.covariates)).float()
        members = BaggedEnsemble(copied(members))  # one by one, they say what is wrong with the shape
    outputs = []
    for number, member in enumerate(members):
        which: Any = number if rows.are_each_members_own else ...
        covariates = None if rows.covariates is None else rows.covariates[which]
        outputs.append(member_outputs(member, rows.x[which], output, covariates, rows.dense).flatten(0, -2))
    return torch.stack(outputs).mT.float()


def _require_suited(loss: Loss | None, output: Output) -> None:
    if isinstance(output, Classes) and isinstance(loss, _FOR_VALUES):
        raise InputError(f"loss: {type(loss).__name__} does not suit classes. Use cross_entropy or hinge.")
    if not isinstance(output, Classes) and isinstance(loss, _FOR_CLASSES):
        raise InputError(f"loss: {type(loss).__name__} does not suit a value. Use huber, l1 or mse.")


def _row_by_row(loss: Loss) -> Loss | None:
    """The same loss without its reduction, if it has one to leave out."""
    if isinstance(loss, nn.Module) and hasattr(loss, "reduction"):
        loss = copy(loss)
        loss.reduction = "none"  # type: ignore[assignment]
        return loss
    if "reduction" in inspect.signature(loss).parameters:
        return partial(loss, reduction="none")
    return None


def _weighted_mean(rows: Tensor, weight: Tensor | None) -> Tensor:
    """(n_members, batch) -> (n_members,)"""
    if weight is None:
        return rows.mean(-1)
    return (rows * weight).sum(-1) / weight.sum(-1).clamp_min(1e-12)


def _arguments(loss: Loss, output: Output, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """(n, n_outputs) and (n,), as the loss wants them."""
    if not isinstance(output, Classes):
        return outputs[:, 0], target
    if isinstance(loss, nn.BCEWithLogitsLoss) and output.n_outputs == 2:
        return as_logits(outputs).diff()[:, 0], target.to(outputs.dtype)
    return as_logits(outputs), target


def _own_losses(loss: Loss, output: Output, outputs: Tensor, target: Tensor, weight: Tensor | None) -> Tensor:
    """`outputs` (n_members, n_outputs, batch), and `target` and `weight` (n_members, batch) -> (n_members,)"""
    # A mask must leave the loss its own reduction, which for torch's plain means a weight of zero does too.
    is_plain_mean = type(loss) in _FOR_VALUES and loss.reduction == "mean"  # type: ignore[attr-defined]
    can_weigh = weight is not None and (weight.is_floating_point() or is_plain_mean)
    if can_weigh and (unreduced := _row_by_row(loss)):
        rows = unreduced(*_arguments(loss, output, outputs.mT.flatten(0, 1), target.flatten()))
        return _weighted_mean(rows.view(target.shape), weight)
    losses = []
    for member, (found, wanted) in enumerate(zip(outputs.mT, target)):
        # Such a loss cannot weigh its rows, but those without a label must not reach it.
        if weight is not None:
            counted = weight.expand_as(target)[member] > 0
            found = found[counted]
            wanted = wanted[counted]
        if len(wanted):
            losses.append(loss(*_arguments(loss, output, found, wanted)).mean())
        else:
            losses.append(0 * found.sum())  # a zero that still has a gradient
    return torch.stack(losses)


@dataclass(frozen=True, eq=False)
class Objective:
    """What these members minimise. A target with no loss of the user's own gets its output's `losses`.

    Attributes:
        losses: The user's own, by target.
        weights: What each target's loss is multiplied by, if not by 1.
    """

    members: Members
    output: Output
    losses: Mapping[str, Loss | None] = field(default_factory=dict)
    weights: Mapping[str, float] = field(default_factory=dict)

    @property
    def svm(self) -> LinearSVM | None:
        first = template_of(self.members)
        return first if isinstance(first, LinearSVM) else None

    def check(self, weighs_classes: bool) -> None:
        for name, part in self.output.parts.items():
            loss = self.losses.get(name)
            _require_suited(loss, part)
            if loss and weighs_classes and isinstance(part, Classes) and not _row_by_row(loss):
                notify(
                    "The loss has no reduction to switch off, so classes are not weighted. draw=balanced evens them."
                )

    def of_target(self, name: str, outputs: Tensor, labels: Weighted) -> Tensor:
        """Each member's mean loss for one target."""
        part = self.output.parts[name]
        target, weight = labels
        target = part.censored(outputs, target.expand(len(outputs), -1))
        if (loss := self.losses.get(name)) is not None:
            return _own_losses(loss, part, outputs, target, weight)
        return _weighted_mean(part.losses(outputs, target, self.svm is not None), weight)

    def member_losses(self, rows: Inputs, labels: list[Weighted]) -> Tensor:
        """Each member's mean loss, over all targets."""
        by_part = self.output.split(outputs_of(self.members, rows, self.output), 1)
        losses = [
            self.weights.get(name, 1.0) * self.of_target(name, outputs, its_labels)
            for (name, outputs), its_labels in zip(by_part.items(), labels)
        ]
        return sum(losses[1:], losses[0])

    def _fused_step(self, rows: Inputs, labels: Weighted, n_processes: int) -> dict[str, Tensor] | None:
        """If a kernel has the losses and their gradients in one pass."""
        target, weight = labels
        has_plain_loss = (
            self.losses.get(self.output.name) is None and type(self.output).losses is Classes.losses
        )
        has_flat_bags = rows.are_each_members_own and rows.x.ndim == 3
        if not (isinstance(self.members, StackedEnsemble) and has_plain_loss and has_flat_bags):
            return None
        layers = self.members.layers
        x = with_covariates(rows.x, rows.covariates)
        step = find_step(layers.kernel, x) if layers.kernel else None
        if not step or weight is None or weight.dtype != x.dtype:
            return None
        numbers = [float(self.svm.C * n_processes)] if self.svm else []
        with torch.no_grad():
            objectives, losses, *gradients = step(x, target, weight, *layers.parameters, *numbers)
        loss = with_gradients(objectives.sum(), gradients, layers.parameters)
        return {"loss": loss, "mean_loss": losses.mean()}

    def step(self, rows: Inputs, labels: list[Weighted], n_rows: int, n_processes: int) -> dict[str, Tensor]:
        """What a training step returns: the `loss` to minimise, and the members' `mean_loss` to show."""
        if fused := self._fused_step(rows, labels[0], n_processes):
            return fused
        losses = self.member_losses(rows, labels)
        mean_loss = losses.detach().mean()
        if svm := self.svm:  # libsvm's objective, which sums over all training rows
            n_summed: Any = n_rows if rows.bag_weight is None else rows.bag_weight.sum(-1) * n_processes
            losses = self._svm_weights().square().sum((1, 2)) / 2 + svm.C * n_summed * losses
        return {"loss": losses.sum(), "mean_loss": mean_loss}

    def _svm_weights(self) -> Tensor:
        if isinstance(self.members, StackedEnsemble):
            return self.members.layers.parameters[0]
        return torch.stack([member.weight for member in self.members])  # type: ignore[misc]
