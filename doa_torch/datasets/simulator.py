"""Simulated patients. They exercise the pipeline; their scores say nothing about real EEG."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from doa_torch.datasets.dataset import Case, DataSet
from doa_torch.errors import require_choice, require_integer, require_positive
from doa_torch.io.labels import Interval, Labels
from doa_torch.io.recording import Annotation, Recording, Track
from doa_torch.nn.windowing import REGIONS
from doa_torch.setting_limits import MAX_SIMULATED

SITES = [site for sites in REGIONS.values() for site in sites]
CLICK_RATE_HZ = 9.1
_FRONTAL = {"LF": 1.0, "RF": 1.0, "LP": 0.1, "RP": 0.1, "Z": 0.5}
# The course of an operation: (share of its length, true depth on the scale of BIS).
_COURSE = np.array(
    [
        (0, 94),
        (0.13, 92),
        (0.15, 58),
        (0.2, 28),
        (0.3, 24),
        (0.35, 46),
        (0.55, 52),
        (0.6, 64),
        (0.72, 67),
        (0.76, 75),
        (0.87, 81),
        (0.89, 91),
        (1, 93),
    ]
)
_EVENTS = {
    "start medication": 0.13,
    "intubation": 0.21,
    "incision": 0.42,
    "stop anaesthetic": 0.58,
    "coughing": 0.86,
}
_VERSION = 1  # raise it when the signals change, so that cached features are not reused


class _Patient:
    def __init__(self, seed: list[int], sfreq: float, duration_s: float) -> None:
        self.rng = np.random.default_rng(seed)
        self.sfreq = sfreq
        self.duration_s = duration_s
        self.times = np.arange(round(duration_s * sfreq)) / sfreq
        self.seconds = np.arange(np.ceil(duration_s) + 1)
        shifts = np.zeros(len(_COURSE))
        shifts[1:-1] = self.rng.uniform(-0.015, 0.015)
        self.knots = (_COURSE[:, 0] + shifts) * duration_s
        self.depth = np.interp(self.seconds, self.knots, _COURSE[:, 1]) + 2 * self.drift(60)
        # What the EEG shows of the depth differs between patients, and wanders.
        self.apparent = self.depth + self.rng.normal(0, 4) + 6 * self.drift(25)
        self.alpha_hz = self.rng.uniform(8.5, 11.5)
        self.gain, self.muscle = self.rng.lognormal(0, 0.3, 2)

    def drift(self, period_s: float) -> np.ndarray:
        knots = np.arange(0, self.duration_s + 2 * period_s, period_s)
        return np.interp(self.seconds, knots, self.rng.normal(size=len(knots)))

    def by_depth(self, depths: list[float], values: list[float]) -> np.ndarray:
        return np.interp(self.times, self.seconds, np.interp(self.apparent, depths, values)).astype(
            np.float32
        )

    def rhythm(self, low: float, high: float, fall: float = 0.5) -> np.ndarray:
        """Noise of unit size between two frequencies. Its amplitude goes as frequency ** -fall."""
        from scipy.fft import irfft, next_fast_len, rfftfreq  # slow to load, and predict does not need it

        size = next_fast_len(len(self.times), real=True)
        frequencies = rfftfreq(size, 1 / self.sfreq)
        bins = np.flatnonzero((frequencies >= low) & (frequencies < high))
        spectrum = np.zeros(len(frequencies), np.complex64)
        spectrum[bins] = (
            self.rng.standard_normal(2 * len(bins), np.float32).view(np.complex64) / frequencies[bins] ** fall
        )
        noise = irfft(spectrum, size)[: len(self.times)]
        return noise / (noise.std() or 1)

    def pulses(self, onsets: np.ndarray, shape: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        signal = np.zeros(len(self.times) + len(shape) + 1, np.float32)
        np.add.at(
            signal,
            np.rint(onsets * self.sfreq).astype(int)[:, None] + np.arange(len(shape)),
            sizes[:, None] * shape,
        )
        return signal[: len(self.times)]

    def bursts(self) -> np.ndarray:
        """A factor on the brain's signal, which is near 0 in suppression."""
        is_bursting = self.drift(3) > np.interp(self.apparent, [15, 32, 36], [0.6, -1, -5])
        return np.interp(self.times, self.seconds, np.where(is_bursting, 1, 0.04)).astype(np.float32)

    def blinks(self) -> np.ndarray:
        is_blinking = (self.depth[:-1] > 82) & (self.rng.random(len(self.seconds) - 1) < 0.2)
        onsets = self.seconds[:-1][is_blinking]
        return self.pulses(
            onsets, np.hanning(round(0.3 * self.sfreq)), self.rng.uniform(50, 120, len(onsets))
        )

    def evoked(self, clicks: np.ndarray) -> np.ndarray:
        """The responses to clicks at these times. They shrink with depth."""
        after_click = np.arange(round(0.1 * self.sfreq)) / self.sfreq
        envelope = np.exp(-(((after_click - 0.035) / 0.02) ** 2))
        response = np.sin(2 * np.pi * 35 * (after_click - 0.023)) * envelope
        depths = np.interp(clicks, self.seconds, self.depth)
        return self.pulses(clicks, response, np.interp(depths, [30, 90], [0.1, 2]))

    def eeg(self, ch_names: list[str], clicks: np.ndarray) -> np.ndarray:
        slow = self.by_depth([20, 50, 75, 92], [24, 15, 7, 5])
        theta = self.by_depth([20, 60, 92], [7, 6, 3])
        sleep_alpha = self.by_depth([20, 45, 62, 80], [4, 11, 7, 1])
        wake_alpha = self.by_depth([75, 90], [0, 7])
        beta = self.by_depth([20, 55, 75, 92], [1, 2.5, 6, 3.5])
        muscle = self.by_depth([45, 72, 90], [0.5, 1, 3.2]) * self.muscle
        bursts = self.bursts()
        blinks = self.blinks()
        hum = np.sin(2 * np.pi * 50 * self.times).astype(np.float32) * self.rng.uniform(0.2, 1.2)
        evoked = self.evoked(clicks)

        channels = {}
        for region, sites in REGIONS.items():
            if not set(sites) & set(ch_names):
                continue
            front = _FRONTAL[region]
            alpha = self.rhythm(self.alpha_hz - 1.5, self.alpha_hz + 1.5) * (
                front * sleep_alpha + (1.1 - front) * wake_alpha
            )
            brain = (
                slow * self.rhythm(0.4, 4)
                + theta * self.rhythm(4, 8)
                + alpha
                + beta * self.rhythm(13, 47, 1.5)
            )
            shared = self.gain * (
                bursts * (brain + (0.5 + front / 2) * muscle * self.rhythm(25, 600)) + evoked
            )
            for site in (site for site in sites if site in ch_names):
                sensor_noise = self.rng.standard_normal(len(self.times), np.float32)
                channels[site] = (
                    shared + sensor_noise + hum + blinks * (1 if site.startswith("Fp") else 0.2 * front)
                )
        if len(ch_names) > 4:
            channels[ch_names[self.rng.integers(len(ch_names))]] *= 0  # a dead electrode
        return np.stack([channels[name] for name in ch_names])

    def labels(self, clicks: np.ndarray, n_raters: int) -> Labels:
        shown = np.arange(5.0, self.duration_s + 1, 5)
        bis = Track(shown, np.interp(shown - 30, self.seconds, self.depth).round().clip(0, 100))
        events = [Annotation(round(share * self.duration_s, 1), 0, text) for text, share in _EVENTS.items()]
        events += [Annotation(float(onset), 0, "click") for onset in clicks]
        starts = np.arange(0, self.duration_s - 99, 100.0)
        truth = np.interp(starts + 50, self.seconds, self.depth)
        intervals = [
            Interval(
                start,
                start + 100,
                str(1 + np.digitize(value, [40, 60, 70, 85])),
                f"simulated {rater + 1}",
                occasion,
            )
            for rater in range(n_raters)
            for occasion in "12"
            for start, value in zip(starts.tolist(), truth + 3 * rater + self.rng.normal(0, 5, len(starts)))
        ]
        markers = {"induction": round(self.knots[1:3].mean()), "recovery": round(self.knots[10:12].mean())}
        return Labels(markers, intervals, events, bis)


