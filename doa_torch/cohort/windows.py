"""One recording's most frontal channel, window by window."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch import functional as F
from doa_torch.cohort.artefacts import outliers
from doa_torch.cohort.phases import time_within
from doa_torch.cohort.settings import Settings
from doa_torch.errors import InputError
from doa_torch.functional.bursts import LOWEST_SFREQ
from doa_torch.functional.spectrum import spectrum
from doa_torch.io.electrodes import most_frontal
from doa_torch.io.filters import Filters
from doa_torch.io.recording import Recording
from doa_torch.pipeline.extraction import extract_features
from doa_torch.pipeline.quality import bad_electrodes

_SAMPLES_AT_ONCE = 2**20
_ON_EDGE_S = 0.13  # half the step between the seconds that are judged


class Spectra(NamedTuple):
    """Each is (..., n_hz) in µV²/Hz.

    Slepian's tapers leak too much to show a slope steeper than about -2.5, so Welch's spectrum gives that.
    """

    multitaper: np.ndarray  # at the settings' frequencies
    welch: np.ndarray
    welch_hz: np.ndarray

    def averaged(self, average: Callable[[np.ndarray], np.ndarray]) -> "Spectra":
        return Spectra(average(self.multitaper), average(self.welch), self.welch_hz)


@dataclass(frozen=True)
class FrontalWindows:
    """They follow each other without overlap. What is measured is NaN in those that are not clean."""

    channel: str
    sfreq: float  # of the recording
    start_s: np.ndarray
    end_s: np.ndarray
    quality: np.ndarray  # as `features` words it, or else as `artefacts` does
    spectra: Spectra
    features: pd.DataFrame
    suppression: np.ndarray | None  # (n_periods, 2) in seconds; None if the rate is too low to tell
    filters: Filters

    @property
    def is_clean(self) -> np.ndarray:
        return self.quality == "ok"

    @property
    def suppressed_s(self) -> np.ndarray:
        return self.suppressed_since(self.start_s)

    def suppressed_since(self, since_s: np.ndarray) -> np.ndarray:
        """The time in suppression from then until each window's end."""
        if self.suppression is None:
            return np.full(len(since_s), np.nan)
        if not len(self.suppression):
            return np.zeros(len(since_s))
        return time_within(self.suppression.tolist(), since_s, self.end_s).round(6)


def _frontal_channel(recording: Recording) -> Recording:
    bads = bad_electrodes(recording)
    good = [number for number, name in enumerate(recording.ch_names) if name not in bads]
    if not good:
        raise InputError("every channel is marked as bad. Keep at least one.")
    number, _ = most_frontal(recording.ch_names, recording.sites, good)
    samples = torch.empty(recording.n_times)
    done = 0
    for piece in recording.pieces():
        samples[done : done + piece.shape[-1]] = piece[number]
        done += piece.shape[-1]
    return Recording(
        samples,
        recording.sfreq,
        [recording.ch_names[number]],
        annotations=recording.annotations,
        name=recording.name,
    )


def _spectra(signal: Tensor, sfreq: float, start_s: np.ndarray, settings: Settings) -> Spectra:
    """Of the EEG as it was recorded: the filter of the features would take slow waves and steady lines away."""
    # Where a window holds no whole number of samples, its frequencies are a little off, but far less than a bin.
    size = min(round(settings.length_s * sfreq), len(signal))
    every_window = signal.unfold(0, size, 1)
    starts = torch.from_numpy(np.rint(start_s * sfreq).astype(int)).clamp(0, len(every_window) - 1)
    bandwidth = max(settings.bandwidth, (1 + 1e-9) * sfreq / size)
    multitapers = []
    welchs = []
    for some in starts.split(max(1, _SAMPLES_AT_ONCE // size)):
        samples = every_window[some]
        power, _ = F.multitaper_spectrum(samples, sfreq, bandwidth)
        multitapers.append(power[:, : len(settings.hz)].clone())
        welch = spectrum(samples, sfreq)
        welchs.append(welch.power[:, : int(settings.slope_band[1] / welch.width) + 1] / welch.width)
    n_unknown = len(settings.hz) - multitapers[0].shape[-1]
    multitaper = pad(torch.cat(multitapers), (0, n_unknown), value=torch.nan)
    return Spectra(
        multitaper.numpy(), torch.cat(welchs).numpy(), np.arange(welchs[0].shape[-1]) * welch.width
    )


def _suppression(signal: Tensor, sfreq: float) -> np.ndarray | None:
    if sfreq < LOWEST_SFREQ:
        return None
    marks = F.burst_suppression(signal, sfreq, causal=False)
    steps = np.flatnonzero(np.diff(marks.numpy() > 0, prepend=False, append=False))
    return steps.reshape(-1, 2) / sfreq


def feature_table(recording: Recording, features: dict[str, Any], settings: Settings) -> pd.DataFrame:
    return extract_features(
        recording,
        features,
        length_s=settings.length_s,
        resample=settings.resample,
        order=settings.order,
        delay=settings.delay,
    )


def feature_columns(table: pd.DataFrame) -> list[str]:
    return list(table.columns[list(table.columns).index("quality") + 1 :])


def _with_outliers(
    quality: np.ndarray, start_s: np.ndarray, end_s: np.ndarray, found: dict[str, np.ndarray]
) -> np.ndarray:
    """A second whose middle is on the edge between two windows lies in both."""
    for word, time_s in found.items():
        holds_one = np.searchsorted(time_s, end_s + _ON_EDGE_S) > np.searchsorted(
            time_s, start_s - _ON_EDGE_S
        )
        quality = np.where(holds_one & (quality == "ok"), word, quality)
    return quality


def windows_of(recording: Recording, features: dict[str, Any], settings: Settings) -> FrontalWindows:
    frontal = _frontal_channel(recording)
    table = feature_table(frontal, features, settings)
    end_s = table.time_s.to_numpy()
    start_s = np.append(0.0, end_s[:-1])
    quality = table.quality.to_numpy(object)
    suppression = _suppression(frontal.data[0], frontal.sfreq)
    if settings.artefacts:
        periods = np.zeros((0, 2)) if suppression is None else suppression
        found = outliers(frontal.data[0], frontal.sfreq, periods, settings.limits)
        quality = _with_outliers(quality, start_s, end_s, found)
    spectra = _spectra(frontal.data[0], frontal.sfreq, start_s, settings)
    spectra.multitaper[quality != "ok"] = np.nan
    spectra.welch[quality != "ok"] = np.nan
    values = table[feature_columns(table)].replace([np.inf, -np.inf], np.nan)
    values[quality != "ok"] = np.nan
    return FrontalWindows(
        frontal.ch_names[0],
        frontal.sfreq,
        start_s,
        end_s,
        quality,
        spectra,
        values,
        suppression,
        recording.filters,
    )
