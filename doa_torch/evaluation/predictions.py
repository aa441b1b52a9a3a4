"""Every test prediction, as the parts of predictions.csv."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from doa_torch.evaluation.assessment import Assessment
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
    return pd.DataFrame(columns | readout | simulated | {"technical_alarm": part.get("technical_alarm")})


def prediction_tables(assessments: Sequence[Assessment]) -> Iterator[pd.DataFrame]:
    with_readout = any(assessment.output.continuous for assessment in assessments)
    for assessment in assessments:
        for start in range(0, len(assessment.predictions), _ROWS_AT_ONCE):
            yield _table(assessment, assessment.predictions[start : start + _ROWS_AT_ONCE], with_readout)
