"""DOSE-I: propofol sedation for endoscopy at University Hospital Halle, with observed consciousness."""

import json
import re
import shutil
import zipfile
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path, PurePosixPath

from doa_torch.datasets.dataset import DataSet, PathLike, large_sets_case, require_folder
from doa_torch.datasets.dose_i_record import load_record
from doa_torch.datasets.download import (
    Publication,
    RemoteFile,
    download,
    has_checksum,
    locked,
    read_listing,
    require_space,
)
from doa_torch.errors import InputError, notify
from doa_torch.io.headers import ColumnLayout
from doa_torch.io.naming import naming
from doa_torch.io.spreadsheet import read_rows
from doa_torch.progress import progress_bar
from doa_torch.storage import atomic, cannot_write

URL = "https://zenodo.org/api/records/18483292"
PUBLICATION = Publication(
    "DOSE-I",
    "CC BY 4.0, with an agreement that forbids any attempt to identify the patients. See "
    "https://zenodo.org/records/18483292.",
    "Garbe, Nguyen, Kantelhardt, Dünninghaus, Erffmeier, Seeliger and Schmid (2026), DOSE-I: A Multimodal Biosignal "
    "Dataset of Procedural Sedation for Endoscopy, doi:10.5281/zenodo.18483291, licensed CC BY 4.0.",
    "https://zenodo.org/records/18483292",
)
_RECORD = re.compile(r"10[-_](\d+)\.csv")
_STATIC = re.compile(r"[^.].*static.*\.csv|static.*\.csv", re.IGNORECASE)
_ARCHIVES = {"data": _RECORD, "static": _STATIC}  # each with the files that are taken from it


def _archives_in(record: bytes) -> dict[str, RemoteFile]:
    """The archives that Zenodo's record lists, by the folder that each is unpacked into."""
    archives = {}
    for file in json.loads(record)["files"]:
        name = file["key"].removesuffix(".zip")
        if name in _ARCHIVES:
            is_sound = partial(has_checksum, "md5", file["checksum"].removeprefix("md5:"))
            archives[name] = RemoteFile(f"{name}.zip", file["links"]["self"], int(file["size"]), is_sound)
    if "data" not in archives:
        raise ValueError("no data.zip")
    return archives


def _unpack(path: Path, folder: Path, wanted: re.Pattern[str]) -> None:
    """Unpack the wanted files into a folder that appears once it is whole. They lose their paths, to stay in it."""
    scratch = folder.with_name(f".{folder.name}.partial")
    with naming(path), zipfile.ZipFile(path) as archive:
        members = {PurePosixPath(member.filename).name: member for member in archive.infolist()}
        members = {name: member for name, member in members.items() if wanted.fullmatch(name)}
        require_space(folder.parent, sum(member.file_size for member in members.values()))
        with progress_bar("Unpacking", len(members)) as advance:
            for name, member in members.items():
                try:
                    with atomic(scratch / name) as part, part.open("wb") as file:
                        shutil.copyfileobj(archive.open(member), file)
                except (zipfile.BadZipFile, zlib.error, EOFError):
                    notify(f"{name} is damaged in it, and is left out.")
                advance()
    try:
        scratch.mkdir(exist_ok=True)
        scratch.replace(folder)  # in our cache, and it fails on a folder that holds anything
        path.unlink()  # the archive that we downloaded
    except OSError as error:
        raise cannot_write(folder, error) from error


def _fetch(url: str) -> Path:
    folder = PUBLICATION.folder
    if all((folder / name).is_dir() for name in _ARCHIVES):
        return folder
    with locked(PUBLICATION):
        try:
            archives = read_listing(PUBLICATION, url, _archives_in)
            archives = {name: file for name, file in archives.items() if not (folder / name).is_dir()}
            failures = download(PUBLICATION, list(archives.values()))
        except InputError as error:
            if not (folder / "data").is_dir():
                raise
            archives = {}
            failures = {"static.zip": str(error)}
        for name, file in archives.items():
            if file.name not in failures:
                _unpack(folder / file.name, folder / name, _ARCHIVES[name])
    if "data.zip" in failures:
        raise PUBLICATION.failure(f"data.zip: {failures['data.zip']}")
    if failures:
        notify(f"DOSE-I is read without its table of patients, static.zip: {failures['static.zip']}")
    return folder


def _patients(folder: Path) -> dict[int, dict[str, str]]:
    """The static table's cells, by the record's number. Its headings are put in lower case, as VitalDB's are."""
    path = next((path for path in sorted(folder.rglob("*.csv")) if _STATIC.fullmatch(path.name)), None)
    if path is None:
        return {}
    patients = {}
    with naming(path):
        for row in read_rows(path, ColumnLayout({"id": ()}, ["id"]))[1]:
            number = re.fullmatch(r"(?:10[-_])?(\d+)", row.cells.get("id", ""))
            if not number:
                raise InputError(f"row {row.number} has no ID such as 3 or 10-003. Correct it.")
            patients[int(number[1])] = {heading.lower(): cell for heading, cell in row.further.items()}
    return patients


def _records(folder: Path) -> dict[int, Path]:
    paths = sorted([*folder.glob("*.csv"), *folder.glob("data/**/*.csv")])
    records = {int(match[1]): path for path in paths if (match := _RECORD.fullmatch(path.name))}
    if not records:
        raise InputError(f"data.root: {folder} holds no data/10-XXX.csv. Leave it out to download them.")
    return dict(sorted(records.items()))


class DOSEI(DataSet):
    """171 sedations with two channels of EEG, in which somebody noted each loss and return of consciousness.

    Those give intervals of the two states. The first loss is the induction, and the last return the recovery. `moaas`,
    `propofol_bolus` and `propofol_dose` are targets and covariates. Each item's `columns` holds its row of the static
    table, such as `age`, `sex` and `asa`. A record that cannot be read is left out of a run, with a notice.

    Args:
        root: The folder that holds data/10-XXX.csv, and the static table if you have it. Without it, both are
            downloaded into the cache.
        channels: The EEG to read, of Intellivue/EEG_1 (Fp2-Fp1) and Intellivue/EEG_2 (Fz-F7). By default both.
        url: Zenodo's record.

    Example:
        >>> recording, labels = DOSEI("dose-i")[0].load(["moaas"])
    """

    def __init__(
        self, root: PathLike | None = None, *, channels: Sequence[str] | None = None, url: str = URL
    ) -> None:
        folder = _fetch(url) if root is None else require_folder(root, "data/10-XXX.csv")
        records = _records(folder)
        patients = _patients(folder)
        cases = [
            large_sets_case(path.stem, path, load_record, channels, patients.get(number, {}))
            for number, path in records.items()
        ]
        super().__init__(PUBLICATION.name, cases, credit=PUBLICATION.credit)
