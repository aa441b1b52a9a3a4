"""Ordinal patterns: which ordering each run of samples has, and how often each occurs."""

import torch
from torch import Tensor

from doa_torch.errors import require_integer
from doa_torch.functional import ops
from doa_torch.functional.blocks import by_blocks, require_window
from doa_torch.functional.gradients import Mode, in_mode, require_mode
from doa_torch.functional.ops import FACTORIAL


def require_pattern(order: int, delay: int) -> None:
    require_integer("order", order, 2, 7)
    require_integer("delay", delay, 1)


def count_of_patterns(x: Tensor, order: int, delay: int) -> int:
    require_pattern(order, delay)
    require_window(x, (order - 1) * delay + 1, f"order {order} with delay {delay}")
    return x.shape[-1] - (order - 1) * delay


def _rank_table(order: int, device: torch.device) -> Tensor:
    codes = torch.arange(FACTORIAL[order], device=device)[:, None]
    ranks = torch.zeros_like(codes)
    for reach in range(1, order):
        first = codes // FACTORIAL[reach] % (reach + 1)
        ranks = torch.cat([first, ranks + (ranks >= first)], dim=1)
    return ranks


def soft_shares(x: Tensor, order: int, delay: int, temperature: float) -> Tensor:
    """Mean probability of each pattern, if each pair is ordered with the odds exp(difference / temperature).

    The product of those odds is a softmax of the samples' dot product with each pattern's ranks.
    """

    def shares(rows: Tensor) -> Tensor:
        samples = torch.stack(ops.pattern_samples(rows, order, delay), -1)
        with torch.autocast("cuda" if rows.is_cuda else "cpu", enabled=False):
            scores = (samples - samples[..., :1]) @ _rank_table(order, rows.device).T.to(rows.dtype)
            return (scores / temperature).softmax(-1).mean(1)

    return by_blocks(shares, x, x.shape[-1] * FACTORIAL[order])


def pattern_distribution(
    x: Tensor, order: int = 3, delay: int = 1, *, mode: Mode = "exact", temperature: float = 1.0
) -> Tensor:
    """Share of each ordinal pattern: (..., n_times) -> (..., order!).

    Patterns are the samples' ranks in lexicographic order: 012, 021, 102, 120, 201, 210 at order 3.
    Of equal samples the earlier ranks lower.

    Args:
        x: Windows, (..., n_times), in any unit.
        order: The samples in a pattern, from 2 to 7.
        delay: How many samples apart those of a pattern lie.
        mode: "exact" has no gradient, "soft" is differentiable, and "straight_through" is exact forward and soft
            backward.
        temperature: How soft the comparisons are, in the unit of the signal. As it falls, the soft result tends to
            the exact one.

    Example:
        >>> pattern_distribution(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
        tensor([0.4000, 0.0000, 0.2000, 0.4000, 0.0000, 0.0000])
    """
    n_patterns = count_of_patterns(x, order, delay)
    require_mode(mode, temperature)
    return in_mode(
        mode,
        lambda: ops.pattern_counts(x, order, delay) / n_patterns,
        lambda: soft_shares(x, order, delay, temperature),
    )
