"""The tidy tables of a study, from its measured recordings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from doa_torch.cohort.case import MeasuredCase
from doa_torch.cohort.columns import apart_from
from doa_torch.cohort.summary import KEYS, SOURCE

LEFT_OUT_COLUMNS = ["subject", "recording", "left_out", "reason"]


def summary_table(measured: Sequence[MeasuredCase], manifest_columns: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for item in measured:
        for phase, measures in item.rows.items():
            keys = dict(zip(KEYS, (item.case.subject, item.case.name, phase)))
            rows.append({**keys, **measures, "channel": item.channel, "sfreq": item.sfreq})
    table = pd.DataFrame(rows)
    described = apart_from(manifest_columns, table.columns).loc[table.recording].reset_index(drop=True)
    return pd.concat([table[KEYS], described, table.drop(columns=KEYS)], axis=1)


def measures_in(summary: pd.DataFrame) -> pd.DataFrame:
    return summary.loc[:, "duration_s":].drop(columns=SOURCE)


def over_time_table(measured: Sequence[MeasuredCase]) -> pd.DataFrame:
    parts = {(item.case.subject, item.case.name): item.over_time for item in measured}
    keys = ["subject", "recording"]
    return pd.concat(parts, names=keys).reset_index(keys).reset_index(drop=True)


def spectra_table(measured: Sequence[MeasuredCase], hz: np.ndarray) -> pd.DataFrame:
    keys = [(item.case.subject, item.case.name, phase) for item in measured for phase in item.spectra]
    levels = np.reshape([db for item in measured for db in item.spectra.values()], (len(keys), len(hz)))
    numbers, bins = np.nonzero(np.isfinite(levels))
    table = pd.DataFrame(keys, columns=KEYS).iloc[numbers].reset_index(drop=True)
    return table.assign(hz=hz[bins], db=levels[numbers, bins])


def suppression_table(measured: Sequence[MeasuredCase]) -> pd.DataFrame:
    rows = [
        (item.case.subject, item.case.name, *period)
        for item in measured
        for period in item.suppression.tolist()
    ]
    table = pd.DataFrame(rows, columns=["subject", "recording", "start_s", "end_s"])
    return table.astype({"start_s": float, "end_s": float})
