"""Labelled windows as one value: a cohort, its table, and the rows that a target labels."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from doa_torch.datamodules.cohort import Cohort
from doa_torch.datamodules.heap import LITTLE_SLACK, trim_heap
from doa_torch.datamodules.store import Store
from doa_torch.datamodules.table import CachedTable
from doa_torch.datasets.columns import column_cells
from doa_torch.index.copies import OtherRecorders
from doa_torch.models.model import Model
from doa_torch.models.origin import Origin
from doa_torch.pipeline.covariates import Course
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.recipe import Recipe
from doa_torch.protocols import CrossGroup, Protocol
from doa_torch.targets.base import Target
from doa_torch.targets.copies import Copies
from doa_torch.targets.heads import MAIN
from doa_torch.targets.outputs import Classes, Output
from doa_torch.targets.rows import Rows, grouped


@dataclass(frozen=True, eq=False)
class LabelledWindows:
    """`output` is not fitted yet, unless a `pretrained` model has brought it. `left_out` has each subject's reason.

    With several targets, the rows are those that any of them labels, and `of_targets` has each one's own windows.
    """

    store: Store
    cohort: Cohort
    table: CachedTable
    target: Target
    output: Output
    rows: Rows
    left_out: dict[str, str]
    augment_hours: float
    pretrained: Model | None
    of_targets: dict[str, "LabelledWindows"] = field(default_factory=dict)
    covariates: dict[str, Course] = field(default_factory=dict)
    dense: bool = False
    balance: str | None = None

    @classmethod
    def of(
        cls,
        store: Store,
        cohort: Cohort,
        target: Target,
        pipeline: Pipeline,
        augment_hours: float,
        pretrained: Model | None,
        seed: int = 0,
    ) -> Self:
        """`target` is resolved."""
        copies = copies_of(target).seeded(seed)
        if pretrained:
            unlabelled = copies.rehearsed
            output = pretrained.output
        else:
            unlabelled = range(copies.n_unlabelled)
            output = target.output()
        table = store.table(cohort, pipeline, copies, augment_hours, unlabelled)
        parts = {}
        for part in target.parts:
            rows, left_out = _labelled_rows(cohort, table, part)
            trim_heap(LITTLE_SLACK)  # each recording's rows were held apart first
            its_output = output.parts[part.name]
            parts[part.name] = cls(
                store, cohort, table, part, its_output, rows, left_out, augment_hours, pretrained
            )
        if not output.is_joint:
            return parts[target.name]
        rows = _side_by_side(list(parts.values()))
        labelled = {cohort.subjects[subject] for subject in np.unique(rows.subject)}
        left_out = {
            name: why
            for part in parts.values()
            for name, why in part.left_out.items()
            if name not in labelled
        }
        return cls(
            store, cohort, table, target, output, rows, left_out, augment_hours, pretrained, dict(parts)
        )

    @property
    def parts(self) -> dict[str, "LabelledWindows"]:
        return self.of_targets or {self.target.name: self}

    @property
    def pipeline(self) -> Pipeline:
        return self.table.pipeline

    @property
    def recipe(self) -> Recipe:
        return self.pipeline.recipe

    @cached_property
    def positions(self) -> np.ndarray:
        """Each row's place in the table."""
        positions = self.table.layout.offsets[self.rows.case]
        positions += self.rows.window
        return positions

    @cached_property
    def taught(self) -> Rows:
        """The rows, with what the main head learns of each as its `target`."""
        return replace(self.rows, target=self.output.heads(self.pipeline)[MAIN].labels(self.rows))

    def can_teach(self, places: np.ndarray | slice = slice(None)) -> bool:
        """One state alone can calibrate a model that is trained already. A new one needs labels that vary."""
        if self.pretrained and self.output.continuous:
            return bool(self.taught.learnable[places].any())
        return self.rows.vary(places)

    def with_recipe(self, **changes: Any) -> Self:
        """The same rows, with other filters or features of ours."""
        if (recipe := replace(self.recipe, **changes)) == self.recipe:
            return self
        pipeline = Pipeline(recipe, self.pipeline.trusted)
        table = self.store.table(self.cohort, pipeline, self.table.copies, self.augment_hours, range(0))
        return replace(self, table=table, pretrained=None)

    def with_labels(self, labels: np.ndarray) -> Self:
        """Other labels for the rows, such as another rater's. NaN leaves a row out."""
        rows = replace(self.rows, target=labels.astype(np.float32))
        return replace(self, rows=rows[np.isfinite(labels)], left_out={})

    def origin(self, places: np.ndarray) -> Origin:
        """Of a model that has seen these rows."""
        cases = np.sort(pd.unique(self.rows.case[places]))
        digests = self.cohort.digests(cases).values()
        n_subjects = len(np.unique(self.cohort.subject_of_case[cases]))
        data = self.cohort.data
        origin = Origin(data.simulated, n_subjects, data.credit, sorted(set().union(*digests)))
        if self.pretrained:
            return origin.after(self.pretrained.origin)
        return origin

    def subjects_of(self, places: np.ndarray) -> list[str]:
        return [self.cohort.subjects[subject] for subject in np.unique(self.rows.subject[places])]

    def as_frame(self, protocol: Protocol | None = None) -> pd.DataFrame:
        """The rows as `Protocol.split` gets them, without any columns of a manifest that `protocol` cannot need."""
        cases = self.cohort.cases
        headings = _headings_for(
            protocol, dict.fromkeys(heading for case in cases for heading in case.columns)
        )
        of_each_case = {heading: column_cells(cases, heading) for heading in headings}
        of_each_case.setdefault("dataset", [case.dataset for case in cases])
        of_each_case["subject"] = [case.subject for case in cases]
        of_each_case["recording"] = [case.name for case in cases]
        columns: dict[str, Any] = {
            heading: pd.Categorical(cells, list(dict.fromkeys(cells)))[self.rows.case]
            for heading, cells in of_each_case.items()
        }
        strata = np.zeros(len(self.rows), int)
        if isinstance(self.output, Classes):
            strata = np.unique(self.rows.target, return_inverse=True)[1]
        times = {"time_s": self.rows.time_s.copy(), "start_s": self.rows.time_s - self.recipe.reach_s}
        labels = self.rows.target[:, 0] if self.of_targets else self.rows.target
        return pd.DataFrame(columns | {"label": labels.copy(), "stratum": strata} | times, copy=False)


