"""Pattern counts at order 3, from sums of comparisons: no codes and no histogram.

With a = (x1 < x0), b = (x2 < x1) and c = (x2 < x0), the sums of a, b, c, ab and ac give all six counts.
"""

import math

import torch
from torch import Tensor

from doa_torch.functional.blocks import CPU_BLOCK, is_eager_cpu, less, nan_if_broken

_WORDS_PER_SUM = 255  # so that no byte of a summed word overflows
_EVEN_BYTES = 0x00FF00FF00FF00FF
_ONE_PER_PAIR = 0x0001000100010001
# A float32 holds two 12-bit counters exactly and a float64 two of 26 bits, which halves the summing.
_CARRY = {torch.float32: 2**12, torch.float64: 2**26}


def _six_counts(n_patterns: int, a: Tensor, b: Tensor, c: Tensor, ab: Tensor, ac: Tensor) -> Tensor:
    """(6, ...) counts. Patterns lead, so that the arithmetic runs along the long axis."""
    trough_below, peak_below = ac - ab, c - ac
    trough, peak = a - ab, b - ab
    return torch.stack(
        [n_patterns - a - peak, peak - peak_below, trough - trough_below, peak_below, trough_below, ab]
    )


def _total(x: Tensor) -> Tensor:
    return x[..., 0] if x.shape[-1] == 1 else x.sum(-1)  # a CPU is slow to sum over one element


