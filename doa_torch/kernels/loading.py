"""Kernels are imported and compiled on first use, and a fork waits for both.

A forked child has only the thread that forked. A lock that another thread held would never be released there.
"""

import os
import threading
from functools import cache
from importlib import import_module
from typing import Any

_importing = threading.RLock()
_compiler_locks: list[Any] = []


@cache
def find_kernel(backend: str, family: str, name: str) -> Any:
    with _importing:
        return getattr(import_module(f"doa_torch.kernels.{backend}.{family}"), name)


def hold_while_forking(lock: Any) -> None:
    """For a compiler's lock, which exists only once the compiler has been imported."""
    with _importing:
        _compiler_locks.append(lock)


def _acquire() -> None:
    _importing.acquire()
    for lock in _compiler_locks:
        lock.acquire()


def _release() -> None:
    for lock in _compiler_locks:
        lock.release()
    _importing.release()


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)
