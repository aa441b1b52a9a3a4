"""The formats that are read. A new one is a file with its reader, and a line here."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from doa_torch.errors import InputError
from doa_torch.io.formats.arrays import read_arrays
from doa_torch.io.formats.bis import read_bis
from doa_torch.io.formats.edf import read_edf
from doa_torch.io.formats.mne_raw import read_with_mne
from doa_torch.io.formats.source import Asked, Source
from doa_torch.io.formats.text_table import read_table
from doa_torch.io.formats.vital import read_vital
from doa_torch.io.formats.wfdb import read_wfdb
from doa_torch.io.formats.xdf import read_xdf


class Format(NamedTuple):
    read: Callable[[Path, Asked], Source]
    suffixes: str  # with spaces between
    may_be_gzipped: bool = False
    is_listed: bool = True  # False for a file that opens a recording, but is not looked for in a folder


TEXT_TABLE = Format(read_table, ".csv .tsv .txt", may_be_gzipped=True)
BIS = Format(read_bis, ".r2a .r4a")
_FORMATS = (
    Format(read_edf, ".edf .bdf .rec"),
    Format(read_vital, ".vital"),
    Format(read_wfdb, ".hea"),
    Format(read_xdf, ".xdf .xdfz", may_be_gzipped=True),
    BIS,
    TEXT_TABLE,
    Format(read_arrays, ".npy .npz .mat"),
    Format(read_with_mne, ".fif", may_be_gzipped=True),
    Format(read_with_mne, ".vhdr .ahdr .set .gdf .cnt .mff .mefd .eeg .nxe .data .cdt .dap .nedf .ns3"),
    Format(read_with_mne, ".lay .dat .sqd .con .ds"),
    Format(read_with_mne, ".vmrk .fdt .rs3 .dpa .cef .bin", is_listed=False),
)
_BY_SUFFIX = {suffix: known for known in _FORMATS for suffix in known.suffixes.split()}
SUFFIXES = (*(suffix for suffix, known in _BY_SUFFIX.items() if known.is_listed), ".gz")


def unpacked_name(path: Path) -> Path:
    """a.csv for a.csv.gz."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def format_of(path: Path) -> Format | None:
    known = _BY_SUFFIX.get(unpacked_name(path).suffix.lower())
    if known and (known.may_be_gzipped or path == unpacked_name(path)):
        return known
    return None


def read_file(path: Path, asked: Asked) -> Source:
    if known := format_of(path):
        return known.read(path, asked)
    if path != unpacked_name(path):
        raise InputError("of gzipped files, only tables, FIF and XDF are read. Unpack it.")
    raise InputError(
        f"{path.suffix.lower() or 'no extension'} is not a known EEG format. Use one of {' '.join(SUFFIXES)}."
    )
