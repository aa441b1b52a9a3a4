"""Outside predictions on the rows of a run."""

from typing import Any

import numpy as np
import pandas as pd

from doa_torch.datamodules.named_targets import BUILT_IN
from doa_torch.errors import InputError, notify
from doa_torch.evaluation.assessment import Assessment
from doa_torch.evaluation.parts import Part, strictest_part
from doa_torch.runs.foreign.reference import Reference
from doa_torch.runs.foreign.table import checked, codes_of, require_in_scale, stale_after_s
from doa_torch.runs.results import Results
from doa_torch.targets.base import Target
from doa_torch.targets.outputs import Classes
from doa_torch.targets.rows import Rows

_ROUNDING_S = 1e-5  # of a time in a run's table


def _consciousness(reference: Reference, part: Part, case: int, time_s: np.ndarray) -> np.ndarray:
    """A run's table lacks this label. It depends on the step, so it is taken on the run's own grid."""
    places = np.arange(len(time_s))
    end_s = time_s
    if part.step_s:
        places = ((time_s - time_s[0]) / part.step_s).round().astype(int)
        end_s = time_s[0] + part.step_s * np.arange(places[-1] + 2)
    labels = reference.cohort.surveys[case].labels
    return reference.target.conscious(labels, end_s - (part.length_s or 1), end_s)[places]


def _rows_of_run(reference: Reference, part: Part, tested: pd.DataFrame) -> tuple[Rows, pd.DataFrame]:
    """Its distinct rows with their labels, and the split, case, time_s and row of each of its predictions."""
    cohort = reference.cohort
    case = tested.recording.map({case.name: place for place, case in enumerate(cohort.cases)})
    if case.isna().any():
        raise InputError(
            f"like has the recording {tested.recording[case.isna()].iloc[0]!r}, which the data set lacks. "
            "Give the data set of that run."
        )
    labels = (
        codes_of(tested.target, reference.output) if isinstance(reference.output, Classes) else tested.target
    )
    keys = pd.DataFrame(
        {"split": tested["split"], "case": case.astype(int), "time_s": tested.time_s.astype(float)}
    )
    distinct = keys.assign(target=labels).drop_duplicates(["case", "time_s"]).sort_values(["case", "time_s"])
    conscious = [
        _consciousness(reference, part, case, rows.time_s.to_numpy())
        for case, rows in distinct.groupby("case")
    ]
    rows = Rows(
        case=distinct.case.to_numpy(np.int32),
        window=distinct.groupby("case").cumcount().to_numpy(np.int32),
        subject=cohort.subject_of_case[distinct.case],
        time_s=distinct.time_s.to_numpy(),
        target=distinct.target.to_numpy(np.float32),
        conscious=np.concatenate(conscious).astype(np.float32),
        usable=np.ones(len(distinct), bool),
    )
    return rows, keys.assign(row=keys.groupby(["case", "time_s"]).ngroup())


def _latest(keys: pd.DataFrame, table: pd.DataFrame, by_split: bool) -> pd.DataFrame:
    """For each of a run's rows, the latest prediction that still holds."""
    groups = ["case", *["split"] * by_split]
    given = table.astype(dict.fromkeys(groups, int)).drop(
        columns=[] if by_split else ["split"], errors="ignore"
    )
    given["given_s"] = given.time_s
    given["time_s"] -= _ROUNDING_S
    holds_s = {case: stale_after_s(np.unique(times)) for case, times in table.groupby("case").time_s}
    in_time = [side.sort_values("time_s") for side in (keys.astype(dict.fromkeys(groups, int)), given)]
    paired = pd.merge_asof(*in_time, on="time_s", by=groups)
    is_stale = paired.time_s - paired.given_s > paired.case.map(holds_s)
    paired.loc[is_stale, paired.columns.intersection(["prediction", "p_conscious"])] = np.nan
    return (
        paired.astype({"split": keys.split.dtype})
        .drop(columns=["case", "time_s", "given_s"])
        .sort_values(["split", "row"], ignore_index=True)
    )


def _on_a_runs_rows(
    reference: Reference, given: pd.DataFrame, part: Part, tested: pd.DataFrame
) -> Assessment:
    output = reference.output
    rows, keys = _rows_of_run(reference, part, tested)
    # The bootstrap, for one, tests a row many times.
    by_split = len(rows) < len(keys) and "split" in given
    table = checked(given, reference.cohort, output, by_split)
    try:
        require_in_scale(table.prediction, output)
    except InputError as error:  # a linear model's own predictions may leave it
        notify(str(error))
    paired = _latest(keys, table, by_split)
    if not output.continuous and (n_lacking := paired.prediction.isna().sum()):
        notify(f"{n_lacking:,} of the run's {len(paired):,} rows have no prediction, and are left out.")
        paired = paired.dropna(subset="prediction", ignore_index=True)
    # Alarms are counted along whole recordings, which the run's rows alone do not show.
    is_whole = len(table[table.case.isin(keys.case)]) > len(keys)
    alarms = reference.alarm_counts(table) if is_whole else pd.DataFrame()
    window_s = (part.length_s, part.step_s)
    return reference.assessment(
        rows, part.protocol, paired, alarms, is_on_unseen=part.is_on_unseen, window_s=window_s
    )


def _parts_for(like: Results, task: str) -> list[Part]:
    if not (parts := [part for part in like.parts if part.task == task]):
        tasks = dict.fromkeys(part.task for part in like.parts)
        raise InputError(f"like has no results for the target {task}. Choose from: {', '.join(tasks)}.")
    return parts


def options_of(like: Results, target: str | Target) -> dict[str, Any]:
    """The run's settings for its labels. A `Target` brings its own."""
    if not isinstance(target, str):
        return {}
    part = _parts_for(like, target)[0]
    options = {"labels": like.settings.get("labels")}
    if target not in BUILT_IN:
        has_words = any(isinstance(name, str) for name in part.classes or ())
        options |= {"kind": part.kind, "classes": part.classes if has_words else None}
    return options


def assessments_like(reference: Reference, predictions: Any, like: Results) -> list[Assessment]:
    """Under each protocol that the table names, or else under the run's strictest."""
    given = pd.DataFrame(predictions)
    parts = _parts_for(like, reference.target.name)
    if "task" in given and (given.task == parts[0].task).any():
        given = given[given.task == parts[0].task]
    names = set(given.get("protocol", ()))
    tables = {part: given[given.protocol == part.protocol] for part in parts if part.protocol in names}
    tested = like.predictions
    return [
        _on_a_runs_rows(reference, table, part, part.rows_of(tested))
        for part, table in (tables or {strictest_part(parts): given}).items()
    ]
