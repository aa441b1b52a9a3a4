"""A Lightning Trainer for each fit of a cross-validation, from the user's one set of arguments."""

import gc
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from lightning import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch import callbacks as built_in
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from doa_torch.datamodules.cluster import Cluster
from doa_torch.errors import InputError, notify, require_integer
from doa_torch.evaluation.curves import Curves
from doa_torch.setting_limits import MAX_EPOCHS, MAX_STEPS
from doa_torch.storage import as_list
from doa_torch.tasks.set_up import callbacks_of, max_batches, require_averaged
from doa_torch.tasks.task import Task
from doa_torch.training.checkpoints import Checkpoints, Resume, ResumeIO
from doa_torch.training.fit_logger import FitLogger
from doa_torch.training.progress import Progress
from doa_torch.training.strategies import spawns

DEFAULT_EPOCHS = 10
_VALIDATIONS = 20  # in a fit that validates by steps
NO_VALIDATION = {"limit_val_batches": 0, "check_val_every_n_epoch": 1, "val_check_interval": 1.0}
# These only show or log, so they cannot change a fit.
_PASSIVE = (built_in.LearningRateMonitor, built_in.ProgressBar, built_in.DeviceStatsMonitor)
# Lightning raises these faults in the settings as errors of general kinds.
_ABOUT_SETTINGS = ("Early stopping conditioned", "`val_check_interval`")
# A Trainer does each of these by default, and here only if it has such a callback.
_SWITCHES = {
    "enable_checkpointing": built_in.Checkpoint,
    "enable_progress_bar": built_in.ProgressBar,
    "enable_model_summary": built_in.ModelSummary,
}


def validating_by_steps(max_steps: int, accumulated: int) -> dict[str, Any]:
    """The Trainer's arguments for twenty validations in a fit, however long its epochs are."""
    return {
        "check_val_every_n_epoch": None,
        "val_check_interval": math.ceil(max_steps / _VALIDATIONS) * accumulated,
    }


class Fit(NamedTuple):
    """One call of `Trainer.fit`.

    Attributes:
        name: Unique within a run. It names the checkpoints and the logs.
        seed: For dropout and transforms, if there can be any.
        cluster: The processes that divide its batches.
        callbacks: Its own copies of the user's.
        arguments: Those of the Trainer that depend on its data.
    """

    module: LightningModule
    data: LightningDataModule
    name: str
    seed: int | None
    cluster: Cluster
    callbacks: list[Callback]
    arguments: dict[str, Any]


@contextmanager
def collecting_cycles() -> Iterator[None]:
    """A Trainer refers to itself, so finished ones would pile up with their batches until a full collection."""
    gc.freeze()  # searching only the new objects takes milliseconds
    try:
        yield
    finally:
        gc.collect()
        gc.unfreeze()


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except (MisconfigurationException, RuntimeError, ValueError) as error:
        is_about_settings = str(error).strip().startswith(_ABOUT_SETTINGS)
        if not isinstance(error, MisconfigurationException) and not is_about_settings:
            raise
        raise InputError(f"trainer or callbacks: {' '.join(str(error).split())}") from error


def _name_files(callback: Callback, name: str) -> None:
    """So that the fits neither replace each other's checkpoints, nor resume from them."""
    if isinstance(callback, built_in.ModelCheckpoint):
        callback.filename = f"{name}-{callback.filename or '{epoch}-{step}'}"
        callback.CHECKPOINT_NAME_LAST = f"{name}-{callback.CHECKPOINT_NAME_LAST}"
    elif isinstance(callback, built_in.OnExceptionCheckpoint):
        callback.filename = f"{name}-{callback.filename}"


def _load_best_weights(trainer: Trainer, module: LightningModule, was_resumed: bool) -> None:
    """Of the first `ModelCheckpoint` that monitors a score."""
    for callback in trainer.checkpoint_callbacks:
        if not (isinstance(callback, built_in.ModelCheckpoint) and callback.monitor and callback.save_top_k):
            continue
        if not callback.best_model_path:
            raise InputError(
                f"ModelCheckpoint has saved no best weights, as {callback.monitor} was not logged when it looked. "
                f"Choose from: {', '.join(trainer.callback_metrics) or 'nothing'}."
            )
        if any(isinstance(other, built_in.StochasticWeightAveraging) for other in callbacks_of(trainer)):
            notify(
                "ModelCheckpoint's best weights are scored, and not those of StochasticWeightAveraging. "
                "Take away its monitor to score the average."
            )
        # A user's module may have pickled its arguments. That is safe to open only if this very fit wrote it.
        best = torch.load(callback.best_model_path, map_location="cpu", weights_only=was_resumed)
        module.load_state_dict(best["state_dict"])
        return


