"""Which form of an op runs: its definition in plain torch, or a kernel of the same name.

Exports, devices without a kernel and derivatives without a kernel take the definition, and so does everything if the
environment variable DOA_TORCH_KERNELS is 0.
"""

import os
from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

from doa_torch.errors import notify
from doa_torch.functional.backward import BACKWARD, attach_backward, backward_definition
from doa_torch.functional.torch_internals import (
    count_dispatch_modes,
    is_in_forward_ad,
    is_only_mapping,
    is_transforming,
)
from doa_torch.kernels.dtypes import result_dtype
from doa_torch.kernels.loading import find_kernel

Op = TypeVar("Op", bound=Callable[..., Any])
Tail = Callable[..., tuple[int, ...]]

DEFINITIONS: dict[str, Callable[..., Tensor]] = {}  # of the ops in torch.ops.doa_torch
FAMILIES: dict[str, str] = {}  # for each op and each step around the ops, the module of its kernels
_HAS_TRITON = find_spec("triton") is not None
_CHECKED_VALUES = 2**16
# Matrix products on a GPU may round to TF32, if the user allows that.
_SOFT_TOLERANCE = 5e-3
_gpu_verdicts: dict[tuple[Any, ...], bool] = {}


def _kernels_are_on() -> bool:
    return os.environ.get("DOA_TORCH_KERNELS") != "0"


def why_no_kernels(device: torch.device) -> str | None:
    """What keeps kernels from running on a kind of device that has them."""
    if not _kernels_are_on():
        return "DOA_TORCH_KERNELS is 0"
    return "Triton is not installed" if device.type == "cuda" and not _HAS_TRITON else None


def is_exporting() -> bool:
    if hasattr(torch.compiler, "is_exporting"):
        return torch.compiler.is_exporting()
    return torch.compiler.is_compiling()  # torch 2.6 cannot tell the two apart


def needs_gradient(x: Tensor) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or is_in_forward_ad()


def _is_eager() -> bool:
    """Whether nothing traces, transforms or fakes the ops."""
    return not (
        torch.compiler.is_compiling() or is_transforming() or count_dispatch_modes() or torch.jit.is_tracing()
    )


def is_plain_cpu(x: Tensor) -> bool:
    """Whether its memory can be read as it is."""
    return _is_eager() and type(x) in (Tensor, torch.nn.Parameter) and x.is_cpu


def runs_kernel(x: Tensor) -> bool:
    return _is_eager() and not why_no_kernels(x.device) and x.numel() > 0


def runs_cpu_kernel(x: Tensor) -> bool:
    return is_plain_cpu(x) and _kernels_are_on() and x.numel() > 0


def with_cpu_kernel(family: str) -> Callable[[Op], Op]:
    """For the steps around the ops. They have no kernel for a GPU, and stay plain torch to a compiler."""

    def decorate(definition: Op) -> Op:
        FAMILIES[definition.__name__] = family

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


def _require_agreement(
    kernel: Callable[..., Tensor], definition: Callable[..., Tensor], x: Tensor, *arguments: Any
) -> None:
    name = definition.__name__
    probe = _probe(x)
    if name.endswith(BACKWARD):
        shape = torch.Size((len(probe), *arguments[0].shape[x.ndim - 1 :]))
        gradient = torch.arange(shape.numel(), device=x.device, dtype=probe.dtype).cos().view(shape)
        arguments = (gradient, *arguments[1:])
    found = kernel(probe, *arguments)
    if name.removesuffix(BACKWARD) + BACKWARD in DEFINITIONS:
        # At a low temperature, the definition rounds more in float32 than the kernel does.
        expected = definition(probe.double(), *arguments).to(probe.dtype)
        tolerance = _SOFT_TOLERANCE * float(expected.nan_to_num(0).abs().max())
        # A gradient may be all zeros, and the kernel's rounding is divided by the temperature.
        tolerance += 1e-5 / float(arguments[1]) if name.endswith(BACKWARD) else 1e-7
    else:
        expected = definition(probe, *arguments)
        tolerance = 1e-5
    torch.testing.assert_close(found, expected, equal_nan=True, atol=tolerance, rtol=1e-6)


def checked_on_gpu(
    family: str,
    definition: Callable[..., Any],
    x: Tensor,
    *arguments: Any,
    check: Callable[..., None] = _require_agreement,
) -> Any:
    """The Triton kernel's result, once it has agreed with the definition on this device, length and settings."""
    name = definition.__name__
    options = arguments[1:] if name.endswith(BACKWARD) else arguments
    settings = (
        name,
        x.device,
        result_dtype(x),
        *(option.shape if isinstance(option, Tensor) else option for option in options),
    )
    has_failed = settings in _gpu_verdicts  # a failure counts for every length, and a success for one
    if not _kernels_are_on() or not x.numel() or has_failed or not _HAS_TRITON:
        return definition(x, *arguments)
    try:
        kernel = find_kernel("gpu", family, name)
        if (settings, x.shape[-1]) not in _gpu_verdicts:
            check(kernel, definition, x, *arguments)
            _gpu_verdicts[settings, x.shape[-1]] = True
        return kernel(x, *arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # a compiler or a driver can fail in any way
        _gpu_verdicts[settings] = False
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:160]
        notify(
            f"The GPU kernel of {name} fails or differs on {x.device} ({cause}), so plain torch runs instead."
        )
        return definition(x, *arguments)


