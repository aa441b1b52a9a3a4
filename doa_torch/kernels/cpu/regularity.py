"""Sample and approximate entropy, without comparing pairs of samples.

Once a window is sorted, the samples that are close to any one lie side by side. For a strip of 64 samples, a word says
which of them come before each place in that order. The difference of two such words says which are close to a sample,
and a few shifts of those say which templates match: about 60 pairs in a handful of instructions.
"""

import numpy as np
from torch import Tensor

from doa_torch.kernels.cpu.bits import ONE, count_ones, first_bits
from doa_torch.kernels.cpu.jit import borrowed, helper, kernel, reordering_kernel
from doa_torch.kernels.cpu.rows import over_rows

_BUCKETS_FOR_A_SAMPLE = 2
_MOVES_FOR_A_SAMPLE = 32  # beyond that, sorting by insertion is slower than a general sort


@reordering_kernel
def _deviation(row: np.ndarray) -> float:
    total = 0.0
    for k in range(len(row)):
        total += row[k]
    mean = total / len(row)
    squares = 0.0
    for k in range(len(row)):
        squares += (row[k] - mean) * (row[k] - mean)
    return np.sqrt(squares / len(row))


@helper
def _sort_roughly(
    row: np.ndarray, buckets: np.ndarray, ends: np.ndarray, values: np.ndarray, times: np.ndarray
) -> None:
    """Into buckets of equal width, which takes no branch that depends on the signal."""
    lowest = highest = np.float64(row[0])
    for k in range(len(row)):
        lowest = min(lowest, row[k])
        highest = max(highest, row[k])
    scale = (len(ends) - 2) / max(highest - lowest, 1e-290)
    for k in range(len(row)):
        buckets[k] = np.int32((row[k] - lowest) * scale)
    ends[:] = 0
    for k in range(len(row)):
        ends[buckets[k]] += 1
    total = 0
    for bucket in range(len(ends)):
        total += ends[bucket]
        ends[bucket] = total
    for k in range(len(row)):
        place = np.uint32(ends[buckets[k]] - 1)
        ends[buckets[k]] = place
        values[place] = row[k]
        times[place] = k


@helper
def _finish_sorting(values: np.ndarray, times: np.ndarray) -> bool:
    """By insertion. It gives up where an outlier has crowded the other samples into a few buckets."""
    moves_left = _MOVES_FOR_A_SAMPLE * len(times)
    for k in range(1, len(times)):
        value = values[np.uint64(k)]
        if values[np.uint64(k - 1)] <= value:
            continue
        time = times[k]
        place = k
        while place > 0 and values[np.uint64(place - 1)] > value:
            values[np.uint64(place)] = values[np.uint64(place - 1)]
            times[np.uint64(place)] = times[np.uint64(place - 1)]
            place -= 1
        values[place] = value
        times[place] = time
        moves_left -= k - place
        if moves_left < 0:
            return False
    return True


