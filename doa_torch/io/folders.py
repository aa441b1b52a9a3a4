"""Which files and folders are recordings. A monitor may write a folder for each case."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from doa_torch.errors import InputError, notices_to, notify
from doa_torch.io.electrodes import is_eeg_label
from doa_torch.io.formats.companions import header_of, named_parts
from doa_torch.io.formats.dialects import VITALDB_HEADER, VSCAPTURE_ENDING
from doa_torch.io.formats.joined import joined, offsets_of, offsets_side_by_side
from doa_torch.io.formats.registry import BIS, SUFFIXES, TEXT_TABLE, format_of
from doa_torch.io.formats.registry import unpacked_name as unpacked_name
from doa_torch.io.formats.source import Source, monitor_track, track_labels
from doa_torch.io.formats.text import text_pieces

MNE_FOLDERS = (".mff", ".mefd", ".ds")
_OF_A_BIS_CASE = ("DH", "DSA_", "BIS_")  # the folders of its EEG, and of its printouts
_SEDLINE = re.compile(r"EEG_\d{6}_\d{6}\.edf", re.IGNORECASE)


def is_table(path: Path) -> bool:
    return format_of(path) is TEXT_TABLE


def _visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))


def _vitaldb_tracks(path: Path) -> list[str]:
    """The tracks that a table from VitalDB names in its header. Any other file has none."""
    if not is_table(path):
        return []
    with suppress(InputError, OSError, EOFError), notices_to(lambda _: None):
        header = next(text_pieces(path), "").partition("\n")[0].strip()
        if VITALDB_HEADER.fullmatch(header):
            return header.split(",")[1:]
    return []


def _is_wave(path: Path) -> bool:
    return any("eeg" in name.lower() and is_eeg_label(name) for name in _vitaldb_tracks(path))


def case_files(folder: Path) -> list[Path]:
    """The files of a BIS, SedLine, VitalDB or VSCapture case, or none if the folder is no such thing."""
    entries = _visible(folder)
    files = [path for path in entries if path.is_file()]
    raw = [path for path in files if format_of(path) is BIS]
    if folder.resolve().name.startswith("M-") and all(
        path.name.startswith(_OF_A_BIS_CASE) for path in entries if path.is_dir()
    ):
        return raw or [path for path in sorted(folder.glob("DH*/[!.]*")) if format_of(path) is BIS]
    others = [path for path in files if path.suffix.lower() in SUFFIXES and not is_table(path)]
    if others:
        is_case = (len(raw) == 1 and others == raw) or all(_SEDLINE.fullmatch(path.name) for path in others)
        if is_case:
            return others
        return []
    if waves := [path for path in files if re.search(f"(eeg|_ent).*{VSCAPTURE_ENDING}", path.name.lower())]:
        return waves
    tracks = {path: labels for path in files if (labels := _vitaldb_tracks(path))}
    names = [name for labels in tracks.values() for name in labels]
    if len(names) == len(set(names)) and any(map(_is_wave, tracks)):
        return list(tracks)
    return []


def is_one_recording(path: Path) -> bool:
    """Whether a path is one recording, and not a folder of several."""
    return not path.is_dir() or path.suffix.lower() in MNE_FOLDERS or bool(case_files(path))


def recordings_below(top: Path, skip: Path | None = None) -> list[Path]:
    """Files, and folders of one case each. Every table counts, as only reading it would tell."""
    found = []
    entries = _visible(top)
    parts = {part for path in entries for part in named_parts(path)}
    for path in entries:
        if path in parts or (skip and path.resolve() == skip.resolve()):
            continue
        if not is_one_recording(path):
            if not path.is_symlink():
                found += recordings_below(path, skip)
        elif path.is_dir() or (path.suffix.lower() in SUFFIXES and header_of(path) == path):
            found.append(path)
    return found


def _numerics(path: Path, wanted: dict[str, str]) -> Source:
    table = pd.read_csv(path, na_values="-nan(ind)", dtype=float)
    tracks = {
        kind: monitor_track(table["Time"].to_numpy(), table[label].to_numpy(), kind)
        for kind, label in wanted.items()
        if label in table
    }
    return Source([], lambda *_: np.zeros(0), tracks=tracks)


def _vitaldb_case(files: list[Path], read_file: Callable[[Path], Source]) -> Source:
    """Join a table for each track, whose times all count from the start of the case."""
    waves = list(filter(_is_wave, files))
    firsts = {path.name: float(pd.read_csv(path, nrows=1).Time[0]) for path in waves}
    labels = {path: _vitaldb_tracks(path) for path in files if path not in waves}
    wanted = track_labels(label for listed in labels.values() for label in listed)
    parts = {path.name: read_file(path) for path in waves}
    parts |= {
        path.name: _numerics(path, wanted) for path in labels if set(wanted.values()) & set(labels[path])
    }
    return joined(parts, {name: firsts.get(name, 0) - min(firsts.values()) for name in parts})


def _readable(files: list[Path], read_file: Callable[[Path], Source]) -> dict[str, Source]:
    """The files that can be read, by name. A monitor that is switched off may leave its last file empty."""
    parts = {}
    errors = []
    for path in files:
        try:
            parts[path.name] = read_file(path)
        except InputError as error:
            errors.append(error)
    if not parts:
        raise errors[0]
    for failure in errors:
        notify(f"the case is read without {failure}")
    return parts


def read_folder(folder: Path, read_file: Callable[[Path], Source]) -> Source:
    if not (files := case_files(folder)):
        found = recordings_below(folder)
        found = [path for path in found if not is_table(path)] or found
        if len(found) != 1:
            raise InputError(f"it is a folder of {len(found)} recordings, not one case. Name a recording.")
        return read_file(found[0])
    if any(map(_is_wave, files)):
        return _vitaldb_case(files, read_file)
    parts = _readable(files, read_file)
    if len(parts) == 1:
        return parts.popitem()[1]
    if is_table(files[0]):  # VSCapture's waves
        return joined(parts, offsets_side_by_side(parts))
    source = joined(parts, offsets_of(parts), follow_on=True)
    source.assumed = [*source.assumed, f"its {len(parts)} files follow on where they seem up to 1 s apart"]
    return source
