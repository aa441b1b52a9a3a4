"""The gate that every single output file passes, before any work: nothing that cannot be made again is replaced."""

import errno
import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from doa_torch.errors import InputError, notices_to
from doa_torch.io.file_list import result_holding
from doa_torch.io.folders import SUFFIXES, is_table, unpacked_name
from doa_torch.io.formats.companions import companions
from doa_torch.io.formats.text import text_pieces
from doa_torch.io.label_layout import glance_at, label_stems
from doa_torch.io.manifest_layout import is_manifest
from doa_torch.io.own_tables import has_marked_events, is_own_table
from doa_torch.storage import cannot_write

# What an output is, by the endings that fit it.
TABLE = (".csv", ".tsv")  # as `write_csv` writes them
LOG = (".csv",)
PAGE = (".html", ".htm")
ONNX = (".onnx",)
MARKDOWN = (".md",)
LATEX = (".tex",)
MADE_BY = "Made by doa_torch."  # in the first line of our Markdown and LaTeX
_OURS = (*TABLE, *PAGE, *ONNX)

_OTHER_FORMATS = (
    ".xlsx .xlsm .xls .ods .parquet .feather .json .yaml .h5 .hdf5 .sav .dta .rds .pkl .pdf .png .jpg .svg .docx "
    ".zip .bz2 .xz .safetensors .pt .pth .ckpt .py"
)
_PARTS_OF_RECORDINGS = ".vmrk .fdt .spa .h_a .t_a .m_a .e_a .o_a .f_a .21e .pnt .rs3 .dpa .cef"
_BIDS_SIDECAR = re.compile(
    r"participants\.tsv|(sub|task)-.*_(channels|electrodes|events|scans|sessions)\.tsv"
)
_VAGUE = (".txt", ".dat", ".data")  # these promise no format
_RECORDED = {*SUFFIXES, *_PARTS_OF_RECORDINGS.split(), ".bin"}
_PROMISING = {*_OURS, *_OTHER_FORMATS.split(), *_RECORDED} - set(_VAGUE)

_ONNX_MARK = b"Research software, not a medical device."  # in the description of each graph that we export
_LEAST_SAMPLES = 100


def _identity(path: Path) -> tuple[int, int] | str:
    """The same for all names of a file, through links too."""
    with suppress(OSError):
        status = path.stat()
        if status.st_ino:  # some network drives give none
            return status.st_dev, status.st_ino
    return os.path.realpath(path)


