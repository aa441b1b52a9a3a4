"""Open any recording, and settle its channels, rate and unit."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from doa_torch.errors import InputError, notify, require_positive
from doa_torch.io import limits
from doa_torch.io.artefacts import is_lost
from doa_torch.io.channels import pick, unique
from doa_torch.io.electrodes import sites_of
from doa_torch.io.filters import narrowest
from doa_torch.io.folders import MNE_FOLDERS, read_folder
from doa_torch.io.formats.companions import header_of
from doa_torch.io.formats.mne_raw import from_raw
from doa_torch.io.formats.registry import read_file
from doa_torch.io.formats.source import Asked, Source, channel_track, track_labels
from doa_torch.io.formats.text import decoding
from doa_torch.io.naming import naming
from doa_torch.io.recording import Fetch, FileRecording, Recording, Track
from doa_torch.io.units import (
    FITTING_UV,
    MICROVOLTS_PER,
    POSSIBLE_UV,
    notify_if_not_microvolts,
    parse_unit,
    require_unit,
    typical_swing,
)


def _source(path: Path, asked: Asked) -> Source:
    if not path.exists():
        raise InputError("there is no such file. Check the path.")
    if path.is_dir() and path.suffix.lower() not in MNE_FOLDERS:
        return read_folder(path, lambda part: _part(part, asked))
    if not path.is_dir() and not path.stat().st_size:
        raise InputError("it is empty. Copy or export it again.")
    return read_file(header_of(path), asked)


def _part(path: Path, asked: Asked) -> Source:
    with naming(path.name):
        return _source(path, asked)


def _unusable(source: Source, sfreq: float) -> np.ndarray:
    """(n, 2): the samples that annotations say were never recorded. A join takes one, so that no window spans it."""
    spans_s = []
    for onset_s, duration_s, text in source.annotations:
        if text == "boundary":  # its length is that of what EEGLAB has cut out
            spans_s.append((onset_s, onset_s))
        elif is_lost(text):
            spans_s.append((onset_s, onset_s + duration_s))
    first, stop = np.rint(np.reshape(spans_s, (-1, 2)) * sfreq).astype(np.int64).T
    return np.stack([first, np.maximum(stop, first + 1)], 1)[stop > 1]


def _sfreq(source: Source, stated: float | None, given: float | None) -> tuple[float, str]:
    if given is None and not stated:
        raise InputError("it states no sampling rate, and has no times to tell it. Pass --sfreq.")
    if given and stated and abs(given / stated - 1) > 1e-3:
        notify(f"it has {stated:g} Hz by {source.sfreq_origin}, but is read at {given:g} Hz as you asked.")
    if given:
        return given, "as you gave it"
    return stated or 0, f"from {source.sfreq_origin}"


def _swing(source: Source, picks: list[int], scales: np.ndarray, sfreq: float, n_times: int) -> float:
    size = min(n_times, round(sfreq))
    starts = np.unique(np.linspace(0, n_times - size, 16).astype(int))
    seconds = np.stack([source.read(picks, start, start + size) for start in starts], 1)
    return typical_swing(seconds * scales[:, None, None])


def _check_swing(swing: float, unit: str | None, subject: str) -> None:
    """Compare the EEG's size with its unit, or with microvolts if it has none. Messages call it `subject`."""
    if unit:
        if swing < POSSIBLE_UV[0] or swing > POSSIBLE_UV[1]:
            notify(
                f"the unit {unit} cannot be right: it makes the EEG about {swing:.2g} uV, where 5 to 200 is usual. "
                "Give the true unit with --unit."
            )
    elif swing < FITTING_UV[0] or swing > FITTING_UV[1]:
        raise InputError(
            f"{subject} states no known unit, and values of about {swing:.2g} do not fit microvolts. Pass "
            "--unit, or for raw counts --gain."
        )
    else:
        notify(
            f"{subject} states no known unit, and is read as microvolts. If not, pass --unit, or for raw counts "
            "--gain."
        )


