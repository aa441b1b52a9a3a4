"""Train a task's members for many folds: stacked where that gives the same result, and else fold by fold."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, islice

import numpy as np
from torch.nn import Module

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.ensembles.fitted import FittedEnsemble
from doa_torch.ensembles.folds import FittedFolds
from doa_torch.errors import InputError, notify
from doa_torch.evaluation.curves import Curves
from doa_torch.nn import StackedEnsemble
from doa_torch.targets.heads import MAIN
from doa_torch.tasks.classification import Classification
from doa_torch.tasks.losses import Objective
from doa_torch.tasks.regression import Regression
from doa_torch.tasks.task import Task
from doa_torch.training.plain import fit_copy, needs_validation, predict_test_rows
from doa_torch.training.stacked import StackedTraining
from doa_torch.training.trainers import Trainers, collecting_cycles

Fitted = tuple[FittedFolds, list[Curves]]  # some folds, and the curves of their main head
_STACKED_PRECISIONS = ("32-true", "32", "16-mixed", "bf16-mixed")


def _without_members(task: Task, folds: Sequence[Fold], max_rows: float) -> FittedFolds:
    settings = task.ensemble_settings
    if settings.pretrained:
        outputs = [settings.pretrained.output] * len(folds)
    else:
        outputs = [
            task.fitted_output(fold.windows.output, fold.windows.rows.target[fold.train]) for fold in folds
        ]
    return FittedFolds(settings, folds, settings.new_scaler(folds), outputs, {}, max_rows)


def _untrained(task: Task, folds: Sequence[Fold], max_rows: float) -> FittedFolds:
    fitted = _without_members(task, folds, max_rows)
    for name, head in fitted.heads[0].items():
        fitted.members[name] = fitted.settings.new_members(folds, name, head)
    return fitted


def _learning(fitted: FittedFolds) -> list[str]:
    """The heads that have anything to train."""
    return list(filter(fitted.settings.learns, fitted.heads[0]))


def _check(task: Task, first: FittedFolds) -> None:
    settings = task.ensemble_settings
    windows = first.folds[0].windows
    if (task.fit_record and task.fit_record.rows) or (task.scaler.is_fitted and not settings.pretrained):
        raise InputError(
            "This task has been fitted, so its folds could be tested on subjects that it has seen. Make a new one."
        )
    if task.fit_record:
        task.fit_record.require_inputs(first.folds[0].table.pipeline)
    if isinstance(first.members[MAIN], StackedEnsemble) and len(first.heads[0][MAIN].shape) > 1:
        remedy = "Choose some, or use model=conv."
        if windows.pipeline.layers:
            remedy = "Use model=gru or model=tcn, or no context."
        raise InputError(
            f"Our SVM and MLP take the features of one window, and this run has others. {remedy}"
        )
    advice = windows.target.advice(windows.cohort.labels, _learning(first), settings.pretrained is not None)
    if advice and not windows.cohort.data.simulated:
        notify(advice)


def _are_bagged_stacks(first: FittedFolds) -> bool:
    return all(
        isinstance(members, StackedEnsemble)
        and first.settings.bagging(first.folds[0], first.heads[0][name], len(members))
        for name, members in first.members.items()
    )


def _why_not_stacked(task: Task, data: EEGDataModule, trainers: Trainers, first: FittedFolds) -> str | None:
    """The stacked fit has a module and batches of its own, so nothing may depend on the task's."""
    obstacles = {
        f"{type(task).__name__} may train in its own way": type(task) not in (Classification, Regression),
        f"{type(data).__name__} may have hooks of its own": type(data) is not EEGDataModule,
        f"{type(next(iter(trainers.adaptive), None)).__name__} must see one fold alone": trainers.adaptive,
        "the scheduler watches each fold's validation": task.optimizer_settings.monitor,
        "the optimiser would couple the members": not task.optimizer_settings.is_elementwise,
        "the loss has parameters, which the folds would share": isinstance(task.loss, Module)
        and list(task.loss.parameters()),
        "there are covariates": first.folds[0].covariates,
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
    first: FittedFolds,
    folds: Iterator[Fold],
    name: str,
    final: Fold | None,
) -> Iterator[Fitted]:
    output = first.outputs[0]
    Objective(first.members[MAIN], output, {output.name: task.loss}).check(first.settings.weighs_classes)
    training = StackedTraining(task, trainers, data.batch_size, data.num_workers, first)
    n_at_once = max(1, training.capacity // len(first.members[MAIN]))
    has_room = n_at_once > 1 and not np.size(first.folds[0].val)
    if final and has_room and training.counts_steps_only and training.has_full_batches:
        folds = chain(folds, [final])
    n_done = 0
    # One fold's validation subjects are another's test subjects, so a fold that has any is fitted alone.
    for validates, alike in groupby(folds, lambda fold: bool(np.size(fold.val))):
        while together := list(islice(alike, 1 if validates else n_at_once)):
            fitted = first if together == first.folds else _untrained(task, together, first.max_rows)
            curves = {
                head_name: training.fit(fitted, head_name, f"{name}-{n_done}-{head_name}")
                for head_name in _learning(fitted)
            }
            n_done += len(together)
            yield fitted, curves.get(MAIN, [])


@collecting_cycles()
def _one_fold(task: Task, data: EEGDataModule, trainers: Trainers, fold: Fold, name: str) -> Fitted:
    """Each head gets a copy of the task, and a Trainer."""
    one = _without_members(task, [fold], trainers.max_batches * data.batch_size)
    (heads,) = one.heads
    curves = []
    for head_name, head in heads.items():
        if not one.settings.learns(head_name):
            one.members[head_name] = one.settings.new_members([fold], head_name, head)
            continue
        fitted, its_curves, for_prediction = fit_copy(
            task, data, fold, trainers, f"{name}-{head_name}", head_name
        )
        one.members[head_name] = fitted.fit_members
        if head_name != MAIN:
            continue
        curves.append(its_curves)
        if fitted.fit_record and fitted.fit_record.rows:  # a tuner may have changed the batch size
            one.max_rows = fitted.fit_record.reach
        # Scores come from the fold's Model, so the task predicts only for a callback that waits for that.
        if for_prediction and len(fold.test) and not trainers.cluster.rank:
            if len(heads) > 1 and not one.settings.pretrained:
                raise InputError(
                    f"{type(for_prediction[0]).__name__} follows predict_step, and this target has several heads, "
                    "of which a task holds one. Take results.predictions instead."
                )
            predict_test_rows(fitted, data, fold, trainers, f"{name}-{head_name}", for_prediction)
    return one, curves


def fit_folds(
    task: Task,
    data: EEGDataModule,
    trainers: Trainers,
    folds: Iterable[Fold],
    name: str,
    final: Fold | None = None,
) -> Iterator[Fitted]:
    """Some folds at a time. `name` must be unique within a run, as it names the checkpoints and the logs.

    The `final` fold comes last if it can join a stack, which changes the others only by rounding.
    """
    later = iter(folds)
    first = _untrained(task, [next(later)], trainers.max_batches * data.batch_size)
    folds = chain(first.folds, later)
    _check(task, first)
    obstacle = _why_not_stacked(task, data, trainers, first)
    if _are_bagged_stacks(first) and not obstacle:
        fits = _stacked(task, data, trainers, first, folds, name, final)
    else:
        if _are_bagged_stacks(first):
            notify(f"The folds are fitted one by one, and not as one stack, which is faster: {obstacle}.")
        fits = (
            _one_fold(task, data, trainers, fold, f"{name}-{number}") for number, fold in enumerate(folds)
        )
    del first
    for fitted, curves in fits:
        for members in fitted.members.values():
            if not all(value.isfinite().all() for value in members.parameters()):
                raise InputError(f"Training {name} diverged. Lower the learning rate, model.lr.")
        yield fitted, curves


def untested_fold(
    task: Task,
    data: EEGDataModule,
    trainers: Trainers,
    train: np.ndarray,
    name: str,
    windows: LabelledWindows | None = None,
) -> Fold:
    """It trains on all of these rows, unless something needs validation subjects. `windows` may replace the data's."""
    return next(
        data.preparation.folds([(train, np.arange(0))], name, needs_validation(task, trainers), windows)
    )


def fit_one(task: Task, data: EEGDataModule, trainers: Trainers, fold: Fold, name: str) -> FittedEnsemble:
    fitted, _ = next(fit_folds(task, data, trainers, [fold], name))
    return fitted[0]
