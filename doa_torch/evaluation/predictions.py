"""Every test prediction, as the parts of predictions.csv."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from doa_torch.evaluation.assessment import Assessment
from doa_torch.storage import as_text, atomic
from doa_torch.targets.outputs import Classes, Output

_ROWS_AT_ONCE = 50_000


def _written(values: np.ndarray, output: Output, n_decimals: int) -> np.ndarray:
    if isinstance(output, Classes):
        nearest = np.abs(np.subtract.outer(values, output.codes)).argmin(1)
        return np.array([*output.classes, None], object)[np.where(np.isnan(values), -1, nearest)]
    if output.has_fixed_scale:
        return values.astype(float).round(n_decimals)
    return values.astype(np.float32)  # a user's value has a unit of any size, so it keeps all its digits


def _table(assessment: Assessment, part: pd.DataFrame, with_readout: bool) -> pd.DataFrame:
    cohort = assessment.cohort
    rows = assessment.rows[part.row.to_numpy()]
    columns = {
        "protocol": assessment.protocol,
        "task": assessment.task,
        "split": part["split"],
        "subject": np.array(cohort.subjects, object)[rows.subject],
        "recording": np.array([case.name for case in cohort.cases], object)[rows.case],
        "time_s": rows.time_s.round(6),
        "target": _written(rows.target, assessment.output, 3),
        "prediction": _written(part.prediction.to_numpy(float), assessment.output, 2),
        "p_conscious": part.p_conscious.astype(float).round(4) if "p_conscious" in part else np.nan,
    }
    simulated = {"simulated": cohort.data.simulated}
    if not with_readout:
        return pd.DataFrame(columns | simulated)
    part = part.astype(dict.fromkeys(part.select_dtypes(np.int8), np.int64))  # in which sums cannot overflow
    readout = {name: part.get(name) for name in ("quality", "alarm")}
    uncertain = part.uncertain.astype(float).astype("Int64") if "uncertain" in part else None
    later = {"technical_alarm": part.get("technical_alarm"), "uncertain": uncertain}
    return pd.DataFrame(columns | readout | simulated | later)


def prediction_tables(assessments: Sequence[Assessment]) -> Iterator[pd.DataFrame]:
    with_readout = any(assessment.output.continuous for assessment in assessments)
    for assessment in assessments:
        for start in range(0, len(assessment.predictions), _ROWS_AT_ONCE):
            yield _table(assessment, assessment.predictions[start : start + _ROWS_AT_ONCE], with_readout)


def _as_cell(value: object) -> str:
    text = str(as_text(value))
    if any(mark in text for mark in ',"\n\r'):
        return '"' + text.replace('"', '""') + '"'
    return text


def _cells(column: pd.Series) -> list[str]:
    """Each distinct value is spelt once."""
    if column.dtype.kind == "f":
        values = column.to_numpy()
        places, bits = pd.factorize(values.view(f"i{values.itemsize}"))  # or -0.0 would pass for 0.0
        numbers = bits.view(values.dtype)
        words = np.where(np.isnan(numbers), "", numbers.astype(str)).tolist()
    else:
        places, distinct = pd.factorize(column)
        words = [*map(_as_cell, distinct), ""]  # the last stands for a missing value
    return np.array(words, object)[places].tolist()


def write_predictions(path: Path, assessments: Sequence[Assessment]) -> None:
    """What `write_csv` would write, a part at a time and several times as fast."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(prediction_tables(assessments)):
            if not number:
                file.write(",".join(table.columns) + "\n")
            lines = map(",".join, zip(*(_cells(table[name]) for name in table)))
            file.write("\n".join(lines) + "\n")
