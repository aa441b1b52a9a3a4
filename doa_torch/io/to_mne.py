"""A recording as an `mne.io.Raw`."""

from collections.abc import Sequence
from datetime import UTC, datetime

import mne
import numpy as np

from doa_torch.io.artefacts import SKIPPED, as_bad, is_artefact

_FIRST_YEAR = 1902  # FIF stores no earlier date, and a start whose date is unknown has the year 1


def _gaps(lost: np.ndarray, sfreq: float) -> list[tuple[float, float, str]]:
    edges = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2)
    return [(first / sfreq, (stop - first) / sfreq, SKIPPED) for first, stop in edges]


def _set_start(raw: mne.io.RawArray, start: datetime) -> None:
    if start.tzinfo is None:
        raw.set_meas_date(start.replace(tzinfo=UTC))  # as MNE does with the start of an EDF file
        return
    raw.set_meas_date(start.astimezone(UTC))
    offset = f"{start:%z}"
    raw.info["utc_offset"] = f"{offset[:3]}:{offset[3:5]}"


def raw_of(
    microvolts: np.ndarray,
    sfreq: float,
    ch_names: list[str],
    bads: Sequence[str],
    annotations: Sequence[tuple[float, float, str]],
    start: datetime | None,
) -> mne.io.RawArray:
    lost = np.isnan(microvolts)
    is_empty = lost.all(-1)
    volts = np.where(lost, 0, microvolts).astype(np.float64) / 1e6
    raw = mne.io.RawArray(volts, mne.create_info(ch_names, sfreq, "eeg"), verbose="error")
    raw.info["bads"] = [
        shown for shown, name, empty in zip(raw.ch_names, ch_names, is_empty) if name in bads or empty
    ]
    if start and start.year >= _FIRST_YEAR:
        _set_start(raw, start)
    marks = [
        (onset, duration, as_bad(text) if is_artefact(text) else text)
        for onset, duration, text in annotations
        if text != SKIPPED  # the samples tell of those
    ]
    marks += _gaps(lost[~is_empty].any(0), sfreq)
    if marks:
        raw.set_annotations(mne.Annotations(*zip(*marks)), verbose="error")
    return raw
