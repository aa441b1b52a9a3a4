"""Every name of Numba's that it does not promise to keep. Without them, kernels are slower and still right."""

import hashlib
import pickle
from contextlib import suppress
from importlib import import_module
from typing import Any

_CACHE = "_cache"  # of a compiled function
_FILES = "_cache_file"  # of its cache
_COUNTS_REFERENCES = "_nrt"  # an option of njit


def _internal(module: str, name: str) -> Any:
    try:
        return getattr(import_module(f"numba.core.{module}"), name, None)
    except ImportError:
        return None


def compiler_lock() -> Any:
    """The lock that any thread holds while it compiles, or None."""
    return _internal("compiler_lock", "global_compiler_lock")


def without_reference_counts() -> dict[str, bool]:
    """The options of njit for that."""
    if hasattr(_internal("cpu", "CPUTargetOptions"), _COUNTS_REFERENCES):
        return {_COUNTS_REFERENCES: False}
    return {}


def _digest(key: Any, content: bytes) -> bytes:
    return hashlib.sha256(repr(key).encode() + content).digest()


class _CheckedFiles:
    """Numba would run damaged machine code. Here damage, or a full disk, costs a compilation and nothing else."""

    def __init__(self, files: Any) -> None:
        self.files = files

    def flush(self) -> None:
        self.files.flush()

    def load(self, key: Any) -> Any:
        try:
            if not (entry := self.files.load(key)):
                return None
            digest, content = entry
            return pickle.loads(content) if digest == _digest(key, content) else None
        except Exception:  # a damaged pickle can fail in any way
            with suppress(OSError):
                self.flush()  # if it is the index, no entry could be saved again
            return None

    def save(self, key: Any, data: Any) -> None:
        content = _internal("serialize", "dumps")(data)
        self.files.save(key, (_digest(key, content), content))


class _OptionalCache:
    """Numba's cache of one function, of which no failure reaches the caller."""

    def __init__(self, cache: Any) -> None:
        self.cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(Exception):
            return self.cache.load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            self.cache.save_overload(*arguments)


def cache_on_disk(compiled: Any) -> None:
    """Where its entries cannot be checked, or no folder can be written to, each process compiles the function."""
    with suppress(RuntimeError, AttributeError, TypeError):
        cache = _internal("caching", "FunctionCache")(compiled.py_func)
        setattr(cache, _FILES, _CheckedFiles(getattr(cache, _FILES)))
        setattr(compiled, _CACHE, _OptionalCache(cache))
