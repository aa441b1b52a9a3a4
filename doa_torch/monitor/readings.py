"""A model's rows: their form, their digits in a file, and a summary in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DIGITS = {"time_s": 6, "index": 2, "p_conscious": 4}
MEANINGS = {
    "settling": "too little clean EEG since the start or a gap",
    "unfamiliar": "features far from the training data",
    "low_pass": "high frequencies are missing, as after a low-pass filter",
    "noisy": "cautery or other broadband noise",
    "amplitude": "an implausible amplitude; check the unit",
    "clipped": "the signal is clipped",
    "flat": "the signal is flat",
    "missing": "samples are missing",
    "suppressed": "quiet spells that may or may not be burst suppression",
}


class Reading(NamedTuple):
    """One row. `time_s` is the end of the EEG that it used, in seconds, and `index` runs from 0 to 100.

    `quality` is "ok" or a word for what is wrong. A value that cannot be trusted, or is not given, is NaN.
    """

    time_s: float
    index: float  # type: ignore[assignment]
    p_conscious: float
    quality: str
    alarm: int
    depth: float = np.nan


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    return table.round(DIGITS).astype({"depth": "Int64"} if "depth" in table else {})


def csv_line(reading: Reading, columns: Sequence[str]) -> str:
    """The line that `rounded` gives in a file."""
    values: dict[str, Any] = dict(zip(columns, reading))
    values |= {name: np.round(values[name], digits) for name, digits in DIGITS.items()}
    cells = (
        "" if value != value else int(value) if name == "depth" else value for name, value in values.items()
    )
    return ",".join(map(str, cells)) + "\n"


def summary(table: pd.DataFrame) -> list[str]:
    shown = table.filter(["index", "p_conscious", "depth"]).notna().any(axis=1)
    lines = [
        f"Declined {(~shown).sum()} of {len(table)} rows ({(~shown).mean():.1%})"
        + (":" if not shown.all() else ".")
    ]
    lines += [
        f"  {count} {word}: {MEANINGS[str(word)]}"
        for word, count in table.quality[~shown].value_counts().items()
    ]
    if bridged := (shown & (table.quality != "ok")).sum():
        lines.append(f"Bridged {bridged} rows of artefact from the clean EEG before them.")
    starts = table.time_s[np.diff(table.alarm, prepend=0) > 0]
    times = ", ".join(f"{time_s:g} s" for time_s in starts[:10]) + " and later" * (len(starts) > 10)
    return [*lines, f"Alarms start at {times}." if len(starts) else "No alarm."]
