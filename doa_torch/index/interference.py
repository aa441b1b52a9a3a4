"""Made-up signals that are not EEG: what a theatre adds to it, and what a loose electrode gives in its place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.fft import irfft, rfftfreq


@dataclass
class Interference:
    """Each method gives `n_times` new samples at `sfreq` Hz. Sizes are RMS values unless they say otherwise."""

    n_times: int
    sfreq: float
    rng: np.random.Generator

    @cached_property
    def times(self) -> np.ndarray:
        return np.arange(self.n_times) / self.sfreq

    @cached_property
    def hz(self) -> np.ndarray:
        return rfftfreq(self.n_times, 1 / self.sfreq).astype(np.float32)

    def between(self, low: float, high: float) -> float:
        """Evenly on a logarithmic scale."""
        return float(low * (high / low) ** self.rng.random())

    def sometimes(self, chance: float) -> bool:
        return bool(self.rng.random() < chance)

    def white(self) -> np.ndarray:
        return self.rng.standard_normal(self.n_times, np.float32)

    def noise(self, amplitudes: np.ndarray) -> np.ndarray:
        """Of size 1, with these relative amplitudes at `hz`."""
        values = irfft(
            self.rng.standard_normal(2 * len(self.hz), np.float32).view(np.complex64)
            * amplitudes.astype(np.float32),
            self.n_times,
        )
        return values / (values.std() or 1)

    def wandering(self, period_s: float) -> np.ndarray:
        knots = np.arange(0, self.times[-1] + 2 * period_s, period_s)
        return np.interp(self.times, knots, self.rng.standard_normal(len(knots))).astype(np.float32)

    def drift(self) -> np.ndarray:
        """Of size 1: a random walk, smooth noise or a slow sine."""
        if self.sometimes(0.3):
            return np.sqrt(np.float32(2)) * self.sine(self.between(0.02, 0.4))
        return self.noise(1 / np.hypot(1, self.hz / self.between(0.01, 0.2)) ** self.rng.uniform(1.6, 5))

    def slow_waves(self, knee_hz: float) -> np.ndarray:
        return self.noise(1 / (1 + (self.hz / knee_hz) ** self.rng.uniform(2, 4)))

    def spells(self, share: float, period_s: float) -> np.ndarray:
        """0 in spells that take about this share of the time, and 1 between them."""
        n_periods = int(self.times[-1] / period_s * 2) + 2
        lengths = period_s * np.array([share, 1 - share]) * self.rng.lognormal(0, 0.35, (n_periods, 2))
        is_between = np.searchsorted(lengths.cumsum(), self.times) % 2
        ramp = np.hanning(round(0.2 * self.sfreq))
        return np.convolve(is_between, ramp / ramp.sum(), "same").astype(np.float32)

    def sine(self, hz: float) -> np.ndarray:
        """Of amplitude 1."""
        turns = hz * self.times + self.rng.random()
        return np.sin((2 * np.pi * (turns - turns // 1)).astype(np.float32))

    def line(self) -> np.ndarray:
        """Of amplitude 1, at times with harmonics, and at times not quite steady."""
        hz = self.between(2.5, 44)
        line = self.sine(hz)
        for harmonic in (2, 3) if self.sometimes(0.3) else ():
            line += (
                self.sine(harmonic * hz)
                * self.rng.uniform(0, 1 / harmonic)
                * (harmonic * hz < self.sfreq / 2)
            )
        return line * (1 + 0.15 * self.wandering(5)) if self.sometimes(0.3) else line

    def pulses(self, onsets_s: np.ndarray, shape: np.ndarray, spread: float) -> np.ndarray:
        signal = np.zeros(self.n_times + len(shape), np.float32)
        starts = (onsets_s[onsets_s < self.times[-1]] * self.sfreq).astype(int)
        np.add.at(
            signal,
            starts[:, None] + np.arange(len(shape)),
            self.rng.lognormal(0, spread, (len(starts), 1)).astype(np.float32) * shape.astype(np.float32),
        )
        return signal[: self.n_times]

    def heartbeats(self) -> np.ndarray:
        """With R peaks of 1 or -1, as five Gaussian waves."""
        uniform = self.rng.uniform
        period_s = 60 / self.rng.uniform(45, 130)
        width_s = self.between(0.007, 0.022)
        waves = [
            (-0.17, 0.025, uniform(0, 0.15)),
            (-2.2 * width_s, width_s, -uniform(0, 0.3)),
            (0, width_s, 1),
            (2.2 * width_s, width_s, -uniform(0, 0.7)),
            (uniform(0.2, 0.3), uniform(0.035, 0.07), uniform(-0.1, 0.45)),
        ]
        around = np.arange(-0.25, 0.5, 1 / self.sfreq)
        beat = sum(
            size * np.exp(-0.5 * ((around - at) / width) ** 2) for at, width, size in waves
        ) * self.rng.choice([-1, 1])
        intervals = period_s * (
            1 + uniform(0, 0.06) * self.rng.standard_normal(int(self.times[-1] / period_s) + 9)
        )
        return self.pulses(intervals.cumsum(), beat, 0.05)

    def blinks(self) -> np.ndarray:
        """With peaks near 1 or -1."""
        intervals = self.rng.exponential(self.between(1.2, 8), int(self.times[-1]) + 2) + 0.3
        return self.pulses(
            intervals.cumsum(),
            np.hanning(round(self.rng.uniform(0.2, 0.5) * self.sfreq)) ** 1.5 * self.rng.choice([-1, 1]),
            0.3,
        )

    def muscle(self) -> np.ndarray:
        rising = self.hz / np.hypot(self.hz, self.between(12, 60))
        return self.noise(rising ** self.rng.uniform(1, 3)) * np.exp(
            self.rng.uniform(0, 0.5) * self.wandering(1.5)
        )

    def hum(self) -> np.ndarray:
        """Of amplitude 1. Above the Nyquist frequency a recorder's filter would have taken it out."""
        mains = self.rng.choice([50, 60]) + self.rng.uniform(-0.1, 0.1)
        return self.sine(mains) * (mains < self.sfreq / 2)

    def loose_electrode(self) -> np.ndarray:
        """An amplifier's noise, with any of a random walk, hum, lines and pops. It has no scale of its own."""
        uniform = self.rng.uniform
        signal = (
            self.white() if self.sometimes(0.75) else self.noise(np.maximum(self.hz, 0.1) ** -uniform(0, 0.3))
        )
        if self.sometimes(0.5):
            # A random walk that meets the noise among the rhythms is the hardest to tell from EEG.
            walk = 1 / np.hypot(self.hz, self.between(0.02, 0.5))
            amplitudes = self.between(4, 25) * walk
            signal = signal + np.sqrt(np.mean(amplitudes**2)) * self.noise(amplitudes)
        if self.sometimes(0.4):
            signal = signal + self.between(1, 200) * self.hum() * (1 + uniform(0, 0.2) * self.wandering(3))
        if self.sometimes(0.2):
            signal = signal + self.between(1, 3000) * self.line()
        if self.sometimes(0.15):
            decay = np.exp(-np.arange(0, 3, 1 / self.sfreq) / self.between(0.05, 1))
            signal = signal + self.between(3, 60) * self.pulses(
                self.rng.exponential(uniform(1, 8), int(self.times[-1])).cumsum(), decay, 0.5
            )
        return signal
