"""The data sets that a process has listed, so that a sweep lists, hashes and shows its recordings only once."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from doa_torch.errors import InputError

if TYPE_CHECKING:
    from doa_torch.datasets import DataSet

_TICK_NS = 2 * 10**9  # of the coarsest file systems' clocks

Stamps = dict[Path, tuple[int, ...]]


def _named_paths(value: Any) -> Iterator[Path]:
    """Any text in a config that is the name of a file or a folder."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _named_paths(item)
    elif isinstance(value, str) and os.path.exists(os.path.expanduser(value)):  # noqa: PTH110, PTH111
        yield Path(value).expanduser()


def _watched_paths(spec: dict[str, Any], dataset: "DataSet") -> Iterator[Path]:
    """What the config names, all that lies below it, and each recording's files."""
    for path in _named_paths(spec):
        yield path
        for folder, subfolders, files in os.walk(path):
            yield from (Path(folder, name) for name in subfolders + files)
    for case in dataset:
        yield from case.files()


def _stamps(spec: dict[str, Any], dataset: "DataSet") -> Stamps | None:
    """None if a recording cannot tell its files, which its survey then reports."""
    try:
        paths = list(_watched_paths(spec, dataset))
    except (InputError, OSError):
        return None
    stamps: Stamps = {}
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            stamps[path] = (status.st_mtime_ns, status.st_ctime_ns, status.st_ino, status.st_size)
    return stamps


def _are_older(stamps: Stamps, time_ns: int) -> bool:
    return all(max(modified, changed) < time_ns for modified, changed, *_ in stamps.values())


@dataclass
class Listed:
    """A data set, with the SHA-256 of those of its files that have been hashed."""

    dataset: "DataSet"
    stamps: Stamps | None
    checksums: dict[Path, str] = field(default_factory=dict)


class Listings:
    """A data set is listed again as soon as one of its files or folders has changed, come or gone."""

    def __init__(self) -> None:
        self._listed: dict[str, Listed] = {}
        self._shown: set[str] = set()

    def listed(self, spec: dict[str, Any], build: Callable[[], "DataSet"]) -> Listed:
        """`spec` is the config's `data`, from which `build` makes the data set."""
        key = json.dumps(spec, sort_keys=True, default=str)
        known = self._listed.pop(key, None)
        if known is None or known.stamps != _stamps(spec, known.dataset):
            started_ns = time.time_ns()
            dataset = build()
            known = Listed(dataset, _stamps(spec, dataset))
            # A file that is this new could change again, and keep its time stamps.
            if known.stamps is None or not _are_older(known.stamps, started_ns - _TICK_NS):
                return known
        self._listed[key] = known
        return known

    def not_yet_shown(self, lines: list[str]) -> list[str]:
        """Those of the lines about recordings that no earlier job has printed."""
        new = [line for line in lines if line not in self._shown]
        self._shown.update(new)
        return new
