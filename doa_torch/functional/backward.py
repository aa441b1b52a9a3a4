"""Joins an op to the op that is its backward, which needs only the first one's inputs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from doa_torch.kernels.dtypes import result_dtype

BACKWARD = "_backward"  # ends the name of such an op


def backward_definition(definition: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """What a backward kernel must give: the gradient of `x` that autograd finds from the definition."""

    def backward(x: Tensor, gradient: Tensor, *arguments: Any) -> Tensor:
        if not x.numel():
            return x.new_zeros(x.shape, dtype=result_dtype(x))
        # Autograd is switched off inside an op. Leaving inference mode switches it on again.
        with torch.inference_mode(False), torch.enable_grad():
            leaf = x.detach().to(result_dtype(x), copy=True).requires_grad_()
            (found,) = torch.autograd.grad(definition(leaf, *arguments), leaf, gradient)
        return found.contiguous()

    backward.__name__ = definition.__name__ + BACKWARD
    return backward


def attach_backward(op: Any, definition: Callable[..., Tensor], backward_op: Any) -> None:
    """Only `x`, the op's first input, gets a gradient."""

    def save_inputs(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        """An op's tensors come before its numbers."""
        ctx.save_for_backward(*(one for one in inputs if isinstance(one, Tensor)))
        ctx.numbers = [one for one in inputs if not isinstance(one, Tensor)]

    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, *arguments = list(ctx.saved_tensors) + ctx.numbers
        if torch.is_grad_enabled() and x.numel():  # for a second derivative, which only the definition has
            (found,) = torch.autograd.grad(definition(x, *arguments), x, gradient, create_graph=True)
        else:
            found = backward_op(x, gradient, *arguments)
        return found, *[None] * len(arguments)

    torch.library.register_autograd(op, backward, setup_context=save_inputs)
