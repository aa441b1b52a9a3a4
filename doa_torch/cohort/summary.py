"""One row of the summary: the measures of one recording in one phase."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_torch.cohort.courses import alpha_peak_of, band_measures, slope_of
from doa_torch.cohort.labels import BIS
from doa_torch.cohort.phases import Spans, time_within, wholly_within
from doa_torch.cohort.settings import Settings
from doa_torch.cohort.windows import FrontalWindows, Spectra
from doa_torch.io.recording import Track
from doa_torch.models.readings import states_of

KEYS = ["subject", "recording", "phase"]
SOURCE = ["channel", "sfreq"]
_FIXED_COLUMNS = (
    *KEYS,
    *("duration_s", "clean_s", "alpha_peak_hz", "aperiodic_slope", "sef95", "index", "index_s"),
    *("above_60_s", "within_40_60_s", "below_40_s", "suppressed_s", "suppressed_share", "sr", "bis"),
    *("alpha_relative", "bis_below_40_s", "uncertain_s", "uncertain_share"),
    *SOURCE,
)
_RANGES = {"above_60_s": "above 60", "within_40_60_s": "within 40-60", "below_40_s": "below 40"}
_WITHOUT_EEG = ("missing", "flat", "artefact")  # windows in which no suppression can be seen
_DEEP_BIS = 40


class Observed(NamedTuple):
    """What is known of a recording over time."""

    windows: FrontalWindows
    readings: pd.DataFrame | None  # of the index
    bis: Track | None
    labels: dict[str, np.ndarray]  # of each window, by their column in the tables


def summary_columns(settings: Settings) -> set[str]:
    """The names that a feature or a label cannot have."""
    return {*_FIXED_COLUMNS, *(f"{band}_db" for band in settings.all_bands)}


def _average(values: np.ndarray, settings: Settings) -> float:
    known = values[np.isfinite(values)]
    if not len(known):
        return np.nan
    return float(np.median(known) if settings.average == "median" else known.mean())


def _over_windows(used: np.ndarray, settings: Settings) -> Callable[[np.ndarray], np.ndarray]:
    def average(power: np.ndarray) -> np.ndarray:
        if not used.any():
            return np.full(power.shape[-1], np.nan)
        if settings.average == "median":
            return np.median(power[used], 0).astype(float)
        return power[used].mean(0, dtype=np.float64)

    return average


def _eeg_measures(
    windows: FrontalWindows, used: np.ndarray, spectra: Spectra, settings: Settings
) -> dict[str, float]:
    """`spectra` is the average over the windows that are `used`."""
    # Means of power add up over a band, and medians do not. So those are taken of each window's own value.
    power = windows.spectra.multitaper[used] if settings.average == "median" else spectra.multitaper[None]
    bands = {name: _average(values, settings) for name, values in band_measures(power, settings).items()}
    edge_hz = bands.pop("sef95")
    return {
        **bands,
        "alpha_peak_hz": alpha_peak_of(spectra.multitaper, max(1, used.sum()), windows, settings),
        "aperiodic_slope": float(slope_of(spectra, windows, settings)),
        "sef95": edge_hz,
        **{
            str(name): _average(values.to_numpy(float)[used], settings)
            for name, values in windows.features.items()
        },
    }


def _index_measures(readings: pd.DataFrame | None, spans: Spans, settings: Settings) -> dict[str, float]:
    unknown = {
        "index": np.nan,
        "index_s": 0.0,
        **dict.fromkeys((*_RANGES, "uncertain_s", "uncertain_share"), np.nan),
    }
    if readings is None:
        return unknown
    end_s = readings.time_s.to_numpy()
    # A reading stands for the time since the one before.
    seconds = time_within(spans, np.append(0, end_s[:-1]), end_s)
    index = readings["index"].to_numpy(float)
    is_read = np.isfinite(index) & (seconds > 0)
    if not is_read.any():
        return unknown
    states = states_of(readings)
    average = np.average(index[is_read], weights=seconds[is_read])
    if settings.average == "median":
        average = np.median(index[is_read])
    # The flags are NaN if the model gives none, and then so is their sum.
    uncertain_s = seconds[is_read] @ readings.uncertain.to_numpy(float)[is_read]
    return {
        "index": float(average),
        "index_s": seconds[is_read].sum(),
        **{column: seconds[states[state].to_numpy()].sum() for column, state in _RANGES.items()},
        "uncertain_s": uncertain_s,
        "uncertain_share": uncertain_s / seconds[is_read].sum(),
    }


def _suppression(windows: FrontalWindows, used: np.ndarray, spans: Spans) -> dict[str, float]:
    if not used.any() or windows.suppression is None:
        return {"suppressed_s": np.nan, "suppressed_share": np.nan}
    suppressed_s = time_within(spans, *windows.suppression.T).sum()
    unseen = np.isin(windows.quality, _WITHOUT_EEG) & (windows.suppressed_s == 0)
    seen_s = np.diff(spans).sum() - time_within(spans, windows.start_s[unseen], windows.end_s[unseen]).sum()
    return {"suppressed_s": suppressed_s, "suppressed_share": suppressed_s / seen_s}


def _bis_measures(bis: Track | None, spans: Spans, settings: Settings) -> dict[str, float]:
    time_s, values = bis or (np.zeros(0), np.zeros(0))
    average = _average(values[np.searchsorted(np.ravel(spans), time_s) % 2 == 1], settings)
    if np.isnan(average) or len(time_s) < 2:
        return {BIS: average, "bis_below_40_s": np.nan}
    # A value holds until the next, but not through a pause in the track.
    steps_s = np.diff(time_s)
    usual_s = np.median(steps_s)
    held_s = np.append(np.where(steps_s > 2 * usual_s, usual_s, steps_s), usual_s)
    seconds = time_within(spans, time_s, time_s + held_s)
    return {BIS: average, "bis_below_40_s": seconds[values < _DEEP_BIS].sum()}


def phase_row(observed: Observed, spans: Spans, settings: Settings) -> tuple[dict[str, float], np.ndarray]:
    """The row, and the phase's multitaper spectrum."""
    windows = observed.windows
    within = wholly_within(spans, windows.start_s, windows.end_s)
    used = windows.is_clean & within
    spectra = windows.spectra.averaged(_over_windows(used, settings))
    row = {
        "duration_s": float(np.diff(spans).sum()),
        "clean_s": (windows.end_s - windows.start_s)[used].sum(),
        **_eeg_measures(windows, used, spectra, settings),
        **_index_measures(observed.readings, spans, settings),
        **_suppression(windows, used, spans),
        **_bis_measures(observed.bis, spans, settings),
        **{name: _average(values[within], settings) for name, values in observed.labels.items()},
    }
    return row, spectra.multitaper
