"""A batch of windows as kernels take it: one flat array, and where each row starts in it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from doa_torch.kernels.cpu.threads import in_threads
from doa_torch.kernels.dtypes import result_dtype

_COPIED_AT_ONCE = 2**20  # samples, where a type or a stride calls for a copy
_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


def _views(x: Tensor) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rows in order, some at a time. Overlapping windows stay the views that they are."""
    n_times = x.shape[-1]
    n_rows = math.prod(x.shape[:-1])
    if x.dtype not in _NUMPY or x.is_neg() or (n_times > 1 and x.stride(-1) != 1):
        if x.ndim == 1 or x.numel() <= _COPIED_AT_ONCE:
            yield from _views(x.new_empty(x.shape, dtype=result_dtype(x)).copy_(x))
        else:
            for part in x.split(max(1, _COPIED_AT_ONCE * len(x) // x.numel())) if len(x) > 1 else x:
                yield from _views(part)
    elif x.is_contiguous():
        yield x.numpy().reshape(-1), np.arange(0, n_rows * n_times, n_times)
    else:
        starts = np.zeros(1, np.int64)
        for size, stride in zip(x.shape[:-1], x.stride()):
            starts = np.add.outer(starts, np.arange(size) * stride) if size > 1 else starts
        starts = starts.reshape(-1)
        yield x.as_strided((int(starts[-1]) + n_times,), (1,)).numpy(), starts


def over_rows(
    compiled: Any, x: Tensor, tail: tuple[int, ...], *arguments: Any, dtype: Any = None, cost: int = 1
) -> Tensor:
    """(..., n_times) -> (..., *tail), by `compiled(first, last, flat, starts, n_times, out, *arguments)`.

    `out` has a flat row for each start. NumPy allocates it, as it asks the system for large pages. `cost` is the work
    for a sample, where counting is 1.
    """
    *leading, n_times = x.shape
    out = np.empty((math.prod(leading), math.prod(tail)), dtype or _NUMPY[result_dtype(x)])
    done = 0
    for flat, starts in _views(x.detach() if x.requires_grad else x) if out.size else ():
        in_threads(compiled, len(starts), cost * n_times, flat, starts, n_times, out[done:], *arguments)
        done += len(starts)
    return torch.from_numpy(out.reshape((*leading, *tail)))


def backward_over_rows(
    compiled: Any, x: Tensor, gradient: Tensor, tail: tuple[int, ...], *arguments: Any, cost: int
) -> Tensor:
    """The gradient of `x` from that of its result (..., *tail), which `compiled` takes after `out`, in flat rows."""
    dtype = result_dtype(x)
    rows = x.detach().to(dtype).resolve_neg().contiguous()  # one view, so that a row has one number
    weights = gradient.detach().to(dtype).resolve_neg().reshape(math.prod(x.shape[:-1]), math.prod(tail))
    return over_rows(compiled, rows, (x.shape[-1],), weights.contiguous().numpy(), *arguments, cost=cost)
