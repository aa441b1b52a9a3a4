"""The labelled windows of a cohort, as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Rows:
    case: np.ndarray  # a place among the cohort's recordings
    window: np.ndarray  # a place among that recording's windows
    subject: np.ndarray  # a place among the cohort's subjects
    time_s: np.ndarray
    target: np.ndarray  # in the labels' own unit. Several targets add an axis over them
    conscious: np.ndarray  # from 0 to 1, where the target tells it. A row may have this label alone
    usable: np.ndarray  # a continuous output is scored on every label, but learns only from clean EEG

    def __len__(self) -> int:
        return len(self.case)

    def __getitem__(self, which: np.ndarray) -> "Rows":
        return Rows(*(getattr(self, field.name)[which] for field in fields(self)))

    def at(self, places: np.ndarray) -> "Rows":
        """As `rows[places]`, for many rows of which few columns are wanted."""
        return _RowsAt(self, places)

    @classmethod
    def joined(cls, parts: "list[Rows]") -> "Rows":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    @property
    def learnable(self) -> np.ndarray:
        return self.usable & has_label(self.target)

    def vary(self, places: np.ndarray | slice = slice(None)) -> bool:
        """Whether there is anything to learn from these rows."""
        labels = self.target[places][self.usable[places]]
        return bool(len(labels) and np.any(np.fmin.reduce(labels) < np.fmax.reduce(labels)))


class _RowsAt(Rows):
    """It gathers a column when that is first read."""

    _whole: Rows
    _places: np.ndarray

    def __init__(self, whole: Rows, places: np.ndarray) -> None:
        self.__dict__.update(_whole=whole, _places=places)

    def __len__(self) -> int:
        return len(self._places)

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in Rows.__dataclass_fields__:
            raise AttributeError(name)
        column = getattr(self._whole, name)[self._places]
        self.__dict__[name] = column
        return column


class Stretches(NamedTuple):
    """Places in an array, as runs of consecutive ones. A patient's rows, or a fold's, are few such runs."""

    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray) -> "Stretches":
        firsts = np.append(0, np.flatnonzero(np.diff(places) != 1) + 1)
        return cls(places[firsts], np.diff(firsts, append=len(places)).astype(places.dtype))

    def places(self) -> np.ndarray:
        """In the type of `starts`."""
        dtype = self.starts.dtype
        places = np.repeat(self.starts - (self.lengths.cumsum(dtype=dtype) - self.lengths), self.lengths)
        places += np.arange(len(places), dtype=dtype)
        return places


def has_label(labels: np.ndarray) -> np.ndarray:
    """Whether each row has one, for any of its targets."""
    known = np.isfinite(labels)
    if known.ndim == 1:
        return known
    return known.any(-1)


def grouped(keys: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct key, and the places where it occurs."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        if len(places):
            yield int(keys[places[0]]), places
