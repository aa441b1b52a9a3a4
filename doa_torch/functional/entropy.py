"""Permutation entropy and its variants."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_integer, require_positive
from doa_torch.functional import ops
from doa_torch.functional.blocks import require_window
from doa_torch.functional.gradients import Mode, at_temperature, in_mode, require_mode
from doa_torch.functional.patterns import count_of_patterns
from doa_torch.functional.soft_patterns import soft_shares


def _base(order: int, normalize: bool) -> float:
    """What nats are divided by. A hair more than the largest entropy keeps rounding from passing 1."""
    return math.log(ops.FACTORIAL[order]) * (1 + 1e-15) if normalize else math.log(2)


def permutation_entropy(
    x: Tensor,
    order: int = 3,
    delay: int = 1,
    normalize: bool = True,
    *,
    mode: Mode = "exact",
    temperature: float = 1.0,
) -> Tensor:
    """Permutation entropy (Bandt and Pompe 2002): (..., n_times) -> (...), from 0 to 1 or in bits.

    Of equal samples the earlier ranks lower. A constant gives 0, and a window with a NaN gives NaN.

    Args:
        x: Windows, (..., n_times), in any unit.
        order: The samples in a pattern, from 2 to 7.
        delay: How many samples apart those of a pattern lie.
        normalize: Whether the result runs from 0 to 1. If not, it is in bits.
        mode: "exact" has no gradient, "soft" is differentiable, and "straight_through" is exact forward and soft
            backward.
        temperature: How soft the comparisons are, in the unit of the signal. As it falls, the soft result tends to
            the exact one.

    Example:
        >>> permutation_entropy(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
        tensor(0.5888)
    """
    count_of_patterns(x, order, delay)
    require_mode(mode, temperature)
    base = _base(order, normalize)
    return in_mode(
        mode,
        lambda: ops.permutation_entropy(x, order, delay, 1, base),
        lambda: ops.shannon(at_temperature(soft_shares, x, temperature, order, delay)) / base,
    )


def weighted_permutation_entropy(x: Tensor, order: int = 3, delay: int = 1, normalize: bool = True) -> Tensor:
    """PE with each pattern weighted by its variance (Fadlallah 2013): (..., n_times) -> (...).

    From 0 to 1, or in bits. A constant gives 0.

    Args:
        x: Windows, (..., n_times), in any unit.
        order: The samples in a pattern, from 2 to 7.
        delay: How many samples apart those of a pattern lie.
        normalize: Whether the result runs from 0 to 1. If not, it is in bits.

    Example:
        >>> weighted_permutation_entropy(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
        tensor(0.5470)
    """
    count_of_patterns(x, order, delay)
    values = ops.weighted_permutation_entropy(x, order, delay) / _base(order, normalize)
    return values.clamp(max=1) if normalize else values


def require_scales(scales: Sequence[int]) -> None:
    if not isinstance(scales, Sequence) or not scales:
        raise InputError(f"scales must be a list such as [1, 2, 3], got {scales!r}.")
    for scale in scales:
        require_integer("each of scales", scale, 1)


def multiscale_permutation_entropy(
    x: Tensor, scales: Sequence[int] = (1, 2, 3, 4, 5), order: int = 3, delay: int = 1, normalize: bool = True
) -> Tensor:
    """PE of the means of every `scale` samples: (..., n_times) -> (..., len(scales)), 0 to 1 or in bits.

    Args:
        x: Windows, (..., n_times), in any unit.
        scales: For each result, how many samples are averaged into one.
        order: The samples in a pattern, from 2 to 7.
        delay: How many samples apart those of a pattern lie.
        normalize: Whether the result runs from 0 to 1. If not, it is in bits.

    Example:
        >>> multiscale_permutation_entropy(torch.arange(30.0), scales=(1, 2))
        tensor([0., 0.])
    """
    require_scales(scales)
    count_of_patterns(x, order, delay)
    require_window(x, max(scales) * ((order - 1) * delay + 1), f"scale {max(scales)} at order {order}")
    return torch.stack(
        [ops.permutation_entropy(x, order, delay, scale, _base(order, normalize)) for scale in scales], -1
    )


def composite_permutation_entropy(x: Tensor, tolerance: float = 0.5) -> Tensor:
    """The composite PE index (Olofsen 2008): (..., n_times) in microvolts -> (...), from 0 to 1.

    Order 3 at delays 1 and 2, with a seventh bin for triples in which two samples differ by less than
    `tolerance` microvolts. The two entropies are summed and divided by ln 49. A constant gives 0.

    Args:
        x: Windows, (..., n_times), in microvolts.
        tolerance: Two samples that differ by fewer microvolts than this count as tied.

    Example:
        >>> composite_permutation_entropy(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
        tensor(0.5533)
    """
    require_positive("tolerance", tolerance)
    count_of_patterns(x, 3, 2)
    near, far = (ops.tolerant_permutation_entropy(x, delay, float(tolerance)) for delay in (1, 2))
    return (near + far) / math.log(49)