def _scales(
    source: Source, picks: list[int], given: str | None, gain: float | None, sfreq: float, n_times: int
) -> tuple[np.ndarray, str]:
    """Microvolts per stored unit, for each channel, and how that was decided."""
    if gain:
        return np.full(len(picks), gain), f"{gain:g} uV a count, as you gave it"
    stated = [parse_unit(source.channels[pick].unit) for pick in picks]
    units = [given or unit for unit in stated]
    scales = np.array([MICROVOLTS_PER[unit or "uV"] for unit in units])
    if given and (others := {unit for unit in stated if unit and unit != given}):
        notify(f"it states {', '.join(sorted(others))}, but is read in {given} as you asked.")
    for unit in dict.fromkeys(units):
        members = [n for n, other in enumerate(units) if other == unit]
        swing = _swing(source, [picks[n] for n in members], scales[members], sfreq, n_times)
        subject = "it"
        if len(members) < len(picks):
            subject = source.channels[picks[members[0]]].label
        _check_swing(swing, unit, subject)
    names = ", ".join(sorted({unit or "uV" for unit in units}))
    if given:
        return scales, f"{names}, as you gave it"
    if all(units):
        return scales, f"{names}, {source.unit_origin}"
    return scales, f"{names}, assumed from the amplitude"


def open_recording(
    path: Any,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    variable: str | None = None,
    gain: float | None = None,
    encoding: str | None = None,
    amend: Callable[[Source], None] | None = None,
) -> FileRecording:
    """As `read_recording`, but the samples are read only on demand. `amend` adds what a sidecar tells."""
    for key, value in (("sfreq", sfreq), ("gain", gain)):
        if value is not None:
            require_positive(key, value)
    if gain and unit:
        raise InputError("gain is in microvolts a count, so it leaves no room for unit. Give one of them.")
    if unit is not None:
        require_unit("unit", unit)
    is_path = isinstance(path, str | os.PathLike)
    if not is_path and not hasattr(path, "first_time"):
        raise InputError(
            f"path must be a file or an mne.io.Raw, got {type(path).__name__}. For arrays, use Recording."
        )
    name = str(path) if is_path else "Raw"
    with naming(name), decoding(encoding):
        if is_path:
            source = _source(Path(path).expanduser(), Asked(sfreq, variable))
        else:
            source = from_raw(path)
        if amend:
            amend(source)
        return open_source(source, name, sfreq, unit, channels, gain)


def _add_tracks(source: Source, names: list[str], stated_sfreq: float | None, sfreq: float) -> None:
    """Channels that hold BIS or its SQI become tracks. Those at the EEG's stated rate are read at its `sfreq`."""
    filled = {name: number for number, name in enumerate(names) if source.channels[number].n_times}
    for kind, label in track_labels(filled).items():
        rate = source.channels[filled[label]].sfreq
        if not rate or rate == stated_sfreq:
            rate = sfreq
        source.tracks[kind] = channel_track(source, filled[label], kind, rate)


def _tracks_for(channel: str, tracks: dict[str, Track]) -> dict[str, Track]:
    """A bilateral monitor has a BIS for each side of the head."""
    return {kind: tracks.get(f"{kind}/{channel}", track) for kind, track in tracks.items() if "/" not in kind}


def _fetcher(source: Source, name: str, picks: list[int], scales: np.ndarray, unusable: np.ndarray) -> Fetch:
    """Reads the picked channels in microvolts, with NaN for whatever is no sample."""

    def fetch(start: int, stop: int, channels: list[int] | None = None) -> torch.Tensor:
        rows = list(range(len(picks))) if channels is None else channels
        with naming(name):
            limits.require_unpacked(4.0 * len(rows) * (stop - start))
            samples = source.read([picks[row] for row in rows], start, stop)
        with np.errstate(over="ignore"):
            in_place = None
            if samples.dtype.kind == "f" and samples.flags.writeable:
                in_place = samples
            signal = np.require(np.multiply(samples, scales[rows, None], in_place), np.float32, "C")
        for first, last in unusable[(unusable[:, 0] < stop) & (unusable[:, 1] > start)] - start:
            signal[:, max(0, first) : last] = np.nan
        return torch.from_numpy(signal).nan_to_num_(torch.nan, torch.nan, torch.nan)

    return fetch


def _decisions(
    source: Source, sfreq_origin: str, unit_origin: str, left_out: dict[str, str]
) -> dict[str, str]:
    """How the file was understood, as `doa-torch info` shows it."""
    if source.drift:
        sfreq_origin += f"; {source.drift.describe()}"
    reasons = [
        f"{label} ({why})"
        for label, why in (source.left_out | left_out).items()
        if "df annotations" not in label.lower()
    ]
    return {
        "sfreq": sfreq_origin,
        "unit": unit_origin,
        "left_out": ", ".join(reasons),
        "assumed": "; ".join(source.assumed),
    }


