"""Ordinal patterns and their entropies."""

import math
from functools import lru_cache

import numpy as np
from torch import Tensor

from doa_torch.kernels.cpu.bits import is_broken
from doa_torch.kernels.cpu.jit import borrowed, helper, kernel
from doa_torch.kernels.cpu.long_patterns import LEAST_WORK, long_pattern_entropies
from doa_torch.kernels.cpu.rows import over_rows
from doa_torch.kernels.cpu.triples import count_quadruples, count_triples, sum_triples, triples_between

_PIECE = 5040  # patterns that are coded at once: as many as order 7 has bins
_SHARED_PIECE = 2**16  # samples under overlapping windows that are compared at once
_TABLE_SIZE = 2**16


@lru_cache(maxsize=32)
def _k_log_k(n_patterns: int) -> tuple[np.ndarray, float]:
    """A table of k log k in fixed point, and its unit. Whole numbers add quickly, and exactly in any order."""
    unit = 2.0 ** math.ceil(math.log2(n_patterns * math.log(n_patterns) + 1) - 61)
    counts = np.arange(min(n_patterns, _TABLE_SIZE) + 1)
    return (counts * np.log(counts.clip(1)) / unit).astype(np.int64), unit


@helper
def _term(count: int, table: np.ndarray, unit: float) -> np.int64:
    return table[np.uint64(count)] if count < len(table) else np.int64(count * np.log(count) / unit)


@helper
def _entropy(counts: np.ndarray, n: int, table: np.ndarray, unit: float) -> float:
    """In nats, times `n`. It leaves `counts` at zero."""
    total = _term(n, table, unit)
    for code in range(len(counts)):
        total -= _term(counts[code], table, unit)
        counts[code] = 0
    return total * unit


@helper
def _code(row: np.ndarray, order: int, delay: int, codes: np.ndarray, smaller: np.ndarray) -> None:
    """The Lehmer codes of the first `len(codes)` patterns: each digit counts the later samples below one."""
    n = len(codes)
    weight = 1
    codes[:] = 0
    if delay > _PIECE:
        for reach in range(1, order):
            weight *= reach
            earlier = row[(order - 1 - reach) * delay :]
            for lag in range(1, reach + 1):
                later = earlier[lag * delay :]
                for k in range(n):
                    codes[k] += np.int16(weight) * np.int16(later[k] < earlier[k])
        return
    smaller[: n + (order - 2) * delay] = 0
    for reach in range(1, order):  # each digit is the one before it, further on, and one more comparison
        weight *= reach
        offset = (order - 1 - reach) * delay
        later = row[reach * delay :]
        for k in range(n + offset):
            smaller[k] += later[k] < row[k]
        digits = smaller[offset:]
        factor = np.int16(weight)
        for k in range(n):
            codes[k] += factor * digits[k]


