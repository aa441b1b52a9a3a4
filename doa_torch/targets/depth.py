"""Moca et al.'s five classes of depth."""

from typing import ClassVar

import numpy as np

from doa_torch.io.labels import DEPTH_NAMES, Interval, Labels
from doa_torch.targets.base import Target, covering
from doa_torch.targets.outputs import Ordinal, Output


def graded(intervals: list[Interval], start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
    """The depth class that covers three quarters of each window, or NaN."""
    intervals = [interval for interval in intervals if interval.state.isdigit()]
    return covering(
        [interval[:2] for interval in intervals],
        [int(interval.state) for interval in intervals],
        start_s,
        end_s,
        0.75,
    )


class Depth(Target):
    """1 (too deep) to 5 (awake), from labelled intervals or else from the median BIS."""

    derived_from: ClassVar[tuple[str, ...]] = ("bis", "class")
    legend: ClassVar[str] = (
        f" Depth classes: {', '.join(f'{n} {name}' for n, name in enumerate(DEPTH_NAMES, 1))}."
    )

    @property
    def needs(self) -> str:
        return "clean window with a depth class"

    def output(self) -> Output:
        return Ordinal(self.name, (1, 2, 3, 4, 5), conscious_from=4)

    def source(self, labels: Labels) -> str:
        if any(interval.state.isdigit() for interval in labels.intervals):
            return "intervals"
        return "BIS"

    def values(self, labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        classes = np.full(len(end_s), np.nan)
        if self.source(labels) == "intervals":
            return graded(labels.first_rating, start_s, end_s)
        if not labels.bis or not len(labels.bis.values):
            return classes
        time_s, values = labels.bis
        first = np.searchsorted(time_s, start_s + self.settings.bis_delay_s, "right")
        last = np.searchsorted(time_s, end_s + self.settings.bis_delay_s, "right")
        for row in np.flatnonzero((first < len(time_s)) & (last > 0)):
            # A short window takes the value on display.
            shown = values[min(first[row], last[row] - 1) : last[row]]
            if np.isfinite(shown).mean() >= 0.5:
                classes[row] = 1 + np.digitize(np.nanmedian(shown), self.settings.bis_cuts)
        return classes
