"""The LightningModule behind every task: its steps, its loss and its optimiser."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

from lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.optim import Optimizer

from doa_torch.datamodules.batches import BAG_WEIGHT, fold_behind
from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.loading import Batch
from doa_torch.ensembles.fitted import FittedEnsemble, after_fit
from doa_torch.ensembles.record import fingerprint
from doa_torch.ensembles.settings import EnsembleSettings
from doa_torch.errors import InputError
from doa_torch.evaluation.own_metrics import Metrics, named_metrics
from doa_torch.models.model import Model
from doa_torch.nn import StackedEnsemble
from doa_torch.pipeline.plain import as_plain
from doa_torch.pipeline.specs import Blueprint
from doa_torch.targets.heads import MAIN
from doa_torch.targets.outputs import Output
from doa_torch.tasks.answers import Answers, loaders_of
from doa_torch.tasks.base import BaseTask
from doa_torch.tasks.hyperparameters import arguments_of, described
from doa_torch.tasks.losses import Loss, Objective, outputs_of
from doa_torch.tasks.optimising import Factory, OptimizerSettings, clip_gradients
from doa_torch.tasks.own_loader import as_dict
from doa_torch.tasks.scores import ByTarget, Scores
from doa_torch.tasks.set_up import SetUp, callbacks_of
from doa_torch.tasks.training_data import FoldData


class Task(BaseTask):
    """`Classification` explains the arguments. Inside, outputs are (n_members, n_outputs, batch)."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        task = super().__new__(cls)
        # The arguments as the user gave them, which rebuild a subclass whatever it passes on.
        object.__setattr__(task, "_given", (args, kwargs))
        return task

    def __init__(
        self,
        module: nn.Module | Factory | Blueprint,
        output: Output,
        *,
        optimizer: Factory | None,
        scheduler: Factory | None,
        loss: Loss | None,
        metrics: Metrics | None,
        lr: float,
        weight_decay: float | None,
        scheduler_interval: str,
        freeze: Sequence[str],
        **of_ensemble: Any,
    ) -> None:
        if not callable(module) and not isinstance(module, Blueprint):
            raise InputError(
                f"module must be a torch.nn.Module or a class of them, got {type(module).__name__}."
            )
        if isinstance(module, StackedEnsemble):
            raise InputError(
                "module is a StackedEnsemble. Give module.unstacked(), as a task stacks members itself."
            )
        source = module if isinstance(module, nn.Module | Blueprint) else Blueprint.of(module)
        super().__init__(EnsembleSettings(source, freeze=freeze, **of_ensemble), output)
        self.optimizer_settings = OptimizerSettings(optimizer, scheduler, weight_decay, scheduler_interval)
        self._lr = self.optimizer_settings.rate(lr)
        self.loss = loss
        self.own_metrics = named_metrics(metrics)
        self._answers: list[Answers | None] = []
        self._scores: Scores | None = None
        arguments = described(arguments_of(type(self), *vars(self).pop("_given")))
        # A subclass may pass on another rate than the one that it was given.
        self._lr_is_argument = arguments.get("lr") == lr
        self._given_lr = lr
        if self._lr_is_argument:
            arguments["lr"] = self._lr
        # Lightning would collect the arguments as objects, to be pickled. So it is asked for a plain one alone, which
        # makes it take up all that `hparams` holds.
        self.hparams.update(arguments)
        self.save_hyperparameters("scheduler_interval")
        if "scheduler_interval" not in arguments:
            del self.hparams["scheduler_interval"]

    @property
    def lr(self) -> float:
        """The learning rate of the next fit. Setting it is the same as setting `hparams.lr`."""
        stored = self.hparams.get("lr", self._lr) if self._lr_is_argument else self._lr
        # A subclass that saves its hyper-parameters puts back the rate as it was given.
        return self._lr if stored is self._given_lr else stored

    @lr.setter
    def lr(self, lr: float) -> None:
        self._lr = lr
        if self._lr_is_argument:
            self.hparams["lr"] = lr

    @LightningModule.trainer.setter  # type: ignore[attr-defined]
    def trainer(self, trainer: Trainer | None) -> None:
        LightningModule.trainer.fset(self, trainer)  # type: ignore[attr-defined]
        if trainer and not any(isinstance(callback, SetUp) for callback in callbacks_of(trainer)):
            trainer.callbacks = [SetUp(), *callbacks_of(trainer)]  # type: ignore[attr-defined]

    # What a kind of task may change.

    def _losses(self) -> Mapping[str, Loss | None]:
        """By target."""
        return {self.fit_output.name: self.loss}

    def _weights(self) -> Mapping[str, float]:
        return {}

    def _as_given(self, predictions: ByTarget) -> dict[str, Any]:
        """As the user gets them."""
        return predictions[self._head_output.name]

    # Training.

    @property
    def fit_objective(self) -> Objective:
        """@private The user's losses are for the target itself. A further head has its output's."""
        losses = self._losses() if self._head_name == MAIN else {}
        return Objective(self.fit_members, self._head_output, losses, self._weights())

    def configure_optimizers(self) -> Any:
        return self.optimizer_settings.configured(self, self.lr, is_svm=self.fit_objective.svm is not None)

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        clip_gradients(self, self.fit_members, gradient_clip_val, gradient_clip_algorithm)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Tensor]:
        """Returns the `loss` to minimise, and as `mean_loss` the one that is logged."""
        objective = self.fit_objective
        batch = as_dict(batch)
        n_bags = 1 if self.ensemble_settings.draw == "all" else len(objective.members)
        labels = self._label_encoder.weighted(batch, objective.output, n_bags)
        inputs = self._inputs(batch, is_bounded=False)._replace(
            bag_weight=batch[BAG_WEIGHT].float() if BAG_WEIGHT in batch else None,
            dense=self._label_encoder.is_dense(batch, objective.output),
        )
        n_processes = self.trainer.world_size if self._trainer else 1
        step = objective.step(inputs, labels, self._label_encoder.n_rows, n_processes)
        self.log("train/loss", step["mean_loss"], prog_bar=True, batch_size=labels[0][0].shape[-1])
        return step

    def on_train_end(self) -> None:
        """Choose and calibrate while the training rows are at hand, for tests on other data later."""
        fold = fold_behind(self.trainer.train_dataloader)
        if not (
            fold and self.fit_record and self._head_name == MAIN and self.fit_record.rows == fingerprint(fold)
        ):
            return
        fitted = self._fitted(fold)
        before = as_plain(self.fit_output)
        calibration = {
            key: value for key, value in as_plain(fitted.calibrated).items() if value != before[key]
        }
        self.fit_record = replace(self.fit_record, best=fitted.best, calibration=calibration)

    # Scores and predictions.

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> Any:
        """`x` and `covariates` as in a batch -> all members' prediction for each row, in the labels' own unit."""
        outputs = self._outputs({"x": x, "covariates": covariates})
        return self._as_given(self._head_output.predictions_by_part({MAIN: outputs.mT}))["prediction"]

    def _outputs(self, batch: Batch) -> Tensor:
        return outputs_of(self.fit_members, self._inputs(batch, self._is_bounded), self._head_output)

    def _answer(
        self, batch: Batch, batch_idx: int, loader: int
    ) -> tuple[Tensor, ByTarget, dict[str, Tensor]]:
        """All members' outputs, the predictions, and the labels as the task numbers them."""
        outputs = self._outputs(batch)
        answers = self._answers[loader] if self._answers else None
        label_encoder = answers.label_encoder if answers else self._label_encoder
        labels = label_encoder.labels(batch, self._head_output) if "y" in batch else {}
        if answers:
            return outputs, answers.predictions(batch, batch_idx), labels
        return outputs, self._head_output.predictions_by_part({MAIN: outputs.mT}), labels

    def _answers_for(self, loader: Any, is_test: bool) -> Answers | None:
        """On a data module's rows, a test and a prediction give what the task's `Model` would."""
        if not (fold := fold_behind(loader)):
            return None
        self.set_up(FoldData(fold))
        if is_test and self.fit_record:
            self.fit_record.warn_of_overlap(fold, self.ensemble_settings.pretrained)
        return Answers(self._fitted(fold).model(), loader.dataset, self._label_encoder)

    def _tally(self, batch: Batch, batch_idx: int, loader: int) -> None:
        if self._scores is None:
            self._scores = Scores(
                self.fit_objective, self.own_metrics if self._head_name == MAIN else {}, self.device
            )
        self._scores.open(loader)
        if len(batch["x"]):  # the last batch of some processes is empty
            self._scores.add(loader, batch, *self._answer(batch, batch_idx, loader))

    def _log_scores(self, stage: str) -> None:
        if self._scores:
            self._scores.log(self, stage)
        self._scores = None

    def validation_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._tally(as_dict(batch), batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_start(self) -> None:
        self._answers = [
            self._answers_for(loader, True) for loader in loaders_of(self.trainer.test_dataloaders)
        ]

    def test_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._tally(as_dict(batch), batch_idx, dataloader_idx)

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def on_predict_start(self) -> None:
        self._answers = [
            self._answers_for(loader, False) for loader in loaders_of(self.trainer.predict_dataloaders)
        ]

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Any]:
        batch = as_dict(batch)
        _, predictions, labels = self._answer(batch, batch_idx, dataloader_idx)
        given = {key: values for key, values in batch.items() if key != "x"}
        if labels:
            given["y"] = labels if self.fit_output.is_joint else labels[self.fit_output.name]
        return self._as_given(predictions) | given

    def end_stage(self) -> None:
        """@private"""
        super().end_stage()
        self._answers = []
        self._scores = None

    # Models.

    def _fitted(self, fold: Fold) -> FittedEnsemble:
        members = {MAIN: self.fit_members}
        if pretrained := self.ensemble_settings.pretrained:
            members = {**pretrained.ensembles, **members}  # type: ignore[dict-item]
        scaler = deepcopy(self.scaler).float()
        return after_fit(self.fit_record, self.ensemble_settings, fold, scaler, self.fit_output, members)

    def as_model(self, data: EEGDataModule, arguments: Mapping[str, Any] | None = None) -> Model:
        """@private See `Model.from_task`."""
        if not self.scaler.is_fitted:
            raise InputError("The task has not been fitted. Call trainer.fit(task, datamodule=data) first.")
        if not isinstance(data, EEGDataModule):
            raise InputError(
                f"data must be an EEGDataModule, which holds the pipeline; got {type(data).__name__}."
            )
        if not all(value.isfinite().all() for value in self.parameters()):
            raise InputError("The task's weights are not finite, so its training diverged. Lower lr.")
        source = self.data_of(data)
        self.set_up(source)
        return self._fitted(source.fold).own_model(arguments)
