"""Soft TESPAR and its gradient, by the method of the CPU's kernels. A program takes a block of starts, of one sign.

A *line* is one sign of one row. Each program writes cells of its own, so no result depends on the order of atomics.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.kernels.gpu.rows import VALUES_AT_ONCE, on_device_of, over_rows
from doa_torch.kernels.soft_pairs import SoftPairs, signs_of

STARTS = 128
SYMBOLS = 32  # that a program of `decay_table` takes


@triton.jit
def _symbol(alphabet, duration, n_symbols):
    return tl.minimum(tl.maximum(tl.load(alphabet + duration - 1), 0), n_symbols - 1).to(tl.int32)


@triton.jit
def _entry(signs, line, starts, inside, n_times, SUMMED: tl.constexpr):
    """For sums, a run counts only where the sample before it has the other sign."""
    if SUMMED:
        chance = tl.load(signs + (line ^ 1) * n_times + starts - 1, inside & (starts > 0), other=0)
    else:
        chance = inside.to(signs.dtype.element_ty)
    return chance


@triton.jit
def sum_runs(
    signs, endless, alphabet, found, n_times, n_durations, n_symbols,
    SUMMED: tl.constexpr, PADDED_SYMBOLS: tl.constexpr, STARTS: tl.constexpr,
):  # fmt: skip
    """`found` is (programs, n_symbols) if `SUMMED`. Else it is the table of runs, and begins as zeros."""
    n_blocks = tl.cdiv(n_times, STARTS)
    program = tl.program_id(0).to(tl.int64)
    line = program // n_blocks
    starts = (tl.program_id(0) % n_blocks) * STARTS + tl.arange(0, STARTS)
    inside = starts < n_times
    stay = signs + line * n_times
    entry = _entry(signs, line, starts, inside, n_times, SUMMED)
    unended = entry * tl.load(endless + line * n_times + starts, inside, other=0)
    runs = entry * tl.load(stay + starts, inside, other=0)
    uncounted = runs
    symbols = tl.arange(0, PADDED_SYMBOLS)
    counts = tl.zeros([PADDED_SYMBOLS], signs.dtype.element_ty)
    duration = tl.full([], 1, tl.int32)
    while duration <= n_durations:
        is_last = duration == n_durations
        symbol = _symbol(alphabet, duration, n_symbols)
        runs *= tl.load(
            stay + starts + duration, (starts + duration < n_times) & (duration < n_durations), other=0
        )
        if is_last | (symbol != _symbol(alphabet, tl.minimum(duration + 1, n_durations), n_symbols)):
            left = tl.minimum(uncounted, tl.maximum(runs, unended))
            if SUMMED:
                counts += tl.where(symbols == symbol, tl.sum(uncounted - left, 0), 0.0)
            else:
                cells = found + (line * n_symbols + symbol) * n_times + starts
                tl.store(cells, tl.load(cells, inside, other=0) + (uncounted - left), inside)
                tl.debug_barrier()  # a symbol may come again, and its cells be read by other threads
            uncounted = left
        duration += 1
    if SUMMED:
        tl.store(found + program * n_symbols + symbols, counts, symbols < n_symbols)


@triton.jit
def _weight(weights, symbol, starts, inside, n_times, SUMMED: tl.constexpr):
    if SUMMED:
        weight = tl.load(weights + symbol + tl.zeros_like(starts), inside, other=0)
    else:
        weight = tl.load(weights + symbol.to(tl.int64) * n_times + starts, inside, other=0)
    return weight


@triton.jit
def weigh_runs(
    signs, endless, alphabet, gradient, opening, closing, n_times, n_durations, n_symbols,
    SUMMED: tl.constexpr, STARTS: tl.constexpr,
):  # fmt: skip
    """The weighted chance of the runs that start at each sample, and of those that end just before it."""
    n_blocks = tl.cdiv(n_times, STARTS)
    line = (tl.program_id(0) // n_blocks).to(tl.int64)
    times = (tl.program_id(0) % n_blocks) * STARTS + tl.arange(0, STARTS)
    inside = times < n_times
    stay = signs + line * n_times
    if SUMMED:
        weights = gradient + line // 2 * n_symbols
    else:
        weights = gradient + line * n_symbols * n_times
    entry = _entry(signs, line, times, inside, n_times, SUMMED)
    # Both products take the entry last. Else a flat signal would round each in its own way, and their sum would drift.
    ahead = inside.to(signs.dtype.element_ty)
    behind = ahead
    opened = tl.zeros([STARTS], signs.dtype.element_ty)
    closed = tl.zeros([STARTS], signs.dtype.element_ty)
    previous = tl.full([], -1, tl.int32)
    duration = tl.full([], 1, tl.int32)
    while duration <= n_durations:
        symbol = _symbol(alphabet, duration, n_symbols)
        starts = times - duration
        fits = inside & (starts >= 0)
        ahead *= tl.load(stay + times + duration - 1, times + duration <= n_times, other=0)
        behind *= tl.load(stay + starts, fits, other=0)
        if (
            symbol != previous
        ):  # runs that get so far gain this symbol's weight, and lose that of the one before
            gain = _weight(weights, symbol, times, inside, n_times, SUMMED)
            gain -= _weight(weights, previous, times, inside & (previous >= 0), n_times, SUMMED)
            opened += gain * ahead * entry
            gain = _weight(weights, symbol, starts, fits, n_times, SUMMED)
            gain -= _weight(weights, previous, starts, fits & (previous >= 0), n_times, SUMMED)
            closed += gain * behind * _entry(signs, line, starts, fits, n_times, SUMMED)
        previous = symbol
        duration += 1

    # A run that reaches the window's end is no epoch.
    last_symbols = _symbol(alphabet, tl.minimum(tl.maximum(n_times - times, 1), n_durations), n_symbols)
    unended = entry * tl.load(endless + line * n_times + times, inside, other=0)
    opened -= _weight(weights, last_symbols, times, inside, n_times, SUMMED) * unended
    tl.store(opening + line * n_times + times, opened, inside)
    tl.store(closing + line * n_times + times, closed, inside)


@triton.jit
def decay_table(table, decay, sums, n_times, n_symbols, SYMBOLS: tl.constexpr):
    n_blocks = tl.cdiv(n_symbols, SYMBOLS)
    line = (tl.program_id(0) // n_blocks).to(tl.int64)
    symbols = (tl.program_id(0) % n_blocks) * SYMBOLS + tl.arange(0, SYMBOLS)
    exists = symbols < n_symbols
    cells = (line * n_symbols + symbols) * n_times
    totals = tl.zeros([SYMBOLS], table.dtype.element_ty)
    time = tl.zeros([], tl.int32)
    while time < n_times:
        totals = (
            tl.load(table + cells + time, exists, other=0) + tl.load(decay + line * n_times + time) * totals
        )
        tl.store(sums + cells + time, totals, exists)
        time += 1


def _chances(scaled: Tensor) -> tuple[Tensor, Tensor]:
    """Two of (rows, 2, n_times): of each sign, and of keeping it up to the window's end."""
    signs = signs_of(scaled).contiguous()
    return signs, signs.flip(-1).cumprod(-1).flip(-1).contiguous()


