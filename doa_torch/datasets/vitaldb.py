"""VitalDB: thousands of operations at Seoul National University Hospital, with EEG, BIS and the drugs given."""

import gzip
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from doa_torch.datasets.dataset import DataSet, PathLike, large_sets_case, require_folder
from doa_torch.datasets.download import Publication, RemoteFile, download, read_listing, show_terms
from doa_torch.datasets.vitaldb_case import load_case
from doa_torch.errors import InputError, import_extra, require_integer, some_of
from doa_torch.io.formats.vital_stream import read_tracks
from doa_torch.io.headers import ColumnLayout
from doa_torch.io.naming import naming
from doa_torch.io.spreadsheet import read_rows
from doa_torch.storage import atomic

URL = "https://api.vitaldb.net"
PUBLICATION = Publication(
    "VitalDB",
    "by using the data you accept the data use agreement at https://vitaldb.net/dataset. It grants CC BY-NC-SA 4.0, "
    "so no commercial use, and forbids passing the data on.",
    "Lee, Park, Yoon, Yang, Park and Jung, VitalDB, a high-fidelity multi-parameter vital signs database in surgical "
    "patients, Scientific Data 2022;9:279, licensed CC BY-NC-SA 4.0.",
    "https://physionet.org/content/vitaldb/1.0.0/",
)
_TABLE = "clinical_data.csv"
_FILES = "vital_files"
_VERSION = "1.0.1"  # the packed files
_USUAL_BYTES = 15_000_000  # the service lists no sizes
_OLDEST = {">89": "90"}  # the table hides higher ages
# These interleave the streams of two BIS monitors, which their packed files hide (metrology-atlas).
_UNUSABLE = (2219, 2379, 2640, 4836, 5327, 5617)

Clinical = dict[int, dict[str, str]]  # each case's cells, by its number


def _file_name(number: int) -> str:
    return f"{number:04}.vital"


def _read_clinical(path: Path) -> Clinical:
    clinical: Clinical = {}
    with naming(path):
        _, rows = read_rows(path, ColumnLayout({"caseid": (), "subjectid": ()}, ["caseid", "subjectid"]))
        for row in rows:
            if not row.cells.get("caseid", "").isdecimal() or "subjectid" not in row.cells:
                raise InputError(f"row {row.number} lacks its caseid or its subjectid. Copy the table again.")
            cells = row.cells | row.further
            if cells.get("age") in _OLDEST:
                cells["age"] = _OLDEST[cells["age"]]
            if clinical.setdefault(int(cells["caseid"]), cells) != cells:
                raise InputError(f"the case {cells['caseid']} has two rows that differ. Keep one.")
    return clinical


def _unpacked_table(content: bytes) -> bytes:
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError("damaged") from error
    if b"subjectid" not in content.partition(b"\n")[0]:
        raise ValueError("another table")
    return content


def _fetch_clinical(url: str) -> Clinical:
    path = PUBLICATION.folder / _TABLE
    if not path.is_file():
        show_terms(PUBLICATION)  # they cover the clinical table too
        content = read_listing(PUBLICATION, f"{url}/cases", _unpacked_table)
        with atomic(path) as scratch:
            scratch.write_bytes(content)
    return _read_clinical(path)


def _as_numbers(cells: pd.Series) -> pd.Series:
    """A column that holds mostly numbers is compared as numbers."""
    numbers = pd.to_numeric(cells, errors="coerce")
    return numbers if numbers.count() >= (cells != "").sum() / 2 else cells


def _matching(clinical: Clinical, where: str) -> set[int]:
    table = pd.DataFrame.from_dict(clinical, orient="index").apply(_as_numbers)
    try:
        matches = table.eval(where, local_dict={}, global_dict={})
        if not isinstance(matches, pd.Series) or matches.dtype != bool:
            raise ValueError("it is no condition")
    except Exception as error:  # pandas passes on whatever the expression raises
        raise InputError(
            f"data.where: {where!r} cannot be used ({str(error).splitlines()[0][:120]}). Write a condition such as "
            f"\"age >= 65 and sex == 'F'\", on the columns {some_of(table.columns)}."
        ) from error
    return set(table.index[matches])


def _chosen(clinical: Clinical, numbers: Sequence[int], where: str | None, n_cases: int | None) -> list[int]:
    if unknown := [number for number in numbers if number not in clinical]:
        raise InputError(f"data.cases: the clinical table has no case {unknown[0]}. Leave it out.")
    if where is not None:
        matching = _matching(clinical, where)
        numbers = [number for number in numbers if number in matching]
    if not numbers:
        raise InputError("No case of VitalDB is left to choose from. Widen data.where or data.cases.")
    return list(numbers[:n_cases])


def _case_numbers(cases: Sequence[int] | int) -> list[int]:
    numbers = list(cases) if hasattr(cases, "__iter__") and not isinstance(cases, str) else [cases]
    for number in numbers:
        require_integer("Each of data.cases", number, 1)
    return list(dict.fromkeys(map(int, numbers)))


