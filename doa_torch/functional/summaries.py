"""Trailing medians, means and spreads of many series at once."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.functional.dispatch import with_cpu_kernel
from doa_torch.functional.windowing import hold_last, trailing_mean

# The length of a median, that of a mean after it, and whether to take the spread.
Block = tuple[int, int, bool]


def trailing_median(x: Tensor, n: int) -> Tensor:
    """The lower median of the numbers among the last `n` values."""
    if n == 1:
        return x
    spans = pad(x, (n - 1, 0), value=torch.nan).unfold(-1, n, 1)
    counts = (~spans.isnan()).sum(-1, keepdim=True)
    ordered = spans.masked_fill(spans.isnan(), torch.inf).sort(-1).values
    return ordered.gather(-1, (counts - 1).clamp_min(0) // 2).masked_fill(counts == 0, torch.nan)[..., 0]


@with_cpu_kernel("summaries")
def trailing_summaries(rows: Tensor, blocks: Sequence[Block], before: Tensor, n_new: int) -> Tensor:
    """(..., n, n_series) -> (..., n_new, len(blocks) * n_series), for the last `n_new` rows. NaN is skipped.

    A spread is the mean distance of the values from their median. A summary of nothing but NaN holds its last
    value, which at first is that in `before` (..., 1, len(blocks) * n_series).
    """
    series = rows.mT
    medians = {n: trailing_median(series, n) for n in {median for median, _, _ in blocks}}
    summaries = []
    for median, mean, spread in blocks:
        values = (series - medians[median]).abs() if spread else medians[median]
        summaries.append((trailing_mean(values, mean) if mean > 1 else values)[..., -n_new:])
    return hold_last(torch.cat(summaries, -2), before.mT).mT
