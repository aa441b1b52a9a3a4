"""Moca et al., section 3.3, Tables 1 and A.1 and Fig. A.1: raters against themselves, each other and the model."""

from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import ks_2samp

from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.errors import InputError, require_integer
from doa_torch.evaluation.assessment import strictest
from doa_torch.evaluation.class_scores import confusion
from doa_torch.report.drawing import COLOURS, draw_confusion, grid, literal, panels
from doa_torch.report.files import saves
from doa_torch.report.section import Section
from doa_torch.runs.job import Job
from doa_torch.runs.results import Results
from doa_torch.setting_limits import MAX_REPEATS
from doa_torch.studies.trials import DEPTHS, Trials, tespar_of
from doa_torch.targets.depth import graded
from doa_torch.targets.rows import grouped

_MAX_DRAWN = 10
_SELF = "self-consistency"

Matrices = dict[tuple[str, str, str], np.ndarray]  # confusion counts, by the comparison and its two sides


def _ratings(windows: LabelledWindows) -> dict[tuple[str, str], np.ndarray]:
    """Each rater's and occasion's class for every row, or NaN."""
    found: dict[tuple[str, str], np.ndarray] = {}
    rows = windows.rows
    for case, at in grouped(rows.case):
        intervals = windows.cohort.surveys[case].labels.intervals
        for key in dict.fromkeys((interval.rater, interval.occasion) for interval in intervals):
            rated = [interval for interval in intervals if (interval.rater, interval.occasion) == key]
            found.setdefault(key, np.full(len(rows), np.nan))[at] = graded(
                rated, rows.time_s[at] - windows.recipe.length_s, rows.time_s[at]
            )
    return found


def _counts(first: np.ndarray, other: np.ndarray) -> np.ndarray:
    both = np.isfinite(first) & np.isfinite(other)
    if not both.any():
        return np.zeros((5, 5), int)
    return confusion(first[both], other[both], DEPTHS)


def agreement(counts: np.ndarray) -> dict[str, float]:
    shares = counts / counts.sum()
    same = shares.trace()
    chance = shares.sum(0) @ shares.sum(1)
    kappa = (same - chance) / (1 - chance) if chance < 1 else np.nan
    return {
        "n_segments": counts.sum(),
        "same_class": same,
        "within_one": same + shares.trace(1) + shares.trace(-1),
        "kappa": kappa,
    }


def _ks_tests(model: np.ndarray, rater: np.ndarray) -> list[tuple[float, ...]]:
    """For each label, the model's classes against the rater's second classes."""
    pairs = [
        (number, np.repeat(range(5), first), np.repeat(range(5), other))
        for number, (first, other) in enumerate(zip(model, rater), 1)
    ]
    return [
        (number, *ks_2samp(first, other, method="asymp"))
        for number, first, other in pairs
        if len(first) and len(other)
    ]


def _learning(
    results: Results, job: Job, firsts: dict[str, np.ndarray], n_ensembles: int, n_members: int
) -> Section:
    lines = []
    for number, (rater, classes) in enumerate(firsts.items()):
        if len(np.unique(classes[np.isfinite(classes)])) < 2:
            continue
        half = Trials(results, job, classes)
        trial = half.run(
            half.with_tespar(matrix="a"), f"rater-{number}", n_members=n_ensembles * n_members, keep=1
        )
        accuracies = [
            (trial.vote(slice(n, None, n_ensembles)) == trial.target).mean() for n in range(n_ensembles)
        ]
        lines.append((rater, len(half.windows.rows), np.mean(accuracies), np.std(accuracies, ddof=1)))
    text = (
        f"As section 3.3 of Moca et al.: {n_ensembles} ensembles of {n_members} learn A matrices with half of each "
        "rater's labels in turn, and are tested on that rater's other half."
    )
    table = pd.DataFrame(lines, columns=["rater", "n_segments", "mean_accuracy", "sd"])
    return Section("Whose labels are easier to learn?", text, tables={"raters_learnt": table})


def _predictions(results: Results, job: Job) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The rows that each model was tested on, and its classes: the run's own, and the two of Table 1."""
    assessment = strictest(results.assessments, "depth")
    predictions = assessment.predictions
    found = {"model": (predictions.row.to_numpy(), predictions.prediction.to_numpy(float))}
    if not tespar_of(assessment.own_windows.recipe):
        return found
    for matrix in ("a", "s"):
        half = Trials(results, job)
        trial = half.run(half.with_tespar(matrix=matrix, log=True), f"raters-{matrix}")
        found[f"log {matrix.upper()}"] = half.test, trial.vote(trial.ensemble.best).astype(float)
    return found


