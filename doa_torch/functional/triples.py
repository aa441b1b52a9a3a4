"""Pattern counts at order 3, from sums of comparisons: no codes and no histogram.

With a = (x1 < x0), b = (x2 < x1) and c = (x2 < x0), the sums of a, b, c, ab and ac give all six counts.
"""

import torch
from torch import Tensor

from doa_torch.functional.blocks import by_blocks, is_eager_cpu, less, nan_if_broken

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


def _word_sums(rows: Tensor, delay: int, n_sums: int) -> Tensor:
    """Per row: 4 * `n_sums` words of eight byte counters, the falls at each end, and a flag for NaN."""
    n_rows, n_times = rows.shape
    broken = ~rows.sum(-1).isfinite()
    flat, scratch = rows.flatten(), torch.empty(rows.shape, dtype=rows.dtype)
    flags = torch.empty(4, n_rows, -(-n_times // (8 * n_sums)) * 8 * n_sums, dtype=torch.bool)
    for plane, shift in zip(flags, (delay, 2 * delay)):
        torch.lt(flat[shift:], flat[:-shift], out=scratch.view(-1)[:-shift])
        plane[:, :n_times] = scratch
        plane[:, n_times - shift :] = False
    falls, c, ab, ac = flags.view(4, -1).view(torch.int8)
    torch.bitwise_and(falls[delay:], falls[:-delay], out=ab[:-delay])
    ab[-delay:] = 0
    torch.bitwise_and(falls, c, out=ac)
    # Plane by plane, each thread sums the rows that it wrote, from its own cache.
    words = [plane.sum(-1).T for plane in flags.view(torch.int64).view(4, n_rows, n_sums, -1)]
    head, tail = (_total(flags[0, :, start : start + delay]) for start in (0, n_times - 2 * delay))
    return torch.cat([*words, torch.stack([head, tail, broken])]).T


def triple_counts(rows: Tensor, delay: int) -> Tensor:
    """(rows, n_times) -> (6, rows), with NaN for a broken row."""
    n_patterns = rows.shape[-1] - 2 * delay
    dtype = rows.dtype if n_patterns <= 2**24 else torch.float64
    if not is_eager_cpu(rows):
        x0, x1, x2 = rows[:, :n_patterns], rows[:, delay:-delay], rows[:, 2 * delay :]
        a, b, c = x1 < x0, x2 < x1, x2 < x0
        counts = _six_counts(n_patterns, *(term.to(dtype).sum(-1) for term in (a, b, c, a & b, a & c)))
        return nan_if_broken(counts.T, rows).T

    n_sums = -(-rows.shape[-1] // (8 * _WORDS_PER_SUM))
    sums = by_blocks(lambda block: _word_sums(block, delay, n_sums), rows, rows.shape[-1] // 2).T.contiguous()
    words, (head, tail, broken) = sums[:-3], sums[-3:]
    pairs = (words & _EVEN_BYTES) + (words >> 8 & _EVEN_BYTES)
    falls, c, ab, ac = (pairs * _ONE_PER_PAIR >> 48).view(4, n_sums, -1).sum(1).to(dtype)
    return _six_counts(n_patterns, falls - tail, falls - head, c, ab, ac).masked_fill_(broken > 0, torch.nan)


def overlapping_step(x: Tensor, delay: int) -> int:
    """The step between the windows in `x`, if they are views that overlap enough to share work, else 0."""
    if not is_eager_cpu(x) or x.ndim < 2 or not x.numel() or x.stride(-1) != 1 or x.dtype not in _CARRY:
        return 0
    n_windows, n_patterns, step = x.shape[-2], x.shape[-1] - 2 * delay, x.stride(-2)
    worthwhile = n_windows * n_patterns >= 2**16 and 3 * step <= 2 * n_patterns
    return step if worthwhile and 2 * n_patterns < _CARRY[torch.float64] else 0


def overlapping_triple_counts(rows: Tensor, delay: int, step: int) -> Tensor:
    """As `triple_counts`, but each sample is compared once, however many windows hold it."""
    n_windows, n_times = rows.shape
    n_patterns = n_times - 2 * delay
    n_steps, rest = divmod(n_patterns, step)
    dtype = torch.float32 if n_patterns + step < _CARRY[torch.float32] else torch.float64
    carry = _CARRY[dtype]
    signal = rows.as_strided(((n_windows - 1) * step + n_times,), (1,))
    intact = signal.sum().isfinite()
    falls = less(signal[delay:], signal[:-delay], dtype)
    a, b, c = falls[:-delay], falls[delay:], less(signal[2 * delay :], signal[: -2 * delay], dtype)

    def window_sums(values: Tensor) -> tuple[Tensor, Tensor]:
        per_step = values[: (n_windows + n_steps - 1) * step].view(-1, step).sum(-1)
        sums = per_step.unfold(0, n_windows, 1).sum(0)
        if rest:
            sums += values[n_steps * step :].unfold(0, rest, step).sum(-1)
        high = (sums / carry).floor_()
        return sums.sub_(high, alpha=carry), high

    sum_c, sum_ac = window_sums(c.addcmul_(c, a, value=carry))
    sum_a, sum_ab = window_sums(torch.addcmul(a, a, b, value=carry, out=c))
    windows = falls.unfold(0, n_times - delay, step)
    sum_b = sum_a + _total(windows[:, n_patterns:] - windows[:, :delay])
    counts = _six_counts(n_patterns, sum_a, sum_b, sum_c, sum_ab, sum_ac)
    return counts if intact else counts.where(rows.sum(-1).isfinite(), torch.nan)
