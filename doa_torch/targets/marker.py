"""Conscious or not, around induction or recovery."""

from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar

import numpy as np

from doa_torch.io.labels import Labels, markers_from_bis
from doa_torch.targets.base import LabelSettings, Target, covering
from doa_torch.targets.outputs import Consciousness, Output


def markers_of(labels: Labels, settings: LabelSettings) -> dict[str, float]:
    """Stated markers, else those that the intervals show, else those of the BIS track."""
    if labels.markers:
        return labels.markers
    if labels.intervals:
        return _markers_between_intervals(labels)
    if labels.bis:
        return markers_from_bis(labels.bis, settings.bis_delay_s)
    return {}


def _markers_between_intervals(labels: Labels) -> dict[str, float]:
    """The first loss of consciousness and the last return, each halfway between its two intervals."""
    losses_s = []
    returns_s = []
    for before, after in pairwise(sorted(labels.first_rating, key=lambda interval: interval.start_s)):
        halfway_s = (before.end_s + after.start_s) / 2
        if before.is_conscious and not after.is_conscious:
            losses_s.append(halfway_s)
        elif after.is_conscious and not before.is_conscious:
            returns_s.append(halfway_s)
    markers = {}
    if losses_s:
        markers["induction"] = losses_s[0]
    if returns_s:
        markers["recovery"] = returns_s[-1]
    return markers


def stated_consciousness(labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
    """1 or 0 for each window that lies wholly within intervals of one state, else NaN."""
    intervals = labels.first_rating
    return covering(
        [interval[:2] for interval in intervals],
        [interval.is_conscious for interval in intervals],
        start_s,
        end_s,
        1.0,
    )


class Marker(Target):
    """Windows within `margin_s` of the marker that `name` names: 1 if conscious, else 0."""

    derived_from: ClassVar[tuple[str, ...]] = ("bis", "class")

    @property
    def needs(self) -> str:
        return f"{self.name} marker"

    def output(self) -> Output:
        return Consciousness(self.name)

    def source(self, labels: Labels) -> str:
        if labels.markers:
            return "markers"
        if labels.intervals:
            return "intervals"
        return "BIS"

    def values(self, labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        markers = markers_of(labels, self.settings)
        values = np.full(len(end_s), np.nan)
        if self.source(labels) == "intervals":
            stated = stated_consciousness(labels, start_s, end_s)
            if not markers:  # one state throughout, as in a resting recording
                return stated if self.name == "induction" else values
            values = stated
        elif markers:
            induction = markers.get("induction", -np.inf)
            recovery = markers.get("recovery", np.inf)
            values[(end_s <= induction) | (start_s >= recovery)] = 1
            values[(start_s >= induction) & (end_s <= recovery)] = 0
            # A sedated patient may wake between the two.
            for interval in labels.first_rating:
                if interval.state == "conscious" and induction < interval.start_s < interval.end_s < recovery:
                    values[(end_s > interval.start_s) & (start_s < interval.end_s)] = np.nan
                    values[(start_s >= interval.start_s) & (end_s <= interval.end_s)] = 1
        marker = markers.get(self.name, np.nan)
        margin_s = self.settings.margin_s
        return np.where((start_s >= marker - margin_s) & (end_s <= marker + margin_s), values, np.nan)

    def objection(self, labels: Sequence[Labels], values: np.ndarray) -> str | None:
        conscious = int((values > 0).sum())
        unconscious = int((values == 0).sum())
        marked = any(self.name in markers_of(of_case, self.settings) for of_case in labels)
        if marked and min(conscious, unconscious) < self.settings.min_windows:
            return (
                f"it has {conscious} conscious and {unconscious} unconscious clean windows, "
                f"and labels.min_windows asks for {self.settings.min_windows} of each"
            )
        return super().objection(labels, values)
