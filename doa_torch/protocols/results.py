"""What a run has found, for its studies, tables and report."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_torch.errors import InputError
from doa_torch.pipeline.predictor import Predictor
from doa_torch.protocols.evaluation import Evaluation, Lab
from doa_torch.protocols.headlines import HEADLINES
from doa_torch.protocols.scoring import score
from doa_torch.protocols.splitters import Split, Splitter, validation_splits
from doa_torch.training.bags import ModelSettings
from doa_torch.training.table import Table
from doa_torch.training.tasks import Rows


class Outcome(NamedTuple):
    """One task under one protocol."""

    task: str
    protocol: str
    meaning: str
    rows: Rows
    evaluation: Evaluation
    scores: pd.DataFrame

    @property
    def tested(self) -> Rows:
        """The row of each prediction."""
        return self.rows[self.evaluation.predictions.row.to_numpy()]

    @property
    def merit(self) -> float:
        """The task's first headline score, negated if it is an error."""
        overall = self.scores[self.scores.subject == ""].set_index("metric").value
        return float(overall.get(HEADLINES[self.task][0], np.nan)) * (-1 if self.task == "index" else 1)


@dataclass
class Results:
    lab: Lab
    table: Table
    settings: ModelSettings
    splitters: list[Splitter]
    rows: dict[str, Rows] = field(default_factory=dict)
    outcomes: list[Outcome] = field(default_factory=list)
    predictors: dict[str, Predictor] = field(default_factory=dict)  # fitted on all subjects

    def assess(self, task: str, splitter: Splitter, validate: bool) -> None:
        rows, cohort = self.rows[task], self.lab.cohort
        splits: list[Split] = self.lab.splits(splitter, task, rows, self.table.recipe)
        protocol, meaning = splitter.name, splitter.meaning
        if validate:
            splits = validation_splits(splits, rows)
            protocol, meaning = (
                f"{protocol}_validation",
                "folds of the training patients; the test data is untouched",
            )
        evaluation = self.lab.evaluate(self.table, task, rows, splits, self.settings, f"{task}-{protocol}")
        numbers = {name: number for number, name in enumerate(cohort.subjects)}
        owners = np.array([numbers[case.subject] for case in cohort.cases])
        scores = score(task, rows, evaluation, list(numbers), owners, self.lab.seed)
        self.outcomes.append(Outcome(task, protocol, meaning, rows, evaluation, scores))

    def strictest(self, task: str) -> Outcome:
        """The task's outcome on unseen patients, if there is one."""
        found = [outcome for outcome in self.outcomes if outcome.task == task]
        if not found:
            raise InputError(f"This study needs the task {task}. Add it to tasks, or set study=null.")
        return max(found, key=lambda outcome: outcome.protocol.startswith("cross_subject"))

    @property
    def metrics(self) -> pd.DataFrame:
        parts = [
            outcome.scores.assign(protocol=outcome.protocol, task=outcome.task) for outcome in self.outcomes
        ]
        table = pd.concat(parts, ignore_index=True).assign(simulated=self.lab.cohort.data.simulated)
        return table[["protocol", "task", "subject", "metric", "value", "ci_low", "ci_high", "simulated"]]
