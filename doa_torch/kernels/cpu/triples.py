"""Pattern counts at orders 3 and 4, from the bits of comparisons: no codes and no histogram."""

import numpy as np

from doa_torch.kernels.cpu.bits import broken_up_to, count_ones, falls, first_bits, is_broken, look_ahead
from doa_torch.kernels.cpu.jit import helper


@helper
def _six_counts(counts: np.ndarray, n: int, a: int, b: int, c: int, ab: int, ac: int) -> None:
    """With a = (x1 < x0), b = (x2 < x1) and c = (x2 < x0), the sums of a, b, c, ab and ac give all six."""
    peaks = b - ab
    peaks_below = c - ac
    troughs_below = ac - ab
    counts[0] = n - a - peaks
    counts[1] = peaks - peaks_below
    counts[2] = a - ab - troughs_below
    counts[3] = peaks_below
    counts[4] = troughs_below
    counts[5] = ab


@helper
def count_triples(row: np.ndarray, delay: int, counts: np.ndarray) -> bool:
    """Returns whether the row is broken."""
    n = len(row) - 2 * delay
    broken = np.uint64(0)
    n_a = n_b = n_c = n_ab = n_ac = 0
    for at in range(0, n, 64):
        size = min(64, n - at)
        look_ahead(row, at)
        a = falls(row, at, delay, size)
        b = falls(row, at + delay, delay, size)
        c = falls(row, at, 2 * delay, size)
        broken |= broken_up_to(row, at + size)
        n_a = n_a + count_ones(a)
        n_b = n_b + count_ones(b)
        n_c = n_c + count_ones(c)
        n_ab = n_ab + count_ones(a & b)
        n_ac = n_ac + count_ones(a & c)
    _six_counts(counts, n, n_a, n_b, n_c, n_ab, n_ac)
    return broken != 0 or is_broken(row, n)


@helper
def sum_triples(signal: np.ndarray, delay: int, words: np.ndarray, sums: np.ndarray) -> bool:
    """For windows that overlap: the five bits of each triple in `words`, and their `sums` before each word."""
    n = len(signal) - 2 * delay
    broken = np.uint64(0)
    for word, at in enumerate(range(0, n, 64)):
        size = min(64, n - at)
        look_ahead(signal, at)
        a = falls(signal, at, delay, size)
        b = falls(signal, at + delay, delay, size)
        c = falls(signal, at, 2 * delay, size)
        broken |= broken_up_to(signal, at + size)
        for term, bits in enumerate((a, b, c, a & b, a & c)):
            words[word, term] = bits
            sums[word + 1, term] = sums[word, term] + count_ones(bits)
    return broken != 0 or is_broken(signal, n)


@helper
def _between(words: np.ndarray, sums: np.ndarray, term: int, start: np.uint64, stop: np.uint64) -> int:
    first = start >> np.uint64(6)
    last = stop >> np.uint64(6)
    before = sums[first, term] + count_ones(words[first, term] & first_bits(start & np.uint64(63)))
    return sums[last, term] + count_ones(words[last, term] & first_bits(stop & np.uint64(63))) - before


@helper
def triples_between(words: np.ndarray, sums: np.ndarray, start: int, n: int, counts: np.ndarray) -> None:
    first = np.uint64(start)
    stop = np.uint64(start + n)
    a = _between(words, sums, 0, first, stop)
    b = _between(words, sums, 1, first, stop)
    c = _between(words, sums, 2, first, stop)
    _six_counts(
        counts, n, a, b, c, _between(words, sums, 3, first, stop), _between(words, sums, 4, first, stop)
    )


@helper
def _add_six(
    counts: np.ndarray, code: int, mask: np.uint64, one: np.uint64, two: np.uint64, last: np.uint64
) -> None:
    """Among the patterns in `mask`, by whether at least `one` or `two` samples lie below their second."""
    none = mask & ~one
    just_one = mask & one & ~two
    both = mask & two
    counts[code] += count_ones(none & ~last)
    counts[code + 1] += count_ones(none & last)
    counts[code + 2] += count_ones(just_one & ~last)
    counts[code + 3] += count_ones(just_one & last)
    counts[code + 4] += count_ones(both & ~last)
    counts[code + 5] += count_ones(both & last)


@helper
def count_quadruples(row: np.ndarray, delay: int, counts: np.ndarray) -> bool:
    """`counts` starts at zero. Returns whether the row is broken."""
    n = len(row) - 3 * delay
    broken = np.uint64(0)
    for at in range(0, n, 64):
        size = min(64, n - at)
        look_ahead(row, at)
        p = falls(row, at, delay, size)
        q = falls(row, at, 2 * delay, size)
        r = falls(row, at, 3 * delay, size)
        s = falls(row, at + delay, delay, size)
        t = falls(row, at + delay, 2 * delay, size)
        last = falls(row, at + 2 * delay, delay, size)
        broken |= broken_up_to(row, at + size)
        # the number of samples below the first, in binary
        odd = p ^ q ^ r
        several = (p & q) | (r & (p | q))
        _add_six(counts, 0, first_bits(size) & ~odd & ~several, s | t, s & t, last)
        _add_six(counts, 6, odd & ~several, s | t, s & t, last)
        _add_six(counts, 12, several & ~odd, s | t, s & t, last)
        _add_six(counts, 18, several & odd, s | t, s & t, last)
    return broken != 0 or is_broken(row, n)
