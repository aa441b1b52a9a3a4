"""A comparison's numbers: scores pooled over seeds, and differences paired by patient."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from doa_torch.evaluation.headlines import of_patients
from doa_torch.evaluation.paired import each_patient, holm, paired_difference
from doa_torch.runs.comparing.contests import Contest, Entry

SCORE_COLUMNS = [
    *("model", "protocol", "task", "metric", "value", "sd", "ci_low", "ci_high"),
    *("n_seeds", "n_subjects", "n_rows"),
]
DIFFERENCE_COLUMNS = [
    *("model", "minus", "protocol", "task", "metric"),
    *("difference", "ci_low", "ci_high", "p_value", "p_holm"),
]
RUN_COLUMNS = [
    *("task", "metric", "run", "protocol", "reference", "reference_protocol", "n_subjects"),
    *("reference_mean", "run_mean", "difference", "ci_low", "ci_high", "p_value"),
    *("compared_on", "n_reference_rows", "n_run_rows", "n_common_rows", "simulated", "p_holm"),
]
SAME_ROWS = "the same rows"
COMMON_ROWS = "the rows in common"
OWN_ROWS = "each run's own rows"
_FURTHER_OF_RUNS = ("bias", "ccc", "brier")


def of_each_patient(seeds: Sequence[Entry], metric: str) -> pd.Series:
    """The mean over the seeds. They share their patients, so they do not count as further evidence."""
    return pd.concat([each_patient(entry.scores, metric) for entry in seeds], axis=1).mean(axis=1)


def _interval(seeds: Sequence[Entry], metric: str, overall: pd.DataFrame) -> tuple[float, float]:
    """Of the mean over the seeds, as the patients are resampled.

    Where the seeds cannot be resampled together, it is the mean of their own bounds.
    """
    patients = {frozenset(of_patients(entry.scores).subject) for entry in seeds}
    if len(seeds) > 1 and len(patients) == 1 and all(metric in entry.resampled for entry in seeds):
        means = np.mean([entry.resampled[metric] for entry in seeds], 0)
        if np.isfinite(means).any():
            low, high = np.nanquantile(means, (0.025, 0.975))
            return min(low, overall.value.mean()), max(high, overall.value.mean())
    return overall.ci_low.mean(), overall.ci_high.mean()


def _score_lines(contest: Contest, seeds: Sequence[Entry]) -> Iterator[dict[str, Any]]:
    first = seeds[0]
    every_seed = pd.concat([entry.scores[entry.scores.subject == ""] for entry in seeds])
    n_rows = round(np.mean([entry.n_rows for entry in seeds]))
    for metric in first.part.headlines:
        overall = every_seed[every_seed.metric == metric]
        if overall.empty:
            continue
        low, high = _interval(seeds, metric, overall)
        is_on_common = contest.n_common and (metric in first.resampled or n_rows == contest.n_common)
        yield {
            "model": first.model,
            "protocol": first.part.protocol,
            "task": contest.task,
            "metric": metric,
            "value": overall.value.mean(),
            "sd": overall.value.std(),
            "ci_low": low,
            "ci_high": high,
            "n_seeds": len(overall),
            "n_subjects": len(of_each_patient(seeds, metric)),
            "n_rows": contest.n_common if is_on_common else n_rows,
        }


def pooled_scores(contests: Sequence[Contest]) -> pd.DataFrame:
    """`SCORE_COLUMNS`, and each row's `contest` by its number."""
    lines = [
        line | {"contest": number}
        for number, contest in enumerate(contests)
        for seeds in contest.by_model.values()
        for line in _score_lines(contest, seeds)
    ]
    return pd.DataFrame(lines, columns=[*SCORE_COLUMNS, "contest"])


def _has_overall(seeds: Sequence[Entry], metric: str) -> bool:
    """A score that no table shows must not count among the tests."""
    return any(((entry.scores.subject == "") & (entry.scores.metric == metric)).any() for entry in seeds)


def _paired_lines(
    first: Sequence[Entry], other: Sequence[Entry], metrics: Sequence[str]
) -> Iterator[dict[str, Any]]:
    """One for each score that both have, over the patients that both have."""
    for metric in metrics:
        before, after = of_each_patient(first, metric).align(of_each_patient(other, metric), "inner")
        if before.empty or not all(_has_overall(seeds, metric) for seeds in (first, other)):
            continue
        difference, low, high, p_value = paired_difference(before.to_numpy(float), after.to_numpy(float))
        yield {
            "protocol": other[0].part.protocol,
            "task": other[0].part.task,
            "metric": metric,
            "n_subjects": len(before),
            "reference_mean": before.mean(),
            "run_mean": after.mean(),
            "difference": difference,
            "ci_low": low,
            "ci_high": high,
            "p_value": p_value,
        }


def _with_holm(lines: list[dict[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """All tests of a table are one family."""
    table = pd.DataFrame(lines, columns=columns)
    return table.assign(p_holm=holm(table.p_value))


def pooled_differences(contests: Sequence[Contest]) -> pd.DataFrame:
    """Each later model minus a contest's first: `DIFFERENCE_COLUMNS`, then `n_subjects` and `contest`."""
    lines = []
    for number, contest in enumerate(contests):
        (reference, first), *others = contest.by_model.items()
        for model, seeds in others:
            keys = {"model": model, "minus": reference, "contest": number}
            lines += [keys | line for line in _paired_lines(first, seeds, first[0].part.headlines)]
    return _with_holm(lines, [*DIFFERENCE_COLUMNS, "n_subjects", "contest"])


def _compared_on(contest: Contest, first: Entry, other: Entry, metric: str) -> str:
    has_no_labels = not first.n_rows and not other.n_rows  # as for an index that was scored on states alone
    if first.n_rows == other.n_rows == contest.n_common and (contest.n_common or has_no_labels):
        return SAME_ROWS
    if contest.n_common and metric in first.resampled and metric in other.resampled:
        return COMMON_ROWS
    return OWN_ROWS


def run_differences(contests: Sequence[Contest], reference: str, simulated: bool) -> pd.DataFrame:
    """`RUN_COLUMNS`, for contests in which each run is a model of its own."""
    lines = []
    for contest in contests:
        first, *others = contest.entries
        for other in others if first.model == reference else ():
            keys = {"run": other.model, "reference": reference, "reference_protocol": first.part.protocol}
            counts = {
                "n_reference_rows": first.n_rows,
                "n_run_rows": other.n_rows,
                "n_common_rows": contest.n_common,
            }
            for line in _paired_lines([first], [other], (*first.part.headlines, *_FURTHER_OF_RUNS)):
                compared_on = _compared_on(contest, first, other, line["metric"])
                lines.append(keys | line | counts | {"compared_on": compared_on, "simulated": simulated})
    return _with_holm(lines, RUN_COLUMNS)