def _among_raters(ratings: dict[tuple[str, str], np.ndarray]) -> tuple[dict[str, np.ndarray], Matrices]:
    """Each rater's first classes, and the counts against the same rater's later ones and against each other."""
    firsts: dict[str, np.ndarray] = {}
    matrices: Matrices = {}
    for (rater, _), classes in ratings.items():
        if rater in firsts:
            key = (_SELF, rater, f"{rater} again")
            matrices[key] = matrices.get(key, 0) + _counts(firsts[rater], classes)
        firsts.setdefault(rater, classes)
    for first, other in combinations(firsts, 2):
        matrices["agreement", first, other] = _counts(firsts[first], firsts[other])
    if not any(counts.any() for counts in matrices.values()):
        raise InputError(
            "No segment has two depth labels. Give the label files the columns rater and occasion, with classes 1 to 5."
        )
    return firsts, matrices


def _ks_table(models: list[str], matrices: Matrices) -> pd.DataFrame:
    lines = []
    for model in models:
        for (kind, rater, _), counts in matrices.items():
            if kind == _SELF and (model, rater, model) in matrices:
                lines += [(rater, *test, model) for test in _ks_tests(matrices[model, rater, model], counts)]
    return pd.DataFrame(lines, columns=["rater", "class", "statistic", "p_value", "model"])


def _figures(matrices: Matrices) -> dict[str, Figure]:
    drawn = list(matrices.items())[:_MAX_DRAWN]
    figure, axes = panels(len(drawn), 2, 3.5)
    misses, ((bars,),) = grid(1, 1, 3.2)
    for number, (axis, ((kind, first, other), counts)) in enumerate(zip(axes, drawn)):
        draw_confusion(axis, counts, list("12345"), kind, (literal(first), literal(other)))
        shares = [counts.trace(offset) / counts.sum() for offset in range(-4, 5)]
        repeats_a_colour = number >= len(COLOURS)
        bars.bar(
            np.arange(-4, 5) + 0.8 * ((number + 0.5) / len(drawn) - 0.5),
            shares,
            0.8 / len(drawn),
            label=f"{literal(first, 16)} → {literal(other, 22)}",
            hatch="////" if repeats_a_colour else "",
        )
    bars.set(xlabel="second class less the first", ylabel="segments (share)", xticks=range(-4, 5))
    bars.legend(frameon=False, fontsize=8)
    return {"rater_confusion": figure, "rater_differences": misses}


@saves(tables=["raters", "raters_ks", "raters_learnt"], figures=["rater_confusion", "rater_differences"])
def raters(results: Results, job: Job, n_ensembles: int = 5, n_members: int = 25) -> list[Section]:
    require_integer("study.n_ensembles", n_ensembles, 2, MAX_REPEATS)
    assessment = strictest(results.assessments, "depth")
    firsts, matrices = _among_raters(_ratings(assessment.own_windows))
    models = _predictions(results, job)
    for model, (rows, prediction) in models.items():
        for rater, classes in firsts.items():
            matrices[model, rater, model] = _counts(classes[rows], prediction)
    matrices = {key: counts for key, counts in matrices.items() if counts.any()}
    lines = [
        dict(zip(("comparison", "first", "second"), key)) | agreement(counts)
        for key, counts in matrices.items()
    ]
    sections = [
        Section(
            "Raters and the model",
            "As Tables 1 and A.1 and Fig. A.1 of Moca et al. "
            f"All models learnt from the first label set. The run's own is tested under {assessment.protocol}, and the "
            "best members on log A and log S matrices on a half split.",
            _figures(matrices),
            {"raters": pd.DataFrame(lines)},
        ),
        Section(
            "Does the model err as a rater does?",
            "For each class, a Kolmogorov-Smirnov test of the model's classes against the rater's own second ones. "
            "With five values and few segments the test is weak: a large p does not show that they are alike.",
            tables={"raters_ks": _ks_table(list(models), matrices)},
        ),
    ]
    if tespar_of(assessment.own_windows.recipe):
        sections.append(_learning(results, job, firsts, n_ensembles, n_members))
    return sections