def _headings_for(protocol: Protocol | None, headings: Collection[str]) -> Collection[str]:
    """VitalDB has 74, which would take more memory than all else. Of our protocols only one reads any."""
    if type(protocol).__module__ != Protocol.__module__:
        return headings
    if not isinstance(protocol, CrossGroup):
        return []
    named = [heading for heading in headings if heading.casefold() == str(protocol.by).casefold()]
    if named or protocol.by == "dataset":
        return named
    return headings  # for its error to list


def _side_by_side(parts: list[LabelledWindows]) -> Rows:
    """Each window that any of them labels, with an axis over them."""
    positions, firsts = np.unique(np.concatenate([part.positions for part in parts]), return_index=True)
    labels = np.full((len(positions), len(parts)), np.nan, np.float32)
    for column, part in zip(labels.T, parts):
        column[np.searchsorted(positions, part.positions)] = part.rows.target
    return replace(Rows.joined([part.rows for part in parts])[firsts], target=labels)


def copies_of(target: Target) -> Copies:
    return target.copies or OtherRecorders()


def rows_of_case(
    cohort: Cohort, case: int, target: Target, start_s: np.ndarray, end_s: np.ndarray, usable: np.ndarray
) -> Rows:
    """Those of a recording's windows that have a label."""
    labels = cohort.surveys[case].labels
    values = target.values(labels, start_s, end_s).astype(np.float32)
    conscious = target.conscious(labels, start_s, end_s).astype(np.float32)
    windows = np.flatnonzero(np.isfinite(values) | np.isfinite(conscious))
    return Rows(
        case=np.full(len(windows), case, np.int32),
        window=windows.astype(np.int32),
        subject=np.full(len(windows), cohort.subject_of_case[case], np.int32),
        time_s=end_s[windows],
        target=values[windows],
        conscious=conscious[windows],
        usable=usable[windows],
    )


def _why_none_is_clean(table: CachedTable, rows: Rows) -> str:
    qualities = Counter(table.layout.quality[case][window] for case, window in zip(rows.case, rows.window))
    commonest = Quality(qualities.most_common(1)[0][0]).name
    return f"none of its {len(rows)} labelled windows is clean, and most are rejected as {commonest}"


def _labelled_rows(cohort: Cohort, table: CachedTable, target: Target) -> tuple[Rows, dict[str, str]]:
    """The target's rows, and the subjects that it leaves out, each with the reason."""
    recipe = table.pipeline.recipe
    is_continuous = target.output().continuous
    by_case: dict[int, Rows] = {}
    left_out = {}
    for subject, cases in grouped(cohort.subject_of_case):
        of_cases = []
        for case in cases:
            quality = table.layout.quality[case]
            end_s = recipe.times(len(quality))
            of_cases.append(
                rows_of_case(cohort, case, target, end_s - recipe.length_s, end_s, quality == Quality.ok)
            )
        labelled = Rows.joined(of_cases)
        rows = labelled if is_continuous else labelled[labelled.usable]
        reason = target.objection([cohort.surveys[case].labels for case in cases], rows.target)
        if reason and len(labelled) and not len(rows):
            reason = _why_none_is_clean(table, labelled)
        if reason:
            left_out[cohort.subjects[subject]] = reason
            rows = rows[np.arange(0)]
        by_case |= {case: rows[rows.case == case] for case in cases}
    return Rows.joined([by_case[case] for case in sorted(by_case)]), left_out
