"""The measures of one recording over time, and around its markers."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from doa_torch import functional as F
from doa_torch.cohort.pass_band import notched_bands, within_pass_band
from doa_torch.cohort.settings import Band, Settings
from doa_torch.cohort.spectral import (
    alpha_peak,
    aperiodic_line,
    band_power,
    decibels,
    relative_power,
    spectral_edge,
)
from doa_torch.cohort.windows import FrontalWindows, Spectra

RATIO_SPAN_S = 63
ALIGNED_REACH_S = 600
_ALIGNED_STEP_S = 20


class Aligned(NamedTuple):
    """A recording around one marker, in the steps of `aligned_edges`."""

    db: np.ndarray  # (n_steps, n_hz)
    measures: pd.DataFrame  # a row for each step


def slope_band_of(windows: FrontalWindows, settings: Settings) -> Band:
    low, high = settings.slope_band
    return within_pass_band((low, high), windows.filters, windows.sfreq)


def band_measures(power: np.ndarray, settings: Settings) -> dict[str, np.ndarray]:
    """Of multitaper spectra, (..., n_hz)."""
    bands = settings.all_bands
    return {
        **{f"{name}_db": decibels(band_power(power, settings.hz, band)) for name, band in bands.items()},
        "alpha_relative": relative_power(power, settings.hz, bands["alpha"]),
        "sef95": spectral_edge(power, settings.hz),
    }


def slope_of(spectra: Spectra, windows: FrontalWindows, settings: Settings) -> np.ndarray:
    band = slope_band_of(windows, settings)
    return aperiodic_line(spectra.welch, spectra.welch_hz, band, notched_bands(windows.filters))[1]


def alpha_peak_of(power: np.ndarray, n_windows: int, windows: FrontalWindows, settings: Settings) -> float:
    """Of one spectrum, which is the average of `n_windows`."""
    band = slope_band_of(windows, settings)
    return alpha_peak(power, settings.hz, band, n_windows * settings.n_tapers, notched_bands(windows.filters))


def alpha_peaks(windows: FrontalWindows, settings: Settings) -> np.ndarray:
    """At the end of each clean window, as `courses_of` gives the other measures."""
    spectra = _smoothed(windows.spectra.multitaper, settings.n_smoothed)
    counts = pd.Series(windows.is_clean).rolling(settings.n_smoothed, 1).sum().to_numpy(int)
    peaks = np.full(len(spectra), np.nan, np.float32)
    for place in np.flatnonzero(windows.is_clean):
        peaks[place] = alpha_peak_of(spectra[place], counts[place], windows, settings)
    return peaks


def _smoothed(values: np.ndarray, n_windows: int) -> np.ndarray:
    """Along the first axis, skipping NaN."""
    return F.trailing_mean(torch.from_numpy(values.T.copy()), n_windows).numpy().T


def _suppression_ratio(windows: FrontalWindows) -> np.ndarray:
    since_s = np.maximum(windows.end_s - RATIO_SPAN_S, 0)
    return (windows.suppressed_since(since_s) / (windows.end_s - since_s)).round(6)


def _index(readings: pd.DataFrame | None, time_s: np.ndarray) -> np.ndarray:
    """The latest reading at each time."""
    if readings is None:
        return np.full(len(time_s), np.nan)
    n_earlier = np.searchsorted(readings.time_s.to_numpy(), time_s + 1e-6)
    return np.append(np.nan, readings["index"].to_numpy(float))[n_earlier]


def courses_of(windows: FrontalWindows, readings: pd.DataFrame | None, settings: Settings) -> pd.DataFrame:
    """Each measure at the end of each clean window, as the mean of the latest ones. The index has its own memory."""
    smoothed = partial(_smoothed, n_windows=settings.n_smoothed)
    spectra = windows.spectra.averaged(smoothed)
    courses = band_measures(spectra.multitaper, settings)
    courses["aperiodic_slope"] = slope_of(spectra, windows, settings)
    features = smoothed(windows.features.to_numpy(np.float32))
    courses |= dict(zip(windows.features.columns, features.T))
    courses["index"] = _index(readings, windows.end_s)
    courses["sr"] = _suppression_ratio(windows)
    table = pd.DataFrame(courses, dtype=np.float32)
    table[~windows.is_clean] = np.nan
    return table


def aligned_edges(settings: Settings) -> np.ndarray:
    """In seconds from the marker."""
    step_s = max(_ALIGNED_STEP_S, settings.length_s)
    n_steps = int(ALIGNED_REACH_S // step_s)
    return np.arange(-n_steps, n_steps + 1) * step_s


def aligned_to(
    marker_s: float, windows: FrontalWindows, courses: pd.DataFrame, settings: Settings
) -> Aligned:
    edges = marker_s + aligned_edges(settings)
    steps = np.searchsorted(edges, (windows.start_s + windows.end_s) / 2) - 1
    is_near = (steps >= 0) & (steps < len(edges) - 1)

    def step_means(table: pd.DataFrame) -> pd.DataFrame:
        return table.groupby(steps[is_near]).mean().reindex(range(len(edges) - 1))

    power = step_means(pd.DataFrame(windows.spectra.multitaper[is_near])).to_numpy()
    return Aligned(decibels(power), step_means(courses[is_near]))
