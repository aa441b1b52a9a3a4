"""Train a task's members for many folds: stacked where that gives the same result, and else fold by fold."""

from collections.abc import Iterable, Iterator
from itertools import chain, groupby, islice

import numpy as np
from torch.nn import Module

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.ensembles.fitted import FittedEnsemble
from doa_torch.errors import InputError, notify
from doa_torch.evaluation.curves import Curves
from doa_torch.nn.stack import Stack
from doa_torch.targets.heads import MAIN
from doa_torch.tasks.classification import Classification
from doa_torch.tasks.losses import Objective
from doa_torch.tasks.regression import Regression
from doa_torch.tasks.task import Task
from doa_torch.training.plain import fit_copy, needs_validation, predict_test_rows
from doa_torch.training.stacked import StackedTraining
from doa_torch.training.trainers import Trainers, collecting_cycles

Fitted = tuple[list[FittedEnsemble], list[Curves]]  # some folds' ensembles, and the curves of their main head
_STACKED_PRECISIONS = ("32-true", "32", "16-mixed", "bf16-mixed")


def _without_members(task: Task, fold: Fold, max_rows: float) -> FittedEnsemble:
    settings = task.ensemble_settings
    if settings.pretrained:
        output = settings.pretrained.output
    else:
        output = task.fitted_output(fold.windows.output, fold.windows.rows.target[fold.train])
    return FittedEnsemble(settings, fold, settings.new_scaler(fold), output, {}, max_rows)


def _untrained(task: Task, fold: Fold, max_rows: float) -> FittedEnsemble:
    ensemble = _without_members(task, fold, max_rows)
    for name, head in ensemble.heads.items():
        ensemble.members[name] = ensemble.settings.new_members(fold, name, head)
    return ensemble


def _learning(ensemble: FittedEnsemble) -> list[str]:
    """The heads that have anything to train."""
    return list(filter(ensemble.settings.learns, ensemble.heads))


def _check(task: Task, first: FittedEnsemble) -> None:
    settings = task.ensemble_settings
    windows = first.fold.windows
    if (task.fit_record and task.fit_record.rows) or (task.scaler.is_fitted and not settings.pretrained):
        raise InputError(
            "This task has been fitted, so its folds could be tested on subjects that it has seen. Make a new one."
        )
    if task.fit_record:
        task.fit_record.require_inputs(first.fold.table.pipeline)
    if isinstance(first.members[MAIN], Stack) and len(first.heads[MAIN].shape) > 1:
        remedy = "Choose some, or use model=conv."
        if windows.pipeline.layers:
            remedy = "Use model=gru or model=tcn, or no context."
        raise InputError(
            f"Our SVM and MLP take the features of one window, and this run has others. {remedy}"
        )
    advice = windows.target.advice(windows.cohort.labels, _learning(first), settings.pretrained is not None)
    if advice and not windows.cohort.data.simulated:
        notify(advice)


def _are_bagged_stacks(first: FittedEnsemble) -> bool:
    return all(
        isinstance(members, Stack) and first.settings.bagging(first.fold, first.heads[name], len(members))
        for name, members in first.members.items()
    )


def _why_not_stacked(
    task: Task, data: EEGDataModule, trainers: Trainers, first: FittedEnsemble
) -> str | None:
    """The stacked fit has a module and batches of its own, so nothing may depend on the task's."""
    obstacles = {
        f"{type(task).__name__} may train in its own way": type(task) not in (Classification, Regression),
        f"{type(data).__name__} may have hooks of its own": type(data) is not EEGDataModule,
        f"{type(next(iter(trainers.adaptive), None)).__name__} must see one fold alone": trainers.adaptive,
        "the scheduler watches each fold's validation": task.optimizer_settings.monitor,
        "the optimiser would couple the members": not task.optimizer_settings.is_elementwise,
        "the loss has parameters, which the folds would share": isinstance(task.loss, Module)
        and list(task.loss.parameters()),
        "there are covariates": first.fold.covariates,
        "there is a transform": data.transform is not None,
        "the weights are not in float32": str(trainers.arguments.get("precision") or 32)
        not in _STACKED_PRECISIONS,
        "each fit starts its own processes": trainers.spawns,
    }
    return next((reason for reason, applies in obstacles.items() if applies), None)