@kernel
def _scratch(order: int, delay: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    size = min(n, _PIECE)
    return np.empty(size, np.int16), np.empty(size + (order * delay if delay <= _PIECE else 0), np.int16)


@helper
def _count(
    row: np.ndarray, order: int, delay: int, counts: np.ndarray, codes: np.ndarray, smaller: np.ndarray
) -> bool:
    """`counts` starts at zero. Returns whether the row is broken."""
    if order == 3:
        return count_triples(row, delay, counts)
    if order == 4:
        return count_quadruples(row, delay, counts)
    n = len(row) - (order - 1) * delay
    broken = is_broken(row, 0)
    for at in range(0, n, _PIECE):
        piece_codes = codes[: min(_PIECE, n - at)]
        _code(row[at:], order, delay, piece_codes, smaller)
        for k in range(len(piece_codes)):
            counts[np.uint16(piece_codes[k])] += 1
    return broken


@helper
def _coarsen(row: np.ndarray, scale: int, coarse: np.ndarray) -> None:
    for k in range(len(coarse)):
        coarse[k] = row[np.uint64(k * scale)]
    for offset in range(1, scale):
        for k in range(len(coarse)):
            coarse[k] += row[np.uint64(k * scale + offset)]


@kernel
def _entropies(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    order: int, delay: int, scale: int, n_bins: int, table: np.ndarray, unit: float, factor: float,
) -> None:  # fmt: skip
    n = n_times // scale - (order - 1) * delay
    counts = np.zeros(n_bins, np.int64)
    coarse = np.empty(n_times // scale if scale > 1 else 0, flat.dtype)
    codes, smaller = _scratch(order, delay, n)
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        if scale > 1:
            _coarsen(row, scale, coarse)
        broken = _count(borrowed(coarse) if scale > 1 else row, order, delay, counts, codes, smaller)
        broken = broken or (scale > 1 and is_broken(row, len(coarse) * scale))
        if order > 4 and n < n_bins:  # most bins are empty, so only those in use are visited
            total = table[n]
            for k in range(n):
                code = np.uint16(codes[k])
                total -= table[np.uint64(counts[code])]
                counts[code] = 0
            nats = total * unit
        else:
            nats = _entropy(counts, n, table, unit)
        out[number, 0] = np.nan if broken else nats * factor


@kernel
def _triple_entropies(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    delay: int, table: np.ndarray, unit: float, factor: float,
) -> None:  # fmt: skip
    """Windows that overlap share their comparisons, and each is a difference of running sums."""
    n = n_times - 2 * delay
    counts = np.zeros(6, np.int64)
    overlap = last - first > 1 and 0 <= starts[first + 1] - starts[first] <= n_times // 2
    n_words = min(_SHARED_PIECE + 2 * n_times, len(flat)) // 64 + 2 if overlap else 0
    words = np.zeros((n_words, 5), np.uint64)
    sums = np.zeros((n_words, 5), np.int64)
    number = first
    while number < last:
        origin = starts[number]
        stop = number + 1
        while overlap and stop < last and 0 <= starts[stop] - starts[stop - 1] <= n_times // 2:
            if starts[stop] - origin > _SHARED_PIECE + n_times:
                break
            stop += 1
        if stop - number > 1 and not sum_triples(
            borrowed(flat)[origin : starts[stop - 1] + n_times], delay, words, sums
        ):
            for window in range(number, stop):
                triples_between(words, sums, starts[window] - origin, n, counts)
                out[window, 0] = _entropy(counts[:6], n, table, unit) * factor
        else:
            for window in range(number, stop):
                broken = count_triples(
                    borrowed(flat)[starts[window] : starts[window] + n_times], delay, counts
                )
                out[window, 0] = np.nan if broken else _entropy(counts[:6], n, table, unit) * factor
        number = stop


def permutation_entropy(x: Tensor, order: int, delay: int, scale: int, base: float) -> Tensor:
    n_patterns = x.shape[-1] // scale - (order - 1) * delay
    table, unit = _k_log_k(n_patterns)
    factor = 1 / (n_patterns * base)
    if order == 3 and scale == 1:
        return over_rows(_triple_entropies, x, (), delay, table, unit, factor)
    if order > 3 and scale == 1 and x.numel() >= LEAST_WORK:
        entropies = long_pattern_entropies(x, order, delay, table, unit * factor)
        if entropies is not None:
            return entropies
    return over_rows(_entropies, x, (), order, delay, scale, math.factorial(order), table, unit, factor)


@kernel
def _counts(
    first: int,
    last: int,
    flat: np.ndarray,
    starts: np.ndarray,
    n_times: int,
    out: np.ndarray,
    order: int,
    delay: int,
) -> None:
    counts = np.zeros(out.shape[1], np.int64)
    codes, smaller = _scratch(order, delay, n_times)
    for number in range(first, last):
        broken = _count(
            borrowed(flat)[starts[number] : starts[number] + n_times], order, delay, counts, codes, smaller
        )
        for code in range(len(counts)):
            out[number, code] = np.nan if broken else counts[code]
            counts[code] = 0


def pattern_counts(x: Tensor, order: int, delay: int) -> Tensor:
    return over_rows(_counts, x, (math.factorial(order),), order, delay)


@helper
def _shannon(weights: np.ndarray) -> float:
    """It leaves `weights` at zero."""
    total = weights.sum()
    nats = 0.0
    for code in range(len(weights)):
        if weights[code] > 0:
            nats -= weights[code] / total * np.log(weights[code] / total)
        weights[code] = 0
    return nats if np.isfinite(total) else np.nan


@kernel
def _weighted(
    first: int,
    last: int,
    flat: np.ndarray,
    starts: np.ndarray,
    n_times: int,
    out: np.ndarray,
    order: int,
    delay: int,
    n_bins: int,
) -> None:
    n = n_times - (order - 1) * delay
    weights = np.zeros(n_bins)
    codes, smaller = _scratch(order, delay, n)
    sums = np.empty(len(codes))
    squares = np.empty(len(codes))
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        for at in range(0, n, _PIECE):
            size = min(_PIECE, n - at)
            piece = row[at:]
            _code(piece, order, delay, codes[:size], smaller)
            sums[:] = 0
            squares[:] = 0
            for lag in range(1, order):
                later = piece[lag * delay :]
                for k in range(size):
                    step = np.float64(later[k]) - piece[k]
                    sums[k] += step
                    squares[k] += step * step
            for k in range(size):
                weights[np.uint16(codes[k])] += squares[k] * order - sums[k] * sums[k]
        nats = _shannon(weights)
        out[number, 0] = np.nan if is_broken(row, 0) else nats


def weighted_permutation_entropy(x: Tensor, order: int, delay: int) -> Tensor:
    return over_rows(_weighted, x, (), order, delay, math.factorial(order))


@kernel
def _tolerant(
    first: int,
    last: int,
    flat: np.ndarray,
    starts: np.ndarray,
    n_times: int,
    out: np.ndarray,
    delay: int,
    tolerance: float,
) -> None:
    n = n_times - 2 * delay
    counts = np.zeros(7)
    limit = flat.dtype.type(tolerance)
    codes, smaller = _scratch(3, delay, n)
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        for at in range(0, n, _PIECE):
            size = min(_PIECE, n - at)
            x0 = row[at:]
            x1 = row[at + delay :]
            x2 = row[at + 2 * delay :]
            _code(x0, 3, delay, codes[:size], smaller)
            for k in range(size):
                close = (
                    (abs(x1[k] - x0[k]) < limit) | (abs(x2[k] - x1[k]) < limit) | (abs(x2[k] - x0[k]) < limit)
                )
                codes[k] = 6 if close else codes[k]
            for k in range(size):
                counts[np.uint16(codes[k])] += 1
        nats = _shannon(counts)
        out[number, 0] = np.nan if is_broken(row, 0) else nats


def tolerant_permutation_entropy(x: Tensor, delay: int, tolerance: float) -> Tensor:
    return over_rows(_tolerant, x, (), delay, float(tolerance))
