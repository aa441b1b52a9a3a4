"""Fetch the files of a public data set into the cache: a few at a time, resumed, and each one verified."""

import hashlib
import shutil
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import requests
import urllib3
from filelock import FileLock

from doa_torch.errors import InputError
from doa_torch.progress import byte_progress, console
from doa_torch.storage import cache_home, cannot_write

T = TypeVar("T")

_AT_ONCE = 4
_ATTEMPTS = 4  # in a row that bring no new byte
_FIRST_PAUSE_S = 1.0
_LONGEST_PAUSE_S = 600  # a server that asks for more is left alone
_TIMEOUT_S = 30.0
_MOST_UNANSWERED = 8  # files in a row, after which the server counts as down
_BLOCK = 2**16
_BUSY = (408, 429, 500, 502, 503, 504)


class Publication(NamedTuple):
    """A public data set, as its user is told of it."""

    name: str
    terms: str
    credit: str
    home: str  # where a person can get the files by hand

    @property
    def folder(self) -> Path:
        return cache_home() / self.name.lower()

    def failure(self, cause: str) -> InputError:
        return InputError(
            f"Could not download the {self.name} set ({cause}). Run the command again to go on, or get its files "
            f"by hand from {self.home}, and pass their folder as data.root."
        )


class RemoteFile(NamedTuple):
    name: str  # its path in the set's folder
    url: str
    n_bytes: int  # an estimate will do
    is_sound: Callable[[Path], bool]


class _FailedError(Exception):
    """Asking again would not help."""


class _DamagedError(Exception):
    """What came is not the file."""


class _UnansweredError(Exception):
    """The server is busy, or out of reach."""


def has_checksum(algorithm: str, checksum: str, path: Path) -> bool:
    found = hashlib.new(algorithm, usedforsecurity=False)
    with path.open("rb") as file:
        while block := file.read(_BLOCK):
            found.update(block)
    return found.hexdigest() == checksum