def _is_model(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(10)
    is_safetensors = head[5:] == b'\0\0\0{"'
    is_onnx = path.suffix.lower() in ONNX and head.startswith(b"\x08")
    return is_safetensors or (is_onnx and _ONNX_MARK not in path.read_bytes())


def _first_text(path: Path) -> str:
    with suppress(InputError, EOFError), notices_to(lambda _: None):
        return next(text_pieces(path), "")
    return ""


def _is_mostly_numbers(text: str) -> bool:
    """EEG as text needs no header, so any long table of numbers may be some."""
    cells = re.findall(r'[^\s,;|"]+', text)
    n_numbers = sum(bool(re.fullmatch(r"[-+.]*\d[-+\d.:/eETZ]*", cell)) for cell in cells)
    return n_numbers >= max(_LEAST_SAMPLES, len(cells) / 3)


def _has_label_header(path: Path) -> bool:
    with suppress(InputError):
        return any(header.body() for header in glance_at(path))
    return False


def _recordings_beside(path: Path) -> list[Path]:
    """The recordings in the same folder with whose name the file's name begins."""
    return [
        other
        for other in path.parent.iterdir()
        if path.name.casefold().startswith(unpacked_name(other).stem.casefold())
        and other.suffix.lower() in SUFFIXES
        and not is_table(other)
    ]


def _what_it_holds(path: Path) -> str:
    """What would be lost with the file, or "" if it may be replaced."""
    if _is_model(path):
        return "a model"
    if is_own_table(path):
        return "a log with marked events" if has_marked_events(path) else ""
    text = _first_text(path)
    if text.lstrip()[:14].lower() == "<!doctype html":
        return ""
    if path.suffix.lower() in (*MARKDOWN, *LATEX):
        return "" if MADE_BY in text.partition("\n")[0] else "a document that doa-torch did not write"
    beside = _recordings_beside(path)
    is_recorded = path.suffix.lower() in _RECORDED and not is_table(path)
    is_sidecar = bool(_BIDS_SIDECAR.fullmatch(path.name))
    if is_recorded or is_sidecar or any(path in companions(recording) for recording in beside):
        return "a recording, or a part of one"
    if is_manifest(path):
        return "a manifest"
    if _is_mostly_numbers(text):
        return "a table that may hold a recording or labels"
    # Labels that we cannot read are still someone's work.
    stems = {stem for recording in beside for stem in label_stems(unpacked_name(recording).stem)}
    is_named_as_labels = is_table(path) and (path.stem.casefold() in stems or path.stem.endswith("_labels"))
    if _has_label_header(path) or (is_named_as_labels and re.search(r"\d", text)):
        return "a label file"
    return ""


def _files_of(inputs: Iterable[Path | None]) -> set[object]:
    """The identities of the inputs and their companions, but not of an earlier output that is named like one."""
    named = set(filter(None, inputs))
    parts = set()
    for path in filter(Path.is_file, named):
        with suppress(InputError, OSError):  # reading it will tell what is wrong
            parts |= {part for part in companions(path) if not is_own_table(part)}
    return set(map(_identity, named | parts))


def _require_writable(path: Path) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir():
        raise OSError(errno.ENOTDIR, f"{folder.name} is a file")
    if not path.exists() and not os.access(folder, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def _refusal(path: Path, used: set[object], endings: Collection[str]) -> str:
    if path.is_dir():
        return "is a folder. Name a file."
    if _identity(path) in used:
        return "would overwrite a file that this command uses. Name another."
    target = Path(os.path.realpath(path))
    if kind := result_holding(target):
        return f"would overwrite one of the files of a {kind} folder. Name another."
    if target.is_file() and target.stat().st_size and (content := _what_it_holds(target)):
        return f"would overwrite {content}. Name another file, or delete that one first."
    ending = path.suffix.lower()
    if ending in _PROMISING and ending not in endings:
        return f"names a format that is not written here. End the name in {' or '.join(endings)}."
    return ""


def require_output(
    flag: str, path: Path | None, inputs: Iterable[Path | None] = (), endings: Collection[str] = _OURS
) -> None:
    """Refuse an output that would destroy something, or whose name promises another format. Nothing is touched.

    What is kept: an input or its companion, a recording, a label file, a manifest, a model, a file of a folder of
    results, and a log with marked events. Any other file may be replaced, such as a table of `predict`.

    Args:
        flag: What the user calls this output, such as "--out".
        path: The file to be written, or None if it was not asked for.
        inputs: The files that the command reads, and its other outputs.
        endings: What is written: `TABLE`, `LOG`, `PAGE` or `ONNX`.
    """
    require_outputs(flag, [path] if path else [], inputs, endings)


def require_outputs(
    flag: str, paths: Iterable[Path], inputs: Iterable[Path | None], endings: Collection[str]
) -> None:
    """As `require_output`, for each of many files."""
    used = _files_of(inputs)
    for path in paths:
        try:
            if refusal := _refusal(path, used, endings):
                raise InputError(f"{flag} {path} {refusal}")
            _require_writable(path)
        except OSError as error:
            raise cannot_write(path, error) from error


def require_output_folder(flag: str, folder: Path | None) -> None:
    """For a command that writes a file for each recording. Those files still have to pass the gate."""
    if folder and not folder.is_dir() and (folder.exists() or folder.suffix.lower() in _PROMISING):
        raise InputError(f"{flag} {folder} is one file, and each recording gets its own. Name a folder.")
