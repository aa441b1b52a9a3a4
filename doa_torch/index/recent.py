"""What the last rows have held, across chunks."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from doa_torch.functional.summaries import trailing_median
from doa_torch.functional.windowing import hold_last, trailing_mean


class Recent:
    """Trailing means and medians of some series. NaN is skipped."""

    def __init__(self, n_kept: int) -> None:
        self.n_kept = n_kept
        self.series: Tensor | None = None
        self.n_new = 0

    def push(self, series: Tensor) -> None:
        self.n_new = series.shape[-1]
        if self.series is not None:
            series = torch.cat([self.series[..., -self.n_kept :], series], -1)
        self.series = series

    def _summary(self, trailing: Callable[[Tensor, int], Tensor], n_rows: int) -> Tensor:
        """At each of the rows that were pushed last."""
        assert self.series is not None
        needed = self.series[..., -(n_rows + self.n_new) :]
        return trailing(needed, n_rows)[..., -self.n_new :]

    def means(self, n_rows: int) -> Tensor:
        return self._summary(trailing_mean, n_rows)

    def medians(self, n_rows: int) -> Tensor:
        return self._summary(trailing_median, n_rows)


class Held:
    """The latest number of a series, or `before` until there is one. NaN is skipped."""

    def __init__(self, before: float) -> None:
        self.before = before
        self.last: Tensor | None = None

    def push(self, series: Tensor) -> Tensor:
        if self.last is None:
            self.last = torch.full_like(series[..., :1], self.before)
        held = hold_last(series, self.last)
        self.last = held[..., -1:]
        return held


class Counter:
    """Counts a flag."""

    def __init__(self, n_rows: int) -> None:
        self.past = np.zeros(n_rows, bool)

    def push(self, flags: np.ndarray) -> np.ndarray:
        n_rows = len(self.past)
        history = np.concatenate([self.past, flags])
        self.past = history[-n_rows:]
        counts = history.cumsum()
        return counts[n_rows:] - counts[:-n_rows]
