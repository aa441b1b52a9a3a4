"""Train a model on each fold and have it predict: a task of ours, any LightningModule, or an estimator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from lightning import LightningModule

from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.splits import Split
from doa_torch.ensembles.fitted import FittedEnsemble
from doa_torch.ensembles.folds import FittedFolds
from doa_torch.evaluation.curves import Curves
from doa_torch.evaluation.held_out import Columns, HeldOut, Trained, gathered, predict_held_out
from doa_torch.evaluation.predict_step import predicted_columns
from doa_torch.models.model import Model
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.progress import progress_bar
from doa_torch.runs.describing import method_of
from doa_torch.targets.heads import MAIN
from doa_torch.targets.outputs import Output
from doa_torch.tasks.task import Task
from doa_torch.training import estimators
from doa_torch.training.fitting import fit_folds
from doa_torch.training.plain import fit_copy, predict_test_rows
from doa_torch.training.trainers import Trainers, collecting_cycles


class Outcome(NamedTuple):
    """Of one protocol's folds. `output` and `pipeline` are those of the last, and `method` says what was trained."""

    held_out: HeldOut
    output: Output
    pipeline: Pipeline
    method: str
    curves: list[Curves]
    models: list[Model]


@dataclass
class Refit:
    """The fit on all subjects. It has its `ensemble` already if it could join the stack of a protocol's folds."""

    fold: Fold
    name: str
    ensemble: FittedEnsemble | None = None


def _of_task(
    task: Task,
    data: EEGDataModule,
    trainers: Trainers,
    folds: Iterator[Fold],
    name: str,
    keep_models: bool,
    refit: Refit | None,
) -> Outcome:
    """Each fold is scored as `evaluate` would score its `Model`."""
    curves: list[Curves] = []
    models: list[Model] = []
    latest: list[tuple[FittedFolds, int]] = []

    def trained() -> Iterator[Trained]:
        for fitted, their_curves in fit_folds(
            task, data, trainers, folds, name, refit.fold if refit else None
        ):
            curves.extend(their_curves)
            for number, (fold, known) in enumerate(zip(fitted.folds, fitted.test_predictions())):
                if refit and fold is refit.fold:
                    refit.ensemble = fitted[number]
                    continue
                latest[:] = [(fitted, number)]
                if keep_models:
                    models.append(fitted[number].own_model())
                yield Trained(fold, partial(fitted.model, number), known)

    held_out = predict_held_out(trained(), trainers.cluster)
    ((fitted, number),) = latest
    last = fitted[number]
    model = last.model()
    return Outcome(
        held_out, model.output, model.pipeline, method_of(model, len(last.members[MAIN])), curves, models
    )


def _predicts(cluster: Cluster, number: int, fold: Fold) -> bool:
    """Whether the fold has clean test rows, and it is this process's turn."""
    return number % cluster.size == cluster.rank and bool(fold.windows.rows.learnable[fold.test].any())


def _of_module(
    module: LightningModule, data: EEGDataModule, trainers: Trainers, folds: Iterator[Fold], name: str
) -> Outcome:
    """Each fold is scored by what `predict_step` gives."""
    cluster = trainers.cluster
    parts: list[tuple[str, int, Columns]] = []
    curves = []

    @collecting_cycles()
    def fit_and_predict(number: int, fold: Fold) -> None:
        fitted, its_curves, for_prediction = fit_copy(module, data, fold, trainers, f"{name}-{number}")
        curves.append(its_curves)
        if _predicts(cluster, number, fold):
            batches = predict_test_rows(fitted, data, fold, trainers, f"{name}-{number}", for_prediction)
            parts.extend((target, number, columns) for target, columns in predicted_columns(fold, batches))

    for number, fold in enumerate(folds):
        fit_and_predict(number, fold)
    held_out = gathered(parts, [], cluster)
    return Outcome(held_out, fold.windows.output, fold.table.pipeline, type(module).__name__, curves, [])


def _of_estimator(
    estimator: Any, cluster: Cluster, folds: Iterator[Fold], name: str, n_folds: int
) -> Outcome:
    parts: list[tuple[str, int, Columns]] = []
    with progress_bar(f"Training {name}", n_folds) as advance:
        for number, fold in enumerate(folds):
            if _predicts(cluster, number, fold):
                parts.append((fold.windows.target.name, number, estimators.fit_and_predict(estimator, fold)))
            advance()
    method = f"scikit-learn's {estimators.estimator_name(estimator)}, which gives no model file"
    return Outcome(gathered(parts, [], cluster), fold.windows.output, fold.table.pipeline, method, [], [])


def outcome_of(
    model: Any,
    data: EEGDataModule,
    trainers: Trainers,
    splits: Sequence[Split],
    name: str,
    keep_models: bool = False,
    refit: Refit | None = None,
) -> Outcome:
    """`name` must be unique within a run, as the folds' seeds, checkpoints and logs follow it."""
    if not isinstance(model, LightningModule):
        folds = data.preparation.folds(splits, name, validates=False)
        return _of_estimator(model, trainers.cluster, folds, name, len(splits))
    folds = data.preparation.folds(splits, name)
    if isinstance(model, Task):
        return _of_task(model, data, trainers, folds, name, keep_models, refit)
    return _of_module(model, data, trainers, folds, name)
