"""Permutation entropy and its variants."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_integer, require_positive
from doa_torch.functional.blocks import by_blocks, is_eager_cpu, nan_if_broken, require_window, result_dtype
from doa_torch.functional.gradients import Mode, in_mode, require_mode
from doa_torch.functional.patterns import (
    FACTORIAL,
    count_of_patterns,
    embed,
    histogram,
    pattern_codes,
    soft_shares,
    tally,
)
from doa_torch.functional.triples import overlapping_step, overlapping_triple_counts, triple_counts

_FEW_SAMPLES = 2**14  # so few that the number of calls decides the time


def shannon(shares: Tensor, dim: int = -1) -> Tensor:
    """Entropy in nats. The floor makes 0 log 0 zero with a finite gradient; `0 -` avoids a result of -0.0."""
    floored = shares.clamp_min(1e-30)
    return 0 - (shares * floored.log() if shares.requires_grad else floored.log_().mul_(shares)).sum(dim)


def _in_unit(nats: Tensor, order: int, normalize: bool) -> Tensor:
    return (nats / math.log(FACTORIAL[order])).clamp(max=1) if normalize else nats / math.log(2)


def _exact_nats(x: Tensor, order: int, delay: int) -> Tensor:
    n_patterns, n_bins = x.shape[-1] - (order - 1) * delay, FACTORIAL[order]

    def of_triples(rows: Tensor) -> Tensor:
        step = overlapping_step(rows, delay)
        counts = overlapping_triple_counts(rows, delay, step) if step else triple_counts(rows, delay)
        return shannon(counts.to(rows.dtype) / n_patterns, 0)

    def of_codes(rows: Tensor) -> Tensor:
        codes = pattern_codes(rows, order, delay)
        counts = tally(codes, n_bins)
        if n_bins <= 2 * n_patterns:
            return nan_if_broken(shannon(counts.to(rows.dtype) / n_patterns), rows)
        # Most bins are empty, so average over the patterns instead of summing over the bins.
        shares = counts.gather(1, codes).to(rows.dtype) / n_patterns
        return nan_if_broken(0 - shares.log().mean(-1), rows)

    if order != 3 or (is_eager_cpu(x) and x.numel() <= _FEW_SAMPLES):
        return by_blocks(of_codes, x, x.shape[-1] + n_bins // 4)
    step = overlapping_step(x, delay)
    if step and x.ndim > 2:  # one long series at a time stays a view
        return torch.stack([_exact_nats(series, order, delay) for series in x])
    # `triple_counts` cuts a CPU's block finer. Unless it must be copied first, a large one is cheaper.
    as_it_is = x.dtype == result_dtype(x) and (x.ndim <= 2 or x.is_contiguous())
    row_cost = (step or x.shape[-1]) // 128 + 6 if as_it_is else x.shape[-1] // 2 + 6
    return by_blocks(of_triples, x, row_cost if is_eager_cpu(x) else None)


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

    A pattern is `order` samples (2 to 7), `delay` apart. Of equal samples the earlier ranks lower.
    A constant gives 0, and a window with a NaN gives NaN.

    `mode="soft"` is differentiable, and tends to the exact value as `temperature` (in the unit of `x`)
    falls. `mode="straight_through"` is exact forward and soft backward.

    >>> permutation_entropy(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
    tensor(0.5888)
    """
    n_patterns = count_of_patterns(x, order, delay)
    require_mode(mode, temperature)

    def soft(rows: Tensor) -> Tensor:
        return shannon(soft_shares(rows, order, delay, temperature))

    nats = in_mode(
        mode,
        lambda: _exact_nats(x.detach(), order, delay),
        lambda: by_blocks(soft, x, n_patterns * FACTORIAL[order]),
    )
    return _in_unit(nats, order, normalize)


def weighted_permutation_entropy(x: Tensor, order: int = 3, delay: int = 1, normalize: bool = True) -> Tensor:
    """PE with each pattern weighted by its variance (Fadlallah 2013): (..., n_times) -> (...).

    From 0 to 1, or in bits. A constant gives 0.

    >>> weighted_permutation_entropy(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
    tensor(0.5470)
    """
    count_of_patterns(x, order, delay)

    def nats(rows: Tensor) -> Tensor:
        first, *others = embed(rows, order, delay).unbind(-1)
        # Counted from each pattern's first sample, so that an offset costs no precision.
        total = others[0] - first
        squares = total * total
        for sample in others[1:]:
            step = sample - first
            total, squares = total + step, squares.addcmul(step, step)
        variance = squares.addcmul(total, total, value=-1 / order)
        weights = histogram(pattern_codes(rows, order, delay), FACTORIAL[order], variance)
        return shannon(weights / weights.sum(-1, keepdim=True).clamp_min(1e-30))

    return _in_unit(by_blocks(nats, x, 2 * x.shape[-1] + FACTORIAL[order]), order, normalize)


def require_scales(scales: Sequence[int]) -> None:
    if not isinstance(scales, Sequence) or not scales:
        raise InputError(f"scales must be a list such as [1, 2, 3], got {scales!r}.")
    for scale in scales:
        require_integer("each of scales", scale, 1)


def multiscale_permutation_entropy(
    x: Tensor, scales: Sequence[int] = (1, 2, 3, 4, 5), order: int = 3, delay: int = 1, normalize: bool = True
) -> Tensor:
    """PE of the means of every `scale` samples: (..., n_times) -> (..., len(scales)), 0 to 1 or in bits.

    >>> multiscale_permutation_entropy(torch.arange(30.0), scales=(1, 2))
    tensor([0., 0.])
    """
    require_scales(scales)
    count_of_patterns(x, order, delay)
    require_window(x, max(scales) * ((order - 1) * delay + 1), f"scale {max(scales)} at order {order}")

    def at_each_scale(rows: Tensor) -> Tensor:
        # Sums rank as means do, and do not round ties apart.
        coarse = [reduce(torch.add, rows.unfold(-1, scale, scale).unbind(-1)) for scale in scales]
        values = [permutation_entropy(series, order, delay, normalize) for series in coarse]
        return nan_if_broken(torch.stack(values, -1), rows)

    return by_blocks(at_each_scale, x)


def composite_permutation_entropy(x: Tensor, tolerance: float = 0.5) -> Tensor:
    """The composite PE index (Olofsen 2008): (..., n_times) in microvolts -> (...), from 0 to 1.

    Order 3 at delays 1 and 2, with a seventh bin for triples in which two samples differ by less than
    `tolerance` microvolts. The two entropies are summed and divided by ln 49. A constant gives 0.

    >>> composite_permutation_entropy(torch.tensor([4.0, 7, 9, 10, 6, 11, 3]))
    tensor(0.5533)
    """
    require_positive("tolerance", tolerance)
    count_of_patterns(x, 3, 2)

    def nats(rows: Tensor, delay: int) -> Tensor:
        x0, x1, x2 = embed(rows, 3, delay).unbind(-1)
        closest = torch.minimum(torch.minimum((x1 - x0).abs(), (x2 - x1).abs()), (x2 - x0).abs())
        codes = pattern_codes(rows, 3, delay).masked_fill(closest < tolerance, 6)
        return shannon(tally(codes, 7).to(rows.dtype) / codes.shape[-1])

    return by_blocks(lambda rows: nan_if_broken(nats(rows, 1) + nats(rows, 2), rows), x) / math.log(49)
