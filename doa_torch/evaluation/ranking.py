"""Prediction probability, which for two states is the AUC: overall, resampled, and for each patient."""

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from doa_torch.metrics import prediction_probability

_BINS = 128


def _binned(values: np.ndarray) -> tuple[np.ndarray, int]:
    edges = np.unique(values)
    if len(edges) > _BINS:
        edges = np.unique(np.quantile(values, np.linspace(0, 1, _BINS)))
    return np.searchsorted(edges, values), len(edges)


def resampled_pk(
    patient: np.ndarray, indicator: np.ndarray, state: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Pk under each weighting of the patients, from a table of states against bins of the indicator."""
    level, n_levels = _binned(state)
    rank, n_ranks = _binned(indicator)
    cells = (np.ones(len(state)), (patient, level * n_ranks + rank))
    tables = scipy.sparse.csr_array(cells, shape=(weights.shape[1], n_levels * n_ranks))
    values = []
    for some in np.array_split(weights, 10):
        counts = (some @ tables).reshape(len(some), n_levels, n_ranks)
        lower = counts.cumsum(1) - counts
        values.append(
            (counts * (lower.cumsum(2) - lower / 2)).sum((1, 2)) / (counts.sum(2) * lower.sum(2)).sum(1)
        )
    return np.concatenate(values)


def _pk(pairs: np.ndarray) -> float:
    return float(prediction_probability(*torch.from_numpy(pairs).T))


def pooled_pk(rows: pd.DataFrame, column: str) -> float:
    return _pk(rows[[column, "target"]].dropna().to_numpy(float, copy=True))


def ranking_scores(
    patients: list[pd.DataFrame], column: str, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Over the rows that have both a label and a value in `column`."""
    each = [of_patient[[column, "target"]].dropna().to_numpy(float, copy=True) for of_patient in patients]
    pairs = np.concatenate(each)
    patient = np.repeat(range(len(each)), list(map(len, each)))
    resampled = np.full(len(weights), np.nan)
    if len(pairs):
        resampled = resampled_pk(patient, pairs[:, 0], pairs[:, 1], weights)
    return np.array([_pk(pairs)]), resampled, np.array([_pk(of_patient) for of_patient in each])
