"""A Lightning Trainer for each fit of a cross-validation, from the user's one set of arguments."""

import gc
import logging
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint as LightningCheckpoint
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import nn

from doa_torch.datamodules.batches import RowBatches
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.loading import Batches
from doa_torch.errors import InputError, require_integer
from doa_torch.evaluation.curves import Curves
from doa_torch.nn.stack import Stack
from doa_torch.progress import progress_bar
from doa_torch.setting_limits import MAX_EPOCHS, MAX_STEPS
from doa_torch.storage import as_list
from doa_torch.targets.heads import MAIN
from doa_torch.targets.rows import has_label
from doa_torch.tasks.candidates import Candidates
from doa_torch.tasks.checkpoint import Checkpoint
from doa_torch.tasks.fit_logger import FitLogger
from doa_torch.tasks.method import Members
from doa_torch.tasks.optimising import ELEMENTWISE
from doa_torch.tasks.task import Feed, Task

DEFAULT_EPOCHS = 10
_VALIDATIONS = 20  # in a fit that counts in steps
_MAX_VAL_ROWS = 20_000
_VAL_OUTPUTS = 2**20
_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric")
_QUIET: dict[str, Any] = {
    "num_sanity_val_steps": 0,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hundreds of fits would each print Lightning's greetings. What a Trainer sets for all of torch is set back too."""
    loggers = [logging.getLogger(name) for name in _LOGGERS]
    levels = [logger.level for logger in loggers]
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    only_warned = torch.is_deterministic_algorithms_warn_only_enabled()
    was_benchmarking = torch.backends.cudnn.benchmark
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.filterwarnings("ignore", module="lightning|torchmetrics|torch.utils")
            yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)
        torch.backends.cudnn.benchmark = was_benchmarking
        if torch.are_deterministic_algorithms_enabled() != was_deterministic:
            torch.use_deterministic_algorithms(was_deterministic, warn_only=only_warned)


@contextmanager
def _collecting_cycles() -> Iterator[None]:
    """A Trainer refers to itself, so finished ones would pile up with their batches until a full collection."""
    gc.freeze()  # searching only the new objects takes milliseconds
    try:
        yield
    finally:
        gc.collect()
        gc.unfreeze()


def _round(epoch: int, length: int, steps: range) -> range:
    return range(max(epoch * length, steps.start), min((epoch + 1) * length, steps.stop))


