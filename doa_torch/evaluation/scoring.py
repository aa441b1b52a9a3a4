"""The one scorer: from a table of predictions to scores for each patient and overall.

The table has the columns `subject`, `target`, `conscious` and `prediction`, and may have `p_conscious` and the single
measures. Each score is a function of sums over patients, so the rows are read a patient at a time, and a resample is
a weighted sum that costs nearly nothing.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from torchmetrics import Metric

from doa_torch.evaluation.class_scores import class_scores, consciousness_scores, ordinal_scores
from doa_torch.evaluation.own_metrics import own_scores
from doa_torch.evaluation.patients import Pairs, Patient, known_pairs, patients_of
from doa_torch.evaluation.ranking import Ranking, pk_of, ranking_scores
from doa_torch.evaluation.reliability import brier_score, calibration_curve
from doa_torch.evaluation.resampling import Scorer, Scores, resampled_weights
from doa_torch.evaluation.single_measures import MEASURES
from doa_torch.evaluation.value_scores import (
    exact_intervals,
    index_scores,
    indicator_scores,
    stated_states,
    value_scores,
)
from doa_torch.targets.outputs import Kind, Output

SCORE_COLUMNS = ["subject", "metric", "value", "ci_low", "ci_high"]


class Scoring(NamedTuple):
    """What the scorer finds.

    Attributes:
        table: Rows of `SCORE_COLUMNS`, with no `subject` on the overall ones.
        calibration: The curve of p_conscious, if there is one.
        resampled: The overall scores for each resample of the patients.
    """

    table: pd.DataFrame
    calibration: pd.DataFrame | None
    resampled: Scores


class _Rules(NamedTuple):
    scorer: Callable[[Any, list[Patient]], Scorer]
    pk: str | None = None  # what its Pk is called, if its labels have an order
    ranked: str = "prediction"  # the column that Pk ranks by
    state: str | None = None  # the label that p_conscious is judged by
    has_alarms: bool = False


_RULES = {
    Kind.consciousness: _Rules(consciousness_scores, "auc", "p_conscious", "target"),
    Kind.classes: _Rules(class_scores),
    Kind.ordinal: _Rules(ordinal_scores, "pk"),
    Kind.value: _Rules(value_scores, "pk"),
    Kind.indicator: _Rules(indicator_scores, "pk"),
    Kind.monitored: _Rules(index_scores, "pk", state="conscious", has_alarms=True),
}


def ranking_of(kind: str) -> str | None:
    """The name of the score that is Pk for this kind of output, if its labels have an order."""
    return _RULES[Kind(kind)].pk


def scores_alarms(output: Output) -> bool:
    return _RULES[output.kind].has_alarms


@contextmanager
def _undefined_as_nan() -> Iterator[None]:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def pooled_pk(table: pd.DataFrame, column: str) -> float:
    """Over the rows that have both a label and a value in `column`."""
    return pk_of(*known_pairs(table[column].to_numpy(), table.target.to_numpy()))


def pooled_scores(output: Output, table: pd.DataFrame) -> dict[str, float]:
    """The overall scores alone, without intervals."""
    rules = _RULES[output.kind]
    patients = list(patients_of(table, {}).values())
    with _undefined_as_nan():
        scores = rules.scorer(output, patients)(np.ones((1, len(patients))))
    found = {metric: float(value) for metric, (value,) in scores.items()}
    if rules.pk:
        found[rules.pk] = pooled_pk(table, rules.ranked)
    return found


def _overall_lines(overall: Scores, resampled: Scores) -> Iterator[tuple[Any, ...]]:
    exact = exact_intervals({metric: value for metric, (value,) in overall.items()})
    for metric, (value,) in overall.items():
        bounds = [*exact.get(metric, ())]
        is_count = metric.startswith("n_")
        if metric in resampled and not is_count and np.isfinite(resampled[metric]).any():
            bounds += [*np.nanquantile(resampled[metric], (0.025, 0.975))]
        if bounds:
            yield "", metric, value, min(*bounds, value), max(*bounds, value)
        else:
            yield "", metric, value, np.nan, np.nan


def _ranking(
    patients: list[Patient], column: str, states_of: Callable[[Patient], np.ndarray], weights: np.ndarray
) -> Ranking:
    def pairs_of(patient: Patient) -> Pairs:
        # A measure is held to the rows on which the model has given a reading.
        states = np.where(np.isnan(patient["prediction"]), np.nan, states_of(patient))
        return known_pairs(patient[column], states)

    return ranking_scores(patients, pairs_of, weights)


def _add_rankings(
    rules: _Rules, patients: list[Patient], weights: np.ndarray, scores: tuple[Scores, Scores, Scores]
) -> None:
    """To the overall scores, the resampled ones and each patient's."""
    assert rules.pk
    overall, resampled, each = scores
    states_of: Callable[[Patient], np.ndarray] = itemgetter("target")
    if rules.state == "conscious":
        overall["auc"], resampled["auc"], each["auc"] = _ranking(
            patients, rules.ranked, stated_states, weights
        )
        if all(np.isnan(patient["target"]).all() for patient in patients):
            states_of = stated_states  # they are all there is to rank by
    overall[rules.pk], resampled[rules.pk], each[rules.pk] = _ranking(
        patients, rules.ranked, states_of, weights
    )
    # A measure that falls as the label rises tells just as much, and so does an index against another scale.
    directed = {name: f"baseline_pk_{name}" for name in MEASURES if name in patients[0]}
    if rules is _RULES[Kind.indicator]:
        directed["prediction"] = rules.pk
    for column, metric in directed.items():
        rankings = _ranking(patients, column, states_of, weights)
        falls = rankings.overall[0] < 0.5
        for found, values in zip(scores, rankings):
            found[metric] = 1 - values if falls else values
        if np.isfinite(rankings.overall[0]):
            overall[f"direction_{column}"] = np.array([-1.0 if falls else 1.0])
    if len(patients) > 1:
        overall["pk_se"] = np.array([np.nanstd(resampled[rules.pk], ddof=1)])


