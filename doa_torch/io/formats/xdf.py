"""XDF, in which LabRecorder stores LSL streams."""

import gzip
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from doa_torch.errors import InputError, import_extra, notify
from doa_torch.io import limits
from doa_torch.io.channels import unique
from doa_torch.io.clock import Clock, clock_of_stamps, reconcile
from doa_torch.io.electrodes import is_eeg_label, names_electrode
from doa_torch.io.formats.source import Asked, Source, described_channel, monitor_track, track_labels
from doa_torch.io.recording import Annotation, Track

_MARKERS = re.compile(r"mark|event|trig|stim|annot", re.IGNORECASE)
_LEAST_EEG_HZ = 60
_NEAR_S = 1.0  # LabRecorder does not start and stop all streams at the same instant


class _XdfStream(NamedTuple):
    name: str
    kind: str
    sfreq: float  # 0 if it has no regular one
    channels: list[dict[str, str]]
    stamps: np.ndarray
    samples: Any  # (n_times, n_chans): an array of numbers, or lists of texts

    @property
    def labels(self) -> list[str]:
        return [channel.get("label", "") for channel in self.channels]

    @property
    def holds_markers(self) -> bool:
        if isinstance(self.samples, list):
            return True
        if self.kind:
            return bool(_MARKERS.search(self.kind))
        return bool(_MARKERS.search(self.name)) or (not self.sfreq and self.samples.dtype.kind == "i")

    @property
    def likeness_to_eeg(self) -> tuple[bool, ...]:
        """The signs of EEG, from the surest down. A headset's sensors may have the type or name of its EEG."""
        return (
            any(map(is_eeg_label, self.labels)) and (not self.sfreq or self.sfreq >= _LEAST_EEG_HZ),
            self.kind.lower() == "eeg",
            is_eeg_label(self.kind) and is_eeg_label(self.name),
            self.kind.lower() == "eeg"
            or "eeg" in self.name.lower()
            or any(map(names_electrode, self.labels)),
        )


class _Complaints(logging.Handler):
    """The package only logs that it passes over a damaged part."""

    def emit(self, record: logging.LogRecord) -> None:
        notify("it is damaged or cut short in places; the rest is read.")


def _child(node: Any, key: str) -> Any:
    """The package gives an XML element as a dict of lists, and an empty one as None."""
    return node[key][0] if isinstance(node, dict) and node.get(key) else None


def _text(node: Any, key: str) -> str:
    child = _child(node, key)
    return child.strip() if isinstance(child, str) else ""


def _described(info: dict[str, Any]) -> list[dict[str, str]]:
    n_chans = int(_text(info, "channel_count"))
    limits.require_channels(n_chans)
    listed = _child(_child(info, "desc"), "channels")
    nodes = listed.get("channel", []) if isinstance(listed, dict) else []
    if len(nodes) != n_chans:
        nodes = [None] * n_chans
    return [
        {key: _text(node, key) for key in ("unit", "type", "scaling_factor")}
        | {"label": _text(node, "label") or _text(node, "name")}
        for node in nodes
    ]


def _streams(path: Path) -> list[_XdfStream]:
    pyxdf = import_extra("pyxdf", "xdf", "Reading XDF")
    limits.require_unpacked(path.stat().st_size)
    if path.suffix.lower() != ".xdf":
        with gzip.open(path) as file:
            while file.read(2**22):
                limits.require_unpacked(file.tell())
    handler = _Complaints(logging.ERROR)
    logging.getLogger("pyxdf").addHandler(handler)
    try:
        stored, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    finally:
        logging.getLogger("pyxdf").removeHandler(handler)
    filled = [stream for stream in stored if len(stream["time_stamps"])]
    names = unique([_text(stream["info"], "name") or "stream" for stream in filled])
    return [
        _XdfStream(
            name,
            _text(stream["info"], "type"),
            float(_text(stream["info"], "nominal_srate") or 0),
            _described(stream["info"]),
            stream["time_stamps"],
            stream["time_series"],
        )
        for name, stream in zip(names, filled)
    ]


