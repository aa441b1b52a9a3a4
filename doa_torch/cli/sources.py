"""The recordings that the paths on a command line stand for. `info`, `predict` and `features` take the same."""

import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from doa_torch.cli.arguments import recording_from
from doa_torch.datasets import BIDS, DOSEI, DataSet, Folder, Manifest, VitalDB
from doa_torch.datasets.columns import column_cells
from doa_torch.datasets.dataset import Case
from doa_torch.datasets.listing import mark_bads
from doa_torch.errors import InputError, notify, readable
from doa_torch.io.folders import is_one_recording, is_table
from doa_torch.io.headers import WORKBOOKS
from doa_torch.io.labels import Labels
from doa_torch.io.manifest_layout import is_manifest
from doa_torch.io.naming import naming, reworded
from doa_torch.io.own_tables import is_own_table
from doa_torch.io.recording import Recording
from doa_torch.pipeline.covariates import changes_in


class GivenRecording(NamedTuple):
    """A recording that the command line names, itself or through its data set. It is not opened yet."""

    path: Path
    name: Path  # its path within its data set, or else its last part
    open: Callable[[], Recording]
    files: list[Path]  # itself and its label files
    case: Case | None = None
    cell: Callable[[str], str] = lambda _: ""  # its own in a column of its manifest

    def labels(self, columns: Sequence[str] = ()) -> Labels | None:
        """None if it is in no data set."""
        if not self.case:
            return None
        with reworded(as_flags):
            return self.case.load(columns)[1]

    def covariates(self, names: Sequence[str]) -> dict[str, tuple[Any, ...]]:
        """The times and values of those that its manifest or its label files have."""
        if not (names and (labels := self.labels(names))):
            return {}
        changes = {name: changes_in(name, self.cell(name), labels) for name in names}
        return {name: tuple(zip(*found)) for name, found in changes.items() if found}

    def lacks(self, names: Sequence[str]) -> dict[str, None]:
        """Those for which its manifest has a column, so that an empty cell is a missing value."""
        if not self.case:
            return {}
        headings = [heading.casefold() for heading in self.case.columns]
        return {name: None for name in names if name.casefold() in headings}

    def named(self, error: InputError) -> str:
        """The error's message, with the recording's path in front."""
        path = readable(self.path)
        if readable(error).startswith(path):
            return str(error)
        return f"{path}: {error}"


def as_flags(text: str) -> str:
    return re.sub(r"\bdata\.(sfreq|unit|channels|gain|encoding|variable|labels)\b", r"--\1", text)


def is_data_set(path: Path) -> bool:
    is_sheet = is_table(path) or path.suffix.lower() in WORKBOOKS
    return not is_one_recording(path) or (is_sheet and is_manifest(path))


def _is_dose_i(folder: Path) -> bool:
    record = next(folder.glob("data/10-*.csv"), None)
    if record is None or not record.is_file():
        return False
    with naming(record), record.open("rb") as file:
        return b"Intellivue/EEG_1" in file.readline(2**16)


def data_set_at(args: Namespace, path: Path) -> DataSet | None:
    """None for a single recording."""
    reading = {key: getattr(args, key) for key in ("sfreq", "unit", "channels", "gain", "encoding")}
    is_folder = not is_one_recording(path)
    if not is_data_set(path):
        if args.labels:
            raise InputError(
                f"--labels is for a folder or a manifest, and {path} is neither. Name its folder."
            )
        return None
    with reworded(as_flags):
        if not is_folder:
            return Manifest(path, labels=args.labels, variable=args.variable, **reading)
        if (path / "dataset_description.json").exists() and not args.labels:
            if find_spec("mne_bids"):
                return BIDS(path, **reading)
            notify(f"{path} is read without its sidecars, as BIDS needs the 'bids' extra.")
        is_as_published = not (args.labels or args.sfreq or args.unit or args.gain)
        is_vitaldb = (path / "clinical_data.csv").is_file() and any(path.glob("vital_files/*.vital"))
        if is_as_published and is_vitaldb:
            return VitalDB(path, channels=args.channels)
        if is_as_published and _is_dose_i(path):
            return DOSEI(path, channels=args.channels)
        return Folder(path, labels=args.labels, variable=args.variable, **reading)


def _opened(case: Case, bads: Sequence[str]) -> Recording:
    with reworded(as_flags):
        recording = case.recording()
    mark_bads(recording, bads)
    return recording


def _last_part(path: Path) -> Path:
    return Path(path.resolve().name if path.is_dir() else path.name)


def _label_files(case: Case) -> list[Path]:
    """What lies in a case's folder may be an earlier output, so the gate judges that by its content."""
    with suppress(InputError, OSError):  # opening the recording will tell what is wrong
        return [file for file in case.files() if case.path not in file.parents and not is_own_table(file)]
    return []


def _cells_by_recording(data: DataSet, heading: str) -> dict[str, str]:
    return dict(zip((case.name for case in data), column_cells(data, heading)))


def _source(
    case: Case, top: Path, args: Namespace, column: Callable[[str], dict[str, str]]
) -> GivenRecording:
    assert case.path is not None
    is_within = case.path.is_relative_to(top) and ".." not in case.path.relative_to(top).parts
    name = _last_part(case.path)
    if is_within and case.path != top:
        name = case.path.relative_to(top)
    return GivenRecording(
        case.path,
        name,
        partial(_opened, case, args.bads),
        [case.path, *_label_files(case)],
        case,
        lambda heading: column(heading)[case.name],
    )


def sources_of(args: Namespace, paths: Sequence[Path]) -> list[GivenRecording]:
    """Each recording once, in the order given."""
    sources = []
    for path in paths:
        data = data_set_at(args, path)
        if data is None:
            sources.append(
                GivenRecording(path, _last_part(path), partial(recording_from, args, path), [path])
            )
            continue
        top = path if path.is_dir() else path.parent
        column = cache(partial(_cells_by_recording, data))
        sources += [_source(case, top, args, column) for case in data]
        if others := [name for name in data.left_out if not is_own_table(top / name)]:
            notify(
                f"{path}: {len(others)} table(s) are left out, such as {others[0]}. Name them if they are EEG. "
                "`doa-torch info` gives the reasons."
            )
    return list({source.path: source for source in sources}.values())