def _under(weights: Any, scorers: list[Scorer]) -> Scores:
    """Every score under each of these weightings of the patients."""
    return {metric: values for scorer in scorers for metric, values in scorer(weights).items()}


def scores_of(
    output: Output,
    table: pd.DataFrame,
    subjects: list[str],
    seed: int,
    alarms: pd.DataFrame | None = None,
    metrics: Mapping[str, Metric] | None = None,
    labelled: Mapping[str, np.ndarray] | None = None,
) -> Scoring:
    """Score a table of predictions.

    Args:
        output: What was predicted.
        table: The predictions.
        subjects: The names that its `subject` counts in.
        seed: For resampling patients.
        alarms: The alarms' counts, by subject.
        metrics: The user's own.
        labelled: Columns that the table lacks, with a value for each labelled row. Its column `row` counts in them.
    """
    rules = _RULES[output.kind]
    by_subject = patients_of(table, labelled or {}, alarms)
    patients = list(by_subject.values())
    n_patients = len(patients)
    weights = resampled_weights(n_patients, seed)
    with _undefined_as_nan():
        scorers = [rules.scorer(output, patients)]
        if rules.state:
            scorers.append(brier_score(patients, rules.state))
        if metrics:
            scorers.append(own_scores(output, patients, metrics))
        overall = _under(np.ones((1, n_patients)), scorers)
        resampled = _under(weights, scorers)
        each = _under(scipy.sparse.eye_array(n_patients, format="csr"), scorers)
        each = {metric: values for metric, values in each.items() if not metric.startswith("baseline")}
        if rules.pk:
            _add_rankings(rules, patients, weights, (overall, resampled, each))
        lines = list(_overall_lines(overall, resampled if n_patients > 1 else {}))
        curve = calibration_curve(patients, rules.state, seed) if rules.state else None
    for number, subject in enumerate(by_subject):
        lines += [
            (subjects[subject], metric, values[number], np.nan, np.nan) for metric, values in each.items()
        ]
    found = pd.DataFrame(lines, columns=SCORE_COLUMNS)
    return Scoring(found[np.isfinite(found.value)], curve, resampled)
