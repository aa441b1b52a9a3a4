"""Recordings that are several files: a header, and samples beside it."""

import re
from contextlib import suppress
from pathlib import Path

import mne

from doa_torch.errors import InputError
from doa_torch.io.formats.text import read_text

_HEADERS = {
    ".eeg": ".vhdr",
    ".vmrk": ".vhdr",
    ".fdt": ".set",
    ".dat": ".vhdr .hea .lay .dap",
    ".spa": ".r2a .r4a",
}
_ALONE = ".edf .bdf .csv .tsv .txt .npy .npz .mat .vital .xdf"
_PARTS = ".vhdr .vmrk .eeg .fdt .set .dat .lay .21e .pnt .log .head .dpa .dap .hea .h_a .t_a .spa"


def beside(path: Path, suffix: str) -> Path | None:
    """The file of the same name with that ending, in any case."""
    for spelling in (suffix, suffix.upper()):
        if path.with_suffix(spelling).is_file():
            return path.with_suffix(spelling)
    return None


def header_of(path: Path) -> Path:
    """The file to open for `path`, which may hold only samples."""
    for suffix in _HEADERS.get(path.suffix.lower(), "").split():
        if header := beside(path, suffix):
            return header
    return path


def require_own(header: Path, named: str) -> None:
    """Refuse a header that names another file than its namesake beside it.

    After files are renamed, a header still names the old ones, which may be another patient's.
    """
    namesake = header.with_suffix(Path(named).suffix or header.suffix)
    if namesake != header and namesake.name.lower() != Path(named).name.lower() and namesake.is_file():
        raise InputError(
            f"{header.name} names {Path(named).name} as a part of it, but {namesake.name} lies beside it. "
            f"If the files were renamed, make it name {namesake.name}; if not, move that away."
        )


def _named_by_wfdb(header: Path) -> list[Path]:
    """Its files of samples, or for a record of several segments their headers and samples."""
    lines = [
        line.split() for line in read_text(header).split("\n") if line.strip() and not line.startswith("#")
    ]
    names = [words[0] for words in lines[1:]]
    if not lines or "/" not in lines[0][0]:
        return [header.parent / name for name in names]
    segments = [header.parent / f"{name}.hea" for name in names if name != header.stem]
    found = [segment for segment in segments if segment.is_file()]
    samples = [re.findall(r"^([^#\s]+\.\w+)\s", read_text(segment), re.MULTILINE) for segment in found]
    return [*found, *(header.parent / name for names in samples for name in names)]


def _named_by_brainvision(header: Path) -> list[Path]:
    names = re.findall(r"^(?:Data|Marker)File=(.*\S)", read_text(header), re.MULTILINE)
    return [header.parent / name for name in names]


def _named_by_fif(first: Path) -> list[Path]:
    """The files in which a long recording goes on."""
    if not (first.with_stem(f"{first.stem}-1").is_file() or "_split-01_" in first.name):
        return []
    try:
        return [
            first.parent / Path(name).name for name in mne.io.read_raw_fif(first, verbose="error").filenames
        ]
    except Exception:  # reading it as a recording will tell what is wrong
        return []


_NAMING = {".hea": _named_by_wfdb, ".vhdr": _named_by_brainvision, ".fif": _named_by_fif}


def named_parts(path: Path) -> list[Path]:
    """The files that a header names as parts of its recording. They are no recordings of their own."""
    if not (named_by := _NAMING.get(path.suffix.lower())):
        return []
    with suppress(InputError, OSError):
        return [part for part in named_by(path) if part != path and part.is_file()]
    return []


def companions(path: Path) -> list[Path]:
    """The files that make up a recording: itself, and for some formats the ones beside it."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    if path.suffix.lower() in _ALONE.split():
        return [path]
    siblings = [
        file
        for file in path.parent.iterdir()
        if file.name.startswith(f"{path.stem}.") and file.suffix.lower() in _PARTS.split()
    ]
    return [path, *sorted({*siblings, *named_parts(path)} - {path})]
