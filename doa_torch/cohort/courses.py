"""The measures of one recording over time, and around its markers."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from doa_torch import functional as F
from doa_torch.cohort.phases import time_within
from doa_torch.cohort.settings import Band, Settings
from doa_torch.cohort.spectral import aperiodic_line, band_power, decibels, spectral_edge
from doa_torch.cohort.windows import FrontalWindows, Spectra

RATIO_SPAN_S = 63
ALIGNED_REACH_S = 600
_ALIGNED_STEP_S = 20
_USABLE_OF_RATE = 0.4  # above that, a recorder's own filter bends the spectrum


class Aligned(NamedTuple):
    """A recording around one marker, in the steps of `aligned_edges`."""

    db: np.ndarray  # (n_steps, n_hz)
    measures: pd.DataFrame  # a row for each step


def slope_band_of(windows: FrontalWindows, settings: Settings) -> Band:
    return settings.slope_band[0], min(settings.slope_band[1], _USABLE_OF_RATE * windows.sfreq)


def spectral_measures(spectra: Spectra, windows: FrontalWindows, settings: Settings) -> dict[str, np.ndarray]:
    measures = {}
    for name, band in settings.all_bands.items():
        measures[f"{name}_db"] = decibels(band_power(spectra.multitaper, settings.hz, band))
    slope_band = slope_band_of(windows, settings)
    _, measures["aperiodic_slope"] = aperiodic_line(spectra.welch, spectra.welch_hz, slope_band)
    measures["sef95"] = spectral_edge(spectra.multitaper, settings.hz)
    return measures


def _smoothed(values: np.ndarray, n_windows: int) -> np.ndarray:
    """Along the first axis, skipping NaN."""
    return F.trailing_mean(torch.from_numpy(values.T.copy()), n_windows).numpy().T


def _suppression_ratio(windows: FrontalWindows) -> np.ndarray:
    if windows.spells is None:
        return np.full(len(windows.end_s), np.nan)
    if not len(windows.spells):
        return np.zeros(len(windows.end_s))
    since_s = np.maximum(windows.end_s - RATIO_SPAN_S, 0)
    return (time_within(windows.spells.tolist(), since_s, windows.end_s) / (windows.end_s - since_s)).round(6)


def _index(readings: pd.DataFrame | None, time_s: np.ndarray) -> np.ndarray:
    """The latest reading at each time."""
    if readings is None:
        return np.full(len(time_s), np.nan)
    n_earlier = np.searchsorted(readings.time_s.to_numpy(), time_s + 1e-6)
    return np.append(np.nan, readings["index"].to_numpy(float))[n_earlier]


def courses_of(windows: FrontalWindows, readings: pd.DataFrame | None, settings: Settings) -> pd.DataFrame:
    """Each measure at the end of each clean window, as the mean of the latest ones. The index has its own memory."""
    smoothed = partial(_smoothed, n_windows=settings.n_smoothed)
    courses = spectral_measures(windows.spectra.averaged(smoothed), windows, settings)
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
