"""Which windows a task uses, and their targets."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from doa_torch.data.labels import Interval, Labels, markers_from_bis
from doa_torch.data.quality import Quality
from doa_torch.data.recording import Track
from doa_torch.errors import InputError, require_integer, require_positive
from doa_torch.pipeline.frontend import window_ends
from doa_torch.training.table import Table


@dataclass(frozen=True)
class LabelSettings:
    margin_s: float
    min_windows: int
    bis_delay_s: float
    bis_cuts: Sequence[float]
    conscious_bis: Sequence[float]

    def __post_init__(self) -> None:
        require_positive("labels.margin_s", self.margin_s)
        if self.bis_delay_s != 0:
            require_positive("labels.bis_delay_s", self.bis_delay_s)
        require_integer("labels.min_windows", self.min_windows, 1)
        for name, size in (("bis_cuts", 4), ("conscious_bis", 2)):
            values = getattr(self, name)
            if np.shape(values) != (size,) or (np.diff(values) <= 0).any():
                raise InputError(f"labels.{name} must be {size} rising numbers, got {values!r}.")


@dataclass(frozen=True)
class Rows:
    """Labelled windows. `target` is 0 or 1 (conscious), a depth class from 0, or BIS."""

    case: np.ndarray
    window: np.ndarray
    subject: np.ndarray  # a place in `Cohort.subjects`
    time_s: np.ndarray
    target: np.ndarray
    conscious: np.ndarray  # what the index's fast head learns
    usable: np.ndarray  # the index is scored on every label, but learns only from clean EEG

    def __len__(self) -> int:
        return len(self.case)

    def __getitem__(self, which: np.ndarray) -> "Rows":
        return Rows(*(getattr(self, field.name)[which] for field in fields(self)))


def markers_of(labels: Labels, settings: LabelSettings) -> dict[str, float]:
    """Stated markers, else those that the intervals show, else those of the BIS track."""
    if labels.markers:
        return labels.markers
    if not labels.intervals:
        return markers_from_bis(labels.bis, settings.bis_delay_s) if labels.bis else {}
    ordered = sorted(_first_rating(labels), key=lambda interval: interval.start_s)
    changes = [
        (_is_conscious(b), (a.end_s + b.start_s) / 2)
        for a, b in pairwise(ordered)
        if _is_conscious(a) != _is_conscious(b)
    ]
    falls, rises = ([time_s for waking, time_s in changes if waking == way] for way in (False, True))
    return ({"induction": falls[0]} if falls else {}) | ({"recovery": rises[-1]} if rises else {})


def label_source(task: str, labels: Labels) -> str:
    if task in ("induction", "recovery") and labels.markers:
        return "markers"
    has_depths = any(interval.state.isdigit() for interval in labels.intervals)
    return "intervals" if task != "index" and (has_depths if task == "depth" else labels.intervals) else "BIS"


def _first_rating(labels: Labels) -> list[Interval]:
    return [interval for interval in labels.intervals if interval[3:] == labels.intervals[0][3:]]


def _is_conscious(interval: Interval) -> bool:
    return interval.state in ("conscious", "4", "5")


def _covering(
    intervals: list[Interval], values: list[int], start_s: np.ndarray, end_s: np.ndarray, share: float
) -> np.ndarray:
    """The value that covers at least `share` of each window, or NaN."""
    cover = np.zeros((max(values, default=0) + 1, len(start_s)))
    for interval, value in zip(intervals, values):
        cover[value] += (np.minimum(end_s, interval.end_s) - np.maximum(start_s, interval.start_s)).clip(0)
    return np.where(cover.max(0) >= share * (end_s - start_s) - 1e-6, cover.argmax(0), np.nan)


def graded(intervals: list[Interval], start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
    """The depth class, from 0, that covers three quarters of each window, or NaN."""
    intervals = [interval for interval in intervals if interval.state.isdigit()]
    return _covering(intervals, [int(interval.state) - 1 for interval in intervals], start_s, end_s, 0.75)


def _consciousness(
    task: str, labels: Labels, start_s: np.ndarray, end_s: np.ndarray, settings: LabelSettings
) -> np.ndarray:
    markers = markers_of(labels, settings)
    target = np.full(len(start_s), np.nan)
    if label_source(task, labels) == "intervals":
        intervals = _first_rating(labels)
        target = _covering(
            intervals, [int(_is_conscious(interval)) for interval in intervals], start_s, end_s, 1.0
        )
        if not markers:  # one state throughout, as in a resting recording
            return target if task == "induction" else np.full(len(start_s), np.nan)
    elif markers:
        induction, recovery = markers.get("induction", -np.inf), markers.get("recovery", np.inf)
        target[(end_s <= induction) | (start_s >= recovery)] = 1
        target[(start_s >= induction) & (end_s <= recovery)] = 0
    marker = markers.get(task, np.nan)
    return np.where(
        (start_s >= marker - settings.margin_s) & (end_s <= marker + settings.margin_s), target, np.nan
    )


def _depth(labels: Labels, start_s: np.ndarray, end_s: np.ndarray, settings: LabelSettings) -> np.ndarray:
    if label_source("depth", labels) == "intervals":
        return graded(_first_rating(labels), start_s, end_s)
    target = np.full(len(start_s), np.nan)
    if labels.bis and len(labels.bis.values):
        time_s, values = labels.bis
        first, last = (
            np.searchsorted(time_s, edge + settings.bis_delay_s, "right") for edge in (start_s, end_s)
        )
        for row in np.flatnonzero((first < len(time_s)) & (last > 0)):
            shown = values[
                min(first[row], last[row] - 1) : last[row]
            ]  # a short window takes the value on display
            if np.isfinite(shown).mean() >= 0.5:
                target[row] = np.digitize(np.nanmedian(shown), settings.bis_cuts)
    return target


def _index(
    bis: Track | None, end_s: np.ndarray, step_s: float, settings: LabelSettings
) -> tuple[np.ndarray, np.ndarray]:
    target = np.full(len(end_s), np.nan)
    if not bis or not np.isfinite(bis.values).any() or not len(end_s):
        return target, target
    time_s, values = (part[np.isfinite(bis.values)] for part in bis)
    rows = np.searchsorted(end_s, time_s + 1e-6) - 1  # the last row that uses no later EEG
    current = (rows >= 0) & (time_s - end_s[rows] < step_s)
    target[rows[current][::-1]] = values[current][::-1]
    coming = np.interp(end_s + settings.bis_delay_s, time_s, values)
    return target, np.interp(coming, settings.conscious_bis, (0, 1))


def label_rows(table: Table, task: str, settings: LabelSettings) -> tuple[Rows, dict[str, str]]:
    """The task's rows, and the subjects that it leaves out, each with the reason."""
    recipe, cohort, parts = table.recipe, table.cohort, []
    numbers = {name: number for number, name in enumerate(cohort.subjects)}
    for number, (case, survey) in enumerate(zip(cohort.cases, cohort.surveys)):
        usable = table.quality[number] == Quality.ok
        end_s = window_ends(recipe, 0, len(usable)).numpy() / recipe.sfreq
        if task == "index":
            target, conscious = _index(survey.labels.bis, end_s, recipe.step_s, settings)
        elif task == "depth":
            target = conscious = _depth(survey.labels, end_s - recipe.length_s, end_s, settings)
        else:
            target = conscious = _consciousness(task, survey.labels, end_s - recipe.length_s, end_s, settings)
        at = np.flatnonzero(np.isfinite(target) & (usable | (task == "index")))
        owners = [np.full(len(at), value, np.int32) for value in (number, numbers[case.subject])]
        targets = [values[at].astype(np.float32) for values in (target, conscious)]
        parts.append((owners[0], at.astype(np.int32), owners[1], end_s[at], *targets, usable[at]))
    rows = Rows(*map(np.concatenate, zip(*parts)))

    marked = {
        case.subject
        for case, survey in zip(cohort.cases, cohort.surveys)
        if task in markers_of(survey.labels, settings)
    }
    totals, positives = (
        np.bincount(rows.subject, weights, len(numbers)) for weights in (None, rows.target > 0)
    )
    left_out = {}
    for name, total, positive in zip(numbers, totals, positives.astype(int)):
        if name in marked and min(positive, total - positive) < settings.min_windows:
            left_out[name] = (
                f"it has {positive} conscious and {total - positive} unconscious clean windows, "
                f"and labels.min_windows asks for {settings.min_windows} of each"
            )
        elif not total:
            needs = {"depth": "clean window with a depth class", "index": "BIS track"}.get(
                task, f"{task} marker"
            )
            left_out[name] = f"it has no {needs}"
    return rows[~np.isin(rows.subject, [numbers[name] for name in left_out])], left_out
