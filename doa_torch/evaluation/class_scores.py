"""Scores of classes, from each patient's confusion matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from doa_torch.evaluation.patients import Patient
from doa_torch.evaluation.resampling import Scorer, Scores
from doa_torch.targets.outputs import Classes


def _nearest_class(values: Any, codes: Sequence[float]) -> np.ndarray:
    return np.abs(np.subtract.outer(np.asarray(values, float), codes)).argmin(1)


def confusion(target: Any, prediction: Any, codes: Sequence[float]) -> np.ndarray:
    """Counts, as [true, predicted], in the order of the classes' `codes`."""
    true = _nearest_class(target, codes)
    predicted = _nearest_class(prediction, codes)
    return np.bincount(true * len(codes) + predicted, minlength=len(codes) ** 2).reshape(len(codes), -1)


def _matrices(output: Classes, patients: list[Patient]) -> np.ndarray:
    return np.stack(
        [confusion(patient["target"], patient["prediction"], output.codes) for patient in patients]
    )


def _pooled(weights: Any, matrices: np.ndarray) -> np.ndarray:
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])


def consciousness_scores(output: Classes, patients: list[Patient]) -> Scorer:
    """As in Nicolaou et al., each patient counts the same."""
    matrices = _matrices(output, patients)
    recalls = matrices.diagonal(axis1=1, axis2=2) / matrices.sum(2)

    def scores(weights: Any) -> Scores:
        specificity, sensitivity = ((weights @ np.nan_to_num(recalls)) / (weights @ np.isfinite(recalls))).T
        pooled = _pooled(weights, matrices)
        return {
            "sensitivity": sensitivity,
            "specificity": specificity,
            "balanced_accuracy": (sensitivity + specificity) / 2,
            "accuracy": pooled.trace(axis1=1, axis2=2) / pooled.sum((1, 2)),
            "baseline_chance": np.full(len(pooled), 0.5),
            "baseline_majority": pooled.sum(2).max(1) / pooled.sum((1, 2)),
        }

    return scores


def class_scores(output: Classes, patients: list[Patient]) -> Scorer:
    matrices = _matrices(output, patients)

    def scores(weights: Any) -> Scores:
        pooled = _pooled(weights, matrices)
        total = pooled.sum((1, 2))
        recalls = pooled.diagonal(axis1=1, axis2=2) / pooled.sum(2)
        return {
            "accuracy": pooled.trace(axis1=1, axis2=2) / total,
            "balanced_accuracy": np.nanmean(recalls, 1),
            **{f"recall_class_{name}": recall for name, recall in zip(output.classes, recalls.T)},
            "baseline_chance": 1 / np.isfinite(recalls).sum(1),
            "baseline_majority": pooled.sum(2).max(1) / total,
        }

    return scores


def ordinal_scores(output: Classes, patients: list[Patient]) -> Scorer:
    """Whole numbers are within one if they differ by one, even where the labels skip a level."""
    matrices = _matrices(output, patients)
    unordered = class_scores(output, patients)
    levels = np.array(output.codes)
    if any(code % 1 for code in output.codes):
        levels = np.arange(len(output.codes))
    steps = np.abs(np.subtract.outer(levels, levels)) / (np.gcd.reduce(np.diff(levels).astype(int)) or 1)

    def scores(weights: Any) -> Scores:
        pooled = _pooled(weights, matrices)
        found = unordered(weights)
        total = pooled.sum((1, 2))
        return {
            "accuracy": found.pop("accuracy"),
            "within_one": (pooled * (steps <= 1)).sum((1, 2)) / total,
            **found,
            "baseline_within_one": (pooled.sum(2) @ (steps <= 1)).max(1) / total,  # of the best single guess
        }

    return scores
