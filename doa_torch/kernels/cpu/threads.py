"""Share a kernel's rows among as many threads as torch uses.

torch's OpenMP threads spin for milliseconds after each of its ops, and would hold the cores against threads of ours.
So kernels run on those very threads where they can. Numba's own pools are not all safe under fork, or beside torch's.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import Any

import torch

from doa_torch.kernels import FIRST_PROCESS

_WORK_FOR_A_THREAD = 2**16  # samples; fewer are done before another thread has woken
_SHARES_FOR_A_THREAD = 4  # so that a thread that is held up delays little
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

try:
    _openmp: Any = ctypes.CDLL(import_module("torch._C").__file__).GOMP_parallel
    _openmp.argtypes = (_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    _openmp.restype = None
except (ImportError, OSError, AttributeError):  # this build of torch has threads of another kind
    _openmp = None


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(64, os.cpu_count() or 1), "doa_torch")  # threads start only when needed


def _on_each(work: Callable[[Any], None], n_threads: int) -> None:
    """A forked child has none of its parent's threads, and OpenMP would wait for them for ever."""
    if _openmp and os.getpid() == FIRST_PROCESS:
        _openmp(_Callback(work), None, n_threads, 0)
    else:
        others = [_pool(os.getpid()).submit(work, None) for _ in range(n_threads - 1)]
        work(None)
        wait(others)


def in_threads(compiled: Any, n_rows: int, row_work: int, *arguments: Any) -> None:
    """Call `compiled(first, last, *arguments)` on ranges of rows."""
    n_shares = min(n_rows * row_work // _WORK_FOR_A_THREAD, n_rows)
    if n_shares < 2 or (n_threads := torch.get_num_threads()) < 2:
        compiled(0, n_rows, *arguments)
        return
    compiled(0, 0, *arguments)  # any compiling happens here, where Ctrl-C and errors take their usual course
    n_shares = min(n_shares, _SHARES_FOR_A_THREAD * n_threads)
    errors = []
    shares = iter(list(pairwise(n_rows * share // n_shares for share in range(n_shares + 1))))

    def work(_: Any) -> None:
        try:
            for rows in shares:
                compiled(*rows, *arguments)
        except BaseException as error:  # it cannot pass through OpenMP
            errors.append(error)

    _on_each(work, n_threads)
    if errors:
        raise errors[0]
    for rows in shares:  # left only if a signal kept every thread from starting
        compiled(*rows, *arguments)
