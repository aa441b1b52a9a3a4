"""TESPAR's counts: one launch to list each row's crossings, and one to count its epochs."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from doa_torch.kernels.gpu.rows import block_for, over_rows, warps_for


@triton.jit
def list_crossings(x, places, dips, totals, row_stride, n_times, SHAPES: tl.constexpr, BLOCK: tl.constexpr):
    """Each crossing's place, and with `SHAPES` how many local minima of the absolute value come before it.

    `totals` gets the row's number of crossings, or -1 if a sample is not finite.
    """
    number = tl.program_id(0).to(tl.int64)
    row = x + number * row_stride
    first_slot = number * n_times
    n_found = tl.zeros([], tl.int32)
    n_dips = tl.zeros([], tl.int32)
    n_broken = tl.zeros([], tl.int32)
    start = tl.zeros([], tl.int32)
    while start < n_times:
        at = start + tl.arange(0, BLOCK)
        inside = (at >= 1) & (at < n_times)
        sample = tl.load(row + at, at < n_times, other=0)
        before = tl.load(row + at - 1, inside, other=0)
        crosses = inside & ((sample < 0) != (before < 0))
        slots = first_slot + n_found + tl.cumsum(crosses.to(tl.int32), 0) - 1
        tl.store(places + slots, at, crosses)
        if SHAPES:
            after = tl.load(row + at + 1, at + 1 < n_times, other=0)
            turns = tl.where(
                sample < 0, (before < sample) & (after < sample), (sample < before) & (sample < after)
            )
            is_dip = (inside & (at + 1 < n_times) & turns).to(tl.int32)
            tl.store(dips + slots, n_dips + tl.cumsum(is_dip, 0), crosses)
            n_dips += tl.sum(is_dip, 0)
        n_found += tl.sum(crosses.to(tl.int32), 0)
        n_broken += tl.sum(((tl.abs(sample) < float("inf")) == 0).to(tl.int32), 0)
        start += BLOCK
    tl.store(totals + number, tl.where(n_broken > 0, -1, n_found))


@triton.jit
def _symbols(places, dips, alphabet, slots, inside, n_durations, n_shapes, n_symbols, SHAPES: tl.constexpr):
    duration = tl.load(places + slots + 1, inside, other=1) - tl.load(places + slots, inside, other=0)
    cell = (tl.minimum(duration, n_durations) - 1) * n_shapes
    if SHAPES:
        cell += tl.minimum(
            tl.load(dips + slots + 1, inside, other=0) - tl.load(dips + slots, inside, other=0), n_shapes - 1
        )
    return tl.minimum(tl.maximum(tl.load(alphabet + cell, inside, other=0), 0), n_symbols - 1)


@triton.jit
def count_epochs(
    places, dips, totals, alphabet, counts, n_times, n_durations, n_shapes, n_symbols, n_cells, lag,
    PAIRS: tl.constexpr, SHAPES: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    n_blocks = tl.cdiv(n_times, BLOCK)
    number = (tl.program_id(0) // n_blocks).to(tl.int64)
    block = tl.program_id(0) % n_blocks
    epochs = block * BLOCK + tl.arange(0, BLOCK)
    inside = epochs < tl.load(totals + number) - 1 - lag
    slots = number * n_times + epochs
    cells = _symbols(places, dips, alphabet, slots, inside, n_durations, n_shapes, n_symbols, SHAPES)
    if PAIRS:
        cells = cells * n_symbols + _symbols(
            places, dips, alphabet, slots + lag, inside, n_durations, n_shapes, n_symbols, SHAPES
        )
    tl.atomic_add(counts + number * n_cells + cells, tl.full([BLOCK], 1, tl.int32), inside, sem="relaxed")


def _matrices(x: Tensor, alphabet: Tensor, n_symbols: int, lag: int) -> Tensor:
    tail = (n_symbols,) * (2 if lag else 1)
    shapes = alphabet.shape[1] > 1
    n_times = x.shape[-1]
    block = block_for(n_times)
    n_cells = n_symbols ** len(tail)
    table = alphabet.to(x.device, torch.int64).contiguous()

    def matrices(rows: Tensor) -> Tensor:
        places = rows.new_empty(rows.shape, dtype=torch.int32)
        totals = rows.new_empty(len(rows), dtype=torch.int32)
        dips = torch.empty_like(places) if shapes else places
        counts = totals.new_zeros(len(rows), n_cells)
        list_crossings[(len(rows),)](
            rows, places, dips, totals, rows.stride(0), n_times, shapes, block, num_warps=warps_for(block)
        )
        sizes = n_times, *table.shape, n_symbols, n_cells, min(lag, n_times)
        count_epochs[(len(rows) * triton.cdiv(n_times, block),)](
            places, dips, totals, table, counts, *sizes, lag > 0, shapes, block, num_warps=warps_for(block)
        )
        return counts * rows.new_ones(len(rows), 1).masked_fill_(totals[:, None] < 0, torch.nan)

    return over_rows(matrices, x, tail, 2 * n_times + n_cells)


def tespar_s_matrix(x: Tensor, alphabet: Tensor, n_symbols: int) -> Tensor:
    return _matrices(x, alphabet, n_symbols, 0)


def tespar_a_matrix(x: Tensor, alphabet: Tensor, n_symbols: int, lag: int) -> Tensor:
    return _matrices(x, alphabet, n_symbols, lag)
