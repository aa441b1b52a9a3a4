"""Which measure follows a label best: Pk, with intervals and paired differences from resampling patients."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_torch.cohort.case import MeasuredCase
from doa_torch.cohort.threads import side_by_side
from doa_torch.evaluation.ranking import ranking_scores
from doa_torch.evaluation.resampling import resampled_weights
from doa_torch.targets.rows import grouped

PK_COLUMNS = ["label", "measure", "direction", "pk", "ci_low", "ci_high", "n_subjects", "n_windows"]
DIFFERENCE_COLUMNS = ["label", "measure", "minus", "difference", "ci_low", "ci_high"]
_LEAST_COVERAGE = 0.5  # a measure that is known more rarely would take too many windows from the others


class Ranking(NamedTuple):
    scores: list[tuple[object, ...]]  # rows under PK_COLUMNS, the best first
    differences: list[tuple[object, ...]]  # rows under DIFFERENCE_COLUMNS
    left_out: list[tuple[str, str, str, str]]  # rows of that table


class _Score(NamedTuple):
    direction: str
    pk: float
    resampled: np.ndarray


def _score(values: np.ndarray, states: np.ndarray, patients: np.ndarray, weights: np.ndarray) -> _Score:
    own_rows = [places for _, places in grouped(patients)]
    weights = np.vstack([np.ones(weights.shape[1]), weights])
    with np.errstate(invalid="ignore"):  # a resample may hold one state only
        overall, binned, _ = ranking_scores(own_rows, lambda own: (values[own], states[own]), weights)
    pk = float(overall[0])
    # Resampling works on bins, whose ties pull Pk towards a half. The plain sample shows by how much.
    resampled = (binned[1:] + pk - binned[0]).clip(0, 1)
    if pk < 0.5:
        return _Score("falls", 1 - pk, 1 - resampled)
    return _Score("rises" if pk > 0.5 else "none", pk, resampled)


def _interval(resampled: np.ndarray, n_subjects: int) -> list[float]:
    if n_subjects < 2 or np.isnan(resampled).all():
        return [np.nan, np.nan]
    return np.nanpercentile(resampled, [2.5, 97.5]).tolist()


def rank_against(label: str, measured: Sequence[MeasuredCase], seed: int, n_jobs: int | None) -> Ranking:
    """All measures are scored on the same windows. Some recording must have the label."""
    labelled = [item for item in measured if label in item.labels]
    states = np.concatenate([item.labels[label] for item in labelled])
    courses = pd.concat([item.courses for item in labelled], ignore_index=True)
    recordings = np.repeat(range(len(labelled)), [len(item.courses) for item in labelled])

    coverage = courses.notna()[np.isfinite(states)].mean()
    names = list(coverage.index[coverage >= _LEAST_COVERAGE])
    left_out = [
        ("", "", f"Pk of {name} against {label}", f"it is known in {share:.0%} of the labelled windows")
        for name, share in coverage.drop(names).items()
    ]
    is_shared = np.isfinite(states) & courses.notna()[names].all(axis=1).to_numpy()
    for number in np.setdiff1d(range(len(labelled)), recordings[is_shared]):
        case = labelled[number].case
        left_out.append(
            (case.subject, case.name, f"Pk against {label}", "no labelled window has every measure")
        )
    states = states[is_shared]
    if len(np.unique(states)) < 2:
        return Ranking(
            [], [], [*left_out, ("", "", f"Pk against {label}", "it does not vary in the clean windows")]
        )
    subject_numbers, _ = pd.factorize(pd.Series([item.case.subject for item in labelled]))
    subjects, patients = np.unique(subject_numbers[recordings[is_shared]], return_inverse=True)
    weights = resampled_weights(len(subjects), seed)

    def score_of(name: str) -> _Score:
        return _score(courses[name].to_numpy()[is_shared], states, patients, weights)

    scores = dict(zip(names, side_by_side(f"Ranking against {label}", score_of, names, n_jobs), strict=True))
    best_first = sorted(scores.items(), key=lambda pair: -pair[1].pk)
    rows: list[tuple[object, ...]] = []
    for name, score in best_first:
        interval = _interval(score.resampled, len(subjects))
        rows.append((label, name, score.direction, score.pk, *interval, len(subjects), len(states)))
    differences: list[tuple[object, ...]] = []
    for (name, better), (other, worse) in combinations(best_first, 2):
        interval = _interval(better.resampled - worse.resampled, len(subjects))
        differences.append((label, name, other, better.pk - worse.pk, *interval))
    return Ranking(rows, differences, left_out)
