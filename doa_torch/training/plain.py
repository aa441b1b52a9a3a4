"""One fold in a plain Trainer, as a user would fit it themselves."""

import math
from copy import deepcopy
from typing import Any, TypeVar

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.callbacks import (
    BatchSizeFinder,
    DeviceStatsMonitor,
    ProgressBar,
    StochasticWeightAveraging,
    ThroughputMonitor,
)

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.errors import InputError
from doa_torch.evaluation.curves import Curves
from doa_torch.nn.copying import clone
from doa_torch.tasks.set_up import ask_for_batches
from doa_torch.tasks.task import Task
from doa_torch.training.trainers import NO_VALIDATION, Fit, Trainers
from doa_torch.users_code import is_users

M = TypeVar("M", bound=LightningModule)
_PREDICT_HOOKS = [name for name in vars(Callback) if name.startswith("on_predict")]


def needs_validation(module: LightningModule, trainers: Trainers) -> bool:
    """Whether a callback or the scheduler watches a score of validation."""
    monitors = trainers.monitors
    if isinstance(module, Task):
        monitors.append(module.optimizer_settings.monitor or "")
    return any(name.startswith("val") for name in monitors)


def _epoch_length(data: EEGDataModule, trainers: Trainers) -> int:
    """In steps of the optimiser."""
    return math.ceil(len(data.train_dataloader()) / trainers.accumulated)


def _arguments(module: LightningModule, data: EEGDataModule, trainers: Trainers) -> dict[str, Any]:
    """What a fit that counts in steps needs beside the user's arguments, for its callbacks to have their effect."""
    arguments: dict[str, Any] = {}
    n_steps = trainers.max_steps or 0
    if trainers.has(StochasticWeightAveraging) and not trainers.max_epochs:
        if trainers.spawns:
            raise InputError("StochasticWeightAveraging counts in epochs. Give the trainer max_epochs.")
        arguments["max_epochs"] = math.ceil(n_steps / _epoch_length(data, trainers))
    if not len(data.preparation.fold.val):
        return arguments | NO_VALIDATION
    # User code and callbacks get Lightning's default, a validation after each epoch, if the fit has several epochs.
    is_watched = trainers.adaptive or is_users(type(module)) or needs_validation(module, trainers)
    if trainers.by_steps and (not is_watched or n_steps <= _epoch_length(data, trainers)):
        arguments |= trainers.by_steps
    return arguments


def fit_copy(
    module: M, data: EEGDataModule, fold: Fold, trainers: Trainers, name: str, head_name: str | None = None
) -> tuple[M, Curves, list[Callback]]:
    """A copy of the module, trained on the fold. The last value has those of its callbacks that follow a prediction."""
    if needs_validation(module, trainers) and not len(fold.val):
        raise InputError(
            "A callback or the scheduler watches validation, and a fold has no subject for it. "
            "Set val=0.2, with protocol=cross_subject and at least three patients."
        )
    copies: dict[int, Any] = {}
    copy = clone(module, copies)
    callbacks = deepcopy(
        trainers.callbacks, copies
    )  # one that names a layer of the module then names the copy's
    torch.default_generator.manual_seed(fold.seed)  # for weights that are drawn in the set-up
    view = data.for_fold(fold, head_name)
    if isinstance(copy, Task):  # ahead of the Trainer, whose arguments may depend on the length of an epoch
        ask_for_batches(copy, view, trainers.max_batches)
    arguments = _arguments(copy, view, trainers)
    view.samples_validation = (trainers.arguments | arguments).get("check_val_every_n_epoch", 1) is None
    curves = trainers.fit(Fit(copy, view, name, fold.seed, trainers.cluster, callbacks, arguments))
    return copy, curves, list(filter(_follows_predictions, callbacks))


def _follows_predictions(callback: Callback) -> bool:
    has_hook = any(getattr(type(callback), hook) is not getattr(Callback, hook) for hook in _PREDICT_HOOKS)
    has_hook |= any(hook in vars(callback) for hook in _PREDICT_HOOKS)  # as in a LambdaCallback
    return has_hook and not isinstance(
        callback, BatchSizeFinder | ProgressBar | DeviceStatsMonitor | ThroughputMonitor
    )


def predict_test_rows(
    module: LightningModule,
    data: EEGDataModule,
    fold: Fold,
    trainers: Trainers,
    name: str,
    callbacks: list[Callback],
) -> list[Any]:
    """What its `predict_step` gives for each batch of the fold's clean test rows, in this process alone."""
    whole = {"limit_predict_batches": 1.0, "fast_dev_run": False, "enable_checkpointing": False}
    trainer = trainers.new(name, callbacks, is_alone=True, **whole)
    return trainer.predict(module, datamodule=data.for_fold(fold)) or []
