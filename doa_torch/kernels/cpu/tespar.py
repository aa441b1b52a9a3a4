"""TESPAR's counts. Signs are packed into words, and the crossings are walked by counting trailing zeros."""

import numpy as np
import torch
from torch import Tensor

from doa_torch.kernels.cpu.bits import (
    ONE,
    broken_up_to,
    count_ones,
    first_bits,
    look_ahead,
    lowest_one,
    negatives,
)
from doa_torch.kernels.cpu.jit import borrowed, helper, kernel
from doa_torch.kernels.cpu.rows import over_rows

_PIECE = 2**13  # samples whose crossings are listed at once


@helper
def _shape(row: np.ndarray, start: int, stop: int) -> int:
    """How many samples of an epoch lie nearer zero than both their neighbours."""
    count = 0
    for k in range(start + 1, stop - 1):
        count += abs(row[k]) < min(abs(row[k - 1]), abs(row[k + 1]))
    return count


@helper
def _crossings(
    row: np.ndarray, start: int, stop: int, places: np.ndarray, found: int
) -> tuple[int, np.uint64]:
    """Note each sample from `start` on whose sign differs from the one before, after the `found` places so far."""
    before = np.uint64(row[max(start, 1) - 1] < 0)
    broken = np.uint64(0)
    for at in range(start, stop, 64):
        size = min(64, stop - at)
        look_ahead(row, at)
        signs = negatives(row, at, size)
        broken |= broken_up_to(row, at + size)
        changes = (signs ^ (signs << ONE | before)) & first_bits(size)
        before = signs >> np.uint64(63)
        end = found + count_ones(changes)
        while (
            found < end
        ):  # eight at a time, wanted or not, as a loop's end is dearer than a few spare places
            for k in range(8):
                places[np.uint64(found + k)] = at + lowest_one(changes)
                changes &= changes - ONE
            found += 8
        found = end
    return found, broken


@kernel
def _counts(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    alphabet: np.ndarray, n_symbols: int, lag: int,
) -> None:  # fmt: skip
    """Of symbols, or with a `lag` of their pairs."""
    n_durations, n_shapes = alphabet.shape
    counts = np.zeros(out.shape[1], np.int32)
    places = np.empty(min(n_times, _PIECE) + 9, np.int64)
    symbols = np.empty(min(n_times, _PIECE + lag) + 1, np.uint32)
    by_duration = alphabet[:, 0].copy()
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        n_places = 0
        n_held = 0
        broken = np.uint64(0)
        for at in range(0, n_times, _PIECE):
            n_places, fault = _crossings(row, at, min(at + _PIECE, n_times), places, n_places)
            broken |= fault
            if n_places < 2:
                continue
            ends = places[1:]
            new = symbols[n_held:]
            if n_shapes > 1:
                for k in range(n_places - 1):
                    shape = min(_shape(row, places[k], ends[k]), n_shapes - 1)
                    new[k] = alphabet[min(ends[k] - places[k], n_durations) - 1, shape]
            elif lag:
                for k in range(n_places - 1):
                    new[k] = by_duration[np.uint64(min(ends[k] - places[k], n_durations) - 1)]
            else:
                for k in range(n_places - 1):
                    counts[by_duration[np.uint64(min(ends[k] - places[k], n_durations) - 1)]] += 1
            if lag or n_shapes > 1:
                n_pairs = max(0, n_held + n_places - 1 - lag)
                later = symbols[lag:]
                width = np.uint32(n_symbols if lag else 0)
                for k in range(n_pairs):
                    counts[symbols[k] * width + later[k]] += 1
                n_held += n_places - 1 - n_pairs
                for k in range(n_held):  # the symbols that still wait for their partners
                    symbols[k] = symbols[n_pairs + k]
            places[0] = places[n_places - 1]
            n_places = 1
        matrix = borrowed(out)[number]
        blank = out.dtype.type(np.nan if broken else 0)
        for cell in range(len(counts)):
            matrix[cell] = out.dtype.type(counts[cell]) + blank
        counts[:] = 0


def _table(alphabet: Tensor, n_symbols: int) -> np.ndarray:
    return np.ascontiguousarray(alphabet.numpy().clip(0, n_symbols - 1), np.uint32)


def tespar_s_matrix(x: Tensor, alphabet: Tensor, n_symbols: int) -> Tensor:
    return over_rows(_counts, x, (n_symbols,), _table(alphabet, n_symbols), n_symbols, 0)


def tespar_a_matrix(x: Tensor, alphabet: Tensor, n_symbols: int, lag: int) -> Tensor:
    lag = min(lag, x.shape[-1])
    return over_rows(_counts, x, (n_symbols, n_symbols), _table(alphabet, n_symbols), n_symbols, lag)


def epoch_counts(x: Tensor, n_durations: int, n_shapes: int) -> Tensor:
    """The S matrix of an alphabet with a symbol for each cell, summed over the windows."""
    n_cells = n_durations * n_shapes
    rows = x.reshape(-1, x.shape[-1])
    cells = np.arange(n_cells, dtype=np.uint32).reshape(n_durations, n_shapes)
    parts = (
        over_rows(_counts, some, (n_cells,), cells, n_cells, 0, dtype=np.float64)
        for some in rows.split(max(1, 2**20 // n_cells))
    )
    return torch.stack([part.nansum(0) for part in parts]).sum(0).long().view(n_durations, n_shapes)
