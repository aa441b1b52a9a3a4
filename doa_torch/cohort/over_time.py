"""The table over time: a row for each window of a recording."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from doa_torch.cohort.courses import alpha_peaks
from doa_torch.cohort.labels import BIS, bis_at
from doa_torch.cohort.phases import WHOLE, Spans, wholly_within
from doa_torch.cohort.settings import Settings
from doa_torch.cohort.summary import Observed
from doa_torch.io.labels import MARKERS

TIME_COLUMNS = ["time_s", *(f"from_{marker}_s" for marker in MARKERS), "phase", "quality"]


def _uncertain_s(observed: Observed) -> np.ndarray:
    """For how long the index was uncertain in each window, or NaN if no reading in it can tell."""
    windows = observed.windows
    readings = observed.readings
    if readings is None:
        return np.full(len(windows.end_s), np.nan)
    edges_s = np.append(0, readings.time_s)

    def seconds_of(rows: pd.Series) -> np.ndarray:
        so_far_s = np.append(0, np.cumsum(np.diff(edges_s) * rows))
        return np.interp(windows.end_s, edges_s, so_far_s) - np.interp(windows.start_s, edges_s, so_far_s)

    return np.where(seconds_of(readings.uncertain.notna()) > 0, seconds_of(readings.uncertain == 1), np.nan)


def over_time_of(
    observed: Observed,
    courses: pd.DataFrame,
    phases: Mapping[str, Spans],
    markers: Mapping[str, float],
    settings: Settings,
) -> pd.DataFrame:
    windows = observed.windows
    phase = np.full(len(courses), None, object)
    for name, spans in phases.items():  # the user's own come last, and so prevail where phases overlap
        if name != WHOLE:
            phase[wholly_within(spans, windows.start_s, windows.end_s)] = name
    from_markers = [windows.end_s - markers.get(marker, np.nan) for marker in MARKERS]
    times = pd.DataFrame(dict(zip(TIME_COLUMNS, [windows.end_s, *from_markers, phase, windows.quality])))
    measures = courses.copy()
    measures.insert(
        measures.columns.get_loc("aperiodic_slope"), "alpha_peak_hz", alpha_peaks(windows, settings)
    )
    suppressed_s = windows.suppressed_s
    others = {
        "suppressed_s": suppressed_s,
        "suppressed_share": suppressed_s / (windows.end_s - windows.start_s),
        "uncertain_s": _uncertain_s(observed),
        BIS: bis_at(observed.bis, windows.end_s),
        **observed.labels,
    }
    return pd.concat([times, measures, pd.DataFrame(others)], axis=1)
