"""How the alarms did against a BIS track. Every onset of the alarm, and every episode of BIS, is accounted for."""

from typing import NamedTuple

import numpy as np

from doa_torch.io.labels import Labels
from doa_torch.io.recording import Track

_DEEP_BIS = 60
_AWAKE_BIS = 80


class _Tolerance(NamedTuple):
    """How far an alarm may lie from what it warns of."""

    early_s: float
    late_s: float
    quiet_s: float  # without a sign of lightening, before an alarm is false


# BIS trails the patient, so an alarm has to come first. An observer's marks do not, and sedations are short.
_OF_BIS = _Tolerance(early_s=300, late_s=0, quiet_s=180)
_OF_STATES = _Tolerance(early_s=60, late_s=60, quiet_s=60)


def _spells(time_s: np.ndarray, alarm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """When each alarm starts, and its last row."""
    steps = np.diff(alarm, prepend=0, append=0)
    return time_s[steps[:-1] > 0], time_s[steps[1:] < 0]


def _any_between(times: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return np.searchsorted(times, last, "right") > np.searchsorted(times, first)


def episodes(bis: Track) -> tuple[np.ndarray, bool]:
    """When BIS reaches 80 after having been below 60, and whether the last such time is the recovery."""
    telling = (bis.values < _DEEP_BIS) | (bis.values >= _AWAKE_BIS)
    time_s = bis.time_s[telling]
    awake = bis.values[telling] >= _AWAKE_BIS
    starts = time_s[1:][awake[1:] & ~awake[:-1]]
    return starts, bool(len(starts) and awake[-1])


def _track_of_states(labels: Labels) -> Track | None:
    """Each second of the intervals, as if BIS were high in one state and low in the other."""
    intervals = sorted(labels.first_rating, key=lambda interval: interval.start_s)
    if all(interval.is_conscious for interval in intervals):  # no alarm could be armed
        return None
    seconds = [np.arange(interval.start_s, interval.end_s) for interval in intervals]
    values = np.repeat([100.0 * interval.is_conscious for interval in intervals], list(map(len, seconds)))
    return Track(np.concatenate(seconds), values)


def alarms_against(shown: dict[str, np.ndarray], labels: Labels) -> dict[str, float]:
    """Against BIS, or else against intervals marked conscious and unconscious, of which only the marked hours count."""
    if bis := labels.valid_bis:
        return alarm_counts(shown, bis)
    if states := _track_of_states(labels):
        marked_s = min(len(states.time_s), shown["time_s"][-1])
        return alarm_counts(shown, states, _OF_STATES) | {"hours": marked_s / 3600}
    return {}


def _leads(starts: np.ndarray, onsets: np.ndarray, ends: np.ndarray, tolerance: _Tolerance) -> np.ndarray:
    """By how many seconds the alarm came before each episode, or NaN if it missed it."""
    leads = np.full(len(starts), np.nan)
    for number, start in enumerate(starts):
        near = onsets[(onsets <= start + tolerance.late_s) & (ends >= start - tolerance.early_s)]
        if len(near):
            leads[number] = start - max(near[near <= start], default=near[0])
    return leads


def alarm_counts(
    shown: dict[str, np.ndarray], bis: Track, tolerance: _Tolerance = _OF_BIS
) -> dict[str, float]:
    """An episode is caught if the alarm is on near its start, and its lead counts from that onset.

    An alarm is `true` if BIS is 80 or more while it lasts or soon after its onset. Else it is `light` if BIS soon
    reaches 60, `false` if it stays below, and `unscored` if there is no BIS. Deep time is far from any BIS of 60.
    """
    time_s = shown["time_s"]
    alarm = shown["alarm"]
    onsets, ends = _spells(time_s, alarm)
    valid = bis.time_s[bis.values >= 0]
    light = bis.time_s[bis.values >= _DEEP_BIS]
    awake = bis.time_s[bis.values >= _AWAKE_BIS]
    quiet_s = tolerance.quiet_s
    true = _any_between(awake, onsets, np.maximum(ends, onsets + tolerance.early_s))
    lightens = _any_between(light, onsets, onsets + quiet_s)
    scored = _any_between(valid, onsets, onsets + quiet_s)
    around = (time_s - quiet_s, time_s + quiet_s)
    deep = _any_between(valid, *around) & ~_any_between(light, *around)
    starts, recovers = episodes(bis)
    leads = _leads(starts, onsets, ends, tolerance)
    counts = {
        "recoveries": recovers,
        "recoveries_caught": recovers and np.isfinite(leads[-1]),
        "episodes": len(starts),
        "episodes_caught": np.isfinite(leads).sum(),
        "lead_s": np.nansum(leads),
        "alarms": len(onsets),
        "true_alarms": true.sum(),
        "light_alarms": (~true & lightens).sum(),
        "false_alarms": (~true & ~lightens & scored).sum(),
        "unscored_alarms": (~true & ~scored).sum(),
        "hours": time_s[-1] / 3600,
        "recorded_hours": time_s[-1] / 3600,
        "deep": deep.sum(),
        "deep_in_alarm": alarm[deep].sum(),
        "rows": len(alarm),
    }
    if "technical_alarm" in shown:  # other software may have none
        counts["in_technical_alarm"] = shown["technical_alarm"].sum()
    return {name: float(count) for name, count in counts.items()}
