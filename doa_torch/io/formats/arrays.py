"""EEG in NumPy and MATLAB arrays."""

import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io import limits
from doa_torch.io.clock import Clock, clock_of_stamps, reconcile
from doa_torch.io.electrodes import is_eeg_label
from doa_torch.io.formats.fieldtrip import is_fieldtrip, read_fieldtrip
from doa_torch.io.formats.source import Asked, Channel, Source, array_reader, monitor_track, track_labels
from doa_torch.io.formats.time_columns import is_time_name, seconds_per_unit

_RATE = re.compile(r"fs|sr|s_?freq|s_?rate|fsample|rate|sampl(e|ing)_?(rate|freq(uency)?)(_?hz)?")
_NAMES = re.compile(r"(ch|chan|channel|electrode)s?_?(names?|labels?)?|labels?|names")
_MIN_SAMPLES = 16
_MAT5_COMPRESSED = 15
NTUH_SFREQ = 125.0
_NTUH_BIS_STEP_S = 5.0


def _mat5_unpacked_size(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        order = ">" if file.read(128).endswith(b"MI") else "<"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if kind == _MAT5_COMPRESSED:  # the element within has a tag of its own
                tag = zlib.decompressobj().decompress(file.read(min(size, 1024)), 8)
            total += struct.unpack(f"{order}II", tag)[1]
            file.seek(end)
    return total


def _load_matlab(path: Path) -> dict[str, Any]:
    import h5py
    import pymatreader

    if h5py.is_hdf5(path):
        sizes: list[int] = []
        with h5py.File(path) as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        limits.require_unpacked(sum(sizes))
    else:
        with path.open("rb") as header:
            if header.read(128)[126:] not in (b"IM", b"MI"):
                raise InputError(
                    "it is not a MATLAB v5 or v7.3 file. Check its extension, or save it with -v7."
                )
        limits.require_unpacked(_mat5_unpacked_size(path))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pymatreader.read_mat(path)


def _load_numpy(path: Path) -> dict[str, Any]:
    if not zipfile.is_zipfile(path):
        try:
            return {"array": np.lib.format.open_memmap(path, "r")}
        except ValueError as error:
            raise InputError(
                "it is cut short, or is not a plain NumPy array (a pickle is never opened). Save it again with "
                "numpy.save, as numbers."
            ) from error
    variables = {}
    size = 0.0
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                if np.lib.format.read_magic(member) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(member)
                size += np.prod(shape, dtype=float) * dtype.itemsize
                limits.require_unpacked(size)
                member.seek(0)
                if not dtype.hasobject:
                    variables[name.removesuffix(".npy")] = np.lib.format.read_array(
                        member, allow_pickle=False
                    )
    return variables


def _flattened(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            try:
                yield prefix + name, np.asarray(value).squeeze()
            except ValueError:  # a ragged cell array
                continue


def _field(name: str) -> str:
    """A variable's name without the structs that hold it."""
    return name.rpartition(".")[2]


def _choose(variables: dict[str, np.ndarray], variable: str | None) -> str:
    shaped = [
        name
        for name, value in variables.items()
        if value.dtype.kind in "fiu" and value.ndim in (1, 2) and value.size >= _MIN_SAMPLES
    ]
    likely = [name for name in shaped if is_eeg_label(_field(name)) and not is_time_name(_field(name))]
    longest = max((max(variables[name].shape) for name in likely), default=0)
    likely = [name for name in likely if max(variables[name].shape) > longest / 20]
    if variable in shaped or (variable is None and len(likely) == 1):
        return variable or likely[0]
    if not shaped:
        raise InputError("it holds no array of numbers with one or two dimensions. Save (n_chans, n_times).")
    offered = likely if len(likely) > 1 else shaped
    listed = ", ".join(f"{name} {variables[name].shape}" for name in offered[:20])
    cause = "it is not clear which variable is the EEG"
    if variable:
        cause = f"it has no signal named {variable!r}"
    raise InputError(f"{cause}. Choose with --variable from: {listed}.")


def _fieldtrip_struct(stored: dict[str, Any], variable: str | None) -> dict[str, Any] | None:
    structs = [
        name
        for name, value in stored.items()
        if is_fieldtrip(value) and (variable or name).partition(".")[0] == name
    ]
    if len(structs) > 1:
        raise InputError(
            f"it holds several FieldTrip data sets. Choose with --variable from: {', '.join(structs)}."
        )
    return stored[structs[0]] if structs else None


@dataclass
class _Description:
    """What a file's other variables say of its EEG."""

    labels: list[str]
    unit: str = ""
    sfreq: float | None = None
    sfreq_origin: str = ""
    time_name: str = ""  # of the variable that has a time for each sample


def _describe(chosen: str, signal: np.ndarray, others: dict[str, np.ndarray]) -> _Description:
    found = _Description([f"EEG{number + 1}" for number in range(len(signal))])
    if len(signal) == 1 and _field(chosen) != "array" and is_eeg_label(_field(chosen)):
        found.labels = [_field(chosen)]
    for name, value in others.items():
        key = _field(name).lower()
        if value.dtype.kind in "US":
            texts = [text.strip() for text in value.astype(str).reshape(-1).tolist()]
            if _NAMES.fullmatch(key) and len(texts) == len(signal):
                found.labels = texts
            if key in ("unit", "units") and len(set(texts)) == 1:
                found.unit = texts[0]
        elif value.dtype.kind in "fiu" and value.size == 1 and _RATE.fullmatch(key):
            found.sfreq = float(value)
            found.sfreq_origin = f"the variable {name}"
        elif value.dtype.kind in "fiu" and value.shape == signal.shape[1:] and is_time_name(key):
            found.time_name = name
            found.sfreq_origin = found.sfreq_origin or f"the times in {name}"
    return found


def read_arrays(path: Path, asked: Asked) -> Source:
    stored = _load_matlab(path) if path.suffix.lower() == ".mat" else _load_numpy(path)
    if fieldtrip := _fieldtrip_struct(stored, asked.variable):
        return read_fieldtrip(fieldtrip)
    variables = dict(_flattened(stored))
    chosen = _choose(variables, asked.variable)
    signal = np.atleast_2d(variables.pop(chosen))
    if len(signal) > signal.shape[1]:
        signal = signal.T
    limits.require_channels(len(signal))
    described = _describe(chosen, signal, variables)
    stated = described.sfreq
    clock = Clock.unbroken(signal.shape[1])
    read = array_reader(signal)
    if described.time_name:
        stamps = variables[described.time_name].astype(np.float64)
        rows = np.flatnonzero(np.isfinite(stamps))
        if factor := seconds_per_unit(described.time_name, stamps[rows], rows, asked.sfreq or stated):
            clock = clock_of_stamps(stamps * factor, read, asked.sfreq or stated)
            stated = reconcile(stated, clock, asked.sfreq is not None)
    channels = [Channel(label, described.unit, stated, clock.n_times) for label in described.labels]
    source = Source(channels, clock.spread(read), described.sfreq_origin, drift=clock.drift)
    per_sample = [name for name, value in variables.items() if value.shape == signal.shape[1:]]
    for kind, name in track_labels(per_sample).items():
        time_s = clock.sample_of(np.arange(signal.shape[1])) / (asked.sfreq or stated or 1)
        source.tracks[kind] = monitor_track(time_s, variables[name], kind)
    if chosen == "EEG" and list(variables) == ["bis"] and not source.tracks and len(signal) == 1:
        _as_ntuh(source, signal, variables["bis"], asked.sfreq)
    return source


def _as_ntuh(source: Source, signal: np.ndarray, bis: np.ndarray, sfreq: float | None) -> None:
    """The layout of the public NTUH set, whose files state neither rate nor unit."""
    if sfreq is None:
        raise InputError(
            f"it states no sampling rate. Pass --sfreq; a case of the NTUH set has {NTUH_SFREQ:g} Hz."
        )
    source.tracks["bis"] = monitor_track(_NTUH_BIS_STEP_S * np.arange(1, bis.size + 1), bis.reshape(-1))
    if signal.min() >= 0 and signal.max() <= 4095 and abs(np.median(signal) - 2048) < 256:
        source.read = array_reader(signal * 250.0 / 4095 - 125)
        source.channels = [source.channels[0]._replace(unit="uV")]
        notify("it holds the NTUH recorder's 12-bit counts, which are converted to microvolts.")