class _Server:
    """Asks politely. A pause that the server calls for holds for all threads."""

    def __init__(self) -> None:
        self.stopped = threading.Event()
        self.quiet_until = 0.0

    def get(self, url: str, **options: Any) -> requests.Response:
        reply = requests.get(url, timeout=_TIMEOUT_S, **options)
        if reply.status_code not in _BUSY:
            return reply
        reply.close()
        pause_s = 0.0
        with suppress(urllib3.exceptions.InvalidHeader):
            pause_s = urllib3.Retry().parse_retry_after(reply.headers.get("Retry-After", "0"))
        if pause_s > _LONGEST_PAUSE_S:
            self.stopped.set()
            raise _FailedError(f"the server asks for a pause of {pause_s / 60:.0f} minutes")
        self.quiet_until = max(self.quiet_until, time.monotonic() + pause_s)
        raise _UnansweredError(f"the server answers {reply.status_code}")

    def _pause(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        while not self.stopped.wait(max(0, max(until, self.quiet_until) - time.monotonic())):
            if time.monotonic() >= self.quiet_until:
                return
        raise _FailedError("the download was stopped")

    def patiently(self, attempt: Callable[[], T], progress: Callable[[], int] = int) -> T:
        """Repeat an attempt, after ever longer pauses. Those that add to `progress` do not count."""
        n_failed = 0
        furthest = progress()
        pause_s = 0.0
        while True:
            self._pause(pause_s)
            failure: Exception
            try:
                return attempt()
            except (_UnansweredError, _DamagedError) as error:
                failure = error
            except (requests.Timeout, urllib3.exceptions.TimeoutError):
                failure = _UnansweredError("the server has stalled")
            except requests.ConnectionError:
                failure = _UnansweredError("no connection")
            except (requests.exceptions.ChunkedEncodingError, urllib3.exceptions.HTTPError):
                failure = _DamagedError("the server breaks off")
            except requests.RequestException as error:
                raise _FailedError(str(error)[:160]) from error
            n_failed += 1
            if progress() > furthest:
                furthest = progress()
                n_failed = 1
            if n_failed == _ATTEMPTS:
                raise failure
            pause_s = _FIRST_PAUSE_S * 2 ** (n_failed - 1)


def _require_success(reply: requests.Response) -> None:
    if not reply.ok:
        raise _FailedError(f"the server answers {reply.status_code}")


def read_listing(publication: Publication, url: str, parse: Callable[[bytes], T]) -> T:
    """What `parse` makes of a small answer, such as a list of the files."""
    server = _Server()

    def attempt() -> bytes:
        reply = server.get(url)
        _require_success(reply)
        return reply.content

    try:
        content = server.patiently(attempt)
    except (_FailedError, _DamagedError, _UnansweredError) as error:
        raise publication.failure(str(error)) from error
    try:
        return parse(content)
    except (ValueError, LookupError, TypeError) as error:
        raise publication.failure(f"{url} does not list its files") from error


class _Transfer:
    """One file on its way. What has come so far lies beside its place, and outlasts the process."""

    def __init__(
        self, file: RemoteFile, folder: Path, server: _Server, advance: Callable[[float], None]
    ) -> None:
        self.file = file
        self.path = folder / file.name
        self.part = self.path.with_name(f"{self.path.name}.part")
        self.server = server
        self.advance = advance
        self.n_shown = 0

    def n_received(self) -> int:
        return self.part.stat().st_size if self.part.exists() else 0

    def show(self, n_bytes: int) -> None:
        n_bytes = min(n_bytes, self.file.n_bytes)
        self.advance(n_bytes - self.n_shown)
        self.n_shown = n_bytes

    def _receive(self) -> None:
        # Places count in the bytes as they are stored, so those must come unchanged.
        headers = {"Accept-Encoding": "identity"}
        if n_received := self.n_received():
            headers["Range"] = f"bytes={n_received}-"
        with self.server.get(self.file.url, headers=headers, stream=True) as reply:
            if reply.status_code == requests.codes.range_not_satisfiable and n_received:
                return
            _require_success(reply)
            goes_on = reply.status_code == requests.codes.partial_content
            with self.part.open("ab" if goes_on else "wb") as part:
                while block := reply.raw.read1(_BLOCK, decode_content=False):
                    part.write(block)
                    self.show(part.tell())
                    if self.server.stopped.is_set():
                        raise _FailedError("the download was stopped")

    def attempt(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._receive()
        if not self.file.is_sound(self.part):
            self.part.unlink()  # our own partial download
            raise _DamagedError("it arrives cut or damaged")
        self.part.replace(self.path)  # in our cache, and only files that it lacks are fetched


def _fetch_all(publication: Publication, files: Sequence[RemoteFile]) -> dict[str, str]:
    """Fetch the files a few at a time. Returns why each one that failed did so."""
    server = _Server()
    failures: dict[str, str] = {}
    unanswered: list[str] = []

    def fetch(file: RemoteFile) -> None:
        if server.stopped.is_set():
            return
        transfer = _Transfer(file, publication.folder, server, advance)
        try:
            server.patiently(transfer.attempt, transfer.n_received)
            unanswered.clear()
        except (_FailedError, _DamagedError) as error:
            failures[file.name] = str(error)
        except _UnansweredError as error:
            failures[file.name] = str(error)
            unanswered.append(file.name)
            if len(unanswered) >= _MOST_UNANSWERED:
                server.stopped.set()
        transfer.show(file.n_bytes)

    total = sum(file.n_bytes for file in files)
    with byte_progress("Downloading", total) as advance, ThreadPoolExecutor(_AT_ONCE) as pool:
        try:
            list(pool.map(fetch, files))
            is_down = server.stopped.is_set()
        finally:
            server.stopped.set()  # or Ctrl-C would wait for the files on their way
    if is_down:
        raise publication.failure(min(failures.values(), key=lambda cause: "stopped" in cause))
    return failures


def _size(n_bytes: float) -> str:
    if n_bytes >= 1e9:
        return f"{n_bytes / 1e9:.1f} GB"
    return f"{max(n_bytes / 1e6, 0.1):.1f} MB"


def require_space(folder: Path, n_bytes: int) -> None:
    free = shutil.disk_usage(folder).free
    if free < n_bytes:
        raise InputError(
            f"The data set needs about {_size(n_bytes)}, and {folder} has {_size(free)} free. Free some space, or "
            "move the cache with DOA_TORCH_CACHE."
        )


def locked(publication: Publication) -> FileLock:
    """A lock on the set's folder. Every process of a run builds its data set, and only one may write the files."""
    try:
        publication.folder.mkdir(parents=True, exist_ok=True)
        (publication.folder / ".lock").touch()
    except OSError as error:
        raise cannot_write(publication.folder, error) from error
    return FileLock(publication.folder / ".lock", is_singleton=True)


def show_terms(publication: Publication) -> None:
    console.print(f"The terms of {publication.name}: {publication.terms}\nPlease cite: {publication.credit}")


def download(publication: Publication, files: Sequence[RemoteFile]) -> dict[str, str]:
    """Fetch those of the files that the set's folder lacks, after showing the terms and the size.

    Returns:
        Why each file that could not be had is missing, by its name.
    """
    folder = publication.folder

    def lacking() -> list[RemoteFile]:
        return [file for file in files if not (folder / file.name).is_file()]

    if not lacking():  # so a finished download may be read-only
        return {}
    with locked(publication):
        if not (wanted := lacking()):
            return {}
        n_bytes = sum(file.n_bytes for file in wanted)
        show_terms(publication)
        console.print(f"Downloading {len(wanted):,} file(s), about {_size(n_bytes)}, to {folder}.")
        require_space(folder, n_bytes)
        try:
            return _fetch_all(publication, wanted)
        except OSError as error:
            raise cannot_write(folder, error) from error


def download_registered(
    publication: Publication, registry: Path, n_bytes: int, find_urls: Callable[[list[str]], dict[str, str]]
) -> Path:
    """Fetch a small set whole, as scores on it are compared between papers, and give its folder.

    Args:
        publication: The set.
        registry: A line for each file, with its name and its SHA-256.
        n_bytes: About how large all files are together.
        find_urls: Gives the addresses of the files that are named.
    """
    lines = map(str.split, registry.read_text().splitlines())
    checks = {name: partial(has_checksum, "sha256", checksum) for name, checksum in lines}
    folder = publication.folder
    wanted = [
        name
        for name, is_sound in checks.items()
        if not ((folder / name).is_file() and is_sound(folder / name))
    ]
    if not wanted:
        return folder
    urls = find_urls(wanted)
    if unlisted := [name for name in wanted if name not in urls]:
        raise publication.failure(f"the record does not list {unlisted[0]}")
    with locked(publication):
        for name in wanted:
            if (folder / name).is_file() and not checks[name](folder / name):
                (
                    folder / name
                ).unlink()  # a damaged download in our cache; a root of the user's never gets here
        files = [RemoteFile(name, urls[name], n_bytes // len(checks), checks[name]) for name in wanted]
        failures = download(publication, files)
    if failures:
        name = min(failures)
        raise publication.failure(f"{name}: {failures[name]}")
    return folder
