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
from doa_torch.errors import InputError, notify
from doa_torch.evaluation.alarms import alarms_against
from doa_torch.evaluation.assessment import Assessment
from doa_torch.evaluation.own_metrics import Metrics, named_metrics
from doa_torch.pipeline.plain import as_plain
from doa_torch.protocols import External
from doa_torch.runs.describing import LeftOut, leave_out
from doa_torch.runs.results import Results
from doa_torch.targets.base import Target
from doa_torch.targets.outputs import Classes, Consciousness, Output
from doa_torch.targets.rows import Rows

_NEEDED = ("recording", "time_s", "prediction")
_STALE_S = 15  # or two steps, if that is longer


def _numbers(column: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    if len(faulty := column[(numbers.isna() & column.notna()) | np.isinf(numbers)]):
        raise InputError(
            f"The column {column.name} holds {faulty.iloc[0]!r}, which is not a number. Correct it."
        )
    return numbers


def _codes(column: pd.Series, output: Classes) -> pd.Series:
    if output.has_words:
        codes = {str(name).casefold(): code for name, code in zip(output.classes, output.codes)}
        found = column.map(lambda word: codes.get(str(word).strip().casefold(), np.nan))
    else:
        found = _numbers(column)
        found = found.where(found.astype(np.float32).isin(np.array(output.codes, np.float32)))
    if len(faulty := column[found.isna() & column.notna()]):
        raise InputError(
            f"The column prediction holds {faulty.iloc[0]!r}, which is no class of {output.name}. "
            f"Give one of {', '.join(map(str, output.classes))}."
        )
    return found


def _require_within(values: pd.Series, name: str, low: float, high: float) -> None:
    scale = f"{name} runs from {low:g} to {high:g}"
    if len(faulty := values[~values.between(low, high)]):
        raise InputError(f"The {scale}, and prediction holds {faulty.iloc[0]:g}. Give NaN for no reading.")
    if len(values) and values.max() <= 1 < high:
        notify(f"No prediction is over 1, and the {scale}. Check their scale.")


def _checked(table: Any, cohort: Cohort, output: Output) -> pd.DataFrame:
    """With a number in each cell, and each recording's place as its `case`."""
    table = pd.DataFrame(table).reset_index(drop=True)
    if lacking := [name for name in _NEEDED if name not in table]:
        raise InputError(f"predictions has no column {lacking[0]}. It needs {', '.join(_NEEDED)}.")
    places = {case.name: place for place, case in enumerate(cohort.cases)}
    table = table[~table.recording.astype(str).isin(cohort.left_out)]
    found = pd.DataFrame({"case": table.recording.astype(str).map(places), "time_s": _numbers(table.time_s)})
    if len(unknown := table.recording[found.case.isna()]):
        raise InputError(
            f"predictions names the recording {unknown.iloc[0]!r}, which the data set lacks. "
            f"Choose from: {', '.join(places)[:300]}."
        )
    if len(twice := table[found.duplicated() | found.time_s.isna()]):
        raise InputError(
            f"predictions has two rows for {twice.recording.iloc[0]} at {twice.time_s.iloc[0]} s, or no time. "
            "Give one row for each time, from one model and protocol."
        )
    found = found.assign(
        **{name: _numbers(table[name]) for name in ("p_conscious", "alarm", "split") if name in table}
    )
    if isinstance(output, Consciousness):  # a probability will do for a class
        given = _numbers(table.prediction)
        if not given.dropna().between(0, 1).all():
            raise InputError(
                f"A prediction of {output.name} must be 1 for conscious, 0 for not, or a probability."
            )
        found["p_conscious"] = found.get("p_conscious", given).fillna(given)
        found["prediction"] = (given > 0.5).astype(float).where(given.notna())
    elif isinstance(output, Classes):
        found["prediction"] = _codes(table.prediction, output)
    else:
        found["prediction"] = _numbers(table.prediction)
    if output.has_fixed_scale and output.limits:
        _require_within(found.prediction.dropna(), output.column, *output.limits)
    return found.astype({"case": int}).sort_values(["case", "time_s"])


def _paired(cohort: Cohort, case: int, target: Target, given: pd.DataFrame) -> tuple[Rows, pd.DataFrame]:
    """A recording's labelled rows, and the prediction for each."""
    time_s = given.time_s.to_numpy()
    step_s = float(np.median(np.diff(time_s))) if len(time_s) > 1 else 1.0
    survey = cohort.surveys[case]
    if (label_s := target.label_times(survey.labels)) is not None:
        end_s = np.unique(label_s[(label_s > 0) & (label_s <= survey.duration_s + 1e-6)])
    else:  # a label that holds for a while is taken at each prediction, over the time since the one before
        end_s = time_s
    rows = rows_of_case(cohort, case, target, end_s - step_s, end_s, np.ones(len(end_s), bool))
    latest = np.searchsorted(time_s, rows.time_s + 1e-6) - 1
    is_current = (latest >= 0) & (rows.time_s - time_s[latest] <= max(_STALE_S, 2 * step_s))
    paired = given.iloc[latest].reset_index(drop=True).drop(columns=["case", "time_s"])
    paired.loc[~is_current, paired.columns.intersection(["prediction", "p_conscious"])] = np.nan
    if target.output().continuous:  # a label with no prediction counts against the coverage
        return rows, paired
    has_prediction = paired.prediction.notna().to_numpy()
    return rows[has_prediction], paired[has_prediction]


def _alarm_counts(cohort: Cohort, table: pd.DataFrame) -> pd.DataFrame:
    if "alarm" not in table:
        return pd.DataFrame()
    counts = []
    for case, given in table.groupby("case"):
        alarm = (given.alarm > 0).to_numpy(int)
        shown = {"time_s": given.time_s.to_numpy(), "alarm": alarm}
        counts.append({"case": case, **alarms_against(shown, cohort.surveys[case].labels)})
    return pd.DataFrame(counts)


def score(
    predictions: pd.DataFrame | Mapping[str, Any],
    dataset: DataSet,
    target: str | Target = "index",
    *,
    metrics: Metrics | None = None,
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
    preparation = EEGDataModule(dataset, target, **options).preparation
    cohort = preparation.cohort
    resolved = preparation.target
    if preparation.output.continuous:
        resolved = resolved.for_output(preparation.output)
    output = resolved.output()
    table = _checked(predictions, cohort, output)
    pairs = {int(case): _paired(cohort, case, resolved, given) for case, given in table.groupby("case")}
    if not any(paired.prediction.notna().any() for _, paired in pairs.values()):
        raise InputError(
            f"No prediction has a label for {resolved.name}. Check the target, and that time_s is in seconds."
        )
    left_out: LeftOut = []
    for place, case in enumerate(cohort.cases):
        if place not in pairs:
            leave_out(left_out, case.name, resolved.name, "it has no predictions")
        elif not len(pairs[place][0]):
            leave_out(
                left_out, case.name, resolved.name, f"no prediction of it has a label for {resolved.name}"
            )
    rows = Rows.joined([rows for rows, _ in pairs.values()])
    paired = pd.concat([paired for _, paired in pairs.values()], ignore_index=True)
    split = paired["split"].fillna(0).astype(int) if "split" in paired else 0
    assessment = Assessment(
        cohort,
        resolved,
        output,
        rows,
        External.name,
        "predictions that were made elsewhere",
        "made by other software, so nothing here shows what it was trained on",
        paired.assign(split=split, row=np.arange(len(rows))),
        _alarm_counts(cohort, table) if output.continuous else pd.DataFrame(),
        preparation.split_seed,
        own_metrics,
    )
    settings = {"data": dataset.name, "labels": as_plain(asdict(resolved.settings))}
    return Results([assessment], settings, left_out=left_out)
