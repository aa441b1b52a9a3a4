"""Which form of an op runs: its definition in plain torch, or a kernel of the same name.

Exports, gradients and devices without a kernel take the definition, and so does everything if the environment
variable DOA_TORCH_KERNELS is 0.
"""

import os
from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import Any, TypeVar

import torch
from torch import Tensor

from doa_torch.errors import notify
from doa_torch.functional.torch_internals import count_dispatch_modes, is_in_forward_ad, is_transforming
from doa_torch.kernels.dtypes import result_dtype
from doa_torch.kernels.loading import find_kernel

Op = TypeVar("Op", bound=Callable[..., Any])

DEFINITIONS: dict[str, Callable[..., Tensor]] = {}  # of the ops in torch.ops.doa_torch
_CHECKED_VALUES = 2**16
_gpu_verdicts: dict[tuple[Any, ...], bool] = {}


def _kernels_are_on() -> bool:
    return os.environ.get("DOA_TORCH_KERNELS") != "0"


def is_exporting() -> bool:
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    return torch.compiler.is_compiling()  # torch 2.6 cannot tell the two apart


def needs_gradient(x: Tensor) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or is_in_forward_ad()


def is_plain_cpu(x: Tensor) -> bool:
    """Whether its memory can be read as it is: nothing traces, transforms or fakes it."""
    return (
        not torch.compiler.is_compiling()
        and type(x) in (Tensor, torch.nn.Parameter)
        and x.is_cpu
        and not is_transforming()
        and not count_dispatch_modes()
        and not torch.jit.is_tracing()
    )


def runs_cpu_kernel(x: Tensor) -> bool:
    return is_plain_cpu(x) and _kernels_are_on() and x.numel() > 0


def with_cpu_kernel(family: str) -> Callable[[Op], Op]:
    """For the steps around the ops. They have no kernel for a GPU, and stay plain torch to a compiler."""

    def decorate(definition: Op) -> Op:
        @wraps(definition)
        def op(x: Tensor, *arguments: Any) -> Any:
            if not runs_cpu_kernel(x) or any(
                isinstance(argument, Tensor) and needs_gradient(argument) for argument in (x, *arguments)
            ):
                return definition(x, *arguments)
            return find_kernel("cpu", family, definition.__name__)(
                x.detach() if x.requires_grad else x, *arguments
            )

        return op  # type: ignore[return-value]

    return decorate


def _probe(x: Tensor) -> Tensor:
    """Some of the user's rows, and noise of the same length with ties and a NaN."""
    rows = (
        x[(0,) * (x.ndim - 2)]
        .reshape(-1, x.shape[-1])[: max(1, _CHECKED_VALUES // x.shape[-1])]
        .to(result_dtype(x))
    )
    noise = (
        (torch.arange(2 * x.shape[-1], device=x.device, dtype=torch.float64).square().sin() * 4)
        .round()
        .view(2, -1)
    )
    noise[1, -1] = torch.nan
    return torch.cat([rows, noise.to(rows.dtype)])


def checked_on_gpu(family: str, definition: Callable[..., Tensor], x: Tensor, *arguments: Any) -> Tensor:
    """The Triton kernel's result, once the kernel has agreed with the definition on this device and these settings."""
    name = definition.__name__
    key = (
        name,
        x.device,
        result_dtype(x),
        *(argument.shape if isinstance(argument, Tensor) else argument for argument in arguments),
    )
    if not _kernels_are_on() or not x.numel() or _gpu_verdicts.get(key) is False or not find_spec("triton"):
        return definition(x, *arguments)
    try:
        kernel = find_kernel("gpu", family, name)
        if key not in _gpu_verdicts:
            probe = _probe(x)
            torch.testing.assert_close(
                kernel(probe, *arguments), definition(probe, *arguments), equal_nan=True, atol=1e-5, rtol=1e-6
            )
            _gpu_verdicts[key] = True
        return kernel(x, *arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # a compiler or a driver can fail in any way
        _gpu_verdicts[key] = False
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:160]
        notify(
            f"The GPU kernel of {name} fails or differs on {x.device} ({cause}), so plain torch runs instead."
        )
        return definition(x, *arguments)


def custom_op(
    family: str, tail: Callable[..., tuple[int, ...]], differentiable: bool = False
) -> Callable[[Op], Op]:
    """Register a definition from (..., n_times) to (..., *tail(n_times, *arguments)), and its kernels.

    `tail` also refuses arguments that would lead a kernel out of bounds.
    """

    def decorate(definition: Op) -> Op:
        name = definition.__name__
        qualified = f"doa_torch::{name}"
        DEFINITIONS[name] = definition

        def on_cpu(x: Tensor, *arguments: Any) -> Tensor:
            tail(x.shape[-1], *arguments)
            return (find_kernel("cpu", family, name) if _kernels_are_on() else definition)(x, *arguments)

        def on_gpu(x: Tensor, *arguments: Any) -> Tensor:
            tail(x.shape[-1], *arguments)
            return checked_on_gpu(family, definition, x, *arguments)

        def fake(x: Tensor, *arguments: Any) -> Tensor:
            return x.new_empty((*x.shape[:-1], *tail(x.shape[-1], *arguments)), dtype=result_dtype(x))

        def batched(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
            if all(dim is None for dim in dims[1:]):
                return registered(inputs[0].movedim(dims[0], 0), *inputs[1:]), 0
            each = (
                [argument if dim is None else argument.select(dim, n) for argument, dim in zip(inputs, dims)]
                for n in range(info.batch_size)
            )
            return torch.stack([registered(*call) for call in each]), 0

        torch.library.define(
            qualified,
            torch.library.infer_schema(definition, mutates_args=()),
            tags=[torch.Tag.pt2_compliant_tag],
        )
        for device, form in (("default", definition), ("cpu", on_cpu), ("cuda", on_gpu)):
            torch.library.impl(qualified, device, form)
        torch.library.register_fake(qualified, fake)
        torch.library.register_vmap(qualified, batched)
        registered = getattr(torch.ops.doa_torch, name).default

        @wraps(definition)
        def op(x: Tensor, *arguments: Any) -> Tensor:
            if differentiable and (needs_gradient(x) or is_transforming()):
                return definition(x, *arguments)
            x = x.detach() if x.requires_grad or is_in_forward_ad() else x
            return (definition if is_exporting() or torch.jit.is_tracing() else registered)(x, *arguments)

        return op  # type: ignore[return-value]

    return decorate
