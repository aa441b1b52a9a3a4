"""The record beside a command's tables: the version, model and settings that made them."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from doa_torch.errors import InputError
from doa_torch.storage import FORMAT_VERSIONS, write_text
from doa_torch.version import __version__

_KIND = "doa_torch settings"


def new_record(
    command: str,
    settings: Mapping[str, Any],
    model: Mapping[str, Any] | None,
    recordings: Sequence[object],
    notices: Sequence[str] = (),
) -> dict[str, Any]:
    return {
        "kind": _KIND,
        "format_version": FORMAT_VERSIONS["settings"],
        "command": command,
        "version": __version__,
        "torch": torch.__version__,
        "model": model,
        "settings": dict(settings),
        "recordings": list(recordings),
        "notices": list(notices),
    }


def beside(table: Path) -> Path:
    return table.with_name(f"{table.name}.json")


def is_settings_file(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return json.dumps(_KIND).encode() in file.read(64)
    return False


def require_settings_file(path: Path) -> None:
    """Refuse to replace any file but an earlier record."""
    if path.exists() and not is_settings_file(path):
        raise InputError(
            f"The settings would overwrite {path}, which doa-torch did not write. Name another output."
        )


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def write_settings_file(path: Path, record: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(record, indent=1, ensure_ascii=False, default=_plain) + "\n")


def write_beside(table: Path, record: Mapping[str, Any]) -> None:
    """A table that went to a device or a pipe has no place beside it."""
    if table.is_file():
        write_settings_file(beside(table), record)