def _files_in(folder: Path) -> dict[int, Path]:
    paths = sorted([*folder.glob("*.vital"), *folder.glob(f"{_FILES}/*.vital")])
    return {int(path.stem): path for path in paths if path.stem.isdecimal()}


def _is_whole(path: Path) -> bool:
    try:
        return not read_tracks(path, lambda _: False).is_cut
    except InputError:
        return False


def _with_bis(clinical: Clinical) -> list[int]:
    package = import_extra("vitaldb", "vital", "Choosing the cases to download")
    return sorted(clinical.keys() & package.caseids_bis)


def _fetch_cases(url: str, numbers: list[int]) -> dict[str, str]:
    """Download the cases, and tell why each file that could not be had is missing."""
    files = [
        RemoteFile(
            f"{_FILES}/{_file_name(number)}", f"{url}/{_VERSION}/{number}.vital", _USUAL_BYTES, _is_whole
        )
        for number in numbers
    ]
    failures = download(PUBLICATION, files)
    if files and len(failures) == len(files):
        raise PUBLICATION.failure(failures[files[0].name])
    return {
        Path(name).name: f"it could not be downloaded: {cause}" for name, cause in sorted(failures.items())
    }


def _open_root(root: PathLike) -> tuple[Path, Clinical, dict[int, Path]]:
    """The user's folder, its clinical table, and its files by their numbers."""
    holding = f"{_TABLE} and {_FILES}/"
    folder = require_folder(root, holding)
    paths = _files_in(folder)
    if not paths or not (folder / _TABLE).is_file():
        raise InputError(f"data.root: {folder} does not hold {holding}. Leave it out to download them.")
    return folder, _read_clinical(folder / _TABLE), paths


def _left_out_of(
    folder: Path, clinical: Clinical, paths: dict[int, Path], numbers: list[int]
) -> dict[str, str]:
    """The chosen cases that have no file, and the files that have no row, each with the reason."""
    left_out = {_file_name(number): f"{folder} does not hold it" for number in numbers if number not in paths}
    if len(left_out) == len(numbers):
        raise InputError(f"data.root: {folder} holds none of data.cases. Choose others.")
    for number in sorted(paths.keys() - clinical.keys()):
        left_out[paths[number].name] = f"{_TABLE} does not tell its patient"
    return left_out


class VitalDB(DataSet):
    """Operations with two channels of EEG, BIS, drugs and a clinical table. A patient's operations are one subject.

    Each item's `columns` holds its row of the clinical table, such as `age`, `sex` and `asa`. Tracks are targets and
    covariates under names such as `propofol_ce` and `sevoflurane`, or under their own, such as `Solar8000/HR`. A case
    that is missing, cut or without EEG is left out of a run, with a notice.

    Args:
        root: The folder that holds clinical_data.csv and vital_files/0001.vital, as PhysioNet's copy does. Without
            it, the chosen cases are downloaded into the cache.
        cases: The numbers of the cases. By default they are all in `root`, or for a download all that have BIS.
        where: A condition on the clinical table, as for `pandas.DataFrame.query`: "age >= 65 and sex == 'F'".
        n_cases: Keeps only the first so many of the chosen cases. VitalDB numbered them at random.
        channels: The EEG to read, of BIS/EEG1_WAV and BIS/EEG2_WAV. By default both.
        url: The service to download from.

    Example:
        >>> elderly = VitalDB("vitaldb", where="age >= 65", n_cases=100)
        >>> recording, labels = elderly[0].load(["propofol_ce"])
    """

    def __init__(
        self,
        root: PathLike | None = None,
        *,
        cases: Sequence[int] | None = None,
        where: str | None = None,
        n_cases: int | None = None,
        channels: Sequence[str] | None = None,
        url: str = URL,
    ) -> None:
        if n_cases is not None:
            require_integer("data.n_cases", n_cases, 1)
        named = None if cases is None else _case_numbers(cases)
        if root is None:
            clinical = _fetch_clinical(url.rstrip("/"))
            if named is None:
                named = _with_bis(clinical)
            numbers = _chosen(clinical, named, where, n_cases)
            left_out = _fetch_cases(
                url.rstrip("/"), [number for number in numbers if number not in _UNUSABLE]
            )
            paths = _files_in(PUBLICATION.folder)
        else:
            folder, clinical, paths = _open_root(root)
            if named is None:
                named = sorted(paths.keys() & clinical.keys())
            numbers = _chosen(clinical, named, where, n_cases)
            left_out = _left_out_of(folder, clinical, paths, numbers)
        left_out |= {
            _file_name(number): "it mixes the EEG of two monitors"
            for number in numbers
            if number in _UNUSABLE
        }
        found = [
            large_sets_case(
                clinical[number]["subjectid"], paths[number], load_case, channels, clinical[number]
            )
            for number in numbers
            if number in paths and number not in _UNUSABLE
        ]
        credit = "" if any(case.says_simulated for case in found) else PUBLICATION.credit
        super().__init__(PUBLICATION.name, found, credit=credit, left_out=left_out)
