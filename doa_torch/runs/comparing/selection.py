"""Tuning inside the folds: each outer fold takes the run that did best on folds of its training patients."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.evaluation.headlines import is_error, of_patients
from doa_torch.evaluation.parts import Part
from doa_torch.evaluation.rescoring import rescored
from doa_torch.evaluation.value_scores import alarm_counts_of
from doa_torch.runs.comparing.rivals import Models, seeds_of
from doa_torch.runs.results import Results, subjects_by_split
from doa_torch.runs.stored_tables import CHOICES_FILE, INNER_FILE
from doa_torch.runs.table_results import Run, as_results, of_tables

TUNED = "tuned"
_Fold = frozenset[str]  # its test subjects


class _Candidate(NamedTuple):
    """One run's part. `splits` has the number that this run gives each outer fold."""

    name: str
    run: Results
    part: Part
    splits: dict[_Fold, int]
    inner_scores: pd.DataFrame


def _candidates(name: str, run: Results) -> Iterator[_Candidate]:
    if INNER_FILE not in run.further_tables:
        raise InputError(
            f"The run {name} has no scores of inner folds. Give cross_validate inner=protocols.CrossSubject(3), or "
            "train with inner_folds=3."
        )
    predictions = run.predictions
    for part in run.parts:
        if len(inner_scores := part.rows_of(run.further_tables[INNER_FILE])):
            tested = subjects_by_split(part.rows_of(predictions))
            splits = {frozenset(subjects): split for split, subjects in tested.items()}
            yield _Candidate(name, run, part, splits, inner_scores)


def _pools(runs: Mapping[str, Results]) -> list[list[_Candidate]]:
    """For each target and protocol of the first run, every run's part with the very same folds."""
    first, *others = (list(_candidates(name, run)) for name, run in runs.items())
    pools = [[candidate] for candidate in first]
    for pool in pools:
        reference = pool[0]
        for candidates in others:
            of_task = [candidate for candidate in candidates if candidate.part.task == reference.part.task]
            alike = [candidate for candidate in of_task if candidate.splits.keys() == reference.splits.keys()]
            if not alike:
                raise InputError(
                    f"The runs {reference.name} and {candidates[0].name} have different folds for "
                    f"{reference.part.task}, so one would be chosen on the other's test patients. Give all the same "
                    "split_seed or protocols.Fixed, and leave out any patient who has rows in only one."
                )
            if alike[0].run.settings.get("labels") != reference.run.settings.get("labels"):
                raise InputError(
                    f"The runs {reference.name} and {alike[0].name} have different settings under labels, so the "
                    "easiest labels would win. Choose those beforehand."
                )
            pool.append(alike[0])
    return pools


def _choices(pool: list[_Candidate], metric: str | None) -> pd.DataFrame:
    """A row for each outer fold. Of equal scores the first run's wins."""
    reference = pool[0]
    scored = set.intersection(*(set(candidate.inner_scores.metric) for candidate in pool))
    offered = [name for name in reference.inner_scores.metric.unique() if name in scored]
    metric = metric or next(iter(offered), "")
    if metric not in offered:
        raise InputError(
            f"The inner folds of {reference.part.task} have no {metric!r}. Choose from: {', '.join(offered)}."
        )
    folds = list(reference.splits)
    values = pd.DataFrame(index=range(len(folds)))
    for candidate in pool:
        by_split = candidate.inner_scores[candidate.inner_scores.metric == metric].set_index("split").value
        # As they are stored, so that results choose alike before and after they are saved.
        values[candidate.name] = (
            by_split.reindex([candidate.splits[fold] for fold in folds]).round(6).to_numpy()
        )
    if n_unscored := values.isna().all(axis=1).sum():
        notify(
            f"{n_unscored} fold(s) of {reference.part.task} have no inner {metric}, and take the first run."
        )
    gains = (-values if is_error(metric) else values).fillna(-np.inf)
    keys = {"protocol": reference.part.protocol, "task": reference.part.task}
    return pd.DataFrame(keys | {"split": list(reference.splits.values()), "choice": gains.idxmax(axis=1)})


def _chosen_predictions(pool: list[_Candidate], choices: pd.DataFrame) -> pd.DataFrame:
    """Each fold's, from the run that won it. The folds are numbered as in the first run."""
    reference = pool[0]
    pieces = []
    for candidate in pool:
        won = set(choices.split[choices.choice == candidate.name])
        numbers = {candidate.splits[fold]: split for fold, split in reference.splits.items() if split in won}
        if numbers:
            rows = candidate.part.rows_of(candidate.run.predictions)
            rows = rows[rows.split.isin(numbers)]
            pieces.append(
                rows.assign(
                    split=rows.split.map(numbers).astype(rows.split.dtype), protocol=reference.part.protocol
                )
            )
    return pd.concat(pieces).sort_values("split", kind="stable")


