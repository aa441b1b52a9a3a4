"""Differences between runs, patient by patient, on the rows that both have scored."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats

from doa_torch.evaluation.headlines import HEADLINES, of_patients
from doa_torch.evaluation.resampling import resampled_weights
from doa_torch.evaluation.scoring import scores_of
from doa_torch.targets.outputs import Classes, Consciousness, Kind, Ordinal, Output, Value

_UNSEEN = ("cross_subject", "cross_group", "external")  # all test patients that the model never saw
_ROW = ["recording", "time_s"]
_SAME_LABEL_S = 2.5  # half of the usual time between two values of BIS
SAME_ROWS = "the same rows"
COMMON_ROWS = "the rows in common"
OWN_ROWS = "each run's own rows"
COLUMNS = [
    *("task", "metric", "run", "protocol", "reference", "reference_protocol", "n_subjects"),
    *("reference_mean", "run_mean", "difference", "ci_low", "ci_high", "p_value"),
    *("compared_on", "n_reference_rows", "n_run_rows", "n_common_rows"),
]


class Tables(NamedTuple):
    """A run's metrics.csv and predictions.csv, or a part of both."""

    metrics: pd.DataFrame
    predictions: pd.DataFrame

    def part(self, task: str, protocol: str) -> "Tables":
        return Tables(*(table[(table.task == task) & (table.protocol == protocol)] for table in self))


def paired_difference(first: np.ndarray, other: np.ndarray) -> tuple[float, float, float, float]:
    """The mean of `other - first`, its 95% interval from resampling patients, and p of Wilcoxon's signed-rank test."""
    differences = other - first
    if len(differences) < 2:
        return float(differences.mean()), np.nan, np.nan, np.nan
    low, high = np.quantile(resampled_weights(len(first), 0) @ differences / len(first), (0.025, 0.975))
    p_value = 1.0
    if differences.round(9).any():
        with warnings.catch_warnings(action="ignore"):  # older SciPy warns of few patients
            p_value = scipy.stats.wilcoxon(differences.round(9)).pvalue
    return float(differences.mean()), float(low), float(high), float(p_value)


def each_patient(scores: pd.DataFrame, metric: str) -> pd.Series:
    named = of_patients(scores)
    return named[named.metric == metric].set_index("subject").value


def _protocol_pairs(first: pd.Series, other: pd.Series) -> list[tuple[str, str]]:
    pairs = [(name, name) for name in first.unique() if name in set(other)]
    if any(name in _UNSEEN for name, _ in pairs):
        return pairs
    return pairs + [(a, b) for a in first.unique() for b in other.unique() if a in _UNSEEN and b in _UNSEEN]


def _as_numbers(rows: pd.DataFrame, kind: str) -> tuple[Output, pd.DataFrame]:
    """The output that scores these rows, and their `target` and `prediction` as it takes them."""
    cells = rows[["target", "prediction"]]
    numbers = cells.apply(pd.to_numeric, errors="coerce")
    if kind == Kind.consciousness:
        return Consciousness(""), numbers
    if kind not in (Kind.classes, Kind.ordinal):
        return Value(""), numbers
    if numbers.isna().any(axis=None):
        # The table does not tell the order of words, so scores that need one stay as the run gave them.
        words = sorted(set(cells.to_numpy().ravel()))
        return Classes("", tuple(words)), cells.map(words.index)
    levels = tuple(np.unique(numbers).tolist())
    if kind == Kind.ordinal:
        return Ordinal("", levels), numbers
    return Classes("", levels), numbers


def _rescored(rows: pd.DataFrame, kind: str) -> pd.DataFrame:
    output, numbers = _as_numbers(rows, kind)
    subject, names = pd.factorize(rows.subject)
    table = numbers.assign(subject=subject, p_conscious=rows.p_conscious, conscious=np.nan)
    return scores_of(output, table, list(names), seed=0)[0]