def open_source(
    source: Source,
    name: str,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    gain: float | None = None,
) -> FileRecording:
    """Settle the channels, rate and unit of what a reader has found. The arguments are as in `read_recording`."""
    with naming(name):
        names = unique([channel.label for channel in source.channels])
        picks, left_out = pick(source, names, [channels] if isinstance(channels, str) else channels)
        stated_sfreq = source.channels[picks[0]].sfreq
        sfreq, sfreq_origin = _sfreq(source, stated_sfreq, sfreq)
        n_times = max(source.channels[number].n_times for number in picks)
        limits.require_sfreq(sfreq)
        limits.require_duration(n_times / sfreq)
        if not n_times:
            raise InputError("it holds no samples. Copy or export it again.")
        scales, unit_origin = _scales(source, picks, unit and parse_unit(unit), gain, sfreq, n_times)
        _add_tracks(source, names, stated_sfreq, sfreq)
        unusable = _unusable(source, stated_sfreq or sfreq)

    kept = [names[number] for number in picks]
    recording = FileRecording(
        torch.zeros(len(picks), 0),
        sfreq,
        kept,
        bads=[bad for bad in source.bads if bad in kept],
        annotations=sorted(source.annotations),
        tracks=_tracks_for(kept[0], source.tracks),
        name=name,
    )
    all_sites = sites_of(names)  # the whole cap tells whether C3 is a site or a socket
    recording.sites = [all_sites[number] for number in picks]
    recording.n_times = n_times
    recording.fetch = _fetcher(source, name, picks, scales, unusable)
    recording.start = source.start
    recording.drift = source.drift
    recording.filters = narrowest(source.channels[number].filters for number in picks)
    recording.decisions = _decisions(source, sfreq_origin, unit_origin, left_out)
    return recording


def read_recording(
    path: Any,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    *,
    variable: str | None = None,
    gain: float | None = None,
    encoding: str | None = None,
) -> Recording:
    """Read a file, a case's folder or an `mne.io.Raw`.

    Args:
        path: The file, the folder that a monitor wrote for one case, or the `Raw`.
        sfreq: The sampling rate in Hz, where the file cannot tell it.
        unit: "uV", "mV", "V" or "nV", where the file cannot tell it.
        channels: Labels or 10-20 sites. The default is all EEG channels.
        variable: Chooses among the arrays of a MATLAB or .npz file, or the streams of XDF.
        gain: The microvolts in a count, for raw counts.
        encoding: That of text that is not UTF-8, such as "cp1251".

    Returns:
        The recording. Its `data` is (n_chans, n_times) in microvolts, and NaN in gaps.

    Example:
        >>> recording = read_recording("study/p01.edf", channels="Fp1")
        >>> recording.data.shape, recording.sfreq
        (torch.Size([1, 2500]), 125.0)
    """
    lazy = open_recording(path, sfreq, unit, channels, variable, gain, encoding)
    recording = Recording(
        lazy.fetch(0, lazy.n_times),
        lazy.sfreq,
        lazy.ch_names,
        bads=lazy.bads,
        annotations=lazy.annotations,
        tracks=lazy.tracks,
        name=lazy.name,
    )
    recording.sites = lazy.sites
    recording.start = lazy.start
    recording.drift = lazy.drift
    recording.filters = lazy.filters
    return recording


def as_recording(source: Any, sfreq: float | None = None, ch_names: Sequence[str] | None = None) -> Recording:
    """A `Recording` as it is; a path or an `mne.io.Raw` opened; or an array in microvolts at `sfreq` Hz."""
    if isinstance(source, Recording):
        return source
    if not isinstance(source, torch.Tensor | np.ndarray):
        return open_recording(source, sfreq)
    if sfreq is None:
        raise InputError("An array has no rate of its own. Pass sfreq.")
    recording = Recording(source, sfreq, ch_names)
    size = min(recording.n_times, round(sfreq))
    starts = np.linspace(0, recording.n_times - size, 16).astype(int)
    if size:
        seconds = np.stack([recording.read(at, at + size).cpu() for at in starts], 1)
        notify_if_not_microvolts(seconds, "Give it in microvolts.")
    return recording


def epochs_as_recordings(source: Any) -> list[Recording]:
    """Each of `mne.Epochs`, or nothing if `source` is something else."""
    if not hasattr(source, "drop_log"):
        return []
    if "eeg" not in source or not len(eeg := source.copy().load_data().pick("eeg")):
        raise InputError("The Epochs hold no EEG. Check their channel types and drop_log.")
    bads = [name for name in eeg.info["bads"] if name in eeg.ch_names]
    return [
        Recording(1e6 * epoch, eeg.info["sfreq"], eeg.ch_names, bads=bads, name="Epochs")
        for epoch in eeg.get_data()
    ]
