"""Ordinal patterns: which ordering each run of samples has, and how often each occurs."""

from torch import Tensor

from doa_torch.errors import require_integer
from doa_torch.functional import ops
from doa_torch.functional.blocks import require_window
from doa_torch.functional.gradients import Mode, at_temperature, in_mode, require_mode
from doa_torch.functional.soft_patterns import soft_shares


def require_pattern(order: int, delay: int) -> None:
    require_integer("order", order, 2, 7)
    require_integer("delay", delay, 1)


def count_of_patterns(x: Tensor, order: int, delay: int) -> int:
    require_pattern(order, delay)
    require_window(x, (order - 1) * delay + 1, f"order {order} with delay {delay}")
    return x.shape[-1] - (order - 1) * delay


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
        >>> import torch
        >>> pattern_distribution(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
        tensor([0.4000, 0.0000, 0.2000, 0.4000, 0.0000, 0.0000])
    """
    n_patterns = count_of_patterns(x, order, delay)
    require_mode(mode, temperature)
    return in_mode(
        mode,
        lambda: ops.pattern_counts(x, order, delay) / n_patterns,
        lambda: at_temperature(soft_shares, x, temperature, order, delay),
    )
