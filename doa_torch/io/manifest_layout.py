"""The columns of a manifest, and how to know one."""

from contextlib import suppress
from pathlib import Path

from doa_torch.errors import InputError, notices_to
from doa_torch.io.headers import GLANCE, ColumnLayout, Header, find_headers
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


def _lists_files(header: Header) -> bool:
    """A table of samples or labels may name its recording too, but does so in every row."""
    cells = list(filter(None, header.column(header.names.index("path")).values()))
    return 2 * len(set(cells)) >= len(cells)


def is_manifest(path: Path) -> bool:
    if not path.is_file() or is_own_table(path):
        return False
    with suppress(InputError), notices_to(lambda _: None), naming(path):
        return any(map(_lists_files, find_headers(path, ColumnLayout(MANIFEST_COLUMNS, ["path"]), GLANCE)))
    return False
