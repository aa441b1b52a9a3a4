"""The callback that sets a task up on a Trainer's data.

Lightning calls a module's `setup` after those of the callbacks, some of which copy the module. So a task puts this
callback ahead of all others.
"""

import math
from typing import TYPE_CHECKING, Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import (
    BackboneFinetuning,
    BaseFinetuning,
    ModelPruning,
    StochasticWeightAveraging,
)
from torch import nn

from doa_torch.datamodules.batches import Request, fold_behind
from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.errors import InputError, notify
from doa_torch.models.members import widths_of
from doa_torch.nn import BaggedEnsemble
from doa_torch.nn.batched import is_stackable
from doa_torch.tasks.answers import loaders_of
from doa_torch.tasks.base import BaseTask
from doa_torch.tasks.optimising import AfterValidation
from doa_torch.tasks.own_loader import first_rows, source_of
from doa_torch.tasks.training_data import FoldData, LoaderData, TrainingData

if TYPE_CHECKING:
    from doa_torch.tasks.task import Task


def callbacks_of(trainer: Trainer) -> list[Callback]:
    return trainer.callbacks  # type: ignore[attr-defined]


def max_batches(max_steps: int | None, accumulated: int) -> float:
    """How many batches a fit takes at most."""
    return max_steps * accumulated if max_steps and max_steps > 0 else math.inf


def ask_for_batches(task: "Task", data: EEGDataModule, n_batches: float) -> FoldData:
    """Set the task up on a data module, and have that give the batches that it needs."""
    source = task.data_of(data)
    task.set_up(source)
    head = source.labelling_head(task.fit_output)
    bagging = task.ensemble_settings.bagging(source.fold, head, len(task.fit_members))
    data.request(Request(source.fold, head, bagging, n_batches))
    return source


def _set_up_on_loader(task: "Task", trainer: Trainer) -> TrainingData:
    if task.ensemble_settings.keep < 1:
        raise InputError("keep ranks members on rows outside their draw, which needs an EEGDataModule.")
    loader = source_of(trainer).dataloader()
    source: TrainingData
    if fold := fold_behind(loader):
        source = FoldData(fold, has_bags=False)
    elif task.fit_output.is_joint:
        raise InputError(
            "MultiTask learns its targets from a data module. Call trainer.fit(task, datamodule=data)."
        )
    else:
        source = LoaderData(first_rows(loader, trainer))
    task.set_up(source)
    return source


def _overrides(task: "Task", method: str) -> bool:
    return not getattr(type(task), method).__module__.startswith("doa_torch.")


def _may_stack(task: "Task", trainer: Trainer, source: TrainingData) -> bool:
    """A stack trains many small members far faster, but their own parameters then get no gradients."""
    if not isinstance(task.module, BaggedEnsemble) or not is_stackable(*task.module):
        return False
    head = source.head(task.fit_output)
    fits_the_data = len(head.shape) == 1 and task.module[0].n_outputs in widths_of(head.output)
    has_own_training = _overrides(task, "training_step") or _overrides(task, "configure_optimizers")
    changes_layers = any(
        isinstance(callback, ModelPruning | BaseFinetuning) for callback in callbacks_of(trainer)
    )
    return (
        fits_the_data
        and not has_own_training
        and not changes_layers
        and task.optimizer_settings.is_elementwise
    )


def require_averaged(trainer: Trainer) -> None:
    """After a fit. Lightning averages at the start of an epoch, and without one it hands back the starting weights."""
    for callback in callbacks_of(trainer):
        if not isinstance(callback, StochasticWeightAveraging):
            continue
        has_ended = trainer.max_epochs == -1 or trainer.current_epoch > callback.swa_end
        if not has_ended:
            notify(
                "Training stopped before its last epoch, so StochasticWeightAveraging left the weights as they were."
            )
        elif callback.state_dict()["latest_update_epoch"] < 1:
            raise InputError(
                f"StochasticWeightAveraging has averaged no trained weights: it needs an epoch to begin after "
                f"the first and from swa_epoch_start on, and this fit had {trainer.current_epoch}. "
                "Give max_epochs of 5 or more, or use EMAWeightAveraging, which counts in steps."
            )


class SetUp(Callback):
    """It leaves any other module alone, as a Trainer may go on to one."""

    def __init__(self) -> None:
        self.source: TrainingData | None = None  # of the fit under way
        self.modes: list[tuple[nn.Module, bool]] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.source = None
        if not isinstance(pl_module, BaseTask):
            return
        task: Any = pl_module
        task.end_stage()  # an earlier one may have failed
        data = source_of(trainer).instance
        if isinstance(data, EEGDataModule):
            source: TrainingData = ask_for_batches(
                task, data, max_batches(trainer.max_steps, trainer.accumulate_grad_batches)
            )
        elif stage == "fit":
            source = _set_up_on_loader(task, trainer)
        if stage == "fit":
            self.source = source
            self._prepare_fit(task, trainer, source)

    def _prepare_fit(self, task: "Task", trainer: Trainer, source: TrainingData) -> None:
        settings = task.ensemble_settings
        if isinstance(source, FoldData) and not len(source.fold.train):
            raise InputError("There is no training subject. Lower test.")
        needs_backbone = any(isinstance(callback, BackboneFinetuning) for callback in callbacks_of(trainer))
        if needs_backbone and not hasattr(task, "backbone"):
            raise InputError(
                "BackboneFinetuning needs task.backbone. Set it to the part of the module that it thaws."
            )
        if _overrides(task, "forward") and not _overrides(task, "training_step"):
            notify(
                f"Training and scoring call task.module, and not {type(task).__name__}.forward. "
                "Put that computation into the module."
            )
        task.fit_objective.check(settings.weighs_classes)
        task.set_stacked(_may_stack(task, trainer, source))
        if settings.compile and task.stack is None:
            for member in task.fit_members:  # type: ignore[union-attr]
                member.compile()
        if settings.pretrained:  # a Model comes in evaluation mode
            self.modes = [(part, part.training) for part in task.module.modules()]
            task.module.train()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.source and trainer.ckpt_path:  # what the checkpoint has brought must suit this data too
            pl_module.set_up(self.source)  # type: ignore[operator]

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        task: Any = pl_module
        if isinstance(self.source, FoldData):
            max_rows = math.inf
            if self.source.has_bags:  # a tuner may have changed the batch size by now
                batch_size = trainer.datamodule.batch_size  # type: ignore[attr-defined]
                max_rows = max_batches(trainer.max_steps, trainer.accumulate_grad_batches) * batch_size
            record = self.source.new_record(task.fit_output)
            task.fit_record = record.fitted_on(self.source.fold, max_rows, task.fit_record)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        watches = any(
            isinstance(config.scheduler, AfterValidation) for config in trainer.lr_scheduler_configs
        )
        if watches and trainer.check_val_every_n_epoch == 1 and not sum(trainer.num_val_batches):
            raise InputError(
                "ReduceLROnPlateau watches val/loss, and there is no validation. Give some subjects to val."
            )

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """`validate` may have got a data module's loaders alone."""
        if isinstance(pl_module, BaseTask) and trainer.state.fn == "validate":
            for fold in filter(None, map(fold_behind, loaders_of(trainer.val_dataloaders))):
                pl_module.set_up(FoldData(fold))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.source or trainer.sanity_checking:
            return
        for config in trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, AfterValidation):
                config.scheduler.plateau.step(trainer.callback_metrics["val/loss"])

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.source:
            require_averaged(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        for part, was_training in self.modes:
            part.training = was_training
        self.modes = []
        self.source = None
        if isinstance(pl_module, BaseTask):
            pl_module.end_stage()
