"""Signals whose answers are known."""

import numpy as np

from doa_torch import datasets, measure_cohort

SFREQ = 125


def times(duration_s, sfreq=SFREQ):
    return np.arange(round(duration_s * sfreq)) / sfreq


def sine(amplitude, hz, duration_s=120, sfreq=SFREQ):
    return amplitude * np.sin(2 * np.pi * hz * times(duration_s, sfreq))


def coloured(slope=-2, peak_hz=None, duration_s=120, sfreq=SFREQ, seed=0):
    """Noise of 20 µV whose power goes as hz ** slope, with a peak of 10 dB if one is asked for."""
    n_times = round(duration_s * sfreq)
    hz = np.fft.rfftfreq(n_times, 1 / sfreq)
    log_power = slope * np.log10(np.maximum(hz, 0.5))
    if peak_hz:
        log_power += np.exp(-((hz - peak_hz) ** 2) / 2)
    white = np.fft.rfft(np.random.default_rng(seed).normal(size=n_times))
    noise = np.fft.irfft(white * 10 ** (log_power / 2), n_times)
    return 20 * noise / noise.std()


def study_of(signal, labels=None, sfreq=SFREQ, **options):
    return measure_cohort(datasets.InMemory([signal], [labels], sfreq=sfreq), **options)


def whole(signal, **options):
    """The summary's row for the phase all."""
    return study_of(signal, **options).summary.iloc[0]
