"""The phases of an operation: from the label files, or by a rule from its markers."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

import numpy as np

from doa_torch.errors import InputError
from doa_torch.io.names import first_spellings, name_key
from doa_torch.io.recording import Annotation

PHASE = "phase"  # the column of the label files, or of the manifest
WHOLE = "all"
USUAL_RULES = {
    "baseline": "start..induction-30",
    "maintenance": "induction+120|start..recovery-180|end",
    "emergence": "recovery-180..recovery",
}
LIMITS = {"start": "the start", "end": "the end"}
_MOMENT = re.compile(r"(?P<anchor>.+?)\s*(?:(?P<offset>[+-]\s*\d+(?:\.\d+)?)\s*(?P<unit>s|min)?)?")

Spans = list[tuple[float, float]]  # in seconds, in order and apart
Phase = TypeVar("Phase")


class _Moment(NamedTuple):
    anchor: str  # start, end, a marker or an event, in lower case
    offset_s: float

    def in_words(self) -> str:
        anchor = LIMITS.get(self.anchor, self.anchor)
        if not self.offset_s:
            return anchor
        side = "after" if self.offset_s > 0 else "before"
        return f"{abs(self.offset_s):g} s {side} {anchor}"


def _moment(text: str) -> _Moment:
    match = _MOMENT.fullmatch(text.strip())
    if not match or re.search(r"^[-+\d]|\+", match["anchor"]):
        raise ValueError(text)
    offset = float((match["offset"] or "0").replace(" ", ""))
    return _Moment(match["anchor"].casefold(), offset * (60 if match["unit"] == "min" else 1))


def _edge(text: str) -> list[_Moment]:
    return [_moment(choice) for choice in text.split("|")]


def _edge_in_words(edge: list[_Moment]) -> str:
    first, *others = edge
    if not others:
        return first.in_words()
    return f"{first.in_words()} (failing that, {' or '.join(moment.in_words() for moment in others)})"


def _time_of(edge: list[_Moment], times: Mapping[str, float]) -> float | None:
    for moment in edge:
        if name_key(moment.anchor) in times:
            return times[name_key(moment.anchor)] + moment.offset_s
    return None


@dataclass(frozen=True)
class Rule:
    """A phase between two edges. Each edge is the first of its moments that a recording has."""

    start: list[_Moment]
    end: list[_Moment]

    @classmethod
    def parse(cls, name: str, text: str) -> Self:
        try:
            start, end = str(text).split("..")
            return cls(_edge(start), _edge(end))
        except ValueError as error:
            raise InputError(
                f"The phase {name} is given as {text!r}. Write FROM..TO, each a marker, an event, start or end "
                "with an optional offset in s or min, such as induction+10min..recovery-300."
            ) from error

    def in_words(self) -> str:
        return f"from {_edge_in_words(self.start)} to {_edge_in_words(self.end)}"

    def lacking(self, keys: Collection[str]) -> str:
        """In words, what the rule would need beside the anchors with these keys. It is empty if they will do."""
        named = dict.fromkeys(moment.anchor for moment in self.start + self.end)
        markers = [anchor for anchor in named if anchor not in LIMITS]
        unknown = [marker for marker in markers if name_key(marker) not in keys]
        has_edges = all(
            any(moment.anchor not in unknown for moment in edge) for edge in (self.start, self.end)
        )
        # Without any of its markers, a rule would fall back on the whole recording.
        if has_edges and unknown != markers:
            return ""
        return " or ".join(unknown)

    def spans(self, times: Mapping[str, float]) -> Spans | str:
        """The phase, or why there is none. `times` holds those of a recording's anchors."""
        start_s = _time_of(self.start, times)
        end_s = _time_of(self.end, times)
        if (lacking := self.lacking(times)) or start_s is None or end_s is None:
            return f"it has no {lacking}"
        return _joined([(start_s, end_s)], times["end"]) or "the rule leaves it no time"


def overruled(phases: Mapping[str, Phase], given: Mapping[str, Phase]) -> dict[str, Phase]:
    """With the `given` ones, each in the place of any that has its name."""
    spellings = first_spellings([*given, *phases])
    return {spellings[name]: phase for name, phase in (*phases.items(), *given.items())}


def _joined(spans: Spans, duration_s: float) -> Spans:
    joined: Spans = []
    for start_s, end_s in np.clip(sorted(spans), 0, duration_s).tolist():
        if joined and start_s <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(end_s, joined[-1][1]))
        elif end_s > start_s:
            joined.append((start_s, end_s))
    return joined


def stated_phases(cells: list[Annotation], duration_s: float) -> dict[str, Spans | str]:
    """From the rows of a label file. One with only a time holds until the next row, or the end."""
    onsets = np.array([*sorted(cell.onset_s for cell in cells), np.inf])
    spellings = first_spellings(cell.text for cell in sorted(cells))
    pieces: dict[str, Spans] = {}
    for onset_s, length_s, name in sorted(cells):
        end_s = onset_s + length_s if length_s else onsets[np.searchsorted(onsets, onset_s, "right")]
        pieces.setdefault(spellings[name], []).append((onset_s, end_s))
    return {name: _joined(spans, duration_s) or "it lies outside the EEG" for name, spans in pieces.items()}


def anchor_times(
    markers: Mapping[str, float], events: list[Annotation], duration_s: float
) -> dict[str, float]:
    """By the keys of their names. Of an event that recurs, the first counts."""
    firsts = {name_key(event.text): event.onset_s for event in sorted(events, reverse=True)}
    return {**firsts, **markers, "start": 0.0, "end": duration_s}


def time_within(spans: Spans, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
    """How many seconds of each stretch lie in the phase."""
    edges = np.ravel(spans)
    lengths = np.diff(edges, prepend=edges[0])
    lengths[::2] = 0  # the pauses between spans
    elapsed = lengths.cumsum()
    return np.interp(end_s, edges, elapsed) - np.interp(start_s, edges, elapsed)


def wholly_within(spans: Spans, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
    return time_within(spans, start_s, end_s) > end_s - start_s - 1e-6
