"""A loss of the user's own, for each member."""

import inspect
from collections.abc import Callable
from copy import copy
from functools import partial

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.targets.outputs import Classes, Output, as_logits

Loss = Callable[..., Tensor]
_FOR_CLASSES = (nn.CrossEntropyLoss, nn.MultiMarginLoss, nn.NLLLoss, nn.BCEWithLogitsLoss)
_FOR_VALUES = (nn.MSELoss, nn.L1Loss, nn.SmoothL1Loss, nn.HuberLoss)


def require_suited(loss: Loss | None, output: Output) -> None:
    if isinstance(output, Classes) and isinstance(loss, _FOR_VALUES):
        raise InputError(f"loss: {type(loss).__name__} does not suit classes. Use cross_entropy or hinge.")
    if not isinstance(output, Classes) and isinstance(loss, _FOR_CLASSES):
        raise InputError(f"loss: {type(loss).__name__} does not suit a value. Use huber, l1 or mse.")


def row_by_row(loss: Loss) -> Loss | None:
    """The same loss without its reduction, if it has one to leave out."""
    if isinstance(loss, nn.Module) and hasattr(loss, "reduction"):
        loss = copy(loss)
        loss.reduction = "none"  # type: ignore[assignment]
        return loss
    if "reduction" in inspect.signature(loss).parameters:
        return partial(loss, reduction="none")
    return None


def weighted_mean(rows: Tensor, weight: Tensor | None) -> Tensor:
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


def member_losses(
    loss: Loss, output: Output, outputs: Tensor, target: Tensor, weight: Tensor | None
) -> Tensor:
    """`outputs` (n_members, n_outputs, batch), and `target` and `weight` (n_members, batch) -> (n_members,)"""
    if weight is not None and (unreduced := row_by_row(loss)):
        rows = unreduced(*_arguments(loss, output, outputs.mT.flatten(0, 1), target.flatten()))
        return weighted_mean(rows.view(target.shape), weight)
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
