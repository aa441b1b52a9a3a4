"""How many errors around a marker from BIS lie in windows whose label BIS itself does not bear out."""

import numpy as np
import pandas as pd

from doa_torch.evaluation.assessment import strictest
from doa_torch.report.section import Section
from doa_torch.runs.results import Results

# The levels that define the markers.
_DEEP_BIS = 60
_AWAKE_BIS = 80


def doubt_table(conscious: np.ndarray, predicted: np.ndarray, bis: np.ndarray) -> pd.DataFrame:
    """A row for each label and for whether `bis` bears it out: its share of the windows and errors, and its recall."""
    windows = pd.DataFrame(
        {
            "label": np.where(conscious, "conscious", "unconscious"),
            "bis_agrees": np.where(conscious, bis >= _AWAKE_BIS, bis < _DEEP_BIS),
            "wrong": conscious != predicted,
        }
    )
    wrong = windows.groupby(["label", "bis_agrees"]).wrong
    return pd.DataFrame(
        {
            "share_of_windows": wrong.size() / len(windows),
            "share_of_errors": wrong.sum() / max(1, windows.wrong.sum()),
            "recall": 1 - wrong.mean(),
        }
    ).reset_index()


def marker_doubt(results: Results, tasks: list[str]) -> list[Section]:
    parts = []
    for task in tasks:
        assessment = strictest(results.assessments, task)
        target = assessment.target
        rows = assessment.tested
        predicted = assessment.predictions.prediction.to_numpy()
        bis = np.full(len(rows), np.nan)
        for case in np.unique(rows.case):
            labels = assessment.cohort.surveys[case].labels
            of_case = rows.case == case
            if target.source(labels) == "BIS" and (track := labels.valid_bis):
                bis[of_case] = np.interp(rows.time_s[of_case] + target.settings.bis_delay_s, *track)
        if (known := np.isfinite(bis)).any():
            table = doubt_table(rows.target[known] > 0, predicted[known] > 0, bis[known])
            parts.append(table.assign(protocol=assessment.protocol, task=task)[["protocol", "task", *table]])
    if not parts:
        return []
    text = (
        f"A marker from BIS splits a slow change at one moment. BIS agrees with a label if it is under {_DEEP_BIS} for "
        f"unconscious, or {_AWAKE_BIS} or more for conscious, once its delay has passed. Errors where it does not "
        "agree may be the marker's. The others are the model's."
    )
    return [Section("The marker or the model", text, tables={"marker_doubt": pd.concat(parts)})]
