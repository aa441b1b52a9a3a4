"""Artefacts, judged by the recording itself: seconds that are far larger, sharper or flatter than their neighbours."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from doa_torch.functional.blocks import by_blocks
from doa_torch.functional.spectrum import spectrum

SIZE_BAND = (1.0, 25.0)
SHARP_BAND = (25.0, 45.0)
NEIGHBOURS_S = 120  # on each side. What lasts over half of that is a change of state
_FEWEST_NEIGHBOURS_S = 10
_FRAMES_PER_S = 4  # a frame is a tapered second, so each spike must lie near the middle of one
COMMON_SPIKES = 0.97  # the quantile of the neighbours that stands for them
OVER_COMMON_SPIKES = 1.8
RIVAL_OF_EEG = 0.75  # fast activity of this share of the usual size moves the spectral edge

MEANINGS = {
    "large": "far larger than the EEG around it, as a blink or a movement is",
    "sharp": "far more fast activity than around it, as from a spike, cautery or muscle",
    "quiet": "nearly flat outside suppression, as in an impedance check",
}


class Limits(NamedTuple):
    """How many times larger, or smaller, than its neighbours a second may be."""

    large: float = 5.0
    sharp: float = 3.0
    quiet: float = 5.0


def _frames(signal: Tensor, sfreq: float) -> tuple[np.ndarray, pd.DataFrame]:
    """The middle of each frame in seconds, and its RMS in both bands."""
    step = round(sfreq / _FRAMES_PER_S)
    frames = signal.unfold(0, min(len(signal), _FRAMES_PER_S * step), step)
    edge_hz = min(SHARP_BAND[0], sfreq / 3)
    bands = [(SIZE_BAND[0], edge_hz), (edge_hz, SHARP_BAND[1])]
    powers = by_blocks(lambda rows: spectrum(rows, sfreq).in_bands(bands), frames, 2 * frames.shape[-1])
    middle_s = (np.arange(len(frames)) * step + frames.shape[-1] / 2) / sfreq
    return middle_s, pd.DataFrame(powers.sqrt().numpy(), columns=["size", "sharpness"])


def _on_both_sides(frames: pd.DataFrame, quantile: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """That quantile of each frame's neighbours before it, and of those after it."""
    counts = (NEIGHBOURS_S * _FRAMES_PER_S, _FEWEST_NEIGHBOURS_S * _FRAMES_PER_S)
    return frames.rolling(*counts).quantile(quantile), frames[::-1].rolling(*counts).quantile(quantile)[::-1]


def _tolerated_sharpness(frames: pd.DataFrame, usual_size: pd.Series) -> pd.Series:
    """Where small spikes come all the time, leaving them out would leave little. Those that rival the EEG still go."""
    common = np.fmax(*_on_both_sides(frames[["sharpness"]], COMMON_SPIKES))["sharpness"]
    return np.minimum(OVER_COMMON_SPIKES * common, RIVAL_OF_EEG * usual_size)


def outliers(signal: Tensor, sfreq: float, suppression: np.ndarray, limits: Limits) -> dict[str, np.ndarray]:
    """The times of the seconds that stand out, under each word of `MEANINGS`.

    A second must stand out from what comes before it and from what follows, so induction is no artefact. Suppression,
    (n_periods, 2) in seconds, is nobody's neighbour, so a burst is compared with other bursts.
    """
    middle_s, frames = _frames(signal, sfreq)
    # A frame reaches half a second to each side.
    n_begun = np.searchsorted(suppression[:, 0], middle_s + 0.5)
    n_ended = np.searchsorted(suppression[:, 1], middle_s - 0.5)
    frames = frames[n_begun == n_ended].dropna()
    medians = _on_both_sides(frames, 0.5)
    higher = np.fmax(*medians)
    lower = np.fmin(*medians)
    most_sharpness = np.maximum(
        limits.sharp * higher["sharpness"], _tolerated_sharpness(frames, higher["size"])
    )
    found = {
        "large": frames["size"] > limits.large * higher["size"],
        "sharp": frames["sharpness"] > most_sharpness,
        "quiet": frames["size"] < lower["size"] / limits.quiet,
    }
    return {word: middle_s[frames.index[stands_out]] for word, stands_out in found.items()}
