"""Run a definition over a batch in blocks, which bounds its memory."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from doa_torch.errors import InputError
from doa_torch.functional.dispatch import is_exporting
from doa_torch.kernels.dtypes import result_dtype

_CPU_BLOCK = 2**19  # elements, which stay in its cache
_DEVICE_BLOCK = 2**26  # so many that launches cost nothing beside the work

# glibc returns freed memory to the system, and faults it in again for the next block, unless it has seen a
# larger allocation freed (mallopt(3), "dynamic mmap threshold"). This one is never touched, so it is free.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def block_size(x: Tensor) -> int:
    return _CPU_BLOCK if x.is_cpu and not torch.compiler.is_compiling() else _DEVICE_BLOCK


def require_window(x: Tensor, minimum: int, purpose: str) -> None:
    if not isinstance(x, Tensor) or x.ndim == 0 or x.is_complex():
        came = f"{x.dtype} of shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise InputError(f"x must be a real tensor of shape (..., n_times), got {came}.")
    if x.shape[-1] < minimum:
        raise InputError(
            f"Window too short: {purpose} needs at least {minimum} samples, got {x.shape[-1]}. "
            "Use a longer window."
        )


def by_blocks(op: Callable[[Tensor], Tensor], x: Tensor, row_cost: int | None = None) -> Tensor:
    """Apply `op`, from (rows, n_times) to (rows, ...), over all leading dimensions of `x`.

    `row_cost` is the number of working elements that a row needs; by default its length.
    """
    leading = x.shape[:-1]
    n_times = x.shape[-1]
    n_rows = math.prod(leading)
    fitting = max(1, block_size(x) // (row_cost or n_times))
    if is_exporting() or n_rows <= fitting:
        rows = x.reshape(n_rows, n_times).to(result_dtype(x))
        # FFTs and reductions refuse an empty batch, so one row of zeros finds the shape.
        result = op(rows) if is_exporting() or n_rows else op(rows.new_zeros(1, n_times))[:0]
        return result.reshape(leading + result.shape[1:])
    if (step := fitting // math.prod(leading[1:])) < 2:
        return torch.stack([by_blocks(op, part, row_cost) for part in x])
    return torch.cat([by_blocks(op, part, row_cost) for part in x.split(step)])


def nan_if_broken(values: Tensor, rows: Tensor) -> Tensor:
    """NaN for each row that holds a NaN or an infinity."""
    return values.where(rows.isfinite().all(-1).reshape((-1,) + (1,) * (values.ndim - 1)), torch.nan)
