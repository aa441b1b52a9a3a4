"""One split of labelled windows, and what is fitted on its training rows alone: its features and its covariates."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.table import Table
from doa_torch.models.origin import Origin
from doa_torch.nn.copying import clone
from doa_torch.pipeline.covariates import Covariates
from doa_torch.targets.heads import Examples, Head
from doa_torch.targets.outputs import Classes, Output

# At most this much fits a scaler, and ranks members.
_SAMPLE_ROWS = 50_000
_SAMPLE_VALUES = 2**24
_ROWS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class Fold:
    """`train`, `val` and `test` are places among the windows' rows. The first two hold clean rows only.

    Attributes:
        is_one_of_many: Whether a protocol has made it. Its covariates then get the columns that all rows need, so that
            one module fits every fold. A column that its training rows never vary has no effect.
        fitted_covariates: Those of a task that has been fitted, in place of its own.
        whole: The fold of several targets that this one is a part of.
        unclean: The rows that its protocol gave to training, and that are not clean. A fold inside it may test them.
    """

    windows: LabelledWindows
    train: np.ndarray
    val: np.ndarray
    test: np.ndarray
    seed: int
    is_one_of_many: bool = False
    fitted_covariates: Covariates | None = None
    whole: "Fold | None" = None
    unclean: np.ndarray = field(default_factory=lambda: np.arange(0))

    @cached_property
    def table(self) -> Table:
        if self.whole:
            return self.whole.table
        return self.windows.table.fitted(self.windows.positions[self.train])

    def part(self, name: str) -> "Fold":
        """The same split of one target's rows."""
        if (windows := self.windows.parts[name]) is self.windows:
            return self

        def its_places(side: np.ndarray) -> np.ndarray:
            return np.flatnonzero(np.isin(windows.positions, self.windows.positions[side]))

        return Fold(
            replace(windows, covariates=self.windows.covariates),
            its_places(self.train),
            its_places(self.val),
            its_places(self.test),
            self.seed,
            whole=self,
        )

    def _cells(self, places: np.ndarray | slice) -> dict[str, np.ndarray]:
        rows = self.windows.rows
        return {
            name: course.at(rows.case[places], rows.time_s[places])
            for name, course in self.windows.covariates.items()
        }

    @cached_property
    def covariates(self) -> Covariates:
        if self.whole:
            return self.whole.covariates
        if self.fitted_covariates is not None:
            return self.fitted_covariates
        if self.windows.pretrained:
            return self.windows.pretrained.covariates
        every_row = slice(None)
        trained = self._cells(self.train if len(self.train) else every_row)
        if self.is_one_of_many:
            return Covariates.laid_out(self._cells(every_row)).fitted(trained)
        return Covariates.laid_out(trained).fitted(trained)

    def covariates_at(self, positions: np.ndarray) -> Tensor | None:
        """(..., n_columns) for the rows that end at these windows, with an axis over any context."""
        if not self.covariates:
            return None
        recipe = self.windows.recipe
        entry, window = self.table.layout.locate(positions)
        case = self.table.layout.case_of_entry[entry]
        if recipe.context:
            case = case[..., None]
            window = np.maximum(window[..., None] + np.arange(1 - recipe.context, 1), 0)
        return self.covariates.along(self.windows.covariates, case, recipe.end_s(window))

    @property
    def n_learnable(self) -> int:
        return int(self.windows.rows.learnable[self.train].sum())

    @property
    def origin(self) -> Origin:
        return self.windows.origin(np.concatenate([self.train, self.val]))

    @cached_property
    def sample(self) -> np.ndarray:
        """Some of the training rows."""
        size = min(_SAMPLE_ROWS, max(1, _SAMPLE_VALUES // math.prod(self.windows.pipeline.input_shape)))
        if len(self.train) <= size:
            return self.train
        chosen = np.random.default_rng(self.seed).permutation(len(self.train))[:size]
        return self.train[np.sort(chosen)]

    def _varied(self, places: np.ndarray) -> np.ndarray:
        """The positions of these rows, spread over the recordings and their copies."""
        return self.table.layout.in_copies(self.windows.positions[places], places)

    @property
    def sample_positions(self) -> np.ndarray:
        return self._varied(self.sample)

    @property
    def sample_labels(self) -> Tensor:
        return torch.from_numpy(self.windows.rows.target[self.sample])

    def examples(self, head: Head) -> Examples:
        rows = self.windows.rows.at(self.train)
        positions = self.windows.positions[self.train]
        examples = head.examples(rows, positions, self.table.layout.unlabelled, self.seed)
        if self.windows.pretrained:
            return head.anchored(examples, self._pretrained_readings)
        return examples

    @torch.no_grad()
    def _pretrained_readings(self, positions: np.ndarray) -> np.ndarray:
        assert self.windows.pretrained
        model = clone(self.windows.pretrained)
        members = model.cpu().steady_members()
        readings = []
        for part in np.array_split(positions, math.ceil(len(positions) / _ROWS_AT_ONCE)):
            inputs = self.table.take(part).cpu().double()
            outputs = model.output.decode(model.head_outputs(inputs, members, self.covariates_at(part)))
            readings.append(outputs[model.output.column].numpy())
        return np.concatenate(readings)

    def chances(self, examples: Examples, output: Output) -> np.ndarray | None:
        """How likely each example is to be drawn, if the data module balances anything."""
        balance = self.windows.balance
        cohort = self.windows.cohort
        if balance == "class":
            has_classes = [isinstance(part, Classes) for part in output.parts.values()]
            if not any(has_classes):  # a further head of another kind
                return None
            groups = examples.labels.reshape(len(examples.labels), -1)[:, has_classes.index(True)]
        elif balance:
            of_case = pd.factorize(np.array([getattr(case, balance) for case in cohort.cases]))[0]
            entry, _ = self.table.layout.locate(examples.positions)
            groups = np.append(of_case, -1)[self.table.layout.case_of_entry[entry]]
        else:
            return None
        _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        return 1 / sizes[group] / len(sizes)
