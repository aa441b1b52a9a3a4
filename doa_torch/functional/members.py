"""The losses of many small members and their gradients in one pass, each member on rows of its own.

Such a step takes `x` (n_members, batch, n_inputs), each row's class and weight, and the members' stacked parameters. It
gives what each member minimises, its weighted mean loss, and the gradient of the first for each parameter.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from doa_torch.functional.dispatch import checked_on_gpu, find_kernel, runs_cpu_kernel, runs_kernel

Step = Callable[..., list[Tensor]]
_CHECKED_MEMBERS = 4  # among many more, some row would lie within rounding of its hinge


def svm_losses(x: Tensor, target: Tensor, weight: Tensor, w: Tensor, b: Tensor, C: float) -> list[Tensor]:
    """The definition. A member minimises libsvm's objective, in which the weighted hinges of all rows are summed."""
    signs = torch.where(target > 0, 1, -1)
    hinges = (1 - signs * ((x * w).sum(-1) + b)).relu()
    summed = (weight * hinges).sum(1)
    errors = -C * signs * weight * hinges.sign()
    return [
        w.square().sum((1, 2)) / 2 + C * summed,
        summed / weight.sum(1).clamp_min(1e-12),
        w + (errors[..., None] * x).sum(1, keepdim=True),
        errors.sum(1, keepdim=True),
    ]


def _require_agreement(kernel: Step, definition: Step, *arguments: Any) -> None:
    some = [one[:_CHECKED_MEMBERS] if isinstance(one, Tensor) else one for one in arguments]
    for found, expected in zip(kernel(*some), definition(*some), strict=True):
        tolerance = 1e-2 + 1e-3 * float(expected.nan_to_num(0).abs().max())
        torch.testing.assert_close(found, expected, equal_nan=True, atol=tolerance, rtol=0)


def _on_cpu(*arguments: Any) -> list[Tensor]:
    return find_kernel("cpu", "members", "svm_losses")(*arguments)


def _on_gpu(*arguments: Any) -> list[Tensor]:
    return checked_on_gpu("members", svm_losses, *arguments, check=_require_agreement)


# torch 2.6 cannot infer a schema that returns a list.
torch.library.define(
    "doa_torch::svm_losses",
    "(Tensor x, Tensor target, Tensor weight, Tensor w, Tensor b, float C) -> Tensor[]",
)
torch.library.impl("doa_torch::svm_losses", "default", svm_losses)
torch.library.impl("doa_torch::svm_losses", "cpu", _on_cpu)
torch.library.impl("doa_torch::svm_losses", "cuda", _on_gpu)


def find_step(name: str, x: Tensor) -> Step | None:
    """If it can take these rows. The MLP's kernel is for a CPU: a GPU is as fast with batched matrix products."""
    if x.dtype != torch.float32 or x.requires_grad or torch.is_autocast_enabled(x.device.type):
        return None
    if name == "svm_losses":
        return torch.ops.doa_torch.svm_losses.default if runs_kernel(x) else None
    return find_kernel("cpu", "members", name) if runs_cpu_kernel(x) else None


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradients: Sequence[Tensor], *parameters: Tensor) -> Tensor:
        ctx.gradients = gradients
        return loss.view_as(loss)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        gradients = ctx.gradients
        ctx.gradients = None  # so that autograd can take them over without a copy
        if not upstream.is_cpu or upstream != 1:  # to look would make the host wait for a device
            gradients = [gradient * upstream for gradient in gradients]
        return None, None, *gradients


def with_gradients(loss: Tensor, gradients: Sequence[Tensor], parameters: Sequence[Tensor]) -> Tensor:
    """The loss, with a backward that hands these gradients to the parameters. On a device it hands over copies."""
    return _KnownGradients.apply(loss, gradients, *parameters)