def _symbols(alphabet: Tensor, scaled: Tensor) -> Tensor:
    return alphabet[: scaled.shape[-1], 0].to(scaled.device, torch.int64).contiguous()


def _epochs(scaled: Tensor, alphabet: Tensor, n_symbols: int, is_summed: bool = False) -> Tensor:
    n_rows, n_times = scaled.shape
    n_blocks = triton.cdiv(n_times, STARTS)
    signs, endless = _chances(scaled)
    symbols = _symbols(alphabet, scaled)
    shape = (n_rows, 2 * n_blocks, n_symbols) if is_summed else (n_rows, 2, n_symbols, n_times)
    found = scaled.new_zeros(shape)
    constants = is_summed, max(2, triton.next_power_of_2(n_symbols)) if is_summed else 2, STARTS
    with on_device_of(scaled):
        sum_runs[(2 * n_rows * n_blocks,)](
            signs, endless, symbols, found, n_times, len(symbols), n_symbols, *constants, num_warps=1
        )
    is_broken = scaled.isnan().any(-1)
    return found.masked_fill_(is_broken.view(-1, *[1] * (found.ndim - 1)), torch.nan)


def _epochs_backward(
    scaled: Tensor, gradient: Tensor, limits: Tensor, alphabet: Tensor, is_summed: bool = False
) -> Tensor:
    n_rows, n_times = scaled.shape
    signs, endless = _chances(scaled)
    symbols = _symbols(alphabet, scaled)
    opening = torch.empty_like(signs)
    closing = torch.empty_like(signs)
    sizes = n_times, len(symbols), gradient.shape[-1 if is_summed else -2]
    with on_device_of(scaled):
        weigh_runs[(2 * n_rows * triton.cdiv(n_times, STARTS),)](
            signs,
            endless,
            symbols,
            gradient.contiguous(),
            opening,
            closing,
            *sizes,
            is_summed,
            STARTS,
            num_warps=1,
        )
    # The sum cannot exceed this, so a sample that is sure of its sign gets no rounding errors.
    bounds = 2 * limits[:, None, None] * signs
    of_log_signs = (opening - closing).cumsum(-1).clamp_(-bounds, bounds)
    if is_summed:
        of_log_signs += pad(opening[..., 1:], (0, 1)).flip(1)
    found = of_log_signs[:, 0] * signs[:, 1] - of_log_signs[:, 1] * signs[:, 0]
    is_broken = scaled.isnan().any(-1) | ~limits.isfinite()
    return found.masked_fill_(is_broken[:, None], torch.nan)


def _decayed_sums(table: Tensor, decay: Tensor) -> Tensor:
    n_rows, _, n_symbols, n_times = table.shape
    sums = table.new_empty(table.shape)
    with on_device_of(table):
        decay_table[(2 * n_rows * triton.cdiv(n_symbols, SYMBOLS),)](
            table.contiguous(), decay.contiguous(), sums, n_times, n_symbols, SYMBOLS
        )
    return sums


def soft_s_matrix(x: Tensor, temperature: Tensor, alphabet: Tensor, n_symbols: int) -> Tensor:
    def counts(rows: Tensor) -> Tensor:
        return _epochs(rows / temperature, alphabet, n_symbols, is_summed=True).sum(1)

    n_blocks = triton.cdiv(x.shape[-1], STARTS)
    return over_rows(counts, x, (n_symbols,), 8 * x.shape[-1] + 2 * n_blocks * n_symbols)


def soft_s_matrix_backward(
    x: Tensor, gradient: Tensor, temperature: Tensor, alphabet: Tensor, n_symbols: int
) -> Tensor:
    def backward(rows: Tensor, given: Tensor) -> Tensor:
        limits = given.abs().amax(-1)
        return _epochs_backward(rows / temperature, given, limits, alphabet, is_summed=True) / temperature

    return over_rows(backward, x, (x.shape[-1],), 16 * x.shape[-1], gradient)


_PAIRS = SoftPairs(_epochs, _epochs_backward, _decayed_sums, lambda: VALUES_AT_ONCE // 2)
soft_a_matrix = _PAIRS.matrix
soft_a_matrix_backward = _PAIRS.backward
