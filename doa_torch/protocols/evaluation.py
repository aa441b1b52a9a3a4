"""The one loop: split, train, and predict what was held out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from doa_torch.data.quality import QUALITY_WORDS
from doa_torch.errors import InputError, notify
from doa_torch.monitor.alarm import AlarmSettings
from doa_torch.monitor.readout import Readout
from doa_torch.pipeline.predictor import Blueprint, Predictor
from doa_torch.pipeline.recipe import Recipe, Trusted
from doa_torch.protocols.alarms import alarm_counts
from doa_torch.protocols.splitters import Split, Splitter
from doa_torch.training.bags import ModelSettings
from doa_torch.training.cache import Cache
from doa_torch.training.cohort import Cohort
from doa_torch.training.engine import Engine
from doa_torch.training.fitting import fit_learners, seed_of
from doa_torch.training.learner import Learner
from doa_torch.training.table import Table, by_entry
from doa_torch.training.tasks import LabelSettings, Rows

_ROWS_AT_ONCE = 2**22  # input values in one forward pass


class Evaluation(NamedTuple):
    predictions: pd.DataFrame  # split, row, prediction and p_conscious; for the index also quality and alarm
    curve: np.ndarray  # mean training loss at each step
    alarms: pd.DataFrame  # counts for each recording that was tested whole
    predictors: list[Predictor]  # each split's, for the index alone


@dataclass
class Lab:
    """What every fit of a run shares."""

    cohort: Cohort
    engine: Engine
    cache: Cache
    labels: LabelSettings
    alarm: AlarmSettings
    alarm_blocks: int
    trusted: Trusted
    seed: int
    memory_mb: float
    augment_hours: float
    left_out: list[tuple[str, str, str]] = field(default_factory=list)  # who, from what, and why

    def table(self, recipe: Recipe) -> Table:
        return Table(
            self.cohort,
            recipe,
            self.trusted,
            self.cache,
            self.engine.cluster,
            self.memory_mb,
            self.augment_hours,
        )

    def leave_out(self, who: str, scope: str, reason: str) -> None:
        self.left_out.append((who, scope, reason))
        notify(f"{who} is left out of {scope}: {reason}.")

    def splits(self, splitter: Splitter, task: str, rows: Rows, recipe: Recipe) -> list[Split]:
        """The splits that can be trained on. Whoever is thereby never tested is named."""
        strata = np.zeros(len(rows), int) if task == "index" else rows.target.astype(int)
        reach_s = recipe.length_s + recipe.n_past * recipe.step_s + (recipe.step_s if recipe.n_past else 0)
        rng = np.random.default_rng(seed_of(self.seed, task, splitter.name))
        splits = [
            split
            for split in splitter.split(rows, strata, reach_s, rng)
            if len(split.test) and len(np.unique(rows.target[split.train][rows.usable[split.train]])) > 1
        ]
        if not splits:
            raise InputError(
                f"{splitter.name} finds only one class to train on for {task}. "
                "Label both states, or use another protocol."
            )
        if getattr(splitter, "holdout", None) is None:
            tested = np.concatenate([np.unique(rows.subject[split.test]) for split in splits])
            for subject in np.setdiff1d(rows.subject, tested):
                self.leave_out(
                    self.cohort.subjects[subject],
                    f"{task} under {splitter.name}",
                    "too few rows or classes to train and test",
                )
        return splits

    def learners(
        self,
        table: Table,
        task: str,
        rows: Rows,
        trains: list[np.ndarray],
        settings: ModelSettings,
        name: str,
    ) -> Iterator[tuple[list[Learner], torch.Tensor]]:
        """`name` must be unique within the run: it names the checkpoints, and seeds the draws."""
        blueprint = Blueprint(task, settings.member, table.features, self.trusted, self.alarm_blocks)
        return fit_learners(
            self.engine, table, rows, trains, blueprint, settings, name, seed_of(self.seed, name)
        )

    def learner(
        self, table: Table, task: str, rows: Rows, train: np.ndarray, settings: ModelSettings, name: str
    ) -> Learner:
        return next(self.learners(table, task, rows, [train], settings, name))[0][0]

    def evaluate(
        self, table: Table, task: str, rows: Rows, splits: list[Split], settings: ModelSettings, name: str
    ) -> Evaluation:
        cluster, parts, alarms, curves, number = self.engine.cluster, [], [], [], 0
        sizes, predictors = np.bincount(rows.case), []
        for learners, curve in self.learners(
            table, task, rows, [split.train for split in splits], settings, name
        ):
            curves.append(curve)
            for learner in learners:
                test = splits[number].test
                if task == "index":  # whole recordings are run, so processes share those
                    predictors.append(predictor := learner.predictor())
                    for case, at in list(by_entry(rows.case[test]))[
                        (cluster.rank + number) % cluster.size :: cluster.size
                    ]:
                        shown = self.trace(learner, predictor, case)
                        columns = {key: values[rows.window[test[at]]] for key, values in shown.items()}
                        columns["prediction"] = columns.pop("index")
                        parts.append((number, test[at], columns))
                        if len(at) == sizes[case]:
                            alarms.append(
                                {
                                    "case": case,
                                    **alarm_counts(
                                        shown["alarm"], table.recipe, self.cohort.surveys[case].labels.bis
                                    ),
                                }
                            )
                elif number % cluster.size == cluster.rank:
                    outputs = predict_rows(learner, learner.predictor(), test)
                    outputs["prediction"] = outputs.pop("depth" if task == "depth" else "conscious")
                    parts.append((number, test, {key: values.numpy() for key, values in outputs.items()}))
                number += 1

        gathered = cluster.gather((parts, alarms))
        parts = sorted((part for own, _ in gathered for part in own), key=lambda part: (part[0], part[1][0]))
        columns = {
            "split": np.concatenate([np.full(len(at), n, np.int32) for n, at, _ in parts]),
            "row": np.concatenate([p[1] for p in parts]),
        }
        columns |= {key: np.concatenate([values[key] for *_, values in parts]) for key in parts[0][2]}
        predictions = pd.DataFrame(columns)
        if task == "index":
            predictions["quality"] = pd.Categorical.from_codes(predictions.quality, QUALITY_WORDS)
        counts = pd.DataFrame([row for _, own in gathered for row in own])
        return Evaluation(predictions, torch.stack(curves).mean(0).numpy(), counts, predictors)

    def trace(self, learner: Learner, predictor: Predictor, case: int) -> dict[str, np.ndarray]:
        """What the monitor would have shown through a whole recording."""
        table, inputs = learner.table, learner.source.inputs(case)
        outputs = _joined(
            [predictor(part) for part in inputs.split(max(1, _ROWS_AT_ONCE // inputs[0].numel()))]
        )
        readout = Readout(predictor.blueprint.task, table.recipe.step_s, self.alarm)
        return readout.push(outputs, torch.from_numpy(table.quality[case]), table.read(case, "signs"))


def _joined(parts: list[dict[str, torch.Tensor]]) -> dict[str, torch.Tensor]:
    return {key: torch.cat([part[key] for part in parts]).cpu() for key in parts[0]}


def predict_rows(learner: Learner, predictor: Predictor, test: np.ndarray) -> dict[str, torch.Tensor]:
    n_values = len(test) * int(np.prod(learner.table.features.input_shape))
    chunks = np.array_split(test, min(len(test), -(-n_values // _ROWS_AT_ONCE)))
    return _joined(
        [predictor(learner.source.take(learner.rows.case[at], learner.rows.window[at])) for at in chunks]
    )
