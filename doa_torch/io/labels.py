"""What is known of a patient's state, from markers, intervals or a BIS track."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io.artefacts import as_bad, is_artefact
from doa_torch.io.cells import Cells
from doa_torch.io.recording import Annotation, Recording, Track

DEPTH_NAMES = ("too deep", "adequate", "asleep", "very light", "awake")
_CLASSES = {name: str(number) for number, name in enumerate(DEPTH_NAMES, 1)}
_CLASSES |= {str(number): str(number) for number in range(1, 6)}
_CLASSES |= {"conscious": "conscious", "unconscious": "unconscious"}
_CLASSES |= dict.fromkeys(("anaesthetised", "anesthetized", "anaesthesia", "anesthesia"), "unconscious")
_CLASSES |= dict.fromkeys(("artefact", "artifact"), "artefact")
_MIN_SQI = 50  # below this, the monitor itself greys its number out
_LEAST_OF_EEG = 0.1  # the share of the EEG that the labels should cover
_LEAST_OF_LABELS = 0.25  # the share of the labels that the EEG should cover
MARKER_WORDS = {
    "induction": ["induction", "LOC", "loss of consciousness"],
    "recovery": ["recovery", "ROC", "recovery of consciousness", "return of consciousness"],
}
MARKERS = tuple(MARKER_WORDS)


class Interval(NamedTuple):
    start_s: float
    end_s: float
    state: str  # "1" to "5", "conscious" or "unconscious"
    rater: str = ""
    occasion: str = ""

    @property
    def is_conscious(self) -> bool:
        return self.state in ("conscious", "4", "5")

    @property
    def rating(self) -> tuple[str, str]:
        """Who gave the class, and on which occasion."""
        return self.rater, self.occasion


@dataclass
class Labels:
    markers: dict[str, float] = field(default_factory=dict)  # "induction" and "recovery", in seconds
    intervals: list[Interval] = field(default_factory=list)
    events: list[Annotation] = field(default_factory=list)  # marked artefacts too
    bis: Track | None = None
    columns: dict[str, Sequence[Annotation]] = field(
        default_factory=dict
    )  # the cells of the user's own targets
    unused_columns: list[str] = field(default_factory=list)
    row_counts: Counter[str] = field(default_factory=Counter)  # the label files' rows, by their fate

    @property
    def valid_bis(self) -> Track | None:
        if not self.bis:
            return None
        known = np.isfinite(self.bis.values)
        if not known.any():
            return None
        return Track(self.bis.time_s[known], self.bis.values[known])

    @property
    def first_rating(self) -> list[Interval]:
        return [interval for interval in self.intervals if interval.rating == self.intervals[0].rating]


@dataclass(frozen=True)
class Vocabulary:
    """The user's words for the two markers and for classes."""

    markers: Mapping[str, Sequence[str] | str] = field(default_factory=dict)
    classes: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for word, meaning in self.classes.items():
            if _plain(meaning) not in _CLASSES:
                raise InputError(
                    f"data.classes maps {word!r} to {meaning!r}. Use 1 to 5, conscious, unconscious or artefact."
                )

    @classmethod
    def of(cls, markers: Mapping[str, Any] | None, classes: Mapping[str, Any] | None) -> "Vocabulary":
        """The usual words for a marker stand until the user gives others."""
        return cls({**MARKER_WORDS, **(markers or {})}, dict(classes or {}))

    def _class(self, text: str) -> str | None:
        meanings = {_plain(word): _plain(meaning) for word, meaning in self.classes.items()}
        meant = [meanings.get(form, form) for form in _forms(text)]
        return next((_CLASSES[word] for word in meant if word in _CLASSES), None)

    def state(self, text: str) -> str | None:
        found = self._class(text)
        return None if found == "artefact" else found

    def is_artefact(self, text: str) -> bool:
        return is_artefact(text) or self._class(text) == "artefact"

    def marker(self, text: str) -> str | None:
        for marker, words in self.markers.items():
            if not isinstance(words, list | tuple):
                words = [words]  # type: ignore[list-item]
            if {_plain(word) for word in words} & set(_forms(text)):
                return marker
        return None


def _plain(text: object) -> str:
    spaced = re.sub(r"_|(?<=[^\W\d])-(?=[^\W\d])", " ", re.sub(r"(?<=[^\W\d])\.", "", str(text)))
    return " ".join(spaced.casefold().split()).removesuffix(".0")


def _forms(text: str) -> list[str]:
    return [_plain(text), _plain(text.rpartition("/")[2])]  # BrainVision writes "Comment/LOC"


