"""The losses of many small members and their gradients, each member on rows of its own, in one pass.

An op takes `x` (n_members, batch, n_inputs), each row's class and weight, and the members' stacked parameters. It gives
what each member minimises, its weighted mean loss, and the gradient of the first for each parameter.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from doa_torch.functional.dispatch import checked_on_gpu, find_kernel, runs_kernel

Definition = Callable[..., list[Tensor]]
MEMBER_OPS: dict[str, Definition] = {}
_FAMILY = "members"
_CHECKED_MEMBERS = 4  # among many more, some row would lie within rounding of a hinge


def _require_agreement(kernel: Definition, definition: Definition, *arguments: Any) -> None:
    some = [one[:_CHECKED_MEMBERS] if isinstance(one, Tensor) else one for one in arguments]
    for found, expected in zip(kernel(*some), definition(*some), strict=True):
        tolerance = 1e-4 + 1e-3 * float(expected.nan_to_num(0).abs().max())
        torch.testing.assert_close(found, expected, equal_nan=True, atol=tolerance, rtol=0)


def _member_op(definition: Definition) -> Definition:
    name = definition.__name__
    MEMBER_OPS[name] = definition

    def on_cpu(*arguments: Any) -> list[Tensor]:
        return find_kernel("cpu", _FAMILY, name)(*arguments)

    def on_gpu(*arguments: Any) -> list[Tensor]:
        return checked_on_gpu(_FAMILY, definition, *arguments, check=_require_agreement)

    torch.library.define(f"doa_torch::{name}", torch.library.infer_schema(definition, mutates_args=()))
    for device, form in (("default", definition), ("cpu", on_cpu), ("cuda", on_gpu)):
        torch.library.impl(f"doa_torch::{name}", device, form)
    return definition


def _linear(x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """In float64, which a GPU never rounds to TF32."""
    return x.double() @ weight.double().mT + bias[:, None]


def _linear_gradients(x: Tensor, errors: Tensor) -> list[Tensor]:
    return [errors.mT @ x.double(), errors.sum(1)]


@_member_op
def svm_losses(x: Tensor, target: Tensor, weight: Tensor, w: Tensor, b: Tensor, C: float) -> list[Tensor]:
    """It minimises libsvm's objective, in which the weighted hinges of all rows are summed."""
    signs = torch.where(target > 0, 1, -1)
    hinges = (1 - signs * _linear(x, w, b)[..., 0]).relu()
    summed = (weight * hinges).sum(1)
    objectives = w.square().sum((1, 2)) / 2 + C * summed
    errors = -C * signs * weight * hinges.sign()
    d_w, d_b = _linear_gradients(x, errors[..., None])
    results = [objectives, summed / weight.sum(1).clamp_min(1e-12), w + d_w, d_b]
    return [result.float() for result in results]


@_member_op
def mlp_losses(
    x: Tensor, target: Tensor, weight: Tensor, w1: Tensor, b1: Tensor, w2: Tensor, b2: Tensor
) -> list[Tensor]:
    """It has one hidden layer of sigmoids, and minimises its cross-entropy."""
    hidden = _linear(x, w1, b1).sigmoid()
    log_shares = _linear(hidden, w2, b2).log_softmax(-1)
    wanted = (target[..., None] == torch.arange(w2.shape[1], device=x.device)).double()
    row_shares = (weight / weight.sum(1, keepdim=True).clamp_min(1e-12))[..., None]
    losses = -(row_shares * wanted * log_shares).sum((1, 2))
    errors = row_shares * (log_shares.exp() - wanted)
    hidden_errors = errors @ w2.double() * hidden * (1 - hidden)
    results = [losses, losses, *_linear_gradients(x, hidden_errors), *_linear_gradients(hidden, errors)]
    return [result.float() for result in results]


class _FusedStep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str, *inputs: Any) -> tuple[Tensor, Tensor]:
        objectives, losses, *ctx.gradients = getattr(torch.ops.doa_torch, name).default(*inputs)
        mean_loss = losses.mean()
        ctx.mark_non_differentiable(mean_loss)
        ctx.set_materialize_grads(False)
        return objectives.sum(), mean_loss

    @staticmethod
    def backward(ctx: Any, upstream: Tensor, _: None) -> tuple[Tensor | None, ...]:
        gradients = ctx.gradients
        ctx.gradients = None
        if not upstream.is_cpu or upstream != 1:  # to look would make the host wait for a device
            gradients = [gradient.mul_(upstream) for gradient in gradients]
        n_numbers = len(ctx.needs_input_grad) - 4 - len(gradients)
        return None, None, None, None, *gradients, *[None] * n_numbers


def can_fuse(x: Tensor, weight: Tensor) -> bool:
    is_float32 = x.dtype == weight.dtype == torch.float32 and not torch.is_autocast_enabled(x.device.type)
    return is_float32 and not x.requires_grad and not x.is_mps and runs_kernel(x)


def fused_step(
    name: str, x: Tensor, target: Tensor, weight: Tensor, *arguments: Any
) -> tuple[Tensor, Tensor]:
    """The sum of what the members minimise, and their mean loss."""
    return _FusedStep.apply(name, x, target, weight, *arguments)
