"""The rows that several runs have all scored. They are found a run at a time, and only their keys are kept."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from doa_torch.evaluation.parts import Part
from doa_torch.targets.outputs import Kind

_TIME_BITS = 40  # for a recording's milliseconds


def scored_rows(predictions: pd.DataFrame) -> pd.DataFrame:
    return predictions.dropna(subset=["target", "prediction"])


@dataclass(frozen=True, eq=False)
class RowSet:
    """Distinct rows of one run, in rising order of their keys.

    Attributes:
        recordings: The names that the keys count in.
        keys: Each holds a recording's number, and a time in milliseconds.
        labels: A hash of each row's label.
        step_ms: A row of the index is labelled by the first BIS within so long after its time. Else it is 0.
    """

    recordings: pd.Index
    keys: np.ndarray
    labels: np.ndarray
    step_ms: int

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def of(
        cls, part: Part, rows: pd.DataFrame, recordings: pd.Index | None = None
    ) -> tuple[Self, np.ndarray]:
        """With each row's place in the set. Recordings beyond those given get further numbers."""
        own = pd.Index(rows.recording.unique())
        recordings = own if recordings is None else recordings.union(own, sort=False)
        milliseconds = (rows.time_s.to_numpy(float) * 1000).round().astype(np.int64)
        every_key = (recordings.get_indexer(rows.recording).astype(np.int64) << _TIME_BITS) + milliseconds
        keys, firsts, places = np.unique(every_key, return_index=True, return_inverse=True)
        step_ms = round(1000 * part.step_s) if part.kind == Kind.monitored else 0
        return cls(recordings, keys, _hashed(rows.target.iloc[firsts]), step_ms), places

    def __getitem__(self, which: np.ndarray) -> Self:
        return replace(self, keys=self.keys[which], labels=self.labels[which])

    def places_in(self, other: Self) -> np.ndarray:
        """Where each row lies in the other set, or -1. That set must number the recordings as this one does.

        Runs with different steps score one value of BIS at slightly different times, within a step of each other.
        """
        places = np.full(len(self), -1)
        if not len(other):
            return places
        after = np.searchsorted(other.keys, self.keys, "right")
        for candidates, step_ms in ((after, self.step_ms), (after - 1, other.step_ms)):
            candidates = candidates.clip(0, len(other) - 1)
            distances = np.abs(other.keys[candidates] - self.keys)
            is_near = (distances < step_ms) & (other.labels[candidates] == self.labels)
            places = np.where(is_near | (distances == 0), candidates, places)
        # Several rows with one value may lie in one step of the other run, which is labelled by the first.
        places[1:][places[1:] == places[:-1]] = -1
        return places


def _hashed(labels: pd.Series) -> np.ndarray:
    """The same for a number in memory and in a file."""
    numbers = pd.to_numeric(labels, errors="coerce")
    if numbers.isna().any():
        return pd.util.hash_array(labels.astype(str).to_numpy(object))
    return pd.util.hash_array(numbers.to_numpy(np.float32))