def _on_the_same_clock(first: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Runs with different steps score the same value of BIS at slightly different times. These are the first's."""
    times = (
        first[["recording", "target", "time_s"]].drop_duplicates().assign(matched_s=lambda rows: rows.time_s)
    )
    sides = (table.sort_values("time_s") for table in (other, times))
    joined = pd.merge_asof(
        *sides, on="time_s", by=["recording", "target"], direction="nearest", tolerance=_SAME_LABEL_S
    )
    return joined.assign(time_s=joined.matched_s.fillna(joined.time_s))


def _pairings(first: Tables, other: Tables, kind: str) -> Iterator[dict[str, Any]]:
    """One for each headline score that both have. `values` holds each shared subject's two."""
    scored = [tables.predictions.dropna(subset=["target", "prediction"]) for tables in (first, other)]
    can_rescore = any(map(len, scored))
    if not can_rescore:  # the index was scored on states alone, which its table does not hold
        scored = [tables.predictions.assign(target="") for tables in (first, other)]
    elif kind == Kind.monitored and all(map(len, scored)):
        scored[1] = _on_the_same_clock(*scored)
    rows = [pd.MultiIndex.from_frame(table[_ROW]) for table in scored]
    common = rows[0].unique().intersection(rows[1].unique())
    counts = {
        "n_reference_rows": rows[0].nunique(),
        "n_run_rows": rows[1].nunique(),
        "n_common_rows": len(common),
    }
    choices = {OWN_ROWS: [first.metrics, other.metrics]}
    if len(common) and len(set(counts.values())) == 1:
        choices = {SAME_ROWS: choices[OWN_ROWS]}
    elif len(common) and can_rescore:
        rescored = [_rescored(table[keys.isin(common)], kind) for table, keys in zip(scored, rows)]
        # Coverage and alarms belong to whole recordings, and are not among the rescored.
        choices = {COMMON_ROWS: rescored} | choices
    for metric in (*HEADLINES[kind], "bias", "ccc", "brier"):
        for compared_on, scores in choices.items():
            values = pd.concat([each_patient(table, metric) for table in scores], axis=1, join="inner")
            if len(values):
                yield {"metric": metric, "compared_on": compared_on, "values": values.to_numpy().T, **counts}
                break


def _difference_columns(before: np.ndarray, after: np.ndarray) -> dict[str, float]:
    difference, low, high, p_value = paired_difference(before, after)
    return {
        "n_subjects": len(before),
        "reference_mean": before.mean(),
        "run_mean": after.mean(),
        "difference": difference,
        "ci_low": low,
        "ci_high": high,
        "p_value": p_value,
    }


def paired_table(runs: Mapping[str, Tables], kinds: Mapping[str, str]) -> pd.DataFrame:
    """Each later run against the first. After `COLUMNS` comes `values`, (2, n_subjects), for a figure."""
    (reference, first), *others = runs.items()
    lines = []
    for name, tables in others:
        for task in first.metrics.task.unique():
            protocols = (run.metrics.protocol[run.metrics.task == task] for run in (first, tables))
            for reference_protocol, protocol in _protocol_pairs(*protocols):
                keys = {"task": task, "run": name, "protocol": protocol}
                keys |= {"reference": reference, "reference_protocol": reference_protocol}
                reference_part = first.part(task, reference_protocol)
                for pairing in _pairings(reference_part, tables.part(task, protocol), kinds[task]):
                    lines.append(keys | pairing | _difference_columns(*pairing["values"]))
    return pd.DataFrame(lines, columns=[*COLUMNS, "values"])


def rows_compared(paired: pd.DataFrame) -> list[str]:
    """A sentence for each pair of runs that did not score the same rows."""
    differing = paired[paired.compared_on != SAME_ROWS].drop_duplicates(["task", "run", "protocol"])
    sentences = []
    for pair in differing.itertuples():
        sentence = (
            f"For {pair.task} under {pair.protocol}, {pair.reference} scored {pair.n_reference_rows:,} rows and "
            f"{pair.run} {pair.n_run_rows:,}. "
        )
        if pair.compared_on == COMMON_ROWS:
            sentence += f"They are paired on the {pair.n_common_rows:,} in common, but for scores of whole recordings."
        else:
            if not pair.n_common_rows:
                sentence += (
                    "They have none in common, as their windows or the names of their recordings differ. "
                )
            sentence += "So a difference may come from the rows and not from the models."
        sentences.append(sentence)
    return sentences
