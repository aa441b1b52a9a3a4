"""Sample and approximate entropy: one launch counts the matches of every template.

Samples are compared by their places in sorted order. That is as exact as float64, which most GPUs are slow at.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from doa_torch.kernels.gpu.rows import over_rows

TILE = 64  # templates on each side of the pairs that a program compares at a time
_SCRATCH_FOR_A_SAMPLE = 16


@triton.jit
def _are_close(places, starts, stops, these, those, n_times):
    """(TILE, TILE). A sample beyond the window is close to none."""
    start = tl.load(starts + these, these < n_times, other=0)
    stop = tl.load(stops + these, these < n_times, other=0)
    place = tl.load(places + those, those < n_times, other=-1)
    return (place[None, :] >= start[:, None]) & (place[None, :] < stop[:, None])


@triton.jit
def _count(flags):
    """In each row of a tile. Floats are exact here, and Triton 3.2's interpreter widens a sum of integers."""
    return tl.sum(flags.to(tl.float32), 1).to(tl.int32)


@triton.jit
def count_matches(
    places, starts, stops, short_counts, long_counts, n_times, n_templates,
    ORDER: tl.constexpr, TILE: tl.constexpr,
):  # fmt: skip
    """For each of the first `n_templates`, how many of them match it over `ORDER` samples, and over one more."""
    n_tiles = tl.cdiv(n_templates, TILE)
    number = (tl.program_id(0) // n_tiles).to(tl.int64)
    row = number * n_times
    these = (tl.program_id(0) % n_tiles) * TILE + tl.arange(0, TILE)
    n_short = tl.zeros([TILE], tl.int32)
    n_long = tl.zeros([TILE], tl.int32)
    first = 0
    while first < n_templates:
        those = first + tl.arange(0, TILE)
        alike = (these[:, None] < n_templates) & (those[None, :] < n_templates)
        for lag in tl.static_range(ORDER):
            alike &= _are_close(places + row, starts + row, stops + row, these + lag, those + lag, n_times)
        n_short += _count(alike)
        alike &= _are_close(places + row, starts + row, stops + row, these + ORDER, those + ORDER, n_times)
        n_long += _count(alike)
        first += TILE
    tl.store(short_counts + number * n_templates + these, n_short, these < n_templates)
    tl.store(long_counts + number * n_templates + these, n_long, these < n_templates)


def _matches(rows: Tensor, order: int, tolerance: float, n_templates: int) -> Tensor:
    """(2, n_rows, n_templates): those of the short templates and of the long ones, or NaN for a broken row."""
    n_rows, n_times = rows.shape
    exact = rows.double().contiguous()
    radius = tolerance * exact.std(-1, correction=0, keepdim=True)
    ordered = exact.sort().values
    places = torch.searchsorted(ordered, exact, out_int32=True)
    starts = torch.searchsorted(ordered, exact - radius, out_int32=True)
    stops = torch.searchsorted(ordered, exact + radius, out_int32=True, right=True)
    counts = places.new_empty(2, n_rows, n_templates)
    count_matches[(n_rows * triton.cdiv(n_templates, TILE),)](
        places, starts, stops, counts[0], counts[1], n_times, n_templates, order, TILE, num_warps=1
    )
    return counts.double().where(radius.isfinite(), torch.nan)


def template_sample_entropy(x: Tensor, order: int, tolerance: float) -> Tensor:
    n_templates = x.shape[-1] - order

    def entropy(rows: Tensor) -> Tensor:
        short_pairs, long_pairs = _matches(rows, order, tolerance, n_templates).sum(-1) - n_templates
        return (short_pairs / long_pairs).log().to(rows.dtype)

    return over_rows(entropy, x, (), _SCRATCH_FOR_A_SAMPLE * x.shape[-1])


def template_approximate_entropy(x: Tensor, order: int, tolerance: float) -> Tensor:
    n_templates = x.shape[-1] - order + 1

    def entropy(rows: Tensor) -> Tensor:
        short_counts, long_counts = _matches(rows, order, tolerance, n_templates)
        short_logs = (short_counts / n_templates).log()
        long_logs = (long_counts[:, :-1] / (n_templates - 1)).log()
        return (short_logs.mean(-1) - long_logs.mean(-1)).to(rows.dtype)

    return over_rows(entropy, x, (), _SCRATCH_FOR_A_SAMPLE * x.shape[-1])
