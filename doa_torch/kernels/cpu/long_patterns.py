"""Permutation entropy at orders 4 to 7, for batches: the quickest ways to count Lehmer codes.

Counting reads no samples, so meanwhile the next window is fetched from memory.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from doa_torch.kernels.cpu.bits import ONE, count_ones, equal_64, look_ahead, lowest_one, over_64
from doa_torch.kernels.cpu.jit import borrowed, helper, kernel
from doa_torch.kernels.cpu.lehmer import LANES, code_window
from doa_torch.kernels.cpu.rows import over_rows

_MOST_SAMPLES = 2**14  # the scratch of a longer window would not stay in the cache
LEAST_WORK = 2**16  # samples; for fewer, setting up takes longer than it saves
_BINS_FOR_A_PATTERN = 48  # with more, clearing them takes longer than going through the codes again
_QUARTERS = 4
_NO_CODE = 255


@kernel
def _zeros(size: int, dtype: Any) -> np.ndarray:
    """From the start of a cache line, so that no vector straddles two."""
    spare = np.zeros(size + 64, dtype)
    skipped = -np.int64(spare.ctypes.data) % 64 // spare.itemsize
    return spare[skipped : skipped + size]


@kernel
def _by_comparing(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    offsets: tuple[int, ...], table: np.ndarray, factor: float,
) -> None:  # fmt: skip
    """Order 4 has so few patterns that all codes are compared with each, 64 at a time."""
    n_patterns = n_times - offsets[-1]
    padded = np.zeros(n_times + offsets[-1] + 2 * LANES, flat.dtype)
    words = _zeros(len(padded), np.uint16)
    codes = _zeros(n_patterns + 63, np.uint8)
    codes[:] = _NO_CODE
    counts = np.zeros(24, np.uint32)
    for number in range(first, last):
        is_broken = code_window(borrowed(flat), starts[number], n_times, offsets, padded, words, codes)
        for at in range(0, n_patterns, 64):
            look_ahead(flat, starts[number] + n_times + at)
            for code in range(24):
                counts[code] += count_ones(equal_64(codes, at, code))
        total = table[n_patterns]
        for code in range(24):
            total -= table[counts[code]]
            counts[code] = 0
        out[number, 0] = np.nan if is_broken else total * factor


@helper
def _sum_and_clear(counts: np.ndarray, n_bins: int, table: np.ndarray) -> int:
    """The sum of k log k. Most bins hold under 2 and add nothing, and most others hold 2 or 3."""
    total = n_twos = n_threes = 0
    for at in range(0, n_bins, 64):
        n_twos += count_ones(equal_64(counts, at, 2))
        n_threes += count_ones(equal_64(counts, at, 3))
        larger = over_64(counts, at, 3)
        while larger:
            total += table[counts[np.uint64(at + lowest_one(larger))]]
            larger &= larger - ONE
        for k in range(64):
            counts[np.uint64(at + k)] = 0
    return total + n_twos * table[2] + n_threes * table[3]


@kernel
def _by_counting(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    offsets: tuple[int, ...], table: np.ndarray, factor: float, n_bins: int, n_histograms: int,
) -> None:  # fmt: skip
    """EEG repeats its patterns, and a histogram would keep waiting for its own last store. So the quarters of a window
    are counted in turn, and with `n_histograms` of 4 each has its own.
    """
    n_patterns = n_times - offsets[-1]
    padded = np.zeros(n_times + offsets[-1] + 2 * LANES, flat.dtype)
    words = _zeros(len(padded), np.uint16)
    length = -(-n_patterns // 64) * 16
    width = -(-n_bins // 64) * 64
    codes = _zeros(_QUARTERS * length, np.uint16)
    for k in range(n_patterns, len(codes)):  # what fills the last quarter up goes to spare bins
        codes[k] = width + k % 64
    quarters = codes.reshape(_QUARTERS, length)
    counts = np.zeros((n_histograms, width + 64), np.uint16)
    sums = counts[0]
    second = counts[1 % n_histograms]
    third = counts[2 % n_histograms]
    fourth = counts[3 % n_histograms]
    for number in range(first, last):
        is_broken = code_window(borrowed(flat), starts[number], n_times, offsets, padded, words, codes)
        for at in range(0, length, 16):
            look_ahead(flat, starts[number] + n_times + _QUARTERS * at)
            for k in range(16):
                place = np.uint64(at + k)
                sums[quarters[0, place]] += 1
                second[quarters[1, place]] += 1
                third[quarters[2, place]] += 1
                fourth[quarters[3, place]] += 1
        for histogram in range(1, n_histograms):
            part = borrowed(counts)[histogram]
            for code in range(width):
                sums[code] += part[code]
                part[code] = 0
        total = table[n_patterns] - _sum_and_clear(sums, n_bins, table)
        out[number, 0] = np.nan if is_broken else total * factor


@kernel
def _by_rises(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    offsets: tuple[int, ...], table: np.ndarray, factor: float, n_bins: int,
) -> None:  # fmt: skip
    """Where most bins stay empty, none is read back: each pattern adds what it raises k log k by."""
    n_patterns = n_times - offsets[-1]
    padded = np.zeros(n_times + offsets[-1] + 2 * LANES, flat.dtype)
    words = _zeros(len(padded), np.uint16)
    codes = _zeros(n_patterns, np.uint16)
    counts = _zeros(-(-n_bins // 64) * 64, np.uint16)
    rises = table[1:] - table[:-1]
    for number in range(first, last):
        is_broken = code_window(borrowed(flat), starts[number], n_times, offsets, padded, words, codes)
        look_ahead(flat, starts[number] + n_times)
        total = table[n_patterns]
        for k in range(n_patterns):
            code = codes[k]
            count = counts[code]
            counts[code] = count + 1
            total -= rises[count]
        for code in range(len(counts)):
            counts[code] = 0
        out[number, 0] = np.nan if is_broken else total * factor


def long_pattern_entropies(
    x: Tensor, order: int, delay: int, table: np.ndarray, factor: float
) -> Tensor | None:
    """None where these kernels would gain nothing. `table` holds k log k, which `factor` turns into the result."""
    n_times = x.shape[-1]
    n_patterns = n_times - (order - 1) * delay
    n_bins = math.factorial(order)
    if n_patterns < max(LANES, n_bins / _BINS_FOR_A_PATTERN) or n_times > _MOST_SAMPLES:
        return None
    offsets = tuple(range(0, order * delay, delay))
    if order == 4:
        return over_rows(_by_comparing, x, (), offsets, table, factor)
    if n_patterns < 2 * n_bins:
        return over_rows(_by_rises, x, (), offsets, table, factor, n_bins)
    n_histograms = _QUARTERS if order < 7 else 1  # four of order 7 would not stay in the cache
    return over_rows(_by_counting, x, (), offsets, table, factor, n_bins, n_histograms)
