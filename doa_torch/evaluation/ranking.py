"""Prediction probability, which for two states is the AUC: overall, resampled, and for each patient.

It gives what `metrics.prediction_probability` gives, and holds only two numbers for each row of a whole cohort.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from doa_torch.datamodules.heap import LITTLE_SLACK, trim_heap
from doa_torch.evaluation.patients import Pairs

T = TypeVar("T")
_BINS = 128
_ROWS_AT_ONCE = 2**17
_CELLS_AT_ONCE = 2**17  # of resampled tables, so that they stay in the processor's cache


class Ranking(NamedTuple):
    overall: np.ndarray  # (1,)
    resampled: np.ndarray  # for each weighting of the patients
    each: np.ndarray  # for each patient


def _inversions(levels: np.ndarray) -> int:
    """Pairs in which the earlier level is the higher, counted by the highest bit in which they differ."""
    total = 0
    for bit in reversed(range(int(levels.max()).bit_length())):
        # Levels that agree in all higher bits lie together, and in their first order.
        higher = levels >> bit + 1
        is_one = (levels >> bit & 1).astype(bool)
        ones_before = is_one.cumsum() - is_one
        is_first = np.append(True, higher[1:] != higher[:-1])
        in_group = ones_before - np.maximum.accumulate(ones_before * is_first)
        total += int(in_group[~is_one].sum())
        levels = np.concatenate([levels[~is_one], levels[is_one]])
    return total


def _pk_of_keys(keys: np.ndarray, n_levels: int) -> float:
    """Each is `rank * n_levels + level`, of a row's indicator and its state. They are sorted in place."""
    keys.sort()
    earlier = np.zeros(n_levels, np.int64)  # how many rows of each level have gone by
    n_wrong = 0
    n_tied = 0
    for start in range(0, len(keys), _ROWS_AT_ONCE):
        some = keys[start : start + _ROWS_AT_ONCE]
        levels = some % n_levels
        counts = np.bincount(levels, minlength=n_levels)
        n_wrong += _inversions(levels) + int(counts @ (start - earlier.cumsum()))
        n_tied += int((np.searchsorted(keys, some) - np.searchsorted(keys, some - levels)).sum())
        earlier += counts
    n_pairs = (len(keys) ** 2 - int(earlier @ earlier)) // 2
    if not n_pairs:
        return np.nan
    return float(np.float32(1 - (n_wrong + n_tied / 2) / n_pairs))


def pk_of(indicator: np.ndarray, state: np.ndarray) -> float:
    """Neither holds a NaN."""
    levels, level = np.unique(state, return_inverse=True)
    rank = np.unique(indicator, return_inverse=True)[1]
    return _pk_of_keys(rank * len(levels) + level, len(levels))


def _edges(ordered: np.ndarray) -> np.ndarray:
    """The upper edges of bins for these sorted values. Few distinct values each get their own."""
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    if is_new.sum() <= _BINS:
        return ordered[is_new]
    return np.unique(ordered[(np.linspace(0, 1, _BINS) * (len(ordered) - 1)).astype(int)])


def _resampled(tables: scipy.sparse.csr_array, n_levels: int, weights: np.ndarray) -> np.ndarray:
    """`tables` has a row for each patient: the counts of `n_levels` states against bins of the indicator."""
    by_cell = tables.T.tocsr()
    n_at_once = max(16, _CELLS_AT_ONCE // tables.shape[1])
    values = []
    for start in range(0, len(weights), n_at_once):
        some = weights[start : start + n_at_once]
        counts = (by_cell @ some.T).reshape(n_levels, -1, len(some))
        lower = counts[0]  # the rows of all lower states, by bin
        n_right = np.zeros(len(some))
        n_pairs = np.zeros(len(some))
        for of_level in counts[1:]:
            up_to = lower.cumsum(0)
            n_right += np.einsum("bw,bw->w", of_level, up_to - lower / 2)
            n_pairs += of_level.sum(0) * up_to[-1]
            lower += of_level
        values.append(n_right / n_pairs)
    return np.concatenate(values)


def _sorted_side(patients: Sequence[T], pairs_of: Callable[[T], Pairs], side: int, n_rows: int) -> np.ndarray:
    trim_heap(LITTLE_SLACK)
    values = np.empty(n_rows)
    start = 0
    for patient in patients:
        own = pairs_of(patient)[side]
        values[start : start + len(own)] = own
        start += len(own)
    values.sort()
    return values


def ranking_scores(patients: Sequence[T], pairs_of: Callable[[T], Pairs], weights: np.ndarray) -> Ranking:
    """`pairs_of` gives a patient's indicator and states, without NaN. It is asked again, so that none is kept."""
    each = []
    n_rows = 0
    for indicator, state in map(pairs_of, patients):
        each.append(pk_of(indicator, state))
        n_rows += len(state)
    if not n_rows:
        return Ranking(np.array([np.nan]), np.full(len(weights), np.nan), np.array(each))

    ordered = _sorted_side(patients, pairs_of, 1, n_rows)
    state_edges = _edges(ordered)
    levels = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    del ordered
    ordered = _sorted_side(patients, pairs_of, 0, n_rows)
    edges = _edges(ordered)

    keys = np.empty(n_rows, np.int64)
    tables = []
    start = 0
    for indicator, state in map(pairs_of, patients):
        order = indicator.argsort()  # sorted values are far quicker to look up
        indicator = indicator[order]
        state = state[order]
        rank = np.searchsorted(ordered, indicator)
        keys[start : start + len(state)] = rank * len(levels) + np.searchsorted(levels, state)
        start += len(state)
        cells = np.searchsorted(state_edges, state) * len(edges) + np.searchsorted(edges, indicator)
        tables.append([part.astype(np.int32) for part in np.unique(cells, return_counts=True)])
    del ordered
    overall = _pk_of_keys(keys, len(levels))
    del keys

    cells, counts = map(np.concatenate, zip(*tables))
    firsts = np.cumsum([0, *(len(own) for own, _ in tables)])
    by_patient = scipy.sparse.csr_array(
        (counts, cells, firsts), (len(patients), len(state_edges) * len(edges))
    )
    return Ranking(
        np.array([overall]), _resampled(by_patient.astype(float), len(state_edges), weights), np.array(each)
    )