@kernel
def _sorting_scratch(n_times: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    buckets = np.empty(n_times, np.uint32)
    ends = np.empty(_BUCKETS_FOR_A_SAMPLE * n_times + 2, np.uint32)
    values = np.full(n_times + 4, np.inf)  # the last ones end every search
    return buckets, ends, values, np.empty(n_times, np.uint32)


@kernel
def _find_neighbours(row: np.ndarray, radius: float, scratch: tuple, spans: np.ndarray) -> None:
    """For each sample, `spans` gets its place in sorted order, and where those close to it start and stop."""
    buckets, ends, values, times = scratch
    n_times = len(row)
    _sort_roughly(row, buckets, ends, values, times)
    if not _finish_sorting(values, times):
        times[:] = np.argsort(row, kind="mergesort")
        for place in range(n_times):
            values[place] = row[times[place]]
    ends[: n_times + 1] = 0
    stop = np.uint64(0)
    for place in range(n_times):
        value = values[place]
        n_close = 4
        while n_close == 4:  # four at a time, so that the branch is nearly always foreseen
            n_close = 0
            for ahead in range(4):
                n_close += values[stop + np.uint64(ahead)] - value <= radius
            stop += np.uint64(n_close)
        spans[0, times[place]] = place
        spans[2, times[place]] = stop
        ends[stop] = place + 1
    # Closeness is mutual, so a sample's neighbours start after the last one whose own stop before it.
    start = np.uint32(0)
    for place in range(n_times):
        start = max(start, ends[place])
        spans[1, times[place]] = start


@helper
def _match_strip(
    spans: np.ndarray, strip: int, n_templates: int, order: int, words: np.ndarray, wanted: np.uint64
) -> None:
    """Bit k of `words[2, t]` says whether template t matches template `strip + k`, for the bits in `wanted`.

    `words[1]` says the same of single samples. `words[0]` is scratch, and `words[3]` is zero before and after.
    """
    n_times = spans.shape[1]
    before = words[0]
    close = words[1]
    alike = words[2]
    marks = words[3]
    places = spans[0, strip : strip + 64]
    for k in range(len(places)):
        marks[places[k]] = ONE << np.uint64(k)
    word = np.uint64(0)
    for place in range(n_times + 1):
        before[place] = word
        word |= marks[place]
    marks[:] = 0
    for k in range(min(n_templates + order, n_times)):
        close[k] = before[spans[1, k]] ^ before[spans[2, k]]
    for k in range(n_templates):
        alike[k] = close[k] & wanted
    for place in range(1, order):
        later = close[place:]
        for k in range(n_templates):
            alike[k] &= later[k] >> np.uint64(place)


@helper
def _count_pairs(words: np.ndarray, start: int, stop: int, order: int) -> tuple[int, int]:
    alike = words[2, start:stop]
    following = words[1, start + order :]
    n_short = n_long = 0
    for k in range(len(alike)):
        n_short += count_ones(alike[k])
        n_long += count_ones(alike[k] & (following[k] >> np.uint64(order)))
    return n_short, n_long


@kernel
def _sample_entropies(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    order: int, tolerance: float,
) -> None:  # fmt: skip
    n_templates = n_times - order
    scratch = _sorting_scratch(n_times)
    spans = np.empty((3, n_times), np.uint32)
    words = np.zeros((4, n_times + 1), np.uint64)
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        radius = tolerance * _deviation(row)
        if not np.isfinite(radius):
            out[number, 0] = np.nan
            continue
        _find_neighbours(row, radius, scratch, spans)
        n_short = n_long = -n_templates  # no template counts as its own match
        for stop in range(n_templates, 0, order - 64):
            strip = max(0, stop + order - 64)
            _match_strip(spans, strip, stop, order, words, first_bits(stop - strip))
            # A pair within the strip is met from both sides, and a pair with an earlier template only once.
            short_before, long_before = _count_pairs(words, 0, strip, order)
            short_within, long_within = _count_pairs(words, strip, stop, order)
            n_short += 2 * short_before + short_within
            n_long += 2 * long_before + long_within
        out[number, 0] = np.log(np.float64(n_short) / np.float64(n_long))


@helper
def _mean_log_share(counts: np.ndarray, logs: np.ndarray) -> float:
    total = 0.0
    for k in range(len(counts)):
        total += logs[np.uint64(counts[k])] - logs[len(counts)]
    return total / len(counts)


@kernel
def _approximate_entropies(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    order: int, tolerance: float, logs: np.ndarray,
) -> None:  # fmt: skip
    n_templates = n_times - order + 1
    scratch = _sorting_scratch(n_times)
    spans = np.empty((3, n_times), np.uint32)
    words = np.zeros((4, n_times + 1), np.uint64)
    short_counts = np.empty(n_templates, np.int64)
    long_counts = np.empty(n_templates, np.int64)
    alike = words[2]
    following = words[1, order:]  # its last word stays zero, as the last template cannot grow
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        radius = tolerance * _deviation(row)
        if not np.isfinite(radius):
            out[number, 0] = np.nan
            continue
        _find_neighbours(row, radius, scratch, spans)
        short_counts[:] = 0
        long_counts[:] = 0
        for strip in range(0, n_templates, 64 - order):
            _match_strip(spans, strip, n_templates, order, words, first_bits(64 - order))
            for k in range(n_templates):
                short_counts[k] += count_ones(alike[k])
                long_counts[k] += count_ones(alike[k] & (following[k] >> np.uint64(order)))
        out[number, 0] = _mean_log_share(short_counts, logs) - _mean_log_share(long_counts[:-1], logs)


def template_sample_entropy(x: Tensor, order: int, tolerance: float) -> Tensor:
    return over_rows(_sample_entropies, x, (), order, float(tolerance))


def template_approximate_entropy(x: Tensor, order: int, tolerance: float) -> Tensor:
    logs = np.log(np.arange(x.shape[-1] + 1).clip(1))
    return over_rows(_approximate_entropies, x, (), order, float(tolerance), logs)