def _stacked(
    task: Task,
    data: EEGDataModule,
    trainers: Trainers,
    first: FittedEnsemble,
    later: Iterator[Fold],
    name: str,
) -> Iterator[Fitted]:
    Objective(first.members[MAIN], first.output, {first.output.name: task.loss}).check(
        first.settings.weighs_classes
    )
    training = StackedTraining(task, trainers, data.batch_size, data.num_workers, first)
    n_at_once = max(1, training.capacity // len(first.members[MAIN]))
    max_rows = first.max_rows
    untrained = chain([first], (_untrained(task, fold, max_rows) for fold in later))
    n_done = 0
    # One fold's validation subjects are another's test subjects, so a fold that has any is fitted alone.
    for validates, alike in groupby(untrained, lambda ensemble: bool(np.size(ensemble.fold.val))):
        while together := list(islice(alike, 1 if validates else n_at_once)):
            curves = {
                head_name: list(training.fit(together, head_name, f"{name}-{n_done}-{head_name}"))
                for head_name in _learning(together[0])
            }
            n_done += len(together)
            yield together, curves.get(MAIN, [])


@collecting_cycles()
def _one_fold(task: Task, data: EEGDataModule, trainers: Trainers, fold: Fold, name: str) -> Fitted:
    """Each head gets a copy of the task, and a Trainer."""
    ensemble = _without_members(task, fold, trainers.max_batches * data.batch_size)
    curves = []
    for head_name, head in ensemble.heads.items():
        if not ensemble.settings.learns(head_name):
            ensemble.members[head_name] = ensemble.settings.new_members(fold, head_name, head)
            continue
        fitted, its_curves, for_prediction = fit_copy(
            task, data, fold, trainers, f"{name}-{head_name}", head_name
        )
        ensemble.members[head_name] = fitted.fit_members
        if head_name != MAIN:
            continue
        curves.append(its_curves)
        if fitted.fit_record and fitted.fit_record.rows:  # a tuner may have changed the batch size
            ensemble.max_rows = fitted.fit_record.reach
        # Scores come from the fold's Model, so the task predicts only for a callback that waits for that.
        if for_prediction and len(fold.test) and not trainers.cluster.rank:
            if len(ensemble.heads) > 1 and not ensemble.settings.pretrained:
                raise InputError(
                    f"{type(for_prediction[0]).__name__} follows predict_step, and this target has several heads, "
                    "of which a task holds one. Take results.predictions instead."
                )
            predict_test_rows(fitted, data, fold, trainers, f"{name}-{head_name}", for_prediction)
    return [ensemble], curves


def fit_folds(
    task: Task, data: EEGDataModule, trainers: Trainers, folds: Iterable[Fold], name: str
) -> Iterator[Fitted]:
    """Some folds at a time. `name` must be unique within a run, as it names the checkpoints and the logs."""
    later = iter(folds)
    first = _untrained(task, next(later), trainers.max_batches * data.batch_size)
    _check(task, first)
    obstacle = _why_not_stacked(task, data, trainers, first)
    if _are_bagged_stacks(first) and not obstacle:
        fits = _stacked(task, data, trainers, first, later, name)
    else:
        if _are_bagged_stacks(first):
            notify(f"The folds are fitted one by one, and not as one stack, which is faster: {obstacle}.")
        numbered = enumerate(chain([first.fold], later))
        fits = (_one_fold(task, data, trainers, fold, f"{name}-{number}") for number, fold in numbered)
    del first
    for ensembles, curves in fits:
        for members in (members for ensemble in ensembles for members in ensemble.members.values()):
            if not all(value.isfinite().all() for value in members.parameters()):
                raise InputError(f"Training {name} diverged. Lower the learning rate, model.lr.")
        yield ensembles, curves


def fit_one(
    task: Task,
    data: EEGDataModule,
    trainers: Trainers,
    train: np.ndarray,
    name: str,
    windows: LabelledWindows | None = None,
) -> FittedEnsemble:
    """On all of these rows, unless something needs validation subjects. `windows` may replace the data module's."""
    folds = data.preparation.folds([(train, np.arange(0))], name, needs_validation(task, trainers), windows)
    (ensemble,), _ = next(fit_folds(task, data, trainers, folds, name))
    return ensemble
