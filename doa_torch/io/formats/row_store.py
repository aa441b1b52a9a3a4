"""A table's numbers in a temporary file, so that no table is ever whole in memory."""

import tempfile
import threading
import weakref
from collections.abc import Sequence

import numpy as np

_VALUES_AT_ONCE = 2**18


class RowStore:
    def __init__(self, width: int, dtype: type = np.float32) -> None:
        self.file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self.lock = threading.Lock()
        self.width = width
        self.dtype: np.dtype = np.dtype(dtype)
        self.n_rows = 0
        weakref.finalize(self, self.file.close)

    def append(self, rows: np.ndarray) -> None:
        with np.errstate(over="ignore"):
            rows.astype(self.dtype).tofile(self.file)
        self.n_rows += len(rows)

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        """(columns, rows)."""
        output = np.empty((len(picks), stop - start), self.dtype)
        size = _VALUES_AT_ONCE // self.width
        for at in range(start, stop, size):
            with self.lock:
                self.file.seek(self.dtype.itemsize * self.width * at)
                rows = np.fromfile(self.file, self.dtype, self.width * min(size, stop - at))
            output[:, at - start : at - start + size] = rows.reshape(-1, self.width).T[list(picks)]
        return output
