"""A batch of windows as kernels take it: rows with one stride between them.

The sizes of tiles and the numbers of warps in this package were the fastest of six settings on an H100. A single warp
often wins, as it sums without shared memory.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
import triton
from torch import Tensor

from doa_torch.kernels.dtypes import result_dtype

BLOCK = 512  # samples that one program takes at a time
VALUES_AT_ONCE = 2**26  # samples and scratch; this also keeps a launch's programs within 32 bits


def block_for(n_values: int) -> int:
    """No more than a short row needs, and enough for a warp."""
    return max(64, min(BLOCK, triton.next_power_of_2(n_values)))


def warps_for(block: int) -> int:
    return max(1, block // 256)


def on_device_of(x: Tensor) -> AbstractContextManager[object]:
    """Triton launches on the current device."""
    return torch.cuda.device(x.device) if x.is_cuda else nullcontext()


def over_rows(
    op: Callable[..., Tensor], x: Tensor, tail: tuple[int, ...], scratch: int, gradient: Tensor | None = None
) -> Tensor:
    """(..., n_times) -> (..., *tail), where each row needs `scratch` values beside itself.

    A `gradient` is (..., n_values). `op` then takes the rows' share of it too.
    """
    dtype = result_dtype(x)
    if not x.numel():
        return x.new_empty((*x.shape[:-1], *tail), dtype=dtype)
    all_rows = x.reshape(-1, x.shape[-1])
    beside = [] if gradient is None else [gradient.reshape(len(all_rows), -1).to(dtype).contiguous()]
    step = max(1, VALUES_AT_ONCE // (x.shape[-1] + scratch))
    parts = []
    with on_device_of(x):
        for some, *given in zip(*(whole.split(step) for whole in (all_rows, *beside))):
            rows = some.to(dtype)
            parts.append(op(rows if rows.stride(1) == 1 else rows.contiguous(), *given))
    return (torch.cat(parts) if len(parts) > 1 else parts[0]).view((*x.shape[:-1], *tail))
