"""The rows of many folds as one tensor, (n_rows, n_folds, ...), and one scaler for them all."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import copies_of
from doa_torch.datamodules.table import Table
from doa_torch.pipeline.scaler import Scaler
from doa_torch.targets.rows import has_label

_VALUES_IN_A_BLOCK = 2**22

Take = Callable[[Table, np.ndarray], Tensor]  # the inputs at some positions


def single_windows(width: int | None = None) -> Take:
    """Takes them without their context, and with `width` only their first features."""
    return lambda table, positions: table.windows(positions, width)


def blocks(n_values: Sequence[int]) -> Iterator[slice]:
    """Runs of folds that are small enough together, once each has as many values as the largest among them."""
    start = 0
    largest = 0
    for number, size in enumerate(n_values):
        largest = max(largest, size)
        if number > start and largest * (number + 1 - start) > _VALUES_IN_A_BLOCK:
            yield slice(start, number)
            start = number
            largest = size
    yield slice(start, len(n_values))


def padded(positions: Sequence[np.ndarray]) -> np.ndarray:
    """(n_rows, n_folds). A fold with fewer rows repeats its last one."""
    columns = np.zeros((max(map(len, positions)), len(positions)), np.int64)
    for column, given in zip(columns.T, positions):
        column[: len(given)] = given
        column[len(given) :] = given[-1] if len(given) else 0
    return columns


def taken(folds: Sequence[Fold], positions: np.ndarray, take: Take = Table.take) -> Tensor:
    """The inputs at `positions` (n, n_folds, ...), each from its fold's table. A shared table is read once."""
    parts = []
    start = 0
    for table, sharing in groupby(fold.table for fold in folds):
        stop = start + len(list(sharing))
        wanted = positions[:, start:stop]
        parts.append(take(table, wanted.ravel()).unflatten(0, wanted.shape))
        start = stop
    return torch.cat(parts, 1) if len(parts) > 1 else parts[0]


def _windows(folds: Sequence[Fold], positions: Sequence[np.ndarray]) -> Tensor:
    return taken(folds, padded(positions), single_windows()).to(folds[0].table.device)


def _without_padding(inputs: Tensor, positions: Sequence[np.ndarray]) -> Tensor:
    """It becomes NaN, which a scaler leaves out."""
    is_padding = np.arange(len(inputs))[:, None] >= np.array(list(map(len, positions)))
    if not is_padding.any():
        return inputs
    mask = torch.from_numpy(is_padding).to(inputs.device, non_blocking=True)
    return inputs.masked_fill(mask.view(*mask.shape, *[1] * (inputs.ndim - 2)), torch.nan)


def _labelled_originals(fold: Fold) -> np.ndarray:
    labelled = fold.sample[has_label(fold.windows.rows.target[fold.sample])]
    return fold.windows.positions[labelled]


def _fitted_together(folds: Sequence[Fold], scaling: str) -> Scaler:
    positions = [fold.sample_positions for fold in folds]
    augmented = inputs = _windows(folds, positions)
    if not copies_of(folds[0].windows.target).sets_the_scale:
        positions = list(map(_labelled_originals, folds))
        inputs = _windows(folds, positions)
    scaler = Scaler().fit_scale(_without_padding(inputs, positions).flatten(1, 2), scaling, len(folds))
    return scaler.fit_bounds(augmented.flatten(1, 2))


def fitted_scaler(folds: Sequence[Fold], scaling: str) -> Scaler:
    """Each fold's features follow those of the fold before it, and are scaled by its own training rows alone."""
    width = math.prod(folds[0].windows.pipeline.window_shape)
    sizes = [len(fold.sample) * width for fold in folds]
    return Scaler.joined([_fitted_together(folds[block], scaling) for block in blocks(sizes)])
