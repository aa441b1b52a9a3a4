"""One record of DOSE-I: a table with a row each 4 ms, of which every signal and label fills only its own."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.io import limits
from doa_torch.io.formats.source import Channel, Source, array_reader
from doa_torch.io.labels import Interval, Labels
from doa_torch.io.naming import advising, naming
from doa_torch.io.reading import open_source
from doa_torch.io.recording import Annotation, Recording

_TIME = "Time"
_EEG = ["Intellivue/EEG_1", "Intellivue/EEG_2"]
_STATE = "SOC"
_STATES = {0: "unconscious", 1: "conscious"}
_BOLUS = "Propofol"
_DOSE = "propofol_dose"
_PLAIN_NAMES = {
    "moaas": "MOAAS",
    "propofol_bolus": _BOLUS,
    _DOSE: _BOLUS,
    "heart_rate": "Intellivue/ECG_HR",
    "cuff_pressure": "Intellivue/NIBP_MEAN",
    "spo2": "Intellivue/PLETH_SAT_O2",
}
_RATES = (124.28, 125.0)  # as the authors measured it, and as the monitor states it
_SAME_RATE = 0.003
_LONGEST_STEP_S = 0.05  # a shorter hole is the unsteady clock of the computer that recorded


def _heading(column: str, headings: Collection[str]) -> str | None:
    wanted = _PLAIN_NAMES.get(column, column).casefold()
    return next((heading for heading in headings if heading.casefold() == wanted), None)


def _read_table(path: Path, columns: Collection[str]) -> tuple[pd.DataFrame, list[str]]:
    """The columns in use, indexed by their seconds after the first row, and all the file's headings."""
    limits.require_text(path.stat().st_size)
    headings = pd.read_csv(path, nrows=0).columns.tolist()
    if absent := [heading for heading in (_TIME, *_EEG) if heading not in headings]:
        raise InputError(f"it has no column {absent[0]}. Copy it again from DOSE-I's data.zip.")
    wanted = {_TIME, *_EEG, *(_heading(column, headings) for column in (_STATE, *columns))}
    table = pd.read_csv(path, usecols=lambda heading: heading in wanted, na_values=["?"], low_memory=False)
    stamps = pd.to_datetime(table.pop(_TIME), format="ISO8601", errors="coerce")
    steps_s = stamps.diff().dt.total_seconds()
    is_wrong = (stamps.isna() | (steps_s < 0)).to_numpy()
    if is_wrong[-1:].any() and not is_wrong[:-1].any():
        raise InputError("it is cut short. Copy it again from DOSE-I's data.zip.")
    if is_wrong.any():
        raise InputError(
            f"line {is_wrong.argmax() + 2} has a wrong time. Copy it again from DOSE-I's data.zip."
        )
    table.index = pd.Index((stamps - stamps.min()).dt.total_seconds())
    return table, headings


def _numbers(cells: pd.Series) -> pd.Series:
    """The filled cells of a column."""
    filled = cells.dropna()
    numbers = pd.to_numeric(filled, errors="coerce")
    if numbers.isna().any():
        wrong = filled[numbers.isna()].iloc[0]
        raise InputError(f"its column {cells.name} holds {wrong!r}, which is not a number. Correct it.")
    return numbers


class _SampleClock:
    """Tells the samples of the table's rows. They follow each other evenly, and each lies on the nearest row."""

    def __init__(self, row_s: np.ndarray) -> None:
        steps_s = np.diff(row_s)
        is_gap = steps_s > _LONGEST_STEP_S
        if not steps_s[~is_gap].sum():
            raise InputError("it holds no EEG.")
        limits.require_duration(row_s[-1])
        measured = 1 / steps_s[~is_gap].mean()
        nearest = min(_RATES, key=lambda rate: abs(rate - measured))
        if abs(nearest / measured - 1) < _SAME_RATE:
            self.sfreq = nearest
        else:
            self.sfreq = round(measured, 2)
        limits.require_sfreq(self.sfreq)
        strides = np.where(is_gap, np.rint(steps_s * self.sfreq), 1)
        self.row_s = row_s
        self.samples = np.cumsum([int(row_s[0] * self.sfreq + 0.25), *strides]).astype(np.int64)

    def place(self, row_s: np.ndarray) -> np.ndarray:
        """Seconds after the table's first row -> seconds of the recording."""
        ahead_s = np.interp(row_s, self.row_s, self.row_s - self.samples / self.sfreq)
        return (row_s - ahead_s).clip(0)


