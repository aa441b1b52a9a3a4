"""Files that are either whole or absent, and hold nothing that runs."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import platformdirs
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from doa_torch.errors import InputError, NewerFormatError, WriteError, readable

FORMAT_VERSIONS = {
    "settings": 1,
    "model": 4,
    "checkpoint": 3,
    "cache entry": 4,
    "file list": 1,
    "run": 4,
    "task checkpoint": 3,
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def cache_home() -> Path:
    return Path(os.environ.get("DOA_TORCH_CACHE") or platformdirs.user_cache_dir("doa_torch"))


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def flattened(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def cannot_write(path: Path, error: OSError) -> WriteError:
    return WriteError(
        f"Cannot write {path}: {error.strerror or error}. Free some space, or choose a folder you can write to."
    )


@contextmanager
def atomic(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block ends well.

    It replaces what is there. So `path` is in our cache or a scratch folder, or has passed the gate for outputs.
    """
    if path.is_char_device() or path.is_fifo():  # such as /dev/null, which a file must not take the place of
        yield path
        return
    # It keeps the end of the name, so that the pattern which finds a run's checkpoints finds a cut one too.
    scratch = path.with_name(f".{path.name[-48:]}.{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if durable:
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(readable(text), encoding="utf-8")


def as_text(value: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def from_text(cell: object) -> object:
    """The value that `as_text` was given."""
    is_marked = isinstance(cell, str) and cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS)
    return str(cell)[1:] if is_marked else cell


def write_csv(path: Path, tables: pd.DataFrame | Iterable[pd.DataFrame]) -> None:
    """Write a table, or the parts of one that is too large to hold. A .tsv file gets tabs."""
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        for number, table in enumerate([tables] if isinstance(tables, pd.DataFrame) else tables):
            words = {
                name: table[name].map({word: as_text(word) for word in table[name].dropna().unique()})
                for name in table.select_dtypes(exclude=["number", "bool"])
            }
            safe = table.assign(**words).rename(columns=as_text)
            safe.to_csv(file, sep=separator, index=False, header=not number, lineterminator="\n")


def as_list(given: Any) -> list[Any]:
    """For a setting that may be nothing, one value or several."""
    if given is None or given is False:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def is_plain(value: object) -> bool:
    """Whether a file can hold it as it is."""
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True


def require_version(path: Path | str, kind: str, version: object) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSIONS[kind]:
        raise NewerFormatError(
            f"{path} has {kind} format {version}, and this doa_torch reads up to {FORMAT_VERSIONS[kind]}. "
            "It comes from a newer version: upgrade doa_torch."
        )


def _checksum(tensors: Mapping[str, Tensor], values: str) -> str:
    total = hashlib.sha256(values.encode())
    for name in sorted(tensors):
        total.update(tensors[name].reshape(-1).view(torch.uint8).numpy().data)
    return total.hexdigest()


def save_tensors(path: Path, kind: str, tensors: Mapping[str, Tensor], values: Mapping[str, Any]) -> None:
    """Store tensors and plain values as safetensors, with their format version and a checksum."""
    plain = {
        name: tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    text = json.dumps(values)
    header = {
        "kind": kind,
        "format_version": FORMAT_VERSIONS[kind],
        "sha256": _checksum(plain, text),
        "values": text,
    }
    # A cache entry that a power cut damages is rebuilt, so it need not wait for the disk.
    with atomic(path, durable=kind != "cache entry") as scratch:
        scratch.write_bytes(safetensors.torch.save(plain, {"doa_torch": json.dumps(header)}))


def load_tensors(
    path: Path, kind: str, only: str | None = None
) -> tuple[dict[str, Tensor], dict[str, Any], int]:
    """Tensors, values and the format's version. The whole file is checked, even if `only` names the one tensor to
    copy out of it.
    """
    remedy = "Copy it again from its source, or train again."
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["doa_torch"])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        found, version, text, checksum = (
            header[key] for key in ("kind", "format_version", "values", "sha256")
        )
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or is not a doa_torch {kind} (a pickle is never opened). {remedy}"
        ) from error
    if found != kind:
        raise InputError(f"{path} is a {found}, not a {kind}.")
    require_version(path, kind, version)
    if checksum != _checksum(tensors, str(text)):
        raise InputError(f"{path} is damaged: its checksum does not match. {remedy}")
    return {name: tensors[name].clone() for name in ([only] if only else tensors)}, json.loads(text), version
