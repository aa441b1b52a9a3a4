"""A table of predictions, a patient at a time and without a copy of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from doa_torch.targets.rows import Stretches, grouped

Pairs = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Patient:
    """One subject's predictions. `patient["target"]` gathers a column, and nothing is kept.

    Attributes:
        predicted: The columns that have a value for each of the table's predictions.
        labelled: Those that have one for each labelled row. The column `row` of `predicted` counts in them.
        stretches: This patient's places in the table.
        alarms: The alarm's counts, over the recordings that were tested whole.
    """

    predicted: Mapping[str, np.ndarray]
    labelled: Mapping[str, np.ndarray]
    stretches: Stretches
    alarms: dict[str, float] = field(default_factory=dict)

    def __contains__(self, column: str) -> bool:
        return column in self.predicted or column in self.labelled

    def __getitem__(self, column: str) -> np.ndarray:
        places = self.stretches.places()
        if column in self.labelled:
            return self.labelled[column][self.predicted["row"][places]]
        return self.predicted[column][places]


def known_pairs(first: np.ndarray, second: np.ndarray) -> Pairs:
    """The places where both have a value, in float64."""
    first = first.astype(float)
    second = second.astype(float)
    is_known = ~np.isnan(first) & ~np.isnan(second)
    return first[is_known], second[is_known]


def patients_of(
    table: pd.DataFrame, labelled: Mapping[str, np.ndarray], alarms: pd.DataFrame | None = None
) -> dict[int, Patient]:
    """By `subject`, which is a column of the table or of `labelled`. `alarms` has a row of counts for each subject."""
    predicted = {str(name): table[name].to_numpy() for name in table if table[name].dtype.kind in "fiub"}
    subject = labelled["subject"][predicted["row"]] if "subject" in labelled else predicted["subject"]
    edges = np.concatenate([[0], np.flatnonzero(subject[1:] != subject[:-1]) + 1, [len(subject)]])
    starts = edges[:-1]
    lengths = np.diff(edges)
    patients = {
        number: Patient(predicted, labelled, Stretches(starts[own], lengths[own]))
        for number, own in grouped(subject[starts])
    }
    if alarms is not None:
        for number, counts in alarms.reindex(list(patients), fill_value=0).iterrows():
            patients[number].alarms.update(counts.to_dict())
    return patients
