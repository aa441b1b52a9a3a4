"""Rows of predictions.csv through the one scorer."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from doa_torch.evaluation.parts import Part
from doa_torch.evaluation.scoring import Scoring, scores_of
from doa_torch.targets.outputs import Classes, Consciousness, Indicator, Kind, Ordinal, Output, Value

_CELLS = ["target", "prediction"]


@dataclass(frozen=True)
class _Monitored(Value):
    """All that the scorer asks of an index."""

    kind: ClassVar[Kind] = Kind.monitored
    continuous: ClassVar[bool] = True


_OUTPUTS = {output.kind: output for output in (Consciousness, Value, Indicator, _Monitored)}


def _as_numbers(part: Part, rows: pd.DataFrame) -> tuple[Output, pd.DataFrame]:
    """The output that scores these rows, and their `target` and `prediction` as it takes them."""
    cells = rows[_CELLS]
    numbers = cells.apply(pd.to_numeric, errors="coerce").astype(float)
    if part.kind not in (Kind.classes, Kind.ordinal):
        return _OUTPUTS[Kind(part.kind)](part.task), numbers
    output = Ordinal if part.kind == Kind.ordinal else Classes
    classes = part.classes
    if classes is None and numbers.count().sum() == cells.count().sum():
        classes = tuple(np.unique(numbers.stack().dropna()).tolist())
    elif classes is None:  # the table does not tell the order of words, so no score can rest on it
        output = Classes
        classes = tuple(sorted(set(cells.stack().dropna())))
    found = output(part.task, classes)
    if found.has_words:
        codes = dict(zip(found.class_names, found.codes))
        numbers = cells.apply(lambda column: column.map(codes)).astype(float)
    return found, numbers


def rescored(part: Part, rows: pd.DataFrame, seed: int, alarms: pd.DataFrame | None = None) -> Scoring:
    """The scores that follow from labels and predictions. `alarms` has each subject's counts, by name."""
    output, numbers = _as_numbers(part, rows)
    # In the order of their names, the same patients get the same resamples in every run.
    subject, names = pd.factorize(rows.subject.astype(str), sort=True)
    table = numbers.assign(subject=subject, p_conscious=rows.p_conscious.astype(float), conscious=np.nan)
    if "uncertain" in rows:
        table["uncertain"] = rows.uncertain.astype(float)
    if alarms is not None:
        alarms = alarms.reindex(names, fill_value=0).reset_index(drop=True)
    return scores_of(output, table, list(names), seed, alarms)
