"""Score predictions that other software has made."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from doa_torch.datamodules.cohort import Cohort
from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.labelled import rows_of_case
from doa_torch.datasets.dataset import DataSet
from doa_torch.errors import InputError
from doa_torch.evaluation.assessment import Assessment
from doa_torch.evaluation.own_metrics import Metrics, named_metrics
from doa_torch.pipeline.plain import as_plain
from doa_torch.protocols import External
from doa_torch.runs.describing import LeftOut, leave_out
from doa_torch.runs.foreign.like import assessments_like, options_of
from doa_torch.runs.foreign.reference import Reference
from doa_torch.runs.foreign.table import checked, require_in_scale, stale_after_s, step_of
from doa_torch.runs.results import Results
from doa_torch.runs.table_results import Run, as_results
from doa_torch.targets.base import Target
from doa_torch.targets.rows import Rows


def _paired(cohort: Cohort, case: int, target: Target, given: pd.DataFrame) -> tuple[Rows, pd.DataFrame]:
    """A recording's labelled rows, and the prediction for each."""
    time_s = given.time_s.to_numpy()
    step_s = step_of(time_s)
    survey = cohort.surveys[case]
    if (label_s := target.label_times(survey.labels)) is not None:
        end_s = np.unique(label_s[(label_s > 0) & (label_s <= survey.duration_s + 1e-6)])
    else:  # a label that holds for a while is taken at each prediction, over the time since the one before
        end_s = time_s
    rows = rows_of_case(cohort, case, target, end_s - step_s, end_s, np.ones(len(end_s), bool))
    latest = np.searchsorted(time_s, rows.time_s + 1e-6) - 1
    is_current = (latest >= 0) & (rows.time_s - time_s[latest] <= stale_after_s(time_s))
    paired = given.iloc[latest].reset_index(drop=True).drop(columns=["case", "time_s"])
    paired.loc[~is_current, paired.columns.intersection(["prediction", "p_conscious"])] = np.nan
    if target.output().continuous:  # a label with no prediction counts against the coverage
        return rows, paired
    has_prediction = paired.prediction.notna().to_numpy()
    return rows[has_prediction], paired[has_prediction]


def _on_every_label(reference: Reference, predictions: Any, left_out: LeftOut) -> Assessment:
    cohort = reference.cohort
    name = reference.target.name
    table = checked(predictions, cohort, reference.output)
    require_in_scale(table.prediction, reference.output)
    if table.empty:
        raise InputError("predictions has no rows. Give one for each time.")
    pairs = {
        int(case): _paired(cohort, case, reference.target, given) for case, given in table.groupby("case")
    }
    rows = Rows.joined([rows for rows, _ in pairs.values()])
    paired = pd.concat([paired for _, paired in pairs.values()], ignore_index=True)
    split = paired["split"].fillna(0).astype(int) if "split" in paired else 0
    alarms = reference.alarm_counts(table)
    assessment = reference.assessment(
        rows, External.name, paired.assign(split=split, row=np.arange(len(rows))), alarms
    )
    for place, case in enumerate(cohort.cases):
        if place not in pairs:
            leave_out(left_out, case.name, name, "it has no predictions")
        elif not len(pairs[place][0]):
            leave_out(left_out, case.name, name, f"no prediction of it has a label for {name}")
    return assessment


def score(
    predictions: pd.DataFrame | Mapping[str, Any],
    dataset: DataSet,
    target: str | Target = "index",
    *,
    metrics: Metrics | None = None,
    like: Run | None = None,
    **options: Any,
) -> Results:
    """Score predictions that were made outside doa_torch.

    Each value of BIS is paired with the latest prediction at or before its time, unless that is older than both 15 s
    and two steps. For the other targets, each prediction is labelled as a window from the one before it would be.

    Args:
        predictions: One row for each prediction, with the columns `recording`, `time_s` and `prediction`, which is
            NaN where there is none. For induction and recovery it may be a probability. The columns `p_conscious`
            and `alarm` are scored too, if they are there.
        dataset: The recordings that were predicted. Their labels are the reference.
        target: Which label was predicted.
        metrics: Further torchmetrics to score.
        like: `Results`, or a run's folder. Its rows, labels, folds and protocol are taken, and each row gets the
            latest prediction at or before its time.
        options: Arguments of `EEGDataModule` that decide the labels, such as `labels`, `kind` and `reach_s`.

    Returns:
        The scores, with intervals from resampling patients.

    Example:
        >>> from doa_torch import datasets
        >>> cases = datasets.Simulated(2, duration_s=600, sfreq=125, channels=["Fp1"])
        >>> table = pd.DataFrame({"recording": "sim01", "time_s": range(600), "prediction": 50})
        >>> len(score(table, cases[:1]).predictions)
        120
    """
    if not isinstance(target, str | Target):
        raise InputError(
            f"target must be one target, got {target!r}. Score each in turn, and join the results with +."
        )
    own_metrics = named_metrics(metrics)
    run = None if like is None else as_results(like, "like")
    if run:
        options = options_of(run, target) | {"split_seed": run.split_seed} | options
    preparation = EEGDataModule(dataset, target, **options).preparation
    resolved = preparation.target
    if preparation.output.continuous:
        resolved = resolved.for_output(preparation.output)
    reference = Reference(
        preparation.cohort, resolved, resolved.output(), preparation.split_seed, own_metrics
    )
    left_out: LeftOut = []
    assessments = (
        assessments_like(reference, predictions, run)
        if run
        else [_on_every_label(reference, predictions, left_out)]
    )
    settings = {
        "data": dataset.name,
        "labels": as_plain(asdict(resolved.settings)),
        "made_by": "other software",
    }
    return Results(assessments, settings, left_out=left_out)
