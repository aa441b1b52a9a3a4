"""How the index of an unseen person holds up on other recorders, and under the faults of a theatre."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import torch

from doa_torch import functional as F
from doa_torch.datamodules.cohort import Survey
from doa_torch.datasets.dataset import Case
from doa_torch.errors import InputError, notices_to
from doa_torch.evaluation.assessment import strictest
from doa_torch.evaluation.resampling import N_RESAMPLES
from doa_torch.models.model import Model
from doa_torch.nn.copying import clone
from doa_torch.report.files import saves
from doa_torch.report.section import Section
from doa_torch.runs.job import Job
from doa_torch.runs.results import Results
from doa_torch.studies.robustness_checks import AWAKE_S, CHECKS, HUM_UV, LEAD_S, Count, Person

_POOLS: dict[str, Any] = {"share": np.sum, "mean": np.mean, "median": np.median, "min": np.min}


def pooled(counts: pd.DataFrame, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The fields of `Count`, with `recording` and `subject` -> a row for each check, and one for each recording."""
    lines = []
    by_recording = {}
    for name, of_check in counts[counts.total > 0].dropna().groupby("check", sort=False):
        how = of_check.pooled_by.iloc[0]
        pool = _POOLS[how]
        recordings = of_check.groupby("recording", sort=False)[["value", "total"]].agg(pool.__name__)
        subjects = of_check.groupby("subject", sort=False)[["value", "total"]].agg(pool.__name__)
        shares = by_recording[name] = recordings.value / recordings.total
        values, totals = subjects.to_numpy(float).T
        draws = rng.integers(len(values), size=(N_RESAMPLES, len(values)))
        low, high = np.quantile(pool(values[draws], 1) / pool(totals[draws], 1), (0.025, 0.975))
        worst = shares.min() if of_check.lower_is_worse.iloc[0] else shares.max()
        lines.append((name, how, pool(values) / pool(totals), low, high, worst, len(shares)))
    columns = ["check", "pooled_by", "value", "ci_low", "ci_high", "worst", "n_recordings"]
    each = pd.DataFrame(by_recording).rename_axis("recording").reset_index()
    return pd.DataFrame(lines, columns=columns), each


def _counts(case: Case, survey: Survey, model: Model, checks: Sequence[str]) -> list[tuple[object, ...]]:
    """Of a patient with BIS, or of someone who is awake throughout."""
    bis = survey.labels.valid_bis
    if not bis and not all(interval.is_conscious for interval in survey.labels.first_rating):
        return []
    channels = survey.membership(None)
    if not bis and survey.frontal_channels:
        channels = torch.eye(len(survey.ch_names), dtype=torch.bool)[survey.frontal_channels]
    with notices_to(lambda _: None):
        eeg = torch.cat([F.region_average(piece, channels) for piece in case.load()[0].pieces()], -1)
        person = Person(clone(model).cpu(), eeg.numpy(), survey.sfreq, bis)
        return [(case.name, case.subject, *count) for name in checks for count in CHECKS[name](person)]


@saves(tables=["robustness", "robustness_by_recording"])
def robustness(results: Results, job: Job, checks: Sequence[str] = tuple(CHECKS)) -> list[Section]:
    if unknown := set(checks) - set(CHECKS):
        raise InputError(f"study.checks has no {min(unknown)!r}. Choose from: {', '.join(CHECKS)}.")
    assessment = strictest(results.assessments, "index")
    cohort = assessment.cohort
    fold_of = assessment.predictions["split"].groupby(assessment.tested.case).first()

    def of_case(case: int) -> list[tuple[object, ...]]:
        return _counts(cohort.cases[case], cohort.surveys[case], assessment.models[fold_of[case]], checks)

    found = assessment.own_windows.store.cluster.share(
        of_case, fold_of.index.tolist(), "Varying the recordings"
    )
    counts = pd.DataFrame(chain.from_iterable(found), columns=["recording", "subject", *Count._fields])
    table, by_recording = pooled(counts.astype({"value": float}), np.random.default_rng(job.config["seed"]))
    text = (
        f"Each recording goes through its model of {assessment.protocol}. A shift is the mean absolute change of the "
        f"index, in points; hum is {HUM_UV:g} µV. For a waking, {AWAKE_S} s of the patient's own awake EEG follow "
        f"{LEAD_S} s of maintenance, and no alarm counts as a delay of {AWAKE_S} s. The model card lists the faults."
    )
    return [
        Section("Robustness", text, tables={"robustness": table, "robustness_by_recording": by_recording})
    ]
