"""Faults to test the index with. They share no code with those that it trains on."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np
import scipy.signal

Fault = Callable[[np.ndarray, float], np.ndarray]  # of EEG and its rate


def _times(eeg: np.ndarray, sfreq: float) -> np.ndarray:
    return np.arange(len(eeg)) / sfreq


def _white(eeg: np.ndarray) -> np.ndarray:
    return np.random.default_rng(len(eeg)).standard_normal(len(eeg))


def resampled(eeg: np.ndarray, sfreq: float, rate: float) -> np.ndarray:
    ratio = Fraction(rate / sfreq).limit_denominator(1000)
    return scipy.signal.resample_poly(eeg, ratio.numerator, ratio.denominator)


def gain(factor: float) -> Fault:
    return lambda eeg, sfreq: factor * eeg


def line(hz: float, amplitude_uv: float) -> Fault:
    return lambda eeg, sfreq: eeg + amplitude_uv * np.sin(2 * np.pi * hz * _times(eeg, sfreq))


def band_pass(low: float, high: float, order: int, kind: str = "butter", factor: float = 1) -> Fault:
    def through(eeg: np.ndarray, sfreq: float) -> np.ndarray:
        sections = scipy.signal.iirfilter(order, high, 0.5, 60, "lowpass", ftype=kind, output="sos", fs=sfreq)
        if low:
            sections = np.vstack([sections, scipy.signal.butter(2, low, "highpass", output="sos", fs=sfreq)])
        return factor * scipy.signal.sosfiltfilt(sections, eeg)

    return through


def ecg(peak_uv: float, per_minute: float) -> Fault:
    """A Mexican hat for the QRS complex, and a half sine for the T wave."""

    def added(eeg: np.ndarray, sfreq: float) -> np.ndarray:
        since_s = _times(eeg, sfreq) % (60 / per_minute) - 0.1
        qrs = (1 - (since_s / 0.016) ** 2) * np.exp(-0.5 * (since_s / 0.016) ** 2)
        return eeg + peak_uv * (qrs + 0.25 * np.sin(np.pi * np.clip((since_s - 0.16) / 0.18, 0, 1)))

    return added


def muscle(rms_uv: float) -> Fault:
    def added(eeg: np.ndarray, sfreq: float) -> np.ndarray:
        noise = scipy.signal.sosfilt(
            scipy.signal.butter(2, 20, "highpass", output="sos", fs=sfreq), _white(eeg)
        )
        return eeg + rms_uv * noise / noise.std()

    return added


def cautery(rms_uv: float, length_s: float) -> Fault:
    """White noise, once, in the middle."""
    return lambda eeg, sfreq: (
        eeg + rms_uv * _white(eeg) * (abs(_times(eeg, sfreq) - len(eeg) / sfreq / 2) < length_s / 2)
    )


def square_wave(hz: float, amplitude_uv: float, length_s: float) -> Fault:
    """Once, in the middle, and not on the edge of a second."""

    def added(eeg: np.ndarray, sfreq: float) -> np.ndarray:
        since_s = _times(eeg, sfreq) - len(eeg) // (2 * sfreq) - 0.3
        is_on = (since_s >= 0) & (since_s < length_s)
        return eeg + amplitude_uv * is_on * scipy.signal.square(2 * np.pi * hz * since_s)

    return added


def white_noise(rms_uv: float) -> Fault:
    return lambda eeg, sfreq: eeg + rms_uv * _white(eeg)


def blinks(peak_uv: float) -> Fault:
    """A Gaussian wave every four seconds."""
    return lambda eeg, sfreq: eeg + peak_uv * np.exp(-0.5 * ((_times(eeg, sfreq) % 4 - 2) / 0.08) ** 2)


def drift(rms_uv: float) -> Fault:
    """Noise under 0.3 Hz."""

    def added(eeg: np.ndarray, sfreq: float) -> np.ndarray:
        slow = scipy.signal.sosfilt(scipy.signal.butter(2, 0.3, output="sos", fs=sfreq), _white(eeg))
        return eeg + rms_uv * slow / slow.std()

    return added


def in_spell(time_s: np.ndarray, ratio: float) -> np.ndarray:
    """Each 10.5 s hold one spell, so the 63 s of a suppression ratio hold six."""
    return time_s % 10.5 < ratio * 10.5


def suppression(ratio: float, floor_uv: float, burst_uv: float, from_s: float) -> Fault:
    """The EEG at an RMS of `burst_uv`, with spells of noise in which a slow wave of 2.5 µV RMS goes on."""

    def instead(eeg: np.ndarray, sfreq: float) -> np.ndarray:
        time_s = _times(eeg, sfreq)
        bursts = ~in_spell(time_s - from_s, ratio) * (eeg - eeg.mean()) * burst_uv / eeg.std()
        return np.where(time_s < from_s, eeg, bursts + floor_uv * _white(eeg) + 3.5 * np.sin(5 * time_s))

    return instead


def loose(noise_uv: float, hum_uv: float = 0, drift_uv: float = 0, mains: float = 50) -> Fault:
    """In place of the EEG. The drift is a random walk, with steps of this size each second."""

    def instead(eeg: np.ndarray, sfreq: float) -> np.ndarray:
        white = _white(eeg)
        return line(mains, hum_uv)(noise_uv * white + drift_uv * white[::-1].cumsum() / sfreq**0.5, sfreq)

    return instead


LOW_PASS = band_pass(0, 30, 4)
RECORDERS = (
    band_pass(1, 35, 6, "cheby1", 0.4),
    band_pass(0.5, 28, 6, "ellip", 3),
    band_pass(2.5, 45, 2, "bessel", 0.5),
)
LINES = tuple(
    line(hz, size) for hz, size in ((3, 30), (6, 20), (10, 10), (15, 5), (15, 20), (20, 10), (24.7, 30))
)
SQUARE_WAVES = (
    square_wave(8, 300, 2),
    square_wave(8, 300, 5),
    square_wave(3, 200, 4),
    square_wave(15, 100, 3),
)
WAKINGS = {
    "a line": LINES,
    "ECG": (ecg(30, 96), ecg(60, 66)),
    "muscle activity": (muscle(10), muscle(40)),
    "0.4 times the gain": (gain(0.4),),
}
LOOSE = (
    loose(1, 100),
    loose(3, 30, mains=60),
    loose(5, drift_uv=30),
    loose(2, 10, 10),
    loose(10),
    loose(0),
)
