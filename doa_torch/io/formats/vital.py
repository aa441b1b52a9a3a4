"""VitalDB's .vital files."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io.drift import Drift, drift_of
from doa_torch.io.formats.source import Asked, Channel, Source, monitor_track, track_labels
from doa_torch.io.formats.vital_stream import NUMBER, TEXT, WAVE, VitalFile, VitalTrack, read_tracks
from doa_torch.io.losses import CATCH_UP_S, find_losses, sizes_of_losses
from doa_torch.io.recording import Annotation, Track

_LEAST_LOSS_S = 0.1  # packets carry the recording computer's clock, which is less steady than the device's
_MOST_SURPLUS = 1.5  # of samples, over what the rate gives
_LARGEST_VALUE = 4e9  # larger floats stand for a gap


def _packet_starts(stamp_s: np.ndarray, sizes: np.ndarray, sfreq: float) -> np.ndarray:
    counts = sizes.cumsum() - sizes
    lateness = stamp_s * sfreq - counts
    reach = max(16, round(CATCH_UP_S * sfreq / max(1, np.median(sizes))))
    losses = find_losses(lateness, reach, _LEAST_LOSS_S * sfreq)
    skipped = np.zeros(len(sizes))
    skipped[0] = lateness[0]
    skipped[losses] = sizes_of_losses(lateness, losses, reach)
    return counts + np.rint(skipped.cumsum()).astype(np.int64)


class _Wave:
    """A track's packets, each at its first sample."""

    def __init__(self, track: VitalTrack, first_stamp: float) -> None:
        records = track.records()
        self.track = track
        self.packets = [track.samples(payload) for _, payload in records]
        self.stamp_s = np.array([stamp for stamp, _ in records]) - first_stamp
        sizes = np.array([len(packet) for packet in self.packets])
        allowed = (np.ptp(self.stamp_s) + CATCH_UP_S) * track.sfreq + sizes.max()
        if "eeg" in track.name.lower() and sizes.sum() > _MOST_SURPLUS * allowed:
            raise InputError(
                f"{track.name} has far more samples than its time stamps allow, as when two monitors were recorded "
                "as one. Leave the file out."
            )
        self.starts = _packet_starts(self.stamp_s, sizes, track.sfreq)
        self.stops = self.starts + sizes
        self.channel = Channel(
            track.name, track.unit, track.sfreq, int(self.stops[-1]), "eeg" in track.name.lower()
        )

    def drift(self) -> Drift | None:
        return drift_of(self.stamp_s, self.starts / self.track.sfreq)

    def read(self, start: int, stop: int) -> np.ndarray:
        samples = np.full(stop - start, np.nan)
        for number in np.flatnonzero((self.starts < stop) & (self.stops > start)).tolist():
            first = self.starts[number]
            low = max(first, start)
            high = min(self.stops[number], stop)
            samples[low - start : high - start] = self.packets[number][low - first : high - first]
        if np.issubdtype(self.track.dtype, np.integer):  # of which one stands for a gap
            bounds = np.iinfo(self.track.dtype)
            samples[samples == (bounds.min or bounds.max)] = np.nan
            samples = samples * self.track.gain + self.track.offset
        samples[np.abs(samples) >= _LARGEST_VALUE] = np.nan
        return samples


def is_monitors_label(track: VitalTrack) -> bool:
    """Whether it may hold BIS, its SQI, or the events that somebody marked."""
    if track.kind == TEXT:
        return track.name.endswith("EVENT")
    return track.kind == NUMBER and track.name.lower().rpartition("/")[2].strip() in ("bis", "sqi")


def _recording_times(stamps: np.ndarray, file: VitalFile, drift: Drift | None) -> np.ndarray:
    stamp_s = stamps - file.first_stamp
    return drift.place(stamp_s) if drift else stamp_s


def number_track(file: VitalFile, name: str, drift: Drift | None) -> Track:
    """A track of numbers, on the recording's clock."""
    stamps, values = file.tracks[name].numbers()
    return Track(_recording_times(stamps, file, drift), values)


def vital_source(file: VitalFile) -> Source:
    """The waves that were read from a file, with its BIS and its events."""
    tracks = file.tracks.values()
    waves = [_Wave(track, file.first_stamp) for track in tracks if track.kind == WAVE and track.sfreq > 0]

    def read(picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return np.stack([waves[pick].read(start, stop) for pick in picks])

    source = Source([wave.channel for wave in waves], read)
    source.start = datetime(1970, 1, 1) + timedelta(
        seconds=file.first_stamp, minutes=-file.minutes_behind_utc
    )
    source.drift = next(filter(None, (wave.drift() for wave in waves if wave.channel.is_eeg)), None)
    for kind, name in track_labels(track.name for track in tracks if track.kind == NUMBER).items():
        source.tracks[kind] = monitor_track(*number_track(file, name, source.drift), kind)
    for track in tracks:
        if track.kind == TEXT:
            events = track.texts()
            onsets_s = _recording_times(np.array([stamp for stamp, _ in events]), file, source.drift)
            source.annotations += [
                Annotation(onset_s, 0.0, text) for onset_s, (_, text) in zip(onsets_s.tolist(), events)
            ]
    return source


def read_vital(path: Path, asked: Asked) -> Source:
    file = read_tracks(path, lambda track: track.kind == WAVE or is_monitors_label(track))
    source = vital_source(file)
    if file.is_cut and not any(channel.is_eeg for channel in source.channels):
        raise InputError("it is cut short before its EEG. Copy or export the file again.")
    if file.is_cut:
        notify("it is cut short; what it holds is read.")
    return source