class Trainers:
    """`arguments` are those of Lightning's Trainer, and `cluster` has the processes that they ask for.

    Attributes:
        max_batches: How many a fit takes at most.
        adaptive: The callbacks that may change a fit's course, and so must see one fold alone.
    """

    def __init__(self, arguments: Mapping[str, Any], cluster: Cluster) -> None:
        self.cluster = cluster
        self.arguments = dict(arguments)
        self.accumulated = self.arguments.get("accumulate_grad_batches", 1)
        require_integer("trainer.accumulate_grad_batches", self.accumulated, 1)
        self.max_steps = self._take_limit("max_steps", MAX_STEPS)
        self.max_epochs = self._take_limit("max_epochs", MAX_EPOCHS)
        if not self.max_steps and not self.max_epochs:
            self.max_epochs = DEFAULT_EPOCHS
        self.max_batches = max_batches(self.max_steps, self.accumulated)
        self.spawns = spawns(self.arguments.get("strategy"))
        self.loggers = self._take_loggers()
        callbacks = as_list(self.arguments.pop("callbacks", None))
        self.checkpoints = next((given for given in callbacks if isinstance(given, Checkpoints)), None)
        self.callbacks = [given for given in callbacks if given is not self.checkpoints]
        if self.arguments.get("enable_checkpointing") and not self.has(built_in.Checkpoint):
            self.callbacks.append(built_in.ModelCheckpoint())
        self.adaptive = [callback for callback in self.callbacks if not isinstance(callback, _PASSIVE)]

    def _take_limit(self, key: str, highest: int) -> int | None:
        limit = self.arguments.pop(key, None)
        if limit is None or limit == -1:
            return None
        require_integer(f"trainer.{key}", limit, 1, highest)
        return limit

    def _take_loggers(self) -> list[Logger]:
        given = self.arguments.pop("logger", None)
        if given is True:
            return [CSVLogger(self.arguments.get("default_root_dir") or ".")]
        return as_list(given)

    def has(self, kind: Any) -> bool:
        return any(isinstance(callback, kind) for callback in self.callbacks)

    @property
    def monitors(self) -> list[str]:
        """The scores that the callbacks watch."""
        return [name for callback in self.callbacks if (name := getattr(callback, "monitor", None))]

    @property
    def counts_steps_only(self) -> bool:
        """Whether a fit takes the same steps wherever its epochs end."""
        has_limit = self.arguments.keys() & {"limit_train_batches", "overfit_batches", "min_epochs"}
        return not (self.max_epochs or has_limit or self.accumulated > 1)

    @property
    def by_steps(self) -> dict[str, Any]:
        """`validating_by_steps`, unless the fit counts in epochs or the user has said when to validate."""
        is_given = self.arguments.keys() & {"val_check_interval", "check_val_every_n_epoch"}
        if self.max_epochs or not self.max_steps or is_given:
            return {}
        return validating_by_steps(self.max_steps, self.accumulated)

    def _alone(self, device: torch.device, arguments: dict[str, Any]) -> dict[str, Any]:
        """For a Trainer on one device, whatever other processes there are."""
        plugins = [
            plugin
            for plugin in as_list(arguments.get("plugins"))
            if not isinstance(plugin, ClusterEnvironment)
        ]
        strategy = arguments.get("strategy")
        if not isinstance(strategy, SingleDeviceStrategy):
            strategy = SingleDeviceStrategy(device)
        devices = [device.index] if device.index else 1
        alone = {
            "strategy": strategy,
            "plugins": [*plugins, LightningEnvironment()],
            "num_nodes": 1,
            "devices": devices,
        }
        return arguments | alone

    def new(self, name: str, callbacks: list[Callback], is_alone: bool, **changes: Any) -> Trainer:
        """A Trainer that logs under this name."""
        arguments = {
            key: any(isinstance(given, kind) for given in callbacks) for key, kind in _SWITCHES.items()
        }
        arguments |= {"num_sanity_val_steps": 0} | self.arguments  # type: ignore[arg-type]
        loggers = [DummyLogger() if self.cluster.rank else FitLogger(logger, name) for logger in self.loggers]
        own = {
            "max_steps": self.max_steps or -1,
            "max_epochs": self.max_epochs or -1,
            "logger": loggers or False,
        }
        given: dict[str, Any] = arguments | own | {"callbacks": callbacks} | changes
        if "strategy" in given:  # one that has served a Trainer holds on to its module
            given["strategy"] = deepcopy(given["strategy"])
        if is_alone:
            given = self._alone(self.cluster.device, given)
        try:
            return Trainer(**given)
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise InputError(f"trainer or callbacks: {error}") from error

    def fit(self, fit: Fit) -> Curves:
        """Train the module in place, or go on from where an earlier attempt has stopped."""
        progress = Progress(fit.name, fit.seed)
        resume = Resume(self.checkpoints, progress)
        if resume.restore_finished(fit.module):
            return progress.curves
        for callback in fit.callbacks:
            _name_files(callback, fit.name)
        arguments = dict(fit.arguments)
        if self.checkpoints:
            arguments["plugins"] = [*as_list(self.arguments.get("plugins")), ResumeIO(resume)]
        ours: list[Callback] = [progress] if self.spawns else [progress, resume]
        is_alone = fit.cluster.size == 1 and not self.spawns
        trainer = self.new(fit.name, [*ours, *fit.callbacks], is_alone, **arguments)
        gpus = [self.cluster.device] if self.cluster.device.type == "cuda" else []
        try:
            with _plain_errors(), torch.random.fork_rng(gpus):
                trainer.fit(fit.module, datamodule=fit.data, ckpt_path=resume.path if resume.stored else None)
            if not isinstance(fit.module, Task) and not self.spawns:  # a task has checked that itself
                require_averaged(trainer)
            _load_best_weights(trainer, fit.module, was_resumed=bool(resume.stored))
            if not fit.cluster.rank:
                resume.finish(fit.module)
        finally:
            resume.signals.release()
        return progress.curves
