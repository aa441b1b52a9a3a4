"""Every test prediction, as the parts of predictions.csv."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doa_torch.protocols.results import Results

_ROWS_AT_ONCE = 200_000


def prediction_tables(results: Results) -> Iterator[pd.DataFrame]:
    cohort = results.lab.cohort
    subjects, recordings = cohort.subjects, np.array([case.name for case in cohort.cases], object)
    extra = ["quality", "alarm"] if "index" in results.rows else []
    for outcome in results.outcomes:
        for start in range(0, len(outcome.evaluation.predictions), _ROWS_AT_ONCE):
            part = outcome.evaluation.predictions[start : start + _ROWS_AT_ONCE]
            rows = outcome.rows[part.row.to_numpy()]
            target = (
                rows.target.astype(float).round(3)
                if outcome.task == "index"
                else rows.target.astype(int) + (outcome.task == "depth")
            )
            yield pd.DataFrame(
                {
                    "protocol": outcome.protocol,
                    "task": outcome.task,
                    "split": part["split"],
                    "subject": pd.Categorical.from_codes(rows.subject, subjects),
                    "recording": recordings[rows.case],
                    "time_s": rows.time_s.round(6),
                    "target": target,
                    "prediction": part.prediction.round(2),
                    "p_conscious": part.p_conscious.astype(float).round(4)
                    if "p_conscious" in part
                    else np.nan,
                    **{name: part.get(name) for name in extra},
                    "simulated": cohort.data.simulated,
                }
            )