def simulate(
    seed: int, number: int, sfreq: float, duration_s: float, channels: list[str], clicks: bool, n_raters: int
) -> tuple[Recording, Labels]:
    patient = _Patient([seed, number], sfreq, duration_s)
    onsets = np.arange(0, duration_s - 1, 1 / CLICK_RATE_HZ) if clicks else np.zeros(0)
    recording = Recording(patient.eeg(channels, onsets), sfreq, channels, name=f"sim{number:02}")
    return recording, patient.labels(onsets, n_raters)


def _load(columns: Collection[str] = (), **settings: Any) -> tuple[Recording, Labels]:
    return simulate(**settings)


class Simulated(DataSet):
    """Simulated operations, with markers, events and a BIS track. Their scores say nothing about real patients.

    Args:
        n_subjects: How many patients there are, with one recording each.
        seed: The same seed gives the same patients.
        sfreq: The sampling rate in Hz.
        duration_s: The length of each operation.
        channels: Sites of the 10-20 system. By default there are 19.
        clicks: Whether clicks are played, and evoke responses.
        n_raters: How many raters give depth classes, each on two occasions.

    Example:
        >>> recording, labels = Simulated(2, duration_s=60, channels=["Fp1"])[0].load()
        >>> recording.data.shape, list(labels.markers)
        (torch.Size([1, 12000]), ['induction', 'recovery'])
    """

    def __init__(
        self,
        n_subjects: int = 8,
        *,
        seed: int = 0,
        sfreq: float = 200,
        duration_s: float = 1800,
        channels: list[str] | None = None,
        clicks: bool = False,
        n_raters: int = 0,
    ) -> None:
        require_integer("data.n_subjects", n_subjects, 1, MAX_SIMULATED)
        require_integer("data.seed", seed, 0)
        require_integer("data.n_raters", n_raters, 0, 100)
        require_positive("data.sfreq", sfreq, 20_000)
        require_positive("data.duration_s", duration_s, 86_400)
        for channel in channels or ():
            require_choice("each of data.channels", channel, SITES)
        shared: dict[str, Any] = {
            "sfreq": sfreq,
            "duration_s": duration_s,
            "channels": list(channels or SITES),
            "seed": seed,
            "clicks": clicks,
            "n_raters": n_raters,
        }
        cases = [
            Case(
                f"sim{n:02}",
                f"sim{n:02}",
                partial(_load, number=n, **shared),
                {"simulator": _VERSION, "number": n, **shared},
            )
            for n in range(1, n_subjects + 1)
        ]
        super().__init__("simulated patients", cases, simulated=True)
