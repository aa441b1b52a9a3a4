"""A model's rows: their form, their digits in a file, and a summary in words."""

import csv
import io
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doa_torch.storage import as_text
from doa_torch.targets.outputs import Classes, Output

_DIGITS = {"time_s": 6, "index": 2, "p_conscious": 4, "sr": 3, "sef95": 1, "emg": 1}
_SUPPRESSED = 0.1  # the ratio from which studies commonly count a patient as in suppression
_OWN_DIGITS = 6  # significant ones, as the unit of a user's value is unknown
_MAX_LISTED = 10  # alarms in a summary
MEANINGS = {
    "settling": "too little clean EEG since the start or a gap",
    "unfamiliar": "features far from the training data",
    "low_pass": "high frequencies are missing, as after a low-pass filter",
    "noisy": "cautery or other broadband noise",
    "amplitude": "an implausible amplitude, from a large artefact or a wrong unit",
    "clipped": "the signal is clipped",
    "flat": "the signal is flat",
    "missing": "samples are missing",
    "suppressed": "quiet stretches that may or may not be burst suppression",
    "not_eeg": "the signal does not look like EEG; check the electrodes",
    "artefact": "marked as an artefact",
}


class _Released(NamedTuple):
    time_s: float
    index: float  # type: ignore[assignment]
    p_conscious: float
    quality: str
    alarm: int
    depth: float = np.nan


class Reading(_Released):
    """One row of the monitor. It unpacks as its six arguments. A value that is not trusted, or not given, is NaN.

    Args:
        time_s: The end of the EEG that it used, in seconds.
        index: The depth index, from 0 to 100.
        p_conscious: The probability that the patient is conscious.
        quality: "ok", or a word for what is wrong.
        alarm: 1 while the waking alarm is raised, and else 0.
        depth: The class from 1 (too deep) to 5 (awake), from a model of `depth`.

    Attributes:
        sr: The suppression ratio, from 0 to 1.
        sef95: The spectral edge, in Hz.
        emg: The power at 30-45 Hz, in dB over 1 µV².
        technical_alarm: 1 while that alarm is raised, and else 0.
        armed: 1 if the waking alarm could fire, and else 0.
        uncertain: 1 if the model is not sure whether the patient is awake, and else 0. It is NaN without an index, and
            from a model that cannot tell. NaN counts as true, so ask for `reading.uncertain == 1`.
        prediction: That of a target of your own.
        predictions: A dict with each such target.

    Example:
        >>> from doa_torch import Monitor
        >>> reading = Monitor(125).push(np.zeros(125))[0]
        >>> reading.time_s, reading.index, reading.quality
        (1.0, nan, 'flat')
    """

    sr = sef95 = emg = np.nan
    technical_alarm = 0
    armed = 0
    uncertain: float = np.nan
    prediction: Any = np.nan
    predictions: Mapping[str, Any] = MappingProxyType({})


def _flag(value: float) -> float:
    """0 or 1 as a whole number, which is written without a point, or NaN."""
    return value if np.isnan(value) else int(value)


def reading_of(row: dict[str, Any], output: Output) -> Reading:
    reading = Reading(**{name: row[name] for name in Reading._fields if name in row})
    reading.sr = row["sr"]
    reading.sef95 = row["sef95"]
    reading.emg = row["emg"]
    reading.technical_alarm = row["technical_alarm"]
    reading.armed = row["armed"]
    if output.gives_uncertain:
        reading.uncertain = _flag(row["uncertain"])
    reading.predictions = {name: row[name] for name in output.extra_columns}
    if output.extra_columns:
        reading.prediction = row[output.extra_columns[0]]
    return reading


def columns_of(output: Output) -> tuple[str, ...]:
    """A user's target may be called uncertain, and then it keeps that column."""
    last = ("sr", "sef95", "emg", "technical_alarm", "armed", "uncertain")
    return tuple(dict.fromkeys((*Reading._fields[:5], *output.extra_columns, *last)))


