"""One target under one protocol: its predictions, and their scores."""

from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from torchmetrics import Metric

from doa_torch.datamodules.cohort import Cohort
from doa_torch.datamodules.heap import LITTLE_SLACK, trim_heap
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.errors import InputError
from doa_torch.evaluation.curves import Curves
from doa_torch.evaluation.headlines import HEADLINES, is_error, of_patients
from doa_torch.evaluation.held_out import HeldOut
from doa_torch.evaluation.own_metrics import metrics_of_part
from doa_torch.evaluation.parts import Part, strictest_part
from doa_torch.evaluation.scoring import SCORE_COLUMNS, Scoring, ranking_of, scores_alarms, scores_of
from doa_torch.evaluation.single_measures import single_measures
from doa_torch.models.model import Model
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.protocols import CrossGroup
from doa_torch.targets.base import Target
from doa_torch.targets.outputs import Classes, Output
from doa_torch.targets.rows import Rows


@dataclass(eq=False)
class Assessment:
    """It is scored as it is made: `scores` has its part of metrics.csv, and `calibration` any curve.

    Attributes:
        protocol: Its name.
        meaning: What it tests on, in words.
        method: What made the predictions, in words.
        predictions: Has split, row (a place among `rows`) and prediction. It may have p_conscious, each class's
            probability, quality, the alarms and uncertain.
        alarms: Their counts, for each recording that was tested whole.
        seed: For resampling patients.
        metrics: The user's own.
        measures: The single measures of each of `rows`. They are scored, and not kept.
        groups: The group of each of `rows`, if the protocol has groups.
        windows: What the model saw, unless other software made the predictions.
        pipeline: That of one of the models, to draw its features.
        models: Each fold's, if they were kept.
        is_on_unseen: Whether no fold has a patient on both sides.
        window_s: The length of its windows, and their step.
        inner_scores: For each fold, those of folds of its training patients.
    """

    cohort: Cohort
    target: Target
    output: Output
    rows: Rows
    protocol: str
    meaning: str
    method: str
    predictions: pd.DataFrame
    alarms: pd.DataFrame
    seed: int
    metrics: Mapping[str, Metric] = field(default_factory=dict)
    measures: InitVar[Mapping[str, np.ndarray] | None] = None
    groups: pd.Series | None = None
    windows: LabelledWindows | None = None
    pipeline: Pipeline | None = None
    models: list[Model] = field(default_factory=list)
    curves: Curves | None = None
    is_on_unseen: bool = True
    window_s: tuple[float, float] = (0, 0)
    inner_scores: pd.DataFrame | None = None

    def __post_init__(self, measures: Mapping[str, np.ndarray] | None) -> None:
        measures = measures or {}
        trim_heap(LITTLE_SLACK)  # large arrays cannot use the holes that the work on each recording has left
        self.scores, self.calibration, _ = self._scored(self.predictions, measures)
        if self.groups is not None:
            self.scores = pd.concat(
                [self.scores.assign(group=""), *self._group_scores(self.groups, measures)]
            )

    @property
    def task(self) -> str:
        return self.target.name

    @property
    def part(self) -> Part:
        classes: tuple[Any, ...] | None = None
        if isinstance(self.output, Classes):
            classes = tuple(
                self.output.class_names if self.output.has_words else map(float, self.output.classes)
            )
        return Part(
            self.task, self.protocol, self.output.kind.value, self.is_on_unseen, *self.window_s, classes
        )

    @property
    def own_windows(self) -> LabelledWindows:
        """For a study, which follows a run of ours."""
        assert self.windows is not None
        return self.windows

    @property
    def tested(self) -> Rows:
        """The row of each prediction."""
        return self.rows.at(self.predictions.row.to_numpy())

    @property
    def headline(self) -> str:
        """The first that it has. Without BIS, an index has no error."""
        scored = set(of_patients(self.scores).metric)
        choices = HEADLINES[self.output.kind]
        return next((metric for metric in choices if metric in scored), choices[0])

    @property
    def ranking_score(self) -> float:
        """The first headline score, negated if it is an error."""
        overall = self.scores[self.scores.subject == ""].set_index("metric").value
        value = float(overall.get(self.headline, np.nan))
        return -value if is_error(self.headline) else value

    def _scored(self, table: pd.DataFrame, measures: Mapping[str, np.ndarray]) -> Scoring:
        rows = self.rows
        alarms = None
        if len(self.alarms):
            counted = self.alarms[self.alarms.case.isin(pd.unique(rows.case[table.row]))]
            alarms = counted.drop(columns="case").groupby(self.cohort.subject_of_case[counted.case]).sum()
        labelled = {"subject": rows.subject, "target": rows.target, "conscious": rows.conscious, **measures}
        return scores_of(self.output, table, self.cohort.subjects, self.seed, alarms, self.metrics, labelled)

    def _group_scores(self, groups: pd.Series, measures: Mapping[str, np.ndarray]) -> list[pd.DataFrame]:
        """Each stands under a `subject` such as site=north, so that an empty one still means all patients."""
        of_predictions = groups.astype("category").array[self.predictions.row.to_numpy()]
        parts = []
        for group in of_predictions.unique():
            scores = self._scored(self.predictions[of_predictions == group], measures).table
            parts.append(scores[scores.subject == ""].assign(subject=f"{groups.name}={group}", group=group))
        return parts


