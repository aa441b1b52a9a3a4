"""A recording: EEG in microvolts on a regular clock."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from datetime import datetime
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from doa_torch.errors import InputError, readable, require_positive
from doa_torch.io.artefacts import artefact_samples, is_artefact
from doa_torch.io.drift import Drift
from doa_torch.io.electrodes import sites_of
from doa_torch.io.filters import Filters
from doa_torch.io.to_mne import raw_of

if TYPE_CHECKING:
    import mne

_PIECE = 2**21  # samples over all channels


class Annotation(NamedTuple):
    onset_s: float
    duration_s: float
    text: str


class Track(NamedTuple):
    """A monitor's numbers, such as BIS, as displayed at `time_s`. NaN is missing."""

    time_s: np.ndarray
    values: np.ndarray


class Fetch(Protocol):
    """Gives the samples from `start` to `stop` as they were recorded: of the `channels`, or else of all."""

    def __call__(self, start: int, stop: int, channels: list[int] | None = None) -> Tensor: ...


def _sliced(signal: Tensor, start: int, stop: int, channels: list[int] | None = None) -> Tensor:
    if channels is None:
        return signal[:, start:stop]
    return signal[channels, start:stop]


def _among(fetch: Fetch, kept: list[int], start: int, stop: int, channels: list[int] | None = None) -> Tensor:
    if channels is not None:
        kept = [kept[number] for number in channels]
    return fetch(start, stop, kept)