def _target_cell(value: Any, output: Output) -> Any:
    """A target's own column, as it is written."""
    if not isinstance(value, float) or np.isnan(value):
        return value
    if isinstance(output, Classes) and value.is_integer():
        return int(value)
    return float(f"{value:.{_OWN_DIGITS}g}")


def rounded(table: pd.DataFrame, output: Output) -> pd.DataFrame:
    of_targets = {
        name: pd.Series(
            [_target_cell(value, output.parts[name]) for value in table[name].tolist()], table.index, object
        )
        for name in output.extra_columns
    }
    table = table.round(_DIGITS).assign(**of_targets)
    return table.astype({"uncertain": "Int8"}) if output.gives_uncertain else table


def csv_line(cells: list[Any]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow("" if cell != cell else as_text(cell) for cell in cells)
    return line.getvalue()


def cells_of(reading: Reading, output: Output) -> list[Any]:
    """The row that `rounded` gives."""
    cells = []
    for name in columns_of(output):
        if name in output.extra_columns:
            value = _target_cell(reading.predictions[name], output.parts[name])
        else:
            value = getattr(reading, name)
        if name in _DIGITS:
            value = float(np.round(value, _DIGITS[name]))
        cells.append(value)
    return cells


def spells(rows: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of true rows starts, and the place after its end."""
    steps = np.diff(rows.to_numpy(int), prepend=0, append=0)
    return np.flatnonzero(steps > 0), np.flatnonzero(steps < 0)


def states_of(table: pd.DataFrame) -> dict[str, pd.Series]:
    """The rows in each range of the index, as it is written. Those in suppression are among the others."""
    index = table["index"].round(_DIGITS["index"])
    return {
        "above 60": index > 60,
        "within 40-60": index.between(40, 60),
        "below 40": index < 40,
        "in suppression": table.sr.round(_DIGITS["sr"]) > _SUPPRESSED,
    }


def _time_in_states(table: pd.DataFrame) -> list[str]:
    minutes = table.time_s.iloc[-1] / len(table) / 60
    lines = []
    for name, rows in states_of(table).items():
        if name == "in suppression":
            name = f"with a suppression ratio over {_SUPPRESSED:.0%}"  # a cohort study adds up the periods themselves
        lines.append(f"Time {name}: {rows.sum() * minutes:.1f} min ({rows.mean():.1%})")
    return lines


def _alarm_starts(table: pd.DataFrame, column: str, kind: str) -> str:
    first_rows, _ = spells(table[column] > 0)
    if not len(first_rows):
        return f"No {kind}."
    times = ", ".join(f"{time_s:g} s" for time_s in table.time_s.iloc[first_rows[:_MAX_LISTED]])
    if len(first_rows) > _MAX_LISTED:
        times += " and later"
    return f"The {kind} was raised at {times}."


def summary(table: pd.DataFrame, output: Output) -> list[str]:
    shown = table[["index", "p_conscious", *output.extra_columns]].notna().any(axis=1)
    ending = "." if shown.all() else ":"
    lines = [f"No reading in {(~shown).sum()} of {len(table)} rows ({(~shown).mean():.1%}){ending}"]
    for word, count in table.quality[~shown].value_counts().items():
        lines.append(f"  {count} {word}: {MEANINGS[str(word)]}")
    if held := (shown & (table.quality != "ok")).sum():
        lines.append(f"In {held} rows of artefact or silence, the reading was held from the last clean EEG.")
    if table.armed.any() or table.alarm.any():
        lines.append(_alarm_starts(table, "alarm", "waking alarm"))
    else:
        lines.append(
            "The waking alarm was never armed, as the model detected no anaesthesia, so it could not have sounded."
        )
    lines.append(_alarm_starts(table, "technical_alarm", "technical alarm"))
    if output.gives_uncertain and shown.any():
        n_uncertain = int(table.uncertain.sum())
        lines.append(
            f"{n_uncertain} of the {shown.sum()} readings ({n_uncertain / shown.sum():.1%}) are uncertain: the "
            "model is not sure whether the patient is awake. The others can be wrong too."
        )
    if output.lead.target_range:
        lines += _time_in_states(table)
    return lines
