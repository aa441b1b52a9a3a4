"""What has been computed from a file, kept on disk under the hash of all that decides it."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import Tensor

from doa_torch.errors import InputError, WriteError, notify
from doa_torch.storage import FORMAT_VERSIONS, digest, load_tensors, save_tensors
from doa_torch.version import __version__

Entry = tuple[dict[str, Tensor], dict[str, Any]]


class Cache:
    """Entries appear atomically and never change, so jobs can share a folder without locks.

    An entry's name is a hash, so the only file that one can replace is a damaged copy of itself.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, key: object) -> Path:
        name = digest([key, FORMAT_VERSIONS["cache entry"], __version__])
        return self.folder / name[:2] / f"{name}.safetensors"

    def get(self, key: object, compute: Callable[[], Entry], only: str | None = None) -> Entry:
        """With `only`, the other tensors may be left on disk."""
        path = self.path(key)
        if path.exists():
            with suppress(InputError):
                return load_tensors(path, "cache entry", only)[:2]
            notify(f"The cache entry {path} is damaged, and is rebuilt.")
        entry = compute()
        try:
            save_tensors(path, "cache entry", *entry)
        except WriteError as error:
            raise WriteError(
                f"{error} The cache moves with cache.dir, and is off with cache.enabled=false."
            ) from error
        return entry
