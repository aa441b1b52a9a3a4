"""The tidy tables of a study, from its measured recordings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from doa_torch.cohort.case import MeasuredCase
from doa_torch.cohort.columns import apart_from

_KEYS = ["subject", "recording", "phase"]
_SOURCE = ["channel", "sfreq"]
LEFT_OUT_COLUMNS = ["subject", "recording", "left_out", "reason"]
# What a feature must not be called.
SUMMARY_COLUMNS = (
    *_KEYS,
    *("duration_s", "clean_s", "alpha_peak_hz", "aperiodic_slope", "sef95", "index", "index_s"),
    *("above_60_s", "within_40_60_s", "below_40_s", "suppressed_s", "sr", "bis"),
    *_SOURCE,
)


def summary_table(measured: Sequence[MeasuredCase], manifest_columns: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for item in measured:
        for phase, measures in item.rows.items():
            keys = dict(zip(_KEYS, (item.case.subject, item.case.name, phase)))
            rows.append({**keys, **measures, "channel": item.channel, "sfreq": item.sfreq})
    table = pd.DataFrame(rows)
    described = apart_from(manifest_columns, table.columns).loc[table.recording].reset_index(drop=True)
    return pd.concat([table[_KEYS], described, table.drop(columns=_KEYS)], axis=1)


def spectra_table(measured: Sequence[MeasuredCase], hz: np.ndarray) -> pd.DataFrame:
    keys = [(item.case.subject, item.case.name, phase) for item in measured for phase in item.spectra]
    levels = np.reshape([db for item in measured for db in item.spectra.values()], (len(keys), len(hz)))
    numbers, bins = np.nonzero(np.isfinite(levels))
    table = pd.DataFrame(keys, columns=_KEYS).iloc[numbers].reset_index(drop=True)
    return table.assign(hz=hz[bins], db=levels[numbers, bins])


def suppression_table(measured: Sequence[MeasuredCase]) -> pd.DataFrame:
    rows = [
        (item.case.subject, item.case.name, *spell) for item in measured for spell in item.spells.tolist()
    ]
    table = pd.DataFrame(rows, columns=["subject", "recording", "start_s", "end_s"])
    return table.astype({"start_s": float, "end_s": float})
