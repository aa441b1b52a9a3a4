"""Scores for each patient and overall, with intervals that resample whole patients.

Each score is a function of sums over patients, so a resample is a weighted sum and costs nearly nothing.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torchmetrics.functional import mean_absolute_error, mean_squared_error
from torchmetrics.functional.classification import binary_auroc, multiclass_confusion_matrix

from doa_torch.metrics import prediction_probability
from doa_torch.protocols.evaluation import Evaluation
from doa_torch.training.table import by_entry
from doa_torch.training.tasks import Rows

N_RESAMPLES = 1000
_RANK_BINS = 128
Scores = dict[str, np.ndarray]


def confusion(target: np.ndarray, prediction: np.ndarray, n_classes: int) -> np.ndarray:
    """Counts, as [true, predicted]."""
    return multiclass_confusion_matrix(
        torch.tensor(prediction).long(), torch.tensor(target).long(), n_classes
    ).numpy()


def _binary(matrices: np.ndarray) -> Callable[[np.ndarray], Scores]:
    """As in Nicolaou et al., each patient counts the same."""
    recalls = matrices.diagonal(axis1=1, axis2=2) / matrices.sum(2)

    def scores(weights: np.ndarray) -> Scores:
        specificity, sensitivity = ((weights @ np.nan_to_num(recalls)) / (weights @ np.isfinite(recalls))).T
        pooled = (weights @ matrices.reshape(-1, 4)).reshape(-1, 2, 2)
        return {
            "sensitivity": sensitivity,
            "specificity": specificity,
            "balanced_accuracy": (sensitivity + specificity) / 2,
            "accuracy": pooled.trace(axis1=1, axis2=2) / pooled.sum((1, 2)),
            "baseline_chance": np.full(len(pooled), 0.5),
            "baseline_majority": pooled.sum(2).max(1) / pooled.sum((1, 2)),
        }

    return scores


def _graded(matrices: np.ndarray) -> Callable[[np.ndarray], Scores]:
    near = np.abs(np.subtract.outer(range(5), range(5))) <= 1

    def scores(weights: np.ndarray) -> Scores:
        pooled = (weights @ matrices.reshape(-1, 25)).reshape(-1, 5, 5)
        total, recalls = pooled.sum((1, 2)), pooled.diagonal(axis1=1, axis2=2) / pooled.sum(2)
        return {
            "accuracy": pooled.trace(axis1=1, axis2=2) / total,
            "within_one": (pooled * near).sum((1, 2)) / total,
            "balanced_accuracy": np.nanmean(recalls, 1),
            **{f"recall_class_{number}": recall for number, recall in enumerate(recalls.T, 1)},
            "baseline_chance": 1 / np.isfinite(recalls).sum(1),
            "baseline_majority": pooled.sum(2).max(1) / total,
        }

    return scores


def _index_sums(target: np.ndarray, prediction: np.ndarray, constant: float) -> dict[str, float]:
    shown = np.isfinite(prediction)
    x, y = (torch.tensor(values[shown], dtype=torch.float64) for values in (prediction, target))
    errors = [metric(x, y) * len(x) if len(x) else 0 for metric in (mean_absolute_error, mean_squared_error)]
    sums = (len(target), len(x), *errors, x.sum(), y.sum(), x @ x, y @ y, x @ y, (y - constant).abs().sum())
    return dict(
        zip(("labels", "n", "absolute", "squared", "x", "y", "xx", "yy", "xy", "constant"), map(float, sums))
    )


def _index(sums: pd.DataFrame) -> Callable[[np.ndarray], Scores]:
    def scores(weights: np.ndarray) -> Scores:
        s = dict(zip(sums.columns, (weights @ sums.to_numpy()).T))
        spread = np.sqrt((s["n"] * s["xx"] - s["x"] ** 2) * (s["n"] * s["yy"] - s["y"] ** 2))
        found = {
            "mae": s["absolute"] / s["n"],
            "rmse": np.sqrt(s["squared"] / s["n"]),
            "pearson_r": (s["n"] * s["xy"] - s["x"] * s["y"]) / spread,
            "coverage": s["n"] / s["labels"],
            "baseline_mae": s["constant"] / s["n"],
        }
        if "hours" in s:
            found["recoveries_alarmed"] = s["caught"] / s["recoveries"]
            found["false_alarms_per_hour"] = s["false_alarms"] / s["hours"]
            found["deep_time_in_alarm"] = s["deep_in_alarm"] / s["deep"]
        return found

    return scores


def _resampled_pk(
    patient: np.ndarray, indicator: np.ndarray, state: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Pk under each weighting of the patients, from a table of states against bins of the indicator."""
    edges = np.unique(np.quantile(indicator, np.linspace(0, 1, _RANK_BINS)))
    states, level = np.unique(state.round(), return_inverse=True)
    cells = (np.ones(len(state)), (patient, level * len(edges) + np.searchsorted(edges, indicator)))
    tables = scipy.sparse.csr_array(cells, shape=(weights.shape[1], len(states) * len(edges)))
    values = []
    for some in np.array_split(weights, 10):
        counts = (some @ tables).reshape(len(some), len(states), len(edges))
        lower = counts.cumsum(1) - counts
        values.append(
            (counts * (lower.cumsum(2) - lower / 2)).sum((1, 2)) / (counts.sum(2) * lower.sum(2)).sum(1)
        )
    return np.concatenate(values)