def _chosen_scores(pool: list[_Candidate], choices: pd.DataFrame) -> pd.DataFrame:
    """Each patient's are those of the run that won their fold, and the overall ones are computed again."""
    reference = pool[0]
    part = reference.part
    by_name = {
        candidate.name: of_patients(candidate.part.rows_of(candidate.run.metrics)) for candidate in pool
    }
    won = [
        by_name[name][by_name[name].subject.isin(fold)]
        for fold, name in zip(reference.splits, choices.choice)
    ]
    each = pd.concat(won).drop_duplicates(["subject", "metric"]).drop(columns="group", errors="ignore")
    seed = reference.run.split_seed
    scoring = rescored(part, _chosen_predictions(pool, choices), seed, alarm_counts_of(each))
    table = pd.concat([scoring.table[scoring.table.subject == ""], each])
    return table.assign(protocol=part.protocol, task=part.task, simulated=each.simulated.any())[each.columns]


def _record(runs: Mapping[str, Results], metric: str | None) -> dict[str, Any]:
    records = [run.record for run in runs.values()]
    shared = {
        key: value
        for key, value in records[0]["config"].items()
        if all(other["config"].get(key) == value for other in records)
    }
    config = shared | {"chosen_among": list(runs), "chosen_by": metric}
    warnings = dict.fromkeys(text for record in records for text in record.get("warnings", ()))
    return records[0] | {"config": config, "command": "", "overrides": [], "warnings": list(warnings)}


def select(runs: Mapping[str, Run], metric: str | None = None) -> Results:
    """Tune without touching test patients: each outer fold takes the run that won its inner folds.

    The runs may differ in anything but their outer folds, so any setting can be tuned.

    Args:
        runs: By name, `Results` or a folder. Each is from `cross_validate` with `inner`, or from `inner_folds`.
        metric: The score that ranks them. By default it is the target's first headline score.

    Returns:
        The chosen runs' predictions, and their scores. Its `choices` has a row for each fold.

    Example:
        >>> from doa_torch import EEGDataModule, cross_validate, datasets, protocols
        >>> from sklearn.linear_model import Ridge
        >>> cases = datasets.Simulated(3, duration_s=600, sfreq=125, channels=["Fp1"])
        >>> data = EEGDataModule(cases, "index", features=["pe"])
        >>> folds = protocols.CrossSubject()
        >>> runs = {f"alpha={a}": cross_validate(Ridge(a), data, folds, inner=folds) for a in (1e6, 0.01)}
        >>> select(runs).choices.choice.tolist()
        ['alpha=0.01', 'alpha=0.01', 'alpha=0.01']
    """
    if not isinstance(runs, Mapping) or not runs:
        raise InputError("runs must be a dict of names and runs. A run is Results or its folder.")
    opened = {str(name): as_results(run, f"runs[{name!r}]") for name, run in runs.items()}
    pools = _pools(opened)
    choices = [_choices(pool, metric) for pool in pools]

    def predictions() -> pd.DataFrame:
        return pd.concat(map(_chosen_predictions, pools, choices), ignore_index=True)

    metrics = pd.concat(map(_chosen_scores, pools, choices), ignore_index=True)
    further_tables = {CHOICES_FILE: pd.concat(choices, ignore_index=True)}
    parts = [pool[0].part for pool in pools]
    return of_tables(_record(opened, metric), parts, metrics, further_tables, predictions)


def with_tuned(models: Models) -> Models:
    """If several models have scores of inner folds, one more chooses among them, for each seed that they all have."""
    by_seeds = {
        name: {seeds_of(run): run for run in runs}
        for name, runs in models.items()
        if all(INNER_FILE in run.further_tables for run in runs)
    }
    if len(by_seeds) < 2 or TUNED in models:
        return models
    shared = [
        seeds for seeds in next(iter(by_seeds.values())) if all(seeds in runs for runs in by_seeds.values())
    ]
    try:
        tuned = [select({name: runs[seeds] for name, runs in by_seeds.items()}) for seeds in shared]
    except InputError as error:
        notify(f"There is no tuned model. {error}")
        return models
    if not tuned:
        notify("There is no tuned model, as no seed has a finished run of every model.")
        return models
    return models | {TUNED: tuned}
