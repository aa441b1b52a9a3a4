"""The columns of a manifest, and how to know one."""

import re
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path

from doa_torch.errors import InputError, notices_to
from doa_torch.io.formats.registry import SUFFIXES
from doa_torch.io.grid import Grid
from doa_torch.io.headers import GLANCE, ColumnLayout, Header, find_headers, readings_of
from doa_torch.io.naming import naming
from doa_torch.io.own_tables import is_own_table

MANIFEST_COLUMNS = {
    "path": ("file", "filename", "file_name", "recording"),
    "subject": ("patient", "subject_id", "patient_id", "participant", "participant_id"),
    "sfreq": ("rate", "fs", "sampling_rate", "sample_rate"),
    "unit": ("units",),
    "channels": ("channel",),
    "variable": (),
    "gain": (),
    "encoding": (),
    "start": ("start_time", "recording_start", "eeg_start"),
    "bads": ("bad", "bad_electrodes", "bad_channels"),
    "induction": ("induction_time", "loc"),
    "recovery": ("recovery_time", "roc"),
    "labels": ("label_file", "labels_file", "label_path"),
}
MANIFEST_LAYOUT = ColumnLayout(
    MANIFEST_COLUMNS,
    ["path", "subject"],
    remedy="Call the column of EEG files path, and the column of patients subject.",
)


def _lists_files(header: Header) -> bool:
    """A table of samples or labels may name its recording too, but does so in every row."""
    cells = list(filter(None, header.column(header.names.index("path")).values()))
    return 2 * len(set(cells)) >= len(cells)


def _is_recording(cell: str, folder: Path) -> bool:
    if cell.lower().endswith(tuple(SUFFIXES)):
        return True
    return bool(re.fullmatch(r"(?=.*[a-zA-Z]).{1,80}", cell)) and (folder / cell).is_dir()


def _names_recordings(grid: Grid, folder: Path) -> bool:
    """Whether most rows name a recording of their own, under any heading."""
    columns = zip_longest(*grid.rows.values(), fillvalue="")
    return any(
        2 * sum(_is_recording(cell, folder) for cell in set(cells)) >= len(cells) > 1 for cells in columns
    )


def is_manifest(path: Path) -> bool:
    """Also one whose headings are not ours, so that its error can tell which are needed."""
    if not path.is_file() or is_own_table(path):
        return False
    with suppress(InputError), notices_to(lambda _: None), naming(path):
        with suppress(InputError):
            return any(
                map(_lists_files, find_headers(path, ColumnLayout(MANIFEST_COLUMNS, ["path"]), GLANCE))
            )
        return any(
            _names_recordings(grid, path.parent) for grids in readings_of(path, GLANCE) for grid in grids
        )
    return False
