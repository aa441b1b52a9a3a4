"""Run an op over a batch in blocks, which bounds its memory and keeps a CPU in its cache."""

import ctypes
import math
import mmap
from collections.abc import Callable

import torch
from torch import Tensor

from doa_torch.errors import InputError

CPU_BLOCK = 2**19
DEVICE_BLOCK = 2**26  # large enough that launches cost nothing beside the work

# glibc returns freed memory to the system, and faults it in again for the next block, unless it has seen a
# larger allocation freed (mallopt(3), "dynamic mmap threshold"). This one is never touched, so it is free.
torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def is_eager_cpu(x: Tensor) -> bool:
    """Whether an op may look at values and let them decide shapes. Anywhere else that stalls or breaks."""
    return x.device.type == "cpu" and not torch.compiler.is_compiling()


def require_window(x: Tensor, minimum: int, purpose: str) -> None:
    if not isinstance(x, Tensor) or x.ndim == 0 or x.is_complex():
        came = f"{x.dtype} of shape {tuple(x.shape)}" if isinstance(x, Tensor) else type(x).__name__
        raise InputError(f"x must be a real tensor of shape (..., n_times), got {came}.")
    if x.shape[-1] < minimum:
        raise InputError(
            f"Window too short: {purpose} needs at least {minimum} samples, got {x.shape[-1]}. "
            "Use a longer window."
        )


def result_dtype(x: Tensor) -> torch.dtype:
    """Never less than float32: half precision cannot count past 2,048."""
    return torch.float64 if x.dtype in (torch.float64, torch.int64, torch.int32) else torch.float32


def _on_huge_pages(empty: Tensor) -> Tensor:
    """Ask Linux for large pages, as NumPy does: faulting in small ones can cost more than computing a result."""
    if (
        is_eager_cpu(empty)
        and type(empty) is Tensor
        and empty.nbytes >= 2**25
        and hasattr(mmap, "MADV_HUGEPAGE")
    ):
        skipped = -empty.data_ptr() % mmap.PAGESIZE
        start, length = ctypes.c_void_p(empty.data_ptr() + skipped), ctypes.c_size_t(empty.nbytes - skipped)
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)
    return empty


def by_blocks(op: Callable[[Tensor], Tensor], x: Tensor, row_cost: int | None = None) -> Tensor:
    """Apply `op`, from (rows, n_times) to (rows, ...), over all leading dimensions of `x`.

    `row_cost` is the number of working elements that a row needs; by default its length.
    """
    leading, n_times = x.shape[:-1], x.shape[-1]
    n_rows = math.prod(leading)
    fitting = max(1, (CPU_BLOCK if is_eager_cpu(x) else DEVICE_BLOCK) // (row_cost or n_times))
    if torch.compiler.is_exporting() or n_rows <= fitting:
        rows = x.reshape(n_rows, n_times).to(result_dtype(x))
        # FFTs and reductions refuse an empty batch, so one row of zeros finds the shape.
        result = op(rows) if n_rows else op(rows.new_zeros(1, n_times))[:0]
        return result.reshape(leading + result.shape[1:])

    step = max(1, fitting // math.prod(leading[1:]))
    output = None
    for start in range(0, len(x), step):
        block = by_blocks(op, x[start : start + step] if step > 1 else x[start], row_cost)
        if output is None:
            output = _on_huge_pages(block.new_empty(leading + block.shape[len(leading) - (step == 1) :]))
        output[start : start + step] = block
    assert output is not None
    return output


def less(a: Tensor, b: Tensor | float, dtype: torch.dtype) -> Tensor:
    """`a < b` as `dtype`. On a CPU, torch vectorises the comparison only if it writes the input's type."""
    if is_eager_cpu(a):
        return torch.lt(a.detach(), b, out=torch.empty(a.shape, dtype=a.dtype)).to(dtype)
    return (a < b).to(dtype)


def nan_if_broken(values: Tensor, rows: Tensor) -> Tensor:
    """NaN for each row that holds a NaN or an infinity."""
    total = rows.detach().sum(-1).reshape((-1,) + (1,) * (values.ndim - 1))
    # Arithmetic is quicker on a CPU, but the compiler may simplify it away.
    return values + (total - total) if is_eager_cpu(rows) else values.where(total.isfinite(), torch.nan)