def take_fallbacks() -> list[str]:
    """The ops whose GPU kernels have given way to their definitions. Their next calls try the kernels again."""
    failures = [settings for settings, agrees in _gpu_verdicts.items() if not agrees]
    for settings in failures:
        del _gpu_verdicts[settings]
    return sorted({settings[0] for settings in failures})


def _register(family: str, definition: Callable[..., Tensor], schema: str, tail: Tail) -> Any:
    name = definition.__name__
    qualified = f"doa_torch::{name}"
    DEFINITIONS[name] = definition
    FAMILIES[name] = family

    def on_cpu(x: Tensor, *arguments: Any) -> Tensor:
        tail(x.shape[-1], *arguments)
        return (find_kernel("cpu", family, name) if _kernels_are_on() else definition)(x, *arguments)

    def on_gpu(x: Tensor, *arguments: Any) -> Tensor:
        tail(x.shape[-1], *arguments)
        return checked_on_gpu(family, definition, x, *arguments)

    def fake(x: Tensor, *arguments: Any) -> Tensor:
        return x.new_empty((*x.shape[:-1], *tail(x.shape[-1], *arguments)), dtype=result_dtype(x))

    def batched(info: Any, dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        if all(dim is None for dim in dims[1:]) and not name.endswith(BACKWARD):
            return registered(inputs[0].movedim(dims[0], 0), *inputs[1:]), 0
        each = (
            [argument if dim is None else argument.select(dim, n) for argument, dim in zip(inputs, dims)]
            for n in range(info.batch_size)
        )
        return torch.stack([registered(*call) for call in each]), 0

    torch.library.define(qualified, schema, tags=[torch.Tag.pt2_compliant_tag])
    for device, form in (("default", definition), ("cpu", on_cpu), ("cuda", on_gpu)):
        torch.library.impl(qualified, device, form)
    torch.library.register_fake(qualified, fake)
    torch.library.register_vmap(qualified, batched)
    registered = getattr(torch.ops.doa_torch, name).default
    return registered


def _register_backward(family: str, definition: Callable[..., Tensor], schema: str, tail: Tail) -> Any:
    def same_length(n_times: int, gradient: Tensor, *arguments: Any) -> tuple[int, ...]:
        expected = tail(n_times, *arguments)
        if tuple(gradient.shape[-len(expected) :]) != expected:
            raise ValueError(f"{n_times} samples give {expected} values, and not {tuple(gradient.shape)}.")
        return (n_times,)

    with_gradient = schema.replace("Tensor x", "Tensor x, Tensor gradient", 1)
    return _register(family, backward_definition(definition), with_gradient, same_length)


def _has_backward_kernel(x: Tensor) -> bool:
    """Of torch.func's transforms, only vmap can pass through an op that has a backward of its own."""
    if is_in_forward_ad() or (is_transforming() and not is_only_mapping()):
        return False
    # A compiled graph holds the op, which reads the switch when it runs.
    return (x.is_cpu or x.is_cuda) and (torch.compiler.is_compiling() or not why_no_kernels(x.device))


def custom_op(
    family: str, tail: Tail, gradient: Literal["definition", "kernel"] | None = None
) -> Callable[[Op], Op]:
    """Register a definition from (..., n_times) to (..., *tail(n_times, *arguments)), and its kernels.

    `tail` also refuses arguments that would lead a kernel out of bounds. `gradient` says what gives the gradient
    of `x`. For "kernel" that is a second op, NAME_backward(x, gradient, *arguments).
    """

    def decorate(definition: Op) -> Op:
        schema = torch.library.infer_schema(definition, mutates_args=())
        registered = _register(family, definition, schema, tail)
        if gradient == "kernel":
            attach_backward(registered, definition, _register_backward(family, definition, schema, tail))

        @wraps(definition)
        def op(x: Tensor, *arguments: Any) -> Tensor:
            if gradient is None:
                x = x.detach() if x.requires_grad or is_in_forward_ad() else x
            elif gradient == "kernel":
                if not _has_backward_kernel(x):
                    return definition(x, *arguments)
            elif needs_gradient(x) or is_transforming():
                return definition(x, *arguments)
            return (definition if is_exporting() or torch.jit.is_tracing() else registered)(x, *arguments)

        return op  # type: ignore[return-value]

    return decorate
