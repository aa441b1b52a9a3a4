"""A column of the user's label files: a value, an ordinal scale, or classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from doa_torch.errors import InputError, notify, require_choice, require_positive
from doa_torch.io.cells import Cells
from doa_torch.io.formats.text import parse_numbers
from doa_torch.io.labels import Labels
from doa_torch.io.names import name_key, spelled_alike
from doa_torch.targets.base import Target, covering
from doa_torch.targets.outputs import Classes, Ordinal, Output, Value

MAX_CLASSES = 64
OF_A_COLUMN = ("kind", "classes", "reach_s")  # the arguments that no other target takes
_RESERVED_COLUMNS = (
    *("time_s", "index", "p_conscious", "quality", "alarm", "technical_alarm"),
    *("sr", "sef95", "emg", "probabilities", "valid", "armed"),
)
_MAX_GUESSED_LEVELS = 11  # RASS has ten


@dataclass(frozen=True)
class Column(Target):
    """A row with a length labels the windows of which it covers three quarters. A row with only a time labels the
    windows within `reach_s` of it, and of several such rows the one nearest a window's middle wins.

    `classes` lists the classes, an ordinal scale's in rising order; by default they are those found.
    """

    kind: str | None = None
    classes: Sequence[Any] | None = None
    reach_s: float = 30.0
    codes: dict[str, float] = field(default_factory=dict, repr=False)  # what each cell stands for

    def __post_init__(self) -> None:
        if self.kind is not None:
            require_choice(f"targets.{self.name}.kind", self.kind, ("value", "ordinal", "classes"))
        if self.reach_s != 0:
            require_positive(f"targets.{self.name}.reach_s", self.reach_s)
        if self.classes is not None and (not isinstance(self.classes, list | tuple) or self.kind == "value"):
            raise InputError(f"targets.{self.name}.classes must be a list, for an ordinal scale or classes.")
        if self.name in _RESERVED_COLUMNS:
            raise InputError(f"{self.name} is a column of predict's own. Give your column another name.")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    @property
    def needs(self) -> str:
        return f"clean window near a label in the column {self.name}"

    def source(self, labels: Labels) -> str:
        return "the label files"

    def _cells(self, labels: Labels) -> Cells:
        return Cells.of(labels.columns.get(self.name, ()))

    def resolved(self, labels: Sequence[Labels]) -> Self:
        cells = sorted({word for of_case in labels for word in self._cells(of_case).words})
        if not cells:
            others = dict.fromkeys(heading for of_case in labels for heading in of_case.unused_columns)
            raise InputError(
                f"No label file has values in a column {self.name!r}. A target is induction, recovery, depth, "
                f"index, or such a column{''.join(f', as {heading!r}' for heading in list(others)[:8])}."
            )
        numbers = parse_numbers(cells)
        words = [cell for cell, number in zip(cells, numbers) if number is None]
        kind = self.kind or self._guessed_kind(numbers, words)
        if words and (kind == "value" or (kind == "ordinal" and not self.classes)):
            remedy = "Correct it"
            if kind == "ordinal":
                remedy += f", or list its levels in order in targets.{self.name}.classes"
            raise InputError(f"The column {self.name} holds {words[0]!r}, which is not a number. {remedy}.")
        if kind == "value":
            return replace(self, kind=kind, codes=dict(zip(cells, numbers)))  # type: ignore[arg-type]
        if words or any(isinstance(level, str) for level in self.classes or ()):
            classes, codes = self._classes_of_words(cells)
        else:
            classes, codes = self._classes_of_numbers(numbers)
        if None in codes:
            raise InputError(
                f"The column {self.name} holds {cells[codes.index(None)]!r}, which targets.{self.name}.classes "
                "does not list. Correct one of them."
            )
        if len(classes) > MAX_CLASSES:
            raise InputError(
                f"The column {self.name} has {len(classes)} classes; the limit is {MAX_CLASSES}. Is its kind value?"
            )
        return replace(self, kind=kind, classes=classes, codes=dict(zip(cells, codes)))

    def _classes_of_words(self, cells: list[str]) -> tuple[list[Any], list[Any]]:
        """The classes, and each cell's place among them or None."""
        names = sorted(set(spelled_alike(cells, f"In the column {self.name}").values()), key=str.casefold)
        classes = [str(level) for level in self.classes or names]
        # A stored model may have two classes that differ only in punctuation.
        places = {name_key(word): place for place, word in enumerate(classes)}
        exact = {word.casefold(): place for place, word in enumerate(classes)}
        return classes, [exact.get(cell.casefold(), places.get(name_key(cell))) for cell in cells]

    def _classes_of_numbers(self, numbers: list[Any]) -> tuple[list[Any], list[Any]]:
        """The classes, and each number itself if it is one of them, or else None."""
        levels = self.classes or sorted(set(numbers))
        classes = [int(level) if float(level).is_integer() else level for level in levels]
        return classes, [number if number in classes else None for number in numbers]

    def _guessed_kind(self, numbers: list[float | None], words: list[str]) -> str:
        if 0 < len(words) < len(numbers) / 2:  # slips among numbers, which must not turn them into classes
            return "value"
        are_whole = not any(level % 1 for level in numbers if level)
        if words:
            kind = "classes"
        elif self.classes or (are_whole and len(set(numbers)) <= _MAX_GUESSED_LEVELS):
            kind = "ordinal"
        else:
            kind = "value"
        notify(
            f"The kind of {self.name} is taken to be {kind}. If not, give its kind: value, ordinal or classes."
        )
        return kind

    def for_output(self, output: Output) -> Self:
        if isinstance(output, Classes):
            return replace(self, kind=output.kind.value, classes=list(output.classes), codes={})
        return replace(self, kind="value", classes=None, codes={})

    def output(self) -> Output:
        if self.kind == "value":
            return Value(self.name)
        classes = tuple(self.classes or ())
        if self.kind == "ordinal":
            return Ordinal(self.name, classes)
        return Classes(self.name, classes)

    def values(self, labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        cells = self._cells(labels).in_order()
        codes = np.array([self.codes[word] for word in cells.words], float)[cells.codes]
        is_lasting = cells.duration_s > 0
        onset_s = cells.onset_s[is_lasting]
        spans = list(zip(onset_s, onset_s + cells.duration_s[is_lasting]))
        values = covering(spans, codes[is_lasting].tolist(), start_s, end_s, 0.75)
        is_point = cells.duration_s == 0
        if not is_point.any():
            return values
        time_s = cells.onset_s[is_point]
        codes = codes[is_point]
        middle_s = (start_s + end_s) / 2
        nearest = np.searchsorted((time_s[1:] + time_s[:-1]) / 2, middle_s)
        near = np.abs(time_s[nearest] - middle_s) <= self.reach_s + (end_s - start_s) / 2 + 1e-6
        return np.where(np.isnan(values) & near, codes[nearest], values)
