"""What is drawn beside the readings, live and in a report: the raw trace and the density spectral array."""

import numpy as np
import torch

from doa_torch import functional as F

TRACE_S = 8  # a strip's length
TRACE_UV = 100  # its fixed scale on either side of zero
SPECTRUM_S = 4
TOP_HZ = 40
DECIBELS = (-15, 25)  # the colours' fixed scale, over 1 µV²/Hz
_MAX_POINTS = 1024


def trace_of(samples: np.ndarray) -> np.ndarray:
    """Unfiltered, but without the amplifier's offset and drift, and with no more points than a screen can show."""
    group = -(-len(samples) // _MAX_POINTS) or 1
    points = samples[len(samples) % group :].reshape(-1, group).mean(1, dtype=float)
    known = np.flatnonzero(np.isfinite(points))
    if len(known) < 2:
        return np.full(len(points), np.nan)
    return points - np.polyval(np.polyfit(known, points[known], 1), np.arange(len(points)))


def density_db(windows: np.ndarray, sfreq: float) -> np.ndarray:
    """(n, n_times) in microvolts -> (n, TOP_HZ): the power in each hertz, or NaN where it is not known."""
    top = min(TOP_HZ, int(sfreq / 2))
    density = np.full((len(windows), TOP_HZ), np.nan)
    if len(windows) and windows.shape[1] >= sfreq:
        bands = [(low, low + 1) for low in range(top)]
        density[:, :top] = 10 * F.band_powers(torch.from_numpy(windows), sfreq, bands, log=True).numpy()
    return density
