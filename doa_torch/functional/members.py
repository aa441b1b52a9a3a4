"""The loss and gradients of many small members at once, from one CPU kernel. `nn.batched` has their definition."""

from typing import Any

import torch
from torch import Tensor

from doa_torch.functional.dispatch import find_kernel


class _FusedLosses(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, name: str, *inputs: Tensor) -> Tensor:
        losses, *ctx.gradients = find_kernel("cpu", "members", name)(*inputs)
        return losses

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = ctx.gradients
        ctx.gradients = None
        if not (upstream == 1).all():
            gradients = [one.mul_(upstream.view(-1, *[1] * (one.ndim - 1))) for one in gradients]
        return None, None, None, None, *gradients


def fused_losses(name: str, x: Tensor, target: Tensor, weight: Tensor, *parameters: Tensor) -> Tensor:
    """Each member's weighted mean loss on its own rows `x` (n_members, batch, n_inputs)."""
    return _FusedLosses.apply(name, x, target, weight, *parameters)
