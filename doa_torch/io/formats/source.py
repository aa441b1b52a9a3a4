"""What a reader finds in a file, before channels, rate and unit are settled."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_torch.errors import notify
from doa_torch.io.clock import ReadSamples
from doa_torch.io.drift import Drift
from doa_torch.io.filters import Filters
from doa_torch.io.formats.text import parse_number
from doa_torch.io.recording import Annotation, Track

_PIECE = 2**18
_NEAR_SILENCE = 20  # on the scale of BIS


class Asked(NamedTuple):
    """What the user says of a file that a reader may need."""

    sfreq: float | None = None
    variable: str | None = None


class Channel(NamedTuple):
    label: str
    unit: str  # as written; "" if the file does not say
    sfreq: float | None
    n_times: int
    is_eeg: bool = True  # False where the format says so; the label is judged later
    filters: Filters = Filters()


@dataclass
class Source:
    channels: list[Channel]
    read: ReadSamples
    """(channel numbers, start, stop) -> a new array, in each channel's unit. The channels share one rate."""
    sfreq_origin: str = "the file's header"
    annotations: list[Annotation] = field(default_factory=list)
    tracks: dict[str, Track] = field(default_factory=dict)  # "bis/EEG3" stands in for "bis" with that channel
    bads: list[str] = field(default_factory=list)
    unit_origin: str = "from the file"
    start: datetime | None = None  # by the clock on the wall
    left_out: dict[str, str] = field(default_factory=dict)  # columns that are no channels, with what they are
    assumed: list[str] = field(default_factory=list)  # where the format's scale or layout is in doubt
    drift: Drift | None = None  # of its time stamps from its samples


def described_channel(
    number: int, described: Mapping[str, str], sfreq: float | None, n_times: int
) -> tuple[Channel, float]:
    """A channel as LSL and XDF describe it, and the factor that takes its values to its unit."""
    is_eeg = described.get("type", "").upper() in ("", "EEG")
    channel = Channel(
        described.get("label") or f"EEG{number + 1}", described.get("unit", ""), sfreq, n_times, is_eeg
    )
    return channel, parse_number(described.get("scaling_factor", "")) or 1.0


def array_reader(signal: np.ndarray) -> ReadSamples:
    return lambda picks, start, stop: signal[list(picks), start:stop]


def track_labels(labels: Iterable[str]) -> dict[str, str]:
    """Which of these labels are the tracks 'bis' and 'sqi'.

    A label may be device/track. Other monitors have an SQI too, so it counts only from the device that gives BIS.
    """
    by_device: dict[str, dict[str, str]] = {}
    for label in labels:
        device, _, name = label.lower().rpartition("/")
        if name.strip() in ("bis", "sqi"):
            by_device.setdefault(device, {})[name.strip()] = label
    unnamed = by_device.get("", {})
    monitors = [device for device, tracks in by_device.items() if "bis" in tracks or "bis" in device]
    if not monitors:
        return unnamed
    chosen = max(monitors, key=lambda device: ("bis" in by_device[device], "bis" in device))
    if chosen:
        return unnamed | by_device[chosen]
    return by_device.get("bis", {}) | unnamed


def _first_of_each_second(time_s: np.ndarray) -> np.ndarray:
    return np.unique(np.ceil(time_s - 1e-6), return_index=True)[1]


def _without_idle_zeros(time_s: np.ndarray, bis: np.ndarray) -> np.ndarray:
    """A monitor without a sensor shows 0. A true 0 is a silent brain, which is reached or left by low values."""
    shown = pd.Series(bis).where(bis > 0)
    before = shown.ffill().to_numpy()
    after = shown.bfill().to_numpy()
    has_begun = np.isfinite(before)
    is_idle = (bis == 0) & ~(has_begun & (np.fmin(before, after) <= _NEAR_SILENCE))
    if len(told := time_s[is_idle & has_begun]):
        notify(
            f"BIS drops straight to 0 in {len(told)} value(s), first at {told[0]:g} s, as when the sensor is off. "
            "They are taken to mean missing."
        )
    return np.where(is_idle, np.nan, bis)


def monitor_track(time_s: np.ndarray, values: np.ndarray, kind: str = "bis") -> Track:
    """A monitor's numbers as a track, with at most one value a second. NaN is no reading, as -1 or a huge number is."""
    shown = np.flatnonzero(np.isfinite(values))
    shown = shown[_first_of_each_second(time_s[shown])]
    time_s = time_s[shown]
    values = values[shown].astype(np.float64)
    values[(values < 0) | (values > 100)] = np.nan
    if kind == "bis" and (values == 0).any():
        values = _without_idle_zeros(time_s, values)
    return Track(time_s, values)


def channel_track(source: Source, number: int, kind: str, sfreq: float) -> Track:
    """A channel that holds a monitor's numbers."""
    times = []
    values = []
    n_times = source.channels[number].n_times
    for start in range(0, n_times, _PIECE):
        piece = source.read([number], start, min(n_times, start + _PIECE))[0]
        shown = np.flatnonzero(np.isfinite(piece))
        time_s = (start + shown) / sfreq
        first = _first_of_each_second(time_s)
        times.append(time_s[first])
        values.append(piece[shown[first]].astype(float).round(1))
    return monitor_track(np.concatenate(times), np.concatenate(values), kind)
