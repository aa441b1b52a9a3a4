"""Columns of times and counters beside EEG: their names, and their units."""

import re

import numpy as np
import pandas as pd

from doa_torch.io.rates import is_usual

_SECONDS_PER = {
    r"ms|msec|milli\w*": 1e-3,
    r"[uµμ]s|usec|micro\w*": 1e-6,
    r"ns": 1e-9,
    r"min\w*": 60,
    r"s|secs?|seconds?": 1,
    r"hours?|hrs?": 3600,
}
_LEAST_ROWS_A_MINUTE = 3000
_EXCEL_DAYS = (30_000, 80_000)  # the serial numbers of the years 1982 to 2119
_TIME_WORDS = (
    r"t|ts|times?|\w*time\w*|zeit|temps|tiempo|tempo|clock|date|elapsed|secs?|seconds?|ms|msec|milliseconds"
)
_COUNTER = re.compile(
    r"((eeg|sample|row|packe?t|package)[ ._]?)?(index|idx|count(er)?|n[or]?\.?|num(ber)?|#)|samples?|row|id|i",
    re.IGNORECASE,
)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())


def is_time_name(name: str) -> bool:
    words = _words(name)
    signal = name.lower().endswith("domain") or "series" in name.lower()
    return not signal and any(
        re.fullmatch(_TIME_WORDS, word) for word in words[:1] + [w for w in words if len(w) > 3]
    )


def is_counter_name(name: str) -> bool:
    return bool(_COUNTER.fullmatch(name))


def counts_rows(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(
        np.isfinite(values).all() and (np.diff(values) == 1).mean() >= 0.85 and not (values % 1).any()
    )


def is_clock_like(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(values) > 16 and bool((steps >= 0).all()) and (steps > 0).mean() > 0.5


def unix_unit(values: np.ndarray) -> float | None:
    """Seconds for each unit, if these are dates counted from 1970."""
    for factor in (1, 1e-3, 1e-6, 1e-9):
        if 5e8 < values[0] * factor < 5e9 and np.ptp(values) * factor < 2e6:
            return factor
    return None


def seconds_per_tick(ticks: np.ndarray, rows: np.ndarray, sfreq: float | None) -> float | None:
    """Whether stamps in whole numbers, or written as 08:15, count seconds (1) or minutes (60).

    The number of rows to each tick tells. It is None if either could be.
    """
    firsts = np.flatnonzero(np.diff(ticks)) + 1
    if len(firsts) < 2:
        return 1
    rows_per_tick = float(np.median(np.diff(rows[firsts]) / np.diff(ticks[firsts])))
    if sfreq:
        return 60 if rows_per_tick > 8 * sfreq else 1
    if rows_per_tick < _LEAST_ROWS_A_MINUTE or is_usual(rows_per_tick, 0.01):
        return 1
    if is_usual(rows_per_tick / 60, 0.01):
        return 60
    return None


def seconds_per_unit(name: str, values: np.ndarray, rows: np.ndarray, sfreq: float | None) -> float | None:
    """The seconds in one unit of the stamps `values` of some `rows`, or None if they may as well be a counter."""
    for pattern, factor in _SECONDS_PER.items():
        if any(re.fullmatch(pattern, word) for word in _words(name)):
            return factor
    if len(values) < 2 or (step := (values[-1] - values[0]) / (rows[-1] - rows[0])) <= 0:
        return None
    if unit := unix_unit(values):
        return unit
    if _EXCEL_DAYS[0] < values[0] < _EXCEL_DAYS[1] and step < 1e-6:
        return 86400
    if step < 1 / _LEAST_ROWS_A_MINUTE and not (values % 1).any():
        return seconds_per_tick(values, rows, sfreq)
    slopes = np.diff(values) / np.diff(rows)
    if np.median(slopes) == 1 and (slopes >= 1).all():
        return 1 / sfreq if sfreq else None
    return next((factor for factor in (1, 1e-3, 1e-6) if 25 <= 1 / (step * factor) < 25_000), 1)


def has_two_fields(stamp: str) -> bool:
    """Whether it is written as 08:15, which may be hours and minutes or minutes and seconds."""
    return bool(re.search(r"(?<![\d:+-])\d\d?:\d\d(?![\d:.,]| ?[AP]M)", stamp))


def times_of_day(cells: pd.Series) -> np.ndarray:
    """Seconds since midnight. The date is not read, so no order of day and month is guessed.

    Two bare fields count as minutes and seconds.
    """
    codes, distinct = pd.factorize(cells.fillna("").astype(str))
    parts = pd.Series(distinct).str.extract(r"(?:(\d{1,2}):)?(\d{1,2}):(\d\d(?:[.,]\d+)?) ?([AP]M)?")
    fields = np.array([parts[k].str.replace(",", ".").astype(float) for k in range(3)])
    has_half = parts[3].notna().to_numpy()
    hours, minutes, seconds = np.nan_to_num(
        np.where(has_half & np.isnan(fields[0]), np.roll(fields, -1, 0), fields)
    )
    hours = np.where(has_half, hours % 12 + 12 * (parts[3] == "PM"), hours)
    return np.where(parts[1].isna(), np.nan, hours * 3600 + minutes * 60 + seconds)[codes]


def across_midnight(times: np.ndarray) -> np.ndarray:
    """Times that go on rising past midnight, or past the full hour where there are only minutes and seconds."""
    period = 3600 if times.max(initial=0) < 3600 else 86400
    return times + period * np.cumsum(np.diff(times, prepend=times[:1]) < -period / 2)
