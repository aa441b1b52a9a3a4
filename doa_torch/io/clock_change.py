"""The night on which the clocks change. A series of local times then jumps by an hour, and the EEG does not."""

import numpy as np

_HOUR_S = 3600
_HOURS_OF_CHANGE = (23, 0, 1, 2, 3, 4)
_LONGEST_STEP_S = 600  # among rarer entries, a jump cannot be told from a pause
_FEWEST_STEPS = 5


def clock_change(seconds: np.ndarray, of_day_s: np.ndarray, duration_s: float) -> tuple[int, float] | None:
    """The place of the first time after the jump, and its size. The times are in the order of their rows."""
    steps = np.diff(seconds)
    if len(steps) < _FEWEST_STEPS:
        return None
    usual_s = np.quantile(np.abs(steps), 0.75)
    if usual_s > _LONGEST_STEP_S:
        return None
    slack_s = 2 * usual_s + 60  # stamps may be cut to whole minutes
    hours = np.rint(of_day_s[1:] / _HOUR_S)
    is_at_change = (np.abs(of_day_s[1:] - hours * _HOUR_S) <= slack_s) & np.isin(hours % 24, _HOURS_OF_CHANGE)
    jumps = np.flatnonzero(is_at_change & (np.abs(np.abs(steps) - _HOUR_S) <= slack_s))
    if len(jumps) != 1:
        return None
    jump_s = float(np.sign(steps[jumps[0]]) * _HOUR_S)
    is_forward = jump_s * np.sign(np.median(steps)) >= 0
    if is_forward and seconds.min() >= 0 and seconds.max() <= duration_s + slack_s:  # it may well be a pause
        return None
    return int(jumps[0]) + 1, jump_s
