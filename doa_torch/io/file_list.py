"""The list of the files that a command wrote into its folder, and what stands for it in earlier releases' folders."""

import json
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, Self

from doa_torch.errors import InputError
from doa_torch.io.own_tables import is_own_table
from doa_torch.settings_file import is_settings_file
from doa_torch.storage import FORMAT_VERSIONS, require_version, sha256_of, write_text

PREFIX = ".doa_torch-"  # of every file and folder that only we have a use for
KINDS = ("run", "sweep", "cohort", "spectrograms")
_MARK = "doa_torch file list"
_EARLIER_CHECKPOINT = re.compile(r".+-\d+-\w+-\d+(-\d+-\d+)?\.safetensors")


@dataclass
class FileList:
    """All names are relative to the folder, with forward slashes.

    Attributes:
        files: The SHA-256 of each file of the result.
        lent: Patterns of the files that are still being written in place, and so have no hash yet.
        folders: The subfolders that we made.
        scratch: The scratch folder, while there is one.
        incoming: The files of a new result, while they are being moved in.
    """

    files: dict[str, str] = field(default_factory=dict)
    lent: list[str] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    scratch: str = ""
    incoming: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> Self:
        damaged = InputError(
            f"{path} is damaged, or doa-torch did not write it. Name another folder, or move any "
            "table that you have edited there and delete that list."
        )
        try:
            stored = json.loads(path.read_bytes())
            if stored.pop("kind") != _MARK:
                raise damaged
            require_version(path, "file list", stored.pop("format_version"))
            listed = cls(**stored)
            names = [*listed.files, *listed.lent, *listed.folders, *listed.incoming]
            has_own_scratch = re.fullmatch(rf"({re.escape(PREFIX)}\w+)?", listed.scratch)
            if not has_own_scratch or not all(map(_stays_inside, names)):
                raise damaged
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise damaged from error
        return listed

    def write(self, path: Path) -> None:
        stored = {"kind": _MARK, "format_version": FORMAT_VERSIONS["file list"], **asdict(self)}
        write_text(path, json.dumps(stored, indent=1) + "\n")


def _stays_inside(name: str) -> bool:
    path = PureWindowsPath(name)  # it knows both kinds of slash, and drives
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def list_path(folder: Path, kind: str) -> Path:
    return folder / f"{PREFIX}{kind}.json"


def matching(folder: Path, patterns: Collection[str]) -> list[str]:
    """The names of what lies in a folder under these patterns. A link that leads nowhere counts too."""
    found = {path for pattern in patterns for path in folder.glob(pattern)}
    found |= {folder / pattern for pattern in patterns if (folder / pattern).is_symlink()}
    return sorted(path.relative_to(folder).as_posix() for path in found)


def parents_of(name: str) -> list[str]:
    """The subfolders that a file lies in, the outermost first."""
    return [str(parent) for parent in reversed(PurePosixPath(name).parents[:-1])]


def _first_line(path: Path) -> bytes:
    with suppress(OSError), path.open("rb") as file:
        return file.readline(2**16).strip()
    return b""


def _of_earlier_run(folder: Path, patterns: Collection[str]) -> Iterator[str]:
    try:
        record: dict[str, Any] = json.loads((folder / "provenance.json").read_bytes())
        if "doa_torch" not in record["versions"]:
            return
        is_finished = record["status"] == "finished"
        has_logger = bool(record["config"].get("logger"))
        written = [str(name) for name in record.get("files", ())]
        if record["config"].get("report", True):
            written.append("report.html")
        refits = record["config"].get("refit", True)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return
    yield "provenance.json"
    if _first_line(folder / ".refused.json").startswith(b'{"overrides"'):
        yield ".refused.json"
    if "inputs" not in record:  # it was refused before it began
        return
    if has_logger:
        yield from ("logs/csv/metrics.csv", "logs/csv/hparams.yaml")
    yield from ("metrics.csv", "predictions.csv", *written)
    # Later runs list their model once they finish.
    if refits and (record.get("format_version") == 1 or not is_finished):
        yield "model.safetensors"
    if is_finished:
        return
    for path in folder.glob("checkpoints/*"):
        # A run of today has an id, and may have been copied without its list.
        if record["id"] in path.name if "id" in record else _EARLIER_CHECKPOINT.fullmatch(path.name):
            yield f"checkpoints/{path.name}"
    # A run that was stopped while it saved has listed nothing. Its predictions came before its figures.
    if (folder / "predictions.csv").exists():
        yield from matching(folder, patterns)


def _of_earlier_sweep(folder: Path) -> Iterator[str]:
    config = folder / "multirun.yaml"
    if not (config.is_file() and b"doa_torch.cli.train.SweepFolder" in config.read_bytes()):
        return
    yield config.name
    if b"optuna" in config.read_bytes():
        yield "optimization_results.yaml"
    if re.fullmatch(rb"job,.*,simulated,error", _first_line(folder / "summary.csv")):
        yield from ("summary.csv", "summary.html", "figures/sweep.png", "figures/sweep.pdf")


def _of_earlier_cohort(folder: Path, patterns: Collection[str]) -> Iterator[str]:
    """A table's header tells whether the user has added a column."""
    record = folder / "settings.json"
    if not is_settings_file(record):
        return
    if b'"spectrograms": true' in record.read_bytes():
        patterns = [*patterns, "spectrograms/*.csv"]
    for name in matching(folder, patterns):
        if not name.endswith(".csv") or is_own_table(folder / name):
            yield name


def _earlier_spectrograms(folder: Path) -> Iterator[str]:
    """They have no record beside them. Those of `doa-torch cohort` are on its list, which tells of any edit."""
    of_study = list_path(folder.parent, "cohort")
    hashes = FileList.read(of_study).files if of_study.is_file() else {}
    for path in folder.glob("*.csv"):
        is_spectrogram = _first_line(path).startswith(b"subject,recording,time_s,quality,db_")
        if is_spectrogram and hashes.get(f"{folder.name}/{path.name}") in (None, sha256_of(path)):
            yield path.name


def earlier_list(folder: Path, kind: str, patterns: Collection[str]) -> FileList:
    """For a folder without a list: what an earlier release wrote there. `patterns` are the names that it used.

    Those releases kept no hashes, so their files are taken as they are today.
    """
    if kind == "run":
        names = _of_earlier_run(folder, patterns)
    elif kind == "sweep":
        names = _of_earlier_sweep(folder)
    elif kind == "cohort":
        names = _of_earlier_cohort(folder, patterns)
    else:
        names = _earlier_spectrograms(folder)
    files = {
        name: sha256_of(folder / name)
        for name in filter(_stays_inside, names)
        if (folder / name).is_file() and (folder / name).resolve().is_relative_to(folder.resolve())
    }
    return FileList(files, folders=sorted({parent for name in files for parent in parents_of(name)}))


def result_holding(path: Path) -> str:
    """The kind of the result that this file is a part of, or ""."""
    for folder in path.parents[:2]:
        name = path.relative_to(folder).as_posix()
        for kind in KINDS:
            if list_path(folder, kind).is_file():
                with suppress(InputError):
                    if name in FileList.read(list_path(folder, kind)).files:
                        return kind
        if name in _of_earlier_run(folder, ()):
            return "run"
        if name in _of_earlier_sweep(folder):
            return "sweep"
    return ""