def assessments_of(
    windows: LabelledWindows,
    fitted: Output,
    pipeline: Pipeline,
    held_out: HeldOut,
    metrics: Mapping[str, Metric],
    grouping: CrossGroup | None = None,
    **shared: Any,
) -> list[Assessment]:
    """One for each target that has predictions. `fitted` and `pipeline` are one fold's; `shared` has more fields."""
    predictions, alarms = held_out
    if not predictions:
        raise InputError(
            f"No fold has both training and test labels for {windows.target.name}. Use another protocol."
        )
    assessments = []
    for name, part in windows.parts.items():
        if name not in predictions:
            continue
        output = fitted.parts.get(name, part.output)
        assessment = Assessment(
            part.cohort,
            part.target,
            output,
            part.rows,
            predictions=predictions[name],
            alarms=alarms if scores_alarms(output) else pd.DataFrame(),
            metrics=metrics_of_part(metrics, fitted, name),
            measures=single_measures(part) if ranking_of(output.kind) else None,
            groups=grouping.groups(part.as_frame(grouping)) if grouping else None,
            windows=part,
            pipeline=pipeline,
            window_s=(part.recipe.length_s, part.recipe.step / part.recipe.sfreq),
            **shared,
        )
        assessments.append(assessment)
        # The models and the curves belong to all targets, and are kept once.
        shared |= {"models": [], "curves": None}
    trim_heap(LITTLE_SLACK)
    return assessments


def strictest(assessments: Sequence[Assessment], task: str) -> Assessment:
    """The task's assessment on unseen patients, if there is one."""
    found = [assessment for assessment in assessments if assessment.task == task]
    if not found:
        raise InputError(f"This study needs the task {task}. Add it to tasks, or set study=null.")
    by_part = {assessment.part: assessment for assessment in found}
    return by_part[strictest_part(by_part)]


def added_metrics(assessments: Sequence[Assessment]) -> list[str]:
    """The names of the user's own."""
    return list(dict.fromkeys(name for part in assessments for name in part.metrics))


def metrics_of(assessments: Sequence[Assessment]) -> pd.DataFrame:
    """The table in metrics.csv."""
    parts = [
        part.scores.assign(protocol=part.protocol, task=part.task, simulated=part.cohort.data.simulated)
        for part in assessments
    ]
    table = pd.concat(parts, ignore_index=True)
    columns = ["protocol", "task", *SCORE_COLUMNS, "simulated"]
    if "group" in table:
        return table.fillna({"group": ""})[[*columns, "group"]]
    return table[columns]
