"""What Moca et al.'s studies share: one half split, on which each setting is trained and tested."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.splits import Split, splits_of
from doa_torch.ensembles.fitted import FittedEnsemble
from doa_torch.errors import InputError
from doa_torch.evaluation.assessment import strictest
from doa_torch.nn.ensemble import vote_shares
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.specs import Spec
from doa_torch.protocols import HalfSplit
from doa_torch.runs.cross_validation import trainers_for
from doa_torch.runs.job import Job
from doa_torch.runs.results import Results
from doa_torch.training.fitting import fit_one, untested_fold

DEPTHS = (1, 2, 3, 4, 5)


class Trial(NamedTuple):
    ensemble: FittedEnsemble
    logits: Tensor  # (n_members, n_test, 5)
    target: np.ndarray  # (n_test,), from 1 to 5

    @property
    def member_accuracies(self) -> np.ndarray:
        return (self.logits.argmax(-1).numpy() + 1 == self.target).mean(-1)

    def vote(self, members: list[int] | slice = slice(None)) -> np.ndarray:
        return vote_shares(self.logits[members]).argmax(-1).numpy() + 1


def tespar_of(recipe: Recipe) -> Spec | None:
    return next(
        (spec for spec in recipe.features.values() if spec["_target_"] == "doa_torch.nn.Tespar"), None
    )


class Trials:
    """`labels` replace the classes of the run's rows, as another rater's do. NaN leaves a row out."""

    def __init__(self, results: Results, job: Job, labels: np.ndarray | None = None) -> None:
        self.job = job
        self.windows = strictest(results.assessments, "depth").own_windows
        if labels is not None:
            self.windows = self.windows.with_labels(labels)
        self.data = job.data["depth"]
        protocol = next((given for given in job.protocols if isinstance(given, HalfSplit)), HalfSplit())
        ((self.train, self.test),) = splits_of(self.windows, protocol, self.data.preparation.split_seed)

    def with_tespar(self, **changes: Any) -> LabelledWindows:
        if not (spec := tespar_of(self.windows.recipe)):
            raise InputError("This study varies TESPAR. Use features=tespar_s or features=tespar_a.")
        return self.windows.with_recipe(features={"tespar": spec | changes})

    def run(self, windows: LabelledWindows, name: str, split: Split | None = None, **changes: Any) -> Trial:
        """`changes` are other values under the config's `model`."""
        train, test = split or (self.train, self.test)
        job = self.job.with_model(**changes)
        data = self.data.view(batch_size=job.config["model"]["batch_size"])
        task = job.task(data)
        trainers = trainers_for(data, job.trainer_arguments())
        fold = untested_fold(task, data, trainers, train, name, windows)
        ensemble = fit_one(task, data, trainers, fold, name)
        return Trial(
            ensemble,
            torch.cat(list(ensemble.outputs(windows.positions[test]))).cpu(),
            windows.rows.target[test].astype(int),
        )