def add_annotation(
    labels: Labels, annotation: Annotation, words: Vocabulary, rater: str = "", occasion: str = ""
) -> bool:
    """File an annotation as an interval, a marker or an event. False if it has a length but no known class."""
    onset, duration, text = annotation
    if words.is_artefact(text):
        if not is_artefact(text):  # the user's own word for one
            annotation = annotation._replace(text=as_bad(text))
        labels.events.append(annotation)
        return True
    if duration >= 1 and (state := words.state(text)):
        labels.intervals.append(Interval(onset, onset + duration, state, rater, occasion))
        return True
    if marker := words.marker(text):
        outermost = min if marker == "induction" else max  # the first induction and the last recovery
        labels.markers[marker] = outermost(onset, labels.markers.get(marker, onset))
        return True
    labels.events.append(annotation)
    return duration < 1


def trusted_bis(tracks: Mapping[str, Track]) -> Track | None:
    """The BIS track, with NaN where its SQI is too low."""
    bis = tracks.get("bis")
    sqi = tracks.get("sqi")
    if not bis or not sqi or not len(sqi.values):
        return bis
    return Track(bis.time_s, np.where(np.interp(bis.time_s, *sqi) >= _MIN_SQI, bis.values, np.nan))


def collect_labels(recording: Recording, words: Vocabulary) -> Labels:
    """The labels that a recording carries itself."""
    labels = Labels(bis=trusted_bis(recording.tracks))
    for annotation in recording.annotations:
        add_annotation(labels, annotation, words)
    return labels


def label_spans(labels: Labels) -> dict[str, tuple[float, float]]:
    """The first and last time of each kind of label."""
    times: dict[str, list[float]] = {"BIS": []}
    if bis := labels.valid_bis:
        times["BIS"] = [bis.time_s[0], bis.time_s[-1]]
    times["classes"] = [
        time_s for interval in labels.intervals for time_s in (interval.start_s, interval.end_s)
    ]
    for name, column in labels.columns.items():
        if cells := Cells.of(column):
            times[name] = [cells.onset_s.min(), (cells.onset_s + cells.duration_s).max()]
    times["markers"] = list(labels.markers.values())
    return {kind: (min(times_s), max(times_s)) for kind, times_s in times.items() if times_s}


def described_spans(labels: Labels, duration_s: float) -> str:
    spans = [
        f"{kind} {first:g} to {last:g} s"
        for kind, (first, last) in label_spans(labels).items()
        if kind != "markers"
    ]
    markers = [f"{marker} at {time_s:g} s" for marker, time_s in labels.markers.items()]
    return f"EEG 0 to {duration_s:g} s; {', '.join(spans + markers) or 'no labels'}"


def check_labels(labels: Labels, recording: Recording) -> None:
    """Refuse labels that contradict each other or the recording, and tell of those that barely overlap it."""
    name = recording.name
    length = recording.duration_s
    for marker, time_s in labels.markers.items():
        if time_s > length:
            raise InputError(
                f"{name}: {marker} at {time_s:g} s lies past its end at {length:g} s. "
                "Count times from the start of the recording, or leave it out if the EEG ended first."
            )
    if labels.markers.get("recovery", np.inf) <= labels.markers.get("induction", -np.inf):
        raise InputError(
            f"{name}: recovery comes before induction. Correct the times. "
            "1:40 is a minute and 40 s, and 1:40:00 is an hour and 40 minutes."
        )
    ordered = sorted(labels.intervals, key=lambda interval: (interval.rating, interval.start_s))
    for earlier, later in pairwise(ordered):
        if (
            earlier.rating == later.rating
            and later.start_s < earlier.end_s - 1
            and earlier.state != later.state
        ):
            raise InputError(f"{name}: two classes overlap at {later.start_s:g} s. Correct the intervals.")
    for kind, (first, last) in label_spans(labels).items():
        shared = max(0, min(last, length) - first)
        if last > first and (shared < _LEAST_OF_EEG * length or shared < _LEAST_OF_LABELS * (last - first)):
            notify(
                f"{name}: its labels barely overlap its EEG ({kind} {first:g} to {last:g} s, EEG 0 to {length:g} s). "
                "Check the unit of their times, and the rate."
            )
    if late := sum(interval.start_s >= length for interval in labels.intervals):
        notify(
            f"{name}: {late} labelled interval(s) lie past its end at {length:g} s. Check the rate and the times."
        )


def markers_from_bis(bis: Track, delay_s: float) -> dict[str, float]:
    """Induction: the last 80 or more before the first value below 60. Recovery: the mirror of that."""
    deep = bis.time_s[bis.values < 60]
    light = bis.time_s[bis.values >= 80]
    if not deep.size:
        return {}
    found = {"induction": light[light < deep[0]][-1:], "recovery": light[light > deep[-1]][:1]}
    return {marker: float(times[0]) - delay_s for marker, times in found.items() if times.size}
