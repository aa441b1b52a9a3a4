"""The steps behind a data module, each worked out when it is first needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from doa_torch.datamodules.cohort import Cohort
from doa_torch.datamodules.common_inputs import common_regions, common_sfreq
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.splits import Split, folds_of, splits_of
from doa_torch.datamodules.store import Store
from doa_torch.datamodules.subjects import Subjects, split_by_subject
from doa_torch.datasets.columns import column_cells
from doa_torch.errors import InputError, some_of
from doa_torch.models.model import Model
from doa_torch.pipeline.covariates import Course, changes_in
from doa_torch.pipeline.features import Features, resolve_features
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.recipe import Recipe
from doa_torch.protocols import Protocol
from doa_torch.targets.base import Target
from doa_torch.targets.outputs import Classes, Output


@dataclass(eq=False)
class Preparation:
    """cohort -> target and pipeline -> windows -> fold.

    `unresolved` and `draft` lack what only the recordings can tell. The other fields are `EEGDataModule`'s arguments.
    """

    store: Store
    unresolved: Target
    draft: Recipe
    sfreq: float | None
    features: Features | None
    regions: Any
    augment_hours: float
    val: Subjects
    test: Subjects
    seed: int
    split_seed: int
    covariates: dict[str, bool]
    dense: bool
    balance: str | None
    pretrained: Model | None = None
    is_one_fold: bool = False

    @property
    def cohort(self) -> Cohort:
        cases = self.store.dataset.cases
        of_label_files = [
            name
            for name in self.covariates
            if name.casefold() != "bis"
            and any(name.casefold() not in map(str.casefold, case.columns) for case in cases)
        ]
        return self.store.cohort([*self.unresolved.columns, *of_label_files])

    @cached_property
    def target(self) -> Target:
        return self.unresolved.resolved(self.cohort.labels)

    @property
    def output(self) -> Output:
        if self.pretrained:
            return self.pretrained.output
        return self.target.output()

    @cached_property
    def pipeline(self) -> Pipeline:
        if self.pretrained:
            return self.pretrained.pipeline.as_fitted()
        sfreq = common_sfreq(self.cohort, self.sfreq)
        specs, given, trusted = resolve_features(self.features, sfreq)
        regions = common_regions(self.cohort, self.regions)
        stages = self.target.stages(self.draft.filter, sfreq)
        recipe = replace(self.draft, sfreq=sfreq, features=specs, regions=regions, stages=stages)
        return Pipeline(recipe, trusted, given)

    @cached_property
    def windows(self) -> LabelledWindows:
        courses = {name: self._course(name) for name in self.covariates}
        windows = LabelledWindows.of(
            self.store,
            self.cohort,
            self.target,
            self.pipeline,
            self.augment_hours,
            self.pretrained,
            self.seed,
        )
        has_classes = any(isinstance(part, Classes) for part in windows.output.parts.values())
        if self.balance == "class" and not has_classes:
            raise InputError(
                f"balance=class needs classes, and {self.target.name} has none. Balance by subject."
            )
        return replace(windows, covariates=courses, dense=self.dense, balance=self.balance)

    def _course(self, name: str) -> Course:
        cohort = self.cohort
        cells = column_cells(cohort.cases, name)
        changes_of_case = partial(changes_in, name)
        if not any(map(changes_of_case, cells, cohort.labels)):
            others = [heading for case in cohort.cases for heading in case.columns]
            others += [heading for labels in cohort.labels for heading in labels.unused_columns]
            raise InputError(
                f"No manifest or label file has values in a column {name!r} for that covariate. "
                f"There are: {some_of(dict.fromkeys(others)) or 'none'}."
            )
        return Course.of(name, map(changes_of_case, cells, cohort.labels), self.covariates[name])

    @cached_property
    def fold(self) -> Fold:
        sides = split_by_subject(self.windows, self.val, self.test, self.split_seed)
        return Fold(self.windows, sides["train"], sides["val"], sides["test"], self.seed)

    def adopt(self, fold: Fold) -> None:
        """Take a fold that is ready, with all that lies behind it."""
        self.target = fold.windows.target
        self.pipeline = fold.windows.pipeline
        self.windows = fold.windows
        self.fold = fold
        self.is_one_fold = True

    @property
    def own_rows(self) -> np.ndarray:
        """What may be split into folds: all rows, or of a fold only those of its training patients."""
        if not self.is_one_fold:
            return np.arange(len(self.windows.rows), dtype=np.int32)
        subject = self.windows.rows.subject
        unclean = self.fold.unclean[np.isin(subject[self.fold.unclean], subject[self.fold.train])]
        return np.union1d(self.fold.train, unclean)

    def splits(self, protocol: Protocol) -> Sequence[Split]:
        return splits_of(self.windows, protocol, self.split_seed, self.own_rows)

    def folds(
        self,
        splits: Sequence[Split],
        name: str,
        validates: bool = True,
        windows: LabelledWindows | None = None,
    ) -> Iterator[Fold]:
        """`windows` may stand in for its own, as in a study of other features."""
        val = self.val if validates else None
        return folds_of(windows or self.windows, splits, name, val, self.seed, self.split_seed)