class Trainers:
    """Every fit trains a copy of `task`, on a view of `data`, with copies of the callbacks in `arguments`.

    Attributes:
        is_elementwise: Whether the optimiser keeps stacked members independent.
        steers: Whether something watches a fit and may change its course, so that it must see one fold alone.
        needs_validation: Whether that watches validation.
        reach: How many rows of a bag a fit takes at most.
    """

    def __init__(
        self, task: Task, data: EEGDataModule, arguments: Mapping[str, Any], cluster: Cluster
    ) -> None:
        self.task = task
        self.data = data
        self.batch_size = data.batch_size
        self.cluster = cluster
        self.arguments = dict(arguments)
        self.accumulated = self.arguments.get("accumulate_grad_batches", 1)
        require_integer("trainer.accumulate_grad_batches", self.accumulated, 1)
        self.max_steps = self._take_limit("max_steps", MAX_STEPS)
        self.max_epochs = self._take_limit("max_epochs", MAX_EPOCHS)
        if not self.max_steps and not self.max_epochs:
            self.max_epochs = DEFAULT_EPOCHS
        self.reach = math.inf
        if self.max_steps:
            self.reach = self.max_steps * self.accumulated * self.batch_size
        self.loggers = self._take_loggers()
        callbacks = as_list(self.arguments.pop("callbacks", None))
        self.checkpoint = next((given for given in callbacks if isinstance(given, Checkpoint)), Checkpoint())
        self.callbacks = [given for given in callbacks if given is not self.checkpoint]

        optimizer = task.build_optimizer([nn.Parameter(torch.zeros(2, 2))])
        schedule = task.build_schedule(optimizer, lambda: 100) or {}
        scheduler_watches = schedule.get("monitor")
        watched = [scheduler_watches, *(getattr(callback, "monitor", None) for callback in self.callbacks)]
        may_interfere = any(not isinstance(given, LearningRateMonitor) for given in self.callbacks)
        self.is_elementwise = type(optimizer) in ELEMENTWISE
        self.schedules_passes = (
            bool(schedule) and not scheduler_watches and schedule.get("interval") != "step"
        )
        self.steers = bool(scheduler_watches) or may_interfere
        self.needs_validation = any(str(name).startswith("val") for name in watched)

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

    def _val_batches(self, owner: Candidates, head_name: str, n_members: int, cluster: Cluster) -> Batches:
        fold = owner.fold
        head = owner.heads[head_name]
        places = fold.val[has_label(head.labels(fold.windows.rows[fold.val]))]
        # The main head may make up further labels, and is validated on the real ones where there are any.
        is_real = fold.windows.rows.learnable[places]
        if head_name == MAIN and is_real.any():
            places = places[is_real]
        places = places[:: math.ceil(len(places) / _MAX_VAL_ROWS) or 1]
        batch_size = max(16, _VAL_OUTPUTS // max(n_members, math.prod(head.shape)))
        return RowBatches(fold, head, places, batch_size, training=False, cluster=cluster)

    def _lengths(self, n_batches: int, validates: bool) -> tuple[int, int]:
        """Of the whole fit, and of one of Lightning's epochs, in batches."""
        limits = [
            self.max_epochs and self.max_epochs * n_batches,
            self.max_steps and self.max_steps * self.accumulated,
        ]
        n_steps = min(filter(None, limits))
        if self.max_epochs or self.schedules_passes:
            return n_steps, n_batches
        n_rounds = _VALIDATIONS if validates else 1
        return n_steps, math.ceil(n_steps / self.accumulated / n_rounds) * self.accumulated

    def _new_trainer(
        self, name: str, n_rounds: int, checkpoint: Checkpoint, cluster: Cluster, validates: bool
    ) -> Trainer:
        callbacks = deepcopy(self.callbacks)
        arguments = _QUIET | self.arguments
        if cluster.size == 1:
            arguments |= {"strategy": SingleDeviceStrategy(cluster.device), "plugins": LightningEnvironment()}
            arguments |= {"num_nodes": 1, "devices": [cluster.device.index] if cluster.device.index else 1}
        if not validates:
            arguments["limit_val_batches"] = 0
        loggers = [FitLogger(logger, name) for logger in self.loggers if not self.cluster.rank]
        arguments |= {
            "enable_checkpointing": any(isinstance(callback, LightningCheckpoint) for callback in callbacks),
            "max_epochs": n_rounds,
            "reload_dataloaders_every_n_epochs": 1,
            "use_distributed_sampler": False,
            "logger": loggers or False,
            "callbacks": [checkpoint, *callbacks],
        }
        for callback in callbacks:
            if isinstance(callback, EarlyStopping):
                callback.strict = False  # `Checkpoint` gives the error
        try:
            return Trainer(**arguments)
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise InputError(f"trainer or callbacks: {error}") from error

    @_collecting_cycles()
    def fit(
        self,
        members: Members,
        owner: Candidates,
        head_name: str,
        batches: Batches,
        name: str,
        cluster: Cluster,
    ) -> Curves:
        """Train these members of a head in place. `owner` is the first one's fold. `cluster` divides the batches."""
        fold = owner.fold
        val = self._val_batches(owner, head_name, len(members), cluster)
        n_steps, round_length = self._lengths(len(batches), validates=len(val) > 0)
        checkpoint = self.checkpoint.opened(name, members, n_steps)
        if not (steps := range(checkpoint.step, n_steps)):
            return checkpoint.curves
        batches.last_step = n_steps
        rounds = [
            _round(epoch, round_length, range(n_steps)) for epoch in range(math.ceil(n_steps / round_length))
        ]
        n_updates = sum(math.ceil(len(steps_of_round) / self.accumulated) for steps_of_round in rounds)
        feed = Feed(
            batches,
            val,
            steps_of=partial(_round, length=round_length, steps=steps),
            n_scheduled=len(rounds) if self.schedules_passes else n_updates,
            logs_steps=self.steers,
        )
        task = self.task.copy_for(members)
        task.aim(members, owner, head_name, feed)
        with progress_bar(f"Training {name}", len(steps)) as advance:
            is_random = not isinstance(members, Stack) or self.data.transform is not None
            checkpoint.advance = advance
            checkpoint.seed = fold.seed if is_random else None
            trainer = self._new_trainer(name, len(rounds), checkpoint, cluster, validates=len(val) > 0)
            progress: Any = trainer.fit_loop.epoch_progress.current
            progress.completed = progress.processed = steps.start // round_length
            try:
                trainer.fit(task, datamodule=self.data.for_fold(fold))
            except MisconfigurationException as error:
                raise InputError(f"trainer or callbacks: {' '.join(str(error).split())}") from error
            finally:
                checkpoint.signals.release()
        return checkpoint.curves