def _word_sums(rows: Tensor, delay: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sums of falls, c, ab and ac in words of eight byte counters; the first and last falls; each row's sum."""
    n_rows, n_times = rows.shape
    n_sums, step = -(-n_times // (8 * _WORDS_PER_SUM)), min(n_rows, max(1, 2 * CPU_BLOCK // n_times))
    words, totals = rows.new_empty(4, n_rows, n_sums, dtype=torch.int64), rows.new_empty(n_rows)
    ends, scratch = rows.new_empty(2, n_rows, delay, dtype=torch.int8), rows.new_empty(step, n_times)
    flags = rows.new_zeros(4, step, -(-n_times // (8 * n_sums)) * 8 * n_sums, dtype=torch.int8)
    (falls, c, ab, ac), planes = flags.view(4, -1), flags.view(torch.int64).view(4, step, n_sums, -1).unbind()
    comparisons = [
        (shift, scratch.view(-1)[:-shift], plane[:, :n_times], plane[:, n_times - shift : n_times])
        for plane, shift in zip(flags, (delay, 2 * delay))
    ]
    outer_falls = flags[0].unfold(-1, delay, n_times - 2 * delay)[:, :2].transpose(0, 1)
    # The last block overlaps the one before it, so that all have one size and share their buffers.
    for start in [*range(0, n_rows - step, step), n_rows - step]:
        block = slice(start, start + step)
        flat = rows[block].flatten()
        torch.sum(flat.view(step, n_times), -1, out=totals[block])
        for shift, compared, plane, across_rows in comparisons:
            torch.lt(flat[shift:], flat[:-shift], out=compared)
            plane.copy_(scratch)
            across_rows.zero_()
        ends[:, block] = outer_falls
        torch.bitwise_and(falls[delay:], falls[:-delay], out=ab[:-delay])
        torch.bitwise_and(falls, c, out=ac)
        # Plane by plane, each thread sums the rows that it wrote, from its own cache.
        for plane, sums in zip(planes, words[:, block]):
            torch.sum(plane, -1, out=sums)
    return words, ends, totals


def triple_counts(rows: Tensor, delay: int) -> Tensor:
    """(rows, n_times) -> (6, rows), with NaN for a broken row."""
    n_patterns = rows.shape[-1] - 2 * delay
    dtype = rows.dtype if n_patterns <= 2**24 else torch.float64
    if not is_eager_cpu(rows):
        x0, x1, x2 = rows[:, :n_patterns], rows[:, delay:-delay], rows[:, 2 * delay :]
        a, b, c = x1 < x0, x2 < x1, x2 < x0
        one = rows.new_ones((), dtype=dtype)
        fall = one.where(a, 0)
        terms = fall, one.where(b, 0), one.where(c, 0), fall.where(b, 0), fall.where(c, 0)
        counts = _six_counts(n_patterns, *(term.sum(-1) for term in terms))
        # Over the same span as the counts, so that a compiler needs one pass for both.
        fused = torch.compiler.is_compiling() and n_patterns >= delay
        return nan_if_broken(counts.T, x0 + x1 + x2 if fused else rows).T

    words, ends, totals = _word_sums(rows, delay)
    pairs = (words & _EVEN_BYTES) + (words >> 8 & _EVEN_BYTES)
    falls, c, ab, ac = _total(pairs * _ONE_PER_PAIR >> 48).to(dtype)
    head, tail = _total(ends).to(dtype)
    return _six_counts(n_patterns, falls - tail, falls - head, c, ab, ac).add_(totals - totals)


def overlapping_step(x: Tensor, delay: int) -> int:
    """The step between the windows in `x`, if they are views that overlap enough to share work, else 0."""
    if not is_eager_cpu(x) or x.ndim < 2 or not x.numel() or x.stride(-1) != 1 or x.dtype not in _CARRY:
        return 0
    n_windows, n_patterns, step = x.shape[-2], x.shape[-1] - 2 * delay, x.stride(-2)
    worthwhile = n_windows * n_patterns >= 2**16 and 3 * step <= 2 * n_patterns
    return step if worthwhile and 2 * n_patterns < _CARRY[torch.float64] else 0


def _shared_sums(rows: Tensor, delay: int, step: int, dtype: torch.dtype) -> Tensor:
    """(3, rows): the sums of c and ac in one number, those of a and ab in another, and that of b less a."""
    n_windows, n_times = rows.shape
    n_patterns = n_times - 2 * delay
    n_steps, rest = divmod(n_patterns, step)
    signal = rows.as_strided(((n_windows - 1) * step + n_times,), (1,))
    intact = math.isfinite(signal.sum())
    falls = less(signal[delay:], signal[:-delay], dtype)
    a, b, c = falls[:-delay], falls[delay:], less(signal[2 * delay :], signal[: -2 * delay], dtype)
    sums = falls.new_empty(3, n_windows)

    def sum_windows(values: Tensor, out: Tensor) -> None:
        per_step = values[: (n_windows + n_steps - 1) * step].view(-1, step).sum(-1)
        torch.sum(per_step.unfold(0, n_windows, 1), 0, out=out)
        if rest:
            out += values[n_steps * step :].unfold(0, rest, step).sum(-1)

    sum_windows(c.addcmul_(c, a, value=_CARRY[dtype]), sums[0])
    sum_windows(torch.addcmul(a, a, b, value=_CARRY[dtype], out=c), sums[1])
    windows = falls.unfold(0, n_times - delay, step)
    sums[2] = _total(windows[:, n_patterns:] - windows[:, :delay])
    return sums if intact else sums.where(rows.sum(-1).isfinite(), torch.nan)


def overlapping_triple_counts(rows: Tensor, delay: int, step: int) -> Tensor:
    """As `triple_counts`, but each sample is compared once, however many windows hold it."""
    n_patterns = rows.shape[-1] - 2 * delay
    dtype = torch.float32 if n_patterns + step < _CARRY[torch.float32] else torch.float64
    blocks = rows.split(max(1, 2 * CPU_BLOCK // step))
    sums = torch.cat([_shared_sums(block, delay, step, dtype) for block in blocks], 1)
    ac, ab = high = (sums[:2] / _CARRY[dtype]).floor_()
    c, a = sums[:2].sub_(high, alpha=_CARRY[dtype])
    return _six_counts(n_patterns, a, a + sums[2], c, ab, ac)
