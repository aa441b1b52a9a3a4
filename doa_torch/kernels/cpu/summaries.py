"""Trailing medians, means and spreads of many series at once. The series lie side by side, and so fill vectors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from doa_torch.kernels.cpu.jit import helper, kernel

_PIECE = 1024  # values whose medians are found at once


@kernel
def _medians(rows: np.ndarray, n: int, first: int) -> np.ndarray:
    """The lower median is the highest value that fewer than half of the others lie below."""
    width = rows.shape[1]
    out = np.full(rows.size, np.nan, rows.dtype)
    padded = np.concatenate((np.full((n - 1) * width, np.nan, rows.dtype), rows.reshape(-1)))
    counts = np.empty(_PIECE, np.int32)
    below = np.empty(_PIECE, np.int32)
    for at in range(first * width, rows.size, _PIECE):
        best = out[at : at + _PIECE]
        counts[:] = 0
        for lag in range(n):
            candidates = padded[at + lag * width :]
            for k in range(len(best)):
                counts[k] += candidates[k] == candidates[k]
        for lag in range(n):
            below[: len(best)] = 0
            candidates = padded[at + lag * width :]
            for other in range(n):
                theirs = padded[at + other * width :]
                for k in range(len(best)):
                    below[k] += theirs[k] < candidates[k]
            for k in range(len(best)):
                best[k] = (
                    candidates[k]
                    if (2 * below[k] < counts[k])
                    & (candidates[k] == candidates[k])
                    & ~(candidates[k] <= best[k])
                    else best[k]
                )
    return out.reshape(rows.shape)


@helper
def _accumulate(values: np.ndarray, first: int, sums: np.ndarray, counts: np.ndarray) -> None:
    """Of the numbers before each row, from the row `first` on."""
    for s in range(values.shape[1]):
        sums[first, s] = counts[first, s] = 0
    for row in range(first, len(values)):
        row_values = values[row]
        before = sums[row]
        after = sums[row + 1]
        n_before = counts[row]
        n_after = counts[row + 1]
        for s in range(len(row_values)):
            known = abs(row_values[s]) < np.inf
            after[s] = before[s] + (row_values[s] if known else 0.0)
            n_after[s] = n_before[s] + known


@helper
def _means(
    sums: np.ndarray, counts: np.ndarray, n: int, before: np.ndarray, out: np.ndarray, column: int
) -> None:
    width = sums.shape[1]
    skipped = len(sums) - 1 - len(out)
    for row in range(len(out)):
        means = out[row, column:]
        held = out[row - 1, column:] if row else before[column:]
        newest = skipped + row + 1
        oldest = max(0, skipped + row + 1 - n)
        totals = sums[newest]
        earlier = sums[oldest]
        n_now = counts[newest]
        n_earlier = counts[oldest]
        for s in range(width):
            mean = (totals[s] - earlier[s]) / (n_now[s] - n_earlier[s])
            old = held[s]
            means[s] = mean if n_now[s] > n_earlier[s] else old


@kernel
def _summarise(
    rows: np.ndarray, blocks: np.ndarray, order: np.ndarray, before: np.ndarray, out: np.ndarray
) -> None:
    """`order` puts the blocks side by side that average the same values."""
    sums = np.empty((len(rows) + 1, rows.shape[1]))
    counts = np.empty((len(rows) + 1, rows.shape[1]))
    medians = rows
    first = max(0, len(rows) - len(out) + 1 - blocks[:, 1].max())
    done = (1, -1)
    for number in order:
        median, mean, spread = blocks[number]
        if median != done[0]:
            medians = _medians(rows, median, first)
        if (median, spread) != done:
            _accumulate(np.abs(rows - medians) if spread else medians, first, sums, counts)
        _means(sums, counts, mean, before, out, number * rows.shape[1])
        done = median, spread


def trailing_summaries(
    rows: Tensor, blocks: Sequence[tuple[int, int, bool]], before: Tensor, n_new: int
) -> Tensor:
    series = rows.contiguous().numpy().reshape(-1, *rows.shape[-2:])
    table = np.array(blocks, np.int64)
    out = np.empty((len(series), n_new, before.shape[-1]), series.dtype)
    for its_rows, held, filled in zip(series, before.contiguous().numpy().reshape(len(series), -1), out):
        _summarise(its_rows, table, np.lexsort((table[:, 2], table[:, 0])), held, filled)
    return torch.from_numpy(out.reshape(*rows.shape[:-2], *out.shape[1:]))