def _choose(signals: list[_XdfStream], wanted: str | None) -> _XdfStream:
    if not signals:
        raise InputError("it holds no stream of samples. Is this the right file?")
    if wanted:
        chosen = [stream for stream in signals if stream.name.casefold() == wanted.casefold()]
    else:
        best = max(stream.likeness_to_eeg for stream in signals)
        chosen = [stream for stream in signals if stream.likeness_to_eeg == best]
    if len(chosen) == 1:
        return chosen[0]
    if wanted:
        cause = f"it has no stream {wanted!r}"
    else:
        cause = "it is not clear which stream is the EEG"
    raise InputError(f"{cause}. Choose with --variable from: {', '.join(stream.name for stream in signals)}.")


def _marks(stream: _XdfStream) -> Iterator[tuple[float, str]]:
    """Each channel's markers, with their stamps. A regular stream holds a code for a while, or 0 for none."""
    for column in np.asarray(stream.samples, object if isinstance(stream.samples, list) else None).T:
        is_text = column.dtype == object
        is_shown = column != "" if is_text else np.isfinite(column)
        if stream.sfreq:
            is_shown &= np.append(True, column[1:] != column[:-1])
        if not is_text and (stream.sfreq or len(stream.channels) > 1):
            is_shown &= column != 0
        for stamp, value in zip(stream.stamps[is_shown], column[is_shown]):
            yield stamp, str(value).strip() if is_text else str(value).removesuffix(".0")


def _placed(stamps: np.ndarray, eeg: _XdfStream, clock: Clock, sfreq: float) -> np.ndarray:
    """Seconds of the recording, by the sample beside each, as the device's clock drifts from the computer's."""
    rows = (np.searchsorted(np.maximum.accumulate(eeg.stamps), stamps, "right") - 1).clip(0)
    return (clock.sample_of(rows) / sfreq + stamps - eeg.stamps[rows]).round(6)


def _annotations(stream: _XdfStream, eeg: _XdfStream, clock: Clock, sfreq: float) -> list[Annotation]:
    marks = list(_marks(stream))
    onsets = _placed(np.array([stamp for stamp, _ in marks]), eeg, clock, sfreq)
    within = onsets.clip(0, clock.n_times / sfreq)
    is_far = np.abs(onsets - within) > _NEAR_S
    if is_far.any():
        first = is_far.argmax()
        notify(
            f"{is_far.sum()} marker(s) of the stream {stream.name!r} lie outside the EEG and are left out, such as "
            f"{marks[first][1][:40]!r} at {onsets[first]:,.0f} s. If the two clocks differ, give them in a label file."
        )
    return [Annotation(float(within[at]), 0.0, marks[at][1]) for at in np.flatnonzero(~is_far)]


def _tracks(streams: list[_XdfStream], eeg: _XdfStream, clock: Clock, sfreq: float) -> dict[str, Track]:
    """BIS and its SQI, if channels of these streams hold them."""
    channels = {
        f"{stream.name}/{label or stream.name}": (stream, number)
        for stream in streams
        for number, label in enumerate(stream.labels)
    }
    tracks = {}
    for kind, label in track_labels(channels).items():
        stream, number = channels[label]
        tracks[kind] = monitor_track(
            _placed(stream.stamps, eeg, clock, sfreq), stream.samples[:, number], kind
        )
    return tracks


def read_xdf(path: Path, asked: Asked) -> Source:
    streams = _streams(path)
    signals = [stream for stream in streams if not stream.holds_markers]
    eeg = _choose(signals, asked.variable)
    factors = np.array(
        [[described_channel(n, channel, None, 0)[1]] for n, channel in enumerate(eeg.channels)]
    )

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        return eeg.samples[start:stop, picks].T * factors[picks]

    clock = clock_of_stamps(eeg.stamps, read, asked.sfreq or eeg.sfreq)
    stated = reconcile(eeg.sfreq, clock, asked.sfreq is not None)
    sfreq = asked.sfreq or stated
    channels = [
        described_channel(n, channel, stated, clock.n_times)[0] for n, channel in enumerate(eeg.channels)
    ]
    source = Source(channels, clock.spread(read), drift=clock.drift)
    if not eeg.sfreq:
        source.sfreq_origin = "the time stamps"
    others = [stream for stream in signals if stream is not eeg]
    source.left_out = {stream.name: "another stream" for stream in others}
    source.tracks = _tracks(others, eeg, clock, sfreq)
    for stream in streams:
        if stream.holds_markers:
            source.annotations += _annotations(stream, eeg, clock, sfreq)
    return source
