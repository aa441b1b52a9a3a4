"""Ordinal patterns: which ordering each run of samples has, and how often each occurs."""

import math

import torch
from torch import Tensor

from doa_torch.errors import require_integer
from doa_torch.functional.blocks import by_blocks, less, nan_if_broken, require_window
from doa_torch.functional.gradients import Mode, in_mode, require_mode

FACTORIAL = tuple(math.factorial(k) for k in range(8))


def require_pattern(order: int, delay: int) -> None:
    require_integer("order", order, 2, 7)
    require_integer("delay", delay, 1)


def count_of_patterns(x: Tensor, order: int, delay: int) -> int:
    require_pattern(order, delay)
    require_window(x, (order - 1) * delay + 1, f"order {order} with delay {delay}")
    return x.shape[-1] - (order - 1) * delay


def pattern_codes(rows: Tensor, order: int, delay: int) -> Tensor:
    """Lehmer code of each pattern. Comparing shifted views needs no sort, and settles ties by time."""
    # All rows run as one long signal, whose ops vectorise fully; patterns across two rows are dropped last.
    flat, span = rows.flatten(), (order - 1) * delay
    dtype = torch.int8 if order <= 5 else torch.int16
    smaller = less(flat[delay:], flat[:-delay], dtype)
    codes = smaller[span - delay :]
    for reach in range(2, order):
        shift = reach * delay
        smaller = less(flat[shift:], flat[:-shift], dtype).add_(smaller[:-delay])
        codes = codes.add(smaller[span - shift :], alpha=FACTORIAL[reach])
    return codes.long().unfold(0, rows.shape[-1] - span, rows.shape[-1])


def histogram(codes: Tensor, n_bins: int, weights: Tensor) -> Tensor:
    """Sum `weights`, which may be one number, into the bins `codes` of each row."""
    return weights.new_zeros(len(codes), n_bins).scatter_add_(1, codes, weights.expand(codes.shape))


def tally(codes: Tensor, n_bins: int) -> Tensor:
    return histogram(codes, n_bins, codes.new_ones((), dtype=torch.int32))


def embed(rows: Tensor, order: int, delay: int) -> Tensor:
    """(rows, n_times) -> (rows, n_patterns, order), as a view."""
    return rows.unfold(-1, (order - 1) * delay + 1, 1)[..., ::delay]


def _rank_table(order: int, device: torch.device) -> Tensor:
    codes = torch.arange(FACTORIAL[order], device=device)[:, None]
    ranks = torch.zeros_like(codes)
    for reach in range(1, order):
        first = codes // FACTORIAL[reach] % (reach + 1)
        ranks = torch.cat([first, ranks + (ranks >= first)], dim=1)
    return ranks


def soft_shares(rows: Tensor, order: int, delay: int, temperature: float) -> Tensor:
    """Mean probability of each pattern, if each pair is ordered with the odds exp(difference / temperature).

    The product of those odds is a softmax of the samples' dot product with each pattern's ranks.
    """
    samples = embed(rows, order, delay)
    with torch.autocast("cuda" if rows.is_cuda else "cpu", enabled=False):
        scores = (samples - samples[..., :1]) @ _rank_table(order, rows.device).T.to(rows.dtype)
        return (scores / temperature).softmax(-1).mean(1)


def pattern_distribution(
    x: Tensor, order: int = 3, delay: int = 1, *, mode: Mode = "exact", temperature: float = 1.0
) -> Tensor:
    """Share of each ordinal pattern: (..., n_times) -> (..., order!).

    Patterns are the samples' ranks in lexicographic order: 012, 021, 102, 120, 201, 210 at order 3.
    Of equal samples the earlier ranks lower. `mode` and `temperature` are as in `permutation_entropy`.

    >>> pattern_distribution(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
    tensor([0.4000, 0.0000, 0.2000, 0.4000, 0.0000, 0.0000])
    """
    n_patterns = count_of_patterns(x, order, delay)
    require_mode(mode, temperature)
    n_bins = FACTORIAL[order]

    def exact(rows: Tensor) -> Tensor:
        counts = tally(pattern_codes(rows, order, delay), n_bins)
        return nan_if_broken(counts.to(rows.dtype) / n_patterns, rows)

    return in_mode(
        mode,
        lambda: by_blocks(exact, x, x.shape[-1] + n_bins),
        lambda: by_blocks(lambda rows: soft_shares(rows, order, delay, temperature), x, n_patterns * n_bins),
    )