def _ranking(task: str, indicator: np.ndarray, state: np.ndarray) -> float:
    pair = torch.tensor(indicator), torch.tensor(state)
    if task in ("depth", "index") or len(np.unique(state)) < 2:
        return float(prediction_probability(*pair))
    return float(binary_auroc(pair[0], pair[1].long()))


def score(
    task: str, rows: Rows, evaluation: Evaluation, subjects: list[str], case_subjects: np.ndarray, seed: int
) -> pd.DataFrame:
    """Rows of subject, metric, value, ci_low and ci_high. `subject` is empty on the overall rows."""
    table = evaluation.predictions
    tested = rows[table.row.to_numpy()]
    prediction = table.prediction.to_numpy() - (task == "depth")
    patients = list(by_entry(tested.subject))
    if task == "index":
        constant = float(np.median(tested.target))
        sums = pd.DataFrame(
            [_index_sums(tested.target[at], prediction[at], constant) for _, at in patients],
            [s for s, _ in patients],
        )
        if len(evaluation.alarms):
            alarms = evaluation.alarms.set_index("case").sort_index()
            sums = sums.join(alarms.groupby(case_subjects[alarms.index]).sum()).fillna(0)
        scores = _index(sums)
    else:
        matrices = np.stack(
            [confusion(tested.target[at], prediction[at], 5 if task == "depth" else 2) for _, at in patients]
        )

    n, ranked = len(patients), "pk" if task in ("depth", "index") else "auc"
    indicator = prediction if ranked == "pk" else table.p_conscious.to_numpy()
    shown = np.isfinite(indicator)
    weights = np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), N_RESAMPLES).astype(float)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a score that a patient's classes do not define is NaN
        if task != "index":
            scores = (_graded if task == "depth" else _binary)(matrices)
        overall, resampled, each = (
            scores(np.ones((1, n))),
            scores(weights),
            scores(scipy.sparse.eye_array(n, format="csr")),
        )
        if shown.any():
            overall[ranked] = np.array([_ranking(task, indicator[shown], tested.target[shown])])
            each[ranked] = np.array(
                [_ranking(task, indicator[at[shown[at]]], tested.target[at[shown[at]]]) for _, at in patients]
            )
            patient = np.searchsorted([subject for subject, _ in patients], tested.subject)
            resampled[ranked] = _resampled_pk(patient[shown], indicator[shown], tested.target[shown], weights)
        lines = []
        for metric, (value,) in overall.items():
            low, high = np.nanquantile(resampled[metric], (0.025, 0.975)) if n > 1 else (np.nan, np.nan)
            lines.append(("", metric, value, np.minimum(low, value), np.maximum(high, value)))
    for number, (subject, _) in enumerate(patients):
        own = (
            (metric, values[number]) for metric, values in each.items() if not metric.startswith("baseline")
        )
        lines += [(subjects[subject], metric, value, np.nan, np.nan) for metric, value in own]
    found = pd.DataFrame(lines, columns=["subject", "metric", "value", "ci_low", "ci_high"])
    return found[np.isfinite(found.value)]