class Recording:
    """EEG as `data`, a float32 tensor (n_chans, n_times) in microvolts, at `sfreq` Hz.

    `data` is NaN in gaps, and in artefacts that an annotation marks, such as BAD_cautery. `sites` are the channels'
    10-20 sites ("" for none). Times count from the first sample. Each argument is also an attribute.

    Args:
        data: (n_chans, n_times), or (n_times,) for one channel, in microvolts.
        sfreq: The sampling rate, in Hz.
        ch_names: The channels' labels.
        bads: The channels that are marked as bad.
        annotations: Each is (onset_s, duration_s, text).
        tracks: Maps "bis" and "sqi", where present, to (time_s, values).
        name: What messages and tables call the recording.

    Example:
        >>> recording = Recording(np.zeros((2, 1250)), 125, ["EEG Fp1-REF", "Fp2"], annotations=[(2, 1, "BAD_blink")])
        >>> recording.duration_s, recording.sites
        (10.0, ['Fp1', 'Fp2'])
        >>> int(recording.data[0].isnan().sum())
        125
    """

    start: datetime | None = None  # by the clock on the wall, with its offset from UTC where that is known
    drift: Drift | None = None  # of that clock from the samples
    filters = Filters()
    """@private As its file states them."""
    fetch: Fetch  # with the artefacts

    def __init__(
        self,
        data: Tensor | np.ndarray,
        sfreq: float,
        ch_names: Sequence[str] | None = None,
        *,
        bads: Sequence[str] = (),
        annotations: Sequence[tuple[float, float, str]] = (),
        tracks: Mapping[str, tuple[np.ndarray, np.ndarray]] | None = None,
        name: str = "recording",
    ) -> None:
        require_positive("sfreq", sfreq)
        plain = data.detach() if isinstance(data, Tensor) else np.require(data, np.float32, ["C", "W"])
        signal = torch.atleast_2d(torch.as_tensor(plain, dtype=torch.float32))
        self.ch_names = list(ch_names or (f"EEG{number + 1}" for number in range(len(signal))))
        if signal.ndim != 2 or len(signal) != len(self.ch_names):
            raise InputError(
                f"data must have shape ({len(self.ch_names)}, n_times), got {tuple(signal.shape)}."
            )
        self.sfreq = float(sfreq)
        self.n_times = signal.shape[-1]
        self.name = readable(name)
        self.sites = sites_of(self.ch_names)
        self.bads = list(bads)
        self.annotations = [Annotation(*annotation) for annotation in annotations]
        self.artefacts = artefact_samples(self.annotations, self.sfreq)
        self.tracks = {key: Track(*track) for key, track in (tracks or {}).items()}
        self.fetch = partial(_sliced, signal)
        if self.n_times:
            self.data = self.read(0, self.n_times)

    @cached_property
    def data(self) -> Tensor:
        return self.read(0, self.n_times)

    @property
    def duration_s(self) -> float:
        return self.n_times / self.sfreq

    def read(self, start: int, stop: int) -> Tensor:
        """The samples `data[:, start:stop]`.

        Args:
            start: The first sample.
            stop: The sample after the last.
        """
        is_loaded = "data" in vars(self)
        if is_loaded:
            samples = self.data[:, start:stop]
        else:
            samples = self.fetch(start, min(stop, self.n_times))
        marked = self.artefacts[(self.artefacts[:, 0] < stop) & (self.artefacts[:, 1] > start)]
        if len(marked):
            samples = samples.clone()  # they may be the user's own array
        for first, last in (marked - start).clip(0):
            samples[:, first:last] = torch.nan
        return samples

    def pieces(self, size: int | None = None) -> Iterator[Tensor]:
        """All samples in order, a piece (n_chans, size) at a time.

        Args:
            size: The samples of each channel in a piece. By default a piece has a few megabytes.
        """
        size = size or max(1, _PIECE // len(self.ch_names))
        return (self.read(start, start + size) for start in range(0, self.n_times, size))

    def to_mne(self) -> "mne.io.RawArray":
        """The recording as MNE holds it: in volts, with its annotations, bad channels and start.

        The samples of marked artefacts are there, under their BAD_ annotations. A gap holds zeros under the
        annotation BAD_ACQ_SKIP, so that it can be filtered and exported. `read_recording` takes the result back.

        Example:
            >>> raw = Recording(np.zeros(500), 100, ["Fp1"], annotations=[(2, 1, "BAD_blink")]).to_mne()
            >>> raw.annotations.onset.tolist()
            [2.0]
        """
        signal = self.read(0, self.n_times).clone()
        for first, last in self.artefacts[self.artefacts[:, 0] < self.n_times].tolist():
            signal[:, first:last] = self.fetch(first, min(last, self.n_times))
        return raw_of(
            signal.cpu().numpy(), self.sfreq, self.ch_names, self.bads, self.annotations, self.start
        )

    def __repr__(self) -> str:
        return f"Recording({self.name!r}, n_chans={len(self.ch_names)}, {self.sfreq:g} Hz, {self.duration_s:g} s)"


class FileRecording(Recording):
    """A recording whose samples stay in their file until they are asked for."""

    decisions: dict[str, str]  # how the rate, the unit and the channels were understood


def with_artefacts(recording: Recording, annotations: Iterable[Annotation]) -> Recording:
    """The recording with those of `annotations` that mark artefacts. The original stays as it is."""
    known = set(recording.annotations)
    added = [
        annotation for annotation in annotations if is_artefact(annotation.text) and annotation not in known
    ]
    if not added:
        return recording
    marked = copy(recording)
    marked.annotations = sorted([*recording.annotations, *added])
    marked.artefacts = artefact_samples(marked.annotations, marked.sfreq)
    if "data" in vars(marked):
        marked.data = marked.read(0, marked.n_times)
    return marked


def with_channels(recording: Recording, channels: list[int]) -> Recording:
    """Some of the recording's channels, by their numbers. Of a file, only these are then read."""
    if channels == list(range(len(recording.ch_names))):
        return recording
    part = copy(recording)
    part.ch_names = [recording.ch_names[number] for number in channels]
    part.sites = [recording.sites[number] for number in channels]
    part.bads = [name for name in recording.bads if name in part.ch_names]
    if "data" in vars(part):
        del part.data
        part.fetch = partial(_sliced, recording.data)
    part.fetch = partial(_among, part.fetch, channels)
    return part
