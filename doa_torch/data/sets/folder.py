"""A folder of annotated recordings, one subject each."""

from typing import Any

from doa_torch.data.labels import Vocabulary
from doa_torch.data.reading import SUFFIXES, TABLES
from doa_torch.data.sets.case import DataSet, file_case, require_folder
from doa_torch.errors import InputError


def folder(root: str | None, markers: dict[str, Any], classes: dict[str, Any], **reading: Any) -> DataSet:
    top = require_folder(root, "your recordings")
    found = [
        p
        for p in sorted(top.rglob("*"))
        if p.suffix.lower() in SUFFIXES and not p.name.startswith((".", "~$"))
    ]
    headers = {path.with_suffix("") for path in found if path.suffix.lower() in (".vhdr", ".lay", ".dap")}
    found = [p for p in found if not (p.suffix.lower() in (".eeg", ".dat") and p.with_suffix("") in headers)]
    binary = [path for path in found if path.suffix.lower() not in TABLES]
    if not found:
        raise InputError(f"data.root: {top} holds no recording. Known extensions: {' '.join(SUFFIXES)}.")
    words = Vocabulary(markers, classes)
    names = {path: path.relative_to(top) for path in binary or found}
    cases = [
        file_case(path, name.with_suffix("").as_posix(), name.as_posix(), words, reading)
        for path, name in names.items()
    ]
    beside = {
        str(p.relative_to(top)): "a text file beside other formats; list it in a manifest if it is EEG"
        for p in found
        if p not in names
    }
    return DataSet(top.resolve().name, cases, left_out=beside)
