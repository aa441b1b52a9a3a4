"""Ordinal patterns and their entropies: one launch to fill each row's bins, and one for their entropy."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from doa_torch.kernels.gpu.rows import block_for, over_rows, warps_for

_MAX_BINS_IN_REGISTERS = 128


@triton.jit
def _sample(row, places, inside, SCALE: tl.constexpr):
    """The sums of `SCALE` samples, from the first to the last as the definition adds them."""
    total = tl.load(row + places * SCALE, inside, other=0)
    for offset in tl.static_range(1, SCALE):
        total += tl.load(row + places * SCALE + offset, inside, other=0)
    return total


@triton.jit
def fill_bins(
    x, bins, tolerance, listed_codes, variances, row_stride, n_times, n_patterns, delay, n_bins,
    ORDER: tl.constexpr, SCALE: tl.constexpr, KIND: tl.constexpr, PADDED_BINS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Each row has one bin more, which is 1 if a sample is not finite. Few bins are counted in registers first.

    `KIND` 1 lists each pattern's code and variance instead, as atomics would add floats in no fixed order.
    `KIND` 2 gives triples within `tolerance` a seventh bin.
    """
    n_blocks = tl.cdiv(n_times, BLOCK)
    number = (tl.program_id(0) // n_blocks).to(tl.int64)
    block = tl.program_id(0) % n_blocks
    row = x + number * row_stride
    row_bins = bins + number * (n_bins + 1)
    places = block.to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = places < n_patterns
    finite = tl.abs(tl.load(row + places, places < n_times, other=0)) < float("inf")
    if SCALE > 1:
        finite = finite & (tl.abs(_sample(row, places, places < n_times // SCALE, SCALE)) < float("inf"))
    tl.store(row_bins + n_bins, 1, tl.sum((finite == 0).to(tl.int32), 0) > 0)

    codes = tl.zeros([BLOCK], tl.int32)
    close = codes > 0
    sums = tl.zeros([BLOCK], tl.float64)
    squares = tl.zeros([BLOCK], tl.float64)
    for position in tl.static_range(ORDER - 1):
        sample = _sample(row, places + position * delay, inside, SCALE)
        codes = codes * (ORDER - position)
        for other in tl.static_range(position + 1, ORDER):
            later = _sample(row, places + other * delay, inside, SCALE)
            codes += (later < sample).to(tl.int32)
            if KIND == 2:
                close = close | (tl.abs(later - sample) < tl.load(tolerance))
            if KIND == 1 and position == 0:
                step = later.to(tl.float64) - sample.to(tl.float64)
                sums = sums + step
                squares = squares + step * step
    codes = tl.where(close, 6, codes)
    if KIND == 1:
        tl.store(listed_codes + number * n_patterns + places, codes, inside)
        tl.store(variances + number * n_patterns + places, squares * ORDER - sums * sums, inside)
    elif PADDED_BINS > 0:
        counts = tl.histogram(tl.where(inside, codes, PADDED_BINS - 1), PADDED_BINS)
        tl.atomic_add(
            row_bins + tl.arange(0, PADDED_BINS), counts, tl.arange(0, PADDED_BINS) < n_bins, sem="relaxed"
        )
    else:
        tl.atomic_add(row_bins + codes, tl.full([BLOCK], 1, tl.int32), inside, sem="relaxed")


@triton.jit
def entropy_of_bins(bins, out, n_bins, N_BLOCKS: tl.constexpr, BLOCK: tl.constexpr):
    row_bins = bins + tl.program_id(0).to(tl.int64) * (n_bins + 1)
    totals = tl.zeros([BLOCK], tl.float64)
    for block in tl.static_range(N_BLOCKS):
        places = block * BLOCK + tl.arange(0, BLOCK)
        totals += tl.load(row_bins + places, places < n_bins, other=0).to(tl.float64)
    total = tl.sum(totals, 0)
    inverse = 1 / tl.where(total > 0, total, 1.0)
    terms = tl.zeros([BLOCK], out.dtype.element_ty)  # a logarithm in float64 is slow
    for block in tl.static_range(N_BLOCKS):
        places = block * BLOCK + tl.arange(0, BLOCK)
        counts = tl.load(row_bins + places, places < n_bins, other=0).to(tl.float64)
        shares = (counts * inverse).to(terms.dtype)
        terms -= shares * tl.log(tl.where(shares > 0, shares, 1.0))
    sound = (tl.load(row_bins + n_bins) == 0) & (total < float("inf"))
    tl.store(out + tl.program_id(0), tl.where(sound, tl.sum(terms, 0), float("nan")).to(out.dtype.element_ty))


def _bins(
    rows: Tensor, order: int, delay: int, scale: int = 1, kind: int = 0, tolerance: float = 0
) -> Tensor:
    n_rows, n_times = rows.shape
    n_bins = math.factorial(order) + (kind == 2)
    bins = rows.new_zeros(n_rows, n_bins + 1, dtype=torch.float64 if kind == 1 else torch.int32)
    padded = (
        max(64, triton.next_power_of_2(n_bins + 1)) if n_bins < _MAX_BINS_IN_REGISTERS else 0
    )  # a warp's at least
    n_patterns = n_times // scale - (order - 1) * delay
    sizes = rows.stride(0), n_times, n_patterns, delay, n_bins
    limit = rows.new_full((), tolerance) if kind == 2 else rows
    codes = rows.new_empty(n_rows, n_patterns, dtype=torch.int64) if kind == 1 else bins
    variances = bins.new_empty(n_rows, n_patterns) if kind == 1 else bins
    block = block_for(n_times)
    fill_bins[(n_rows * triton.cdiv(n_times, block),)](
        rows,
        bins,
        limit,
        codes,
        variances,
        *sizes,
        order,
        scale,
        kind,
        padded,
        block,
        num_warps=warps_for(block),
    )
    # torch adds in a fixed order when deterministic algorithms are asked for.
    return bins.scatter_add_(1, codes, variances) if kind == 1 else bins


def _entropies(x: Tensor, order: int, delay: int, scale: int, kind: int = 0, tolerance: float = 0) -> Tensor:
    def entropy(rows: Tensor) -> Tensor:
        bins = _bins(rows, order, delay, scale, kind, tolerance)
        out = rows.new_empty(len(rows))
        n_bins = bins.shape[1] - 1
        block = block_for(n_bins)
        entropy_of_bins[(len(rows),)](
            bins, out, n_bins, triton.cdiv(n_bins, block), block, num_warps=warps_for(block)
        )
        return out

    listed = 4 * x.shape[-1] if kind == 1 else 0
    return over_rows(entropy, x, (), 2 * math.factorial(order) + listed)


def permutation_entropy(x: Tensor, order: int, delay: int, scale: int, base: float) -> Tensor:
    return _entropies(x, order, delay, scale).div_(base)


def weighted_permutation_entropy(x: Tensor, order: int, delay: int) -> Tensor:
    return _entropies(x, order, delay, 1, 1)


def tolerant_permutation_entropy(x: Tensor, delay: int, tolerance: float) -> Tensor:
    return _entropies(x, 3, delay, 1, 2, tolerance)


def pattern_counts(x: Tensor, order: int, delay: int) -> Tensor:
    def counts(rows: Tensor) -> Tensor:
        bins = _bins(rows, order, delay)
        return bins[:, :-1].to(rows.dtype).masked_fill_(bins[:, -1:] > 0, torch.nan)

    return over_rows(counts, x, (math.factorial(order),), math.factorial(order))
