"""What is read off spectra. Each is (..., n_hz) in µV²/Hz, on an even grid from 0 Hz, and NaN where unknown."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import find_peaks

from doa_torch.cohort.settings import Band

EDGE_SHARE = 0.95
EDGE_BAND = (0.5, 47.0)
PEAK_BAND = (7.0, 14.0)  # under anaesthesia and in old age, the peak can lie below the alpha band
LEAST_PEAK_DB = 2.0
_PEAK_REACH_HZ = 5.0  # a peak must fall away on both sides within this, which a bend in the spectrum does not
_PEAK_OVER_SCATTER = 6.0  # the range of a hundred values of noise, in standard deviations
_TOP_DB = 1.0  # what lies within this of a peak's highest point gives its centre
_FEWEST_FITTED = 8
N_REFITS = 4  # with more, the line would sink into the dips


def decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.where(power > 0, power, np.nan))


def _widths_within(hz: np.ndarray, band: Band) -> np.ndarray:
    """How many hertz of each bin lie in the band. The bin at 0 Hz is half as wide, and holds a whole one's power."""
    edges = np.clip(np.append(hz, hz[-1] + hz[1]) - hz[1] / 2, *band)
    widths = np.diff(edges)
    widths[0] *= 2
    return widths


def band_power(power: np.ndarray, hz: np.ndarray, band: Band) -> np.ndarray:
    """In µV², or NaN if the band reaches beyond the spectrum."""
    widths = _widths_within(hz, band)
    if band[1] > hz[-1]:
        return np.full(power.shape[:-1], np.nan)
    return (power[..., widths > 0] * widths[widths > 0]).sum(-1)


def relative_power(power: np.ndarray, hz: np.ndarray, band: Band) -> np.ndarray:
    """The band's share of as much of `EDGE_BAND` as the spectrum has."""
    total = band_power(np.nan_to_num(power), hz, EDGE_BAND)
    return band_power(power, hz, band) / np.where(total > 0, total, np.nan)


def spectral_edge(power: np.ndarray, hz: np.ndarray) -> np.ndarray:
    """In Hz, within as much of `EDGE_BAND` as the spectrum has."""
    shares = np.nan_to_num(power) * _widths_within(hz, EDGE_BAND)
    running = shares.cumsum(-1)
    wanted = EDGE_SHARE * running[..., -1:]
    place = (running < wanted).sum(-1, keepdims=True)
    within = np.take_along_axis(shares, place, -1)
    surplus = (np.take_along_axis(running, place, -1) - wanted) / np.where(within > 0, within, np.nan)
    return (hz[place] + hz[1] * (0.5 - surplus))[..., 0]


def _line(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offset and slope, each (..., 1), by least squares."""
    centred = x - x.mean()
    slope = (y * centred).sum(-1, keepdims=True) / (centred @ centred)
    return y.mean(-1, keepdims=True) - slope * x.mean(), slope


def aperiodic_line(
    power: np.ndarray, hz: np.ndarray, band: Band, notched: Sequence[Band] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The offset and slope of log power over log frequency.

    Peaks would lift the line, so what lies above it is cut off, and it is fitted again.
    """
    in_band = (hz >= band[0]) & (hz <= band[1])
    for low, high in notched:
        in_band &= (hz < low) | (hz > high)
    if in_band.sum() < _FEWEST_FITTED:
        return np.full(power.shape[:-1], np.nan), np.full(power.shape[:-1], np.nan)
    log_hz = np.log10(hz[in_band])
    log_power = decibels(power[..., in_band]) / 10
    offset, slope = _line(log_hz, log_power)
    for _ in range(N_REFITS):
        log_power = np.minimum(log_power, offset + slope * log_hz)
        offset, slope = _line(log_hz, log_power)
    return offset[..., 0], slope[..., 0]


def alpha_peak(
    power: np.ndarray, hz: np.ndarray, band: Band, n_estimates: int, notched: Sequence[Band] = ()
) -> float:
    """The centre of one spectrum's highest peak over its aperiodic line in `band`, or NaN if none stands out.

    `n_estimates` is the number of windows times that of tapers, which says how much the spectrum scatters.
    """
    offset, slope = aperiodic_line(power, hz, band, notched)
    near = (hz > 0) & (hz <= PEAK_BAND[1] + _PEAK_REACH_HZ)
    near_hz = hz[near]
    excess_db = decibels(power[near]) - 10 * (offset + slope * np.log10(near_hz))
    if np.isnan(excess_db).any():
        return np.nan
    least_db = max(LEAST_PEAK_DB, _PEAK_OVER_SCATTER * 10 / np.log(10) / np.sqrt(n_estimates))
    places, _ = find_peaks(
        excess_db, height=least_db, prominence=least_db, wlen=2 * round(_PEAK_REACH_HZ / hz[1]) + 1
    )
    places = places[(near_hz[places] >= PEAK_BAND[0]) & (near_hz[places] <= PEAK_BAND[1])]
    if not len(places):
        return np.nan
    # Tapers give a peak a flat top, so its centre is surer than its highest point.
    top = places[excess_db[places].argmax()]
    heights = excess_db - (excess_db[top] - _TOP_DB)
    stretches = (heights <= 0).cumsum()
    on_top = (stretches == stretches[top]) & (heights > 0)
    return float(np.average(near_hz[on_top], weights=heights[on_top]).clip(*PEAK_BAND))