def _eeg(table: pd.DataFrame) -> tuple[Source, _SampleClock]:
    """The two channels, and their clock. They come from one amplifier, so the fuller one gives the clock of both."""
    signals = [_numbers(table[heading]) for heading in _EEG]
    clock = _SampleClock(max(signals, key=len).index.to_numpy())
    data = np.full((len(signals), clock.samples[-1] + 1), np.nan, np.float32)
    for row, signal in zip(data, signals):
        samples = (clock.place(signal.index.to_numpy()) * clock.sfreq + 0.25).astype(np.int64)
        is_within = samples < len(row)
        row[samples[is_within]] = signal.to_numpy()[is_within]
    channels = [Channel(heading, "uV", clock.sfreq, data.shape[1]) for heading in _EEG]
    return Source(channels, array_reader(data), sfreq_origin="the times of the rows that it fills"), clock


def _consciousness(codes: pd.Series, clock: _SampleClock, duration_s: float) -> Labels:
    """The intervals and markers. Each entry is a change, so the other state holds before the first."""
    if unknown := set(codes) - _STATES.keys():
        raise InputError(f"its column {_STATE} holds {min(unknown):g}, and not 0 or 1. Correct it.")
    changes = codes[codes != codes.shift()]
    time_s = clock.place(changes.index.to_numpy()).tolist()
    states = [_STATES[code] for code in changes]
    if not states:
        return Labels()
    if time_s[0] > 0:
        time_s.insert(0, 0.0)
        states.insert(0, _STATES[1 - changes.iloc[0]])
    edges_s = np.minimum([*time_s, duration_s], duration_s).tolist()
    intervals = [Interval(*span) for span in zip(edges_s, edges_s[1:], states) if span[1] > span[0]]
    losses = [interval.start_s for interval in intervals[1:] if not interval.is_conscious]
    returns = [interval.start_s for interval in intervals[1:] if interval.is_conscious]
    markers = {}
    if losses:
        markers["induction"] = losses[0]
    if returns and returns[-1] > markers.get("induction", 0):
        markers["recovery"] = returns[-1]
    return Labels(markers, intervals)


def _cells(column: str, cells: pd.Series, clock: _SampleClock) -> list[Annotation]:
    filled = cells.dropna()
    if column == _DOSE:
        filled = pd.concat([pd.Series([0.0], [0.0]), _numbers(cells).cumsum()])
        filled = filled[~filled.index.duplicated(keep="last")]
    texts = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in filled]
    onsets_s = clock.place(filled.index.to_numpy()).round(3).tolist()
    return [Annotation(onset_s, 0.0, text) for onset_s, text in zip(onsets_s, texts)]


def load_record(
    path: Path, channels: list[str] | None, columns: Collection[str] = ()
) -> tuple[Recording, Labels]:
    """Read a record's EEG and its changes of consciousness, and the further `columns`."""
    with advising("data.{}"), naming(path):
        table, headings = _read_table(path, columns)
        source, clock = _eeg(table)
        recording = open_source(source, str(path), channels=channels)
        labels = Labels()
        if _STATE in table:
            labels = _consciousness(_numbers(table[_STATE]), clock, recording.duration_s)
        if not labels.intervals:
            notify("it notes no change of consciousness, so it has neither state.")
        for column in columns:
            if heading := _heading(column, headings):
                labels.columns[column] = _cells(column, table[heading], clock)
    labels.columns = {column: cells for column, cells in labels.columns.items() if cells}
    labels.unused_columns = [
        name for name in _PLAIN_NAMES if name not in columns and _heading(name, headings)
    ]
    return recording, labels
