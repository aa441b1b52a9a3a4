"""What all tasks share: members, standardised inputs, one training step, and a record of what they were fitted on."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from lightning import LightningModule
from lightning.fabric.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from doa_torch.datamodules.bags import bootstrap_counts, class_weights
from doa_torch.datamodules.batches import BAG_WEIGHT
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.loading import Batch, Batches
from doa_torch.datamodules.preparation import Preparation
from doa_torch.errors import InputError, notify, require_choice, require_positive
from doa_torch.evaluation.own_metrics import Metrics, metrics_of_part, named_metrics
from doa_torch.evaluation.tally import Tally
from doa_torch.monitor.members import member_outputs, sizes_of, takes_covariates, widths_of, with_covariates
from doa_torch.monitor.model import Model
from doa_torch.monitor.origin import Origin
from doa_torch.nn import BaggedEnsemble, LinearSVM
from doa_torch.nn.stack import Stack, is_stackable, stacked_state
from doa_torch.pipeline.covariates import Covariates
from doa_torch.pipeline.plain import as_plain
from doa_torch.pipeline.scaler import Scaler
from doa_torch.pipeline.specs import Blueprint
from doa_torch.storage import FORMAT_VERSIONS, require_version
from doa_torch.targets.heads import MAIN
from doa_torch.targets.outputs import Classes, Output
from doa_torch.targets.several import Unlabelled
from doa_torch.tasks.answers import Answers, as_dict, fold_behind, loaders_of, relabelled, relabellings
from doa_torch.tasks.candidates import Candidates, candidates_after
from doa_torch.tasks.loss_inputs import LossInputs, Weighted, is_dense, labels_by_part, weighted
from doa_torch.tasks.losses import Loss, member_losses, require_suited, row_by_row, weighted_mean
from doa_torch.tasks.method import Members, Method, copied, template_of
from doa_torch.tasks.optimising import Factory, clip_each, new_optimizer, new_scheduler
from doa_torch.tasks.record import Record, fingerprint

DEFAULT_LR = 1e-3
_SAMPLED_BATCHES = 200  # of a plain loader, to standardise by

ByPart = dict[str, dict[str, Tensor]]  # each target's predictions


class Feed(NamedTuple):
    """What the data module gives a task in training. A fit that sets the last three runs the Trainer itself."""

    batches: Batches
    val: Batches | None = None
    steps_of: Callable[[int], range] | None = None  # each of Lightning's epochs
    n_scheduled: int = 0  # how often the scheduler steps
    logs_steps: bool = True


def _check_arguments(
    module: object,
    optimizer: object,
    scheduler: object,
    lr: float,
    weight_decay: float | None,
    scheduler_interval: str,
) -> None:
    require_positive("lr", lr)
    if weight_decay:
        require_positive("weight_decay", weight_decay)
    require_choice("scheduler_interval", scheduler_interval, ("epoch", "step"))
    if not callable(module) and not isinstance(module, Blueprint):
        raise InputError(f"module must be a torch.nn.Module or a class of them, got {type(module).__name__}.")
    if not all(factory is None or callable(factory) for factory in (optimizer, scheduler)):
        raise InputError(
            "optimizer and scheduler must make one when called, as partial(torch.optim.SGD, lr=0.1) does."
        )


class Task(LightningModule):
    """Inside, outputs are (n_members, n_outputs, batch), and a plain module is one member.

    The loss is the sum of the members' own, so under an optimiser that works element by element none affects another.
    `Classification` explains the arguments.
    """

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
        **of_method: Any,
    ) -> None:
        super().__init__()
        _check_arguments(module, optimizer, scheduler, lr, weight_decay, scheduler_interval)
        source = module if isinstance(module, nn.Module | Blueprint) else Blueprint.of(module)
        self.fit_method = Method(source, freeze=freeze, **of_method)
        self.fit_feed: Feed | None = None
        self.own_metrics = named_metrics(metrics)
        self.lr = lr
        self._was_given_lr = lr is not DEFAULT_LR
        self.loss = loss
        self.scaler = Scaler()
        self.stack: Stack | None = None
        self._optimizer = optimizer
        self._weight_decay = weight_decay
        self._scheduler = scheduler
        self._scheduler_interval = scheduler_interval
        self._record: Record | None = None
        self._members: Members | None = None
        self._width: int | None = None  # a head may take only the first features
        self._bounded = False
        self._n_train = 0
        self._relabelling: dict[str, Tensor] = {}
        self._class_weights: dict[str, Tensor] = {}
        self._covariates = Covariates()
        self._has_own_loader = False
        self._borrowed: tuple[Preparation, Fold] | None = None  # a data module's own fold, until a stage ends
        self._answers: list[Answers | None] = []
        self._tallies: dict[int, dict[str, Tally]] = {}
        self._modes: list[tuple[nn.Module, bool]] = []
        if isinstance(source, Model):
            self.fit_method.unfreeze(source)
            self.scaler = deepcopy(source.scaler)
            self._record = Record.of_model(source)
            self._covariates = source.covariates
            self._bounded = source.output.continuous
            self._set_members(source.members)
            output = source.output
        elif isinstance(source, nn.Module):
            self._set_members(source)
        self._set_output(output)

    # What a kind of task adds.

    def fitted_output(self, output: Output | None, labels: np.ndarray) -> Output:
        """@private What a new fit learns, given the data module's `output` if there is one, and training `labels`."""
        raise NotImplementedError

    def _output_like(self, output: Output) -> Output:
        """A data module's `output`, with the classes or the scale that were fitted."""
        raise NotImplementedError

    def _set_output(self, output: Output) -> None:
        """Take the classes or the scale of an output that is fitted. They go into buffers, for the state dict."""
        self._output = output

    def _loss_of(self, name: str) -> Loss | None:
        return self.loss

    def _weight_of(self, name: str) -> float:
        return 1.0

    def _as_given(self, predictions: ByPart) -> dict[str, Any]:
        """As the user gets them."""
        return predictions[self._output.name]

    # Members.

    def _set_members(self, module: nn.Module) -> None:
        members: Members
        if isinstance(module, BaggedEnsemble) and is_stackable(*module):
            members = Stack(stacked_state(module), module[0], linked=list(module))
        elif isinstance(module, Stack | BaggedEnsemble):
            members = module
        else:
            members = BaggedEnsemble([module])
        # Each parameter is registered once: as the stack's if there is one, and else as the module's.
        if isinstance(members, Stack):
            self.stack = members
            object.__setattr__(self, "module", module)
        else:
            self.module = module
        object.__setattr__(self, "_members", members)

    @property
    def _own_members(self) -> Members:
        if self._members is None:
            raise InputError(
                "The task builds its members from an EEGDataModule. Call trainer.fit(task, datamodule=data)."
            )
        return self._members

    def _outputs(self, rows: LossInputs) -> Tensor:
        """(n_members, n_outputs, n), where dense labels count each window."""
        members: Any = self._own_members
        if isinstance(members, Stack):
            is_flat = rows.x.ndim == (3 if rows.has_own_rows else 2)
            if is_flat and members.values[-1].shape[-1] in widths_of(self._output):
                return members(with_covariates(rows.x, rows.covariates)).float()
            members = self.module  # one by one, they take other shapes, or say what is wrong
        outputs = []
        for number, member in enumerate(members):
            which: Any = number if rows.has_own_rows else ...
            covariates = None if rows.covariates is None else rows.covariates[which]
            outputs.append(
                member_outputs(member, rows.x[which], self._output, covariates, rows.dense).flatten(0, -2)
            )
        return torch.stack(outputs).mT.float()

    def _inputs(self, batch: Batch, bounded: bool) -> LossInputs:
        """Standardised, and still without labels."""
        x = self.scaler(batch["x"], bounded)[..., : self._width].to(self.dtype)
        covariates = batch.get("covariates")
        if self._covariates:
            if covariates is None:
                raise InputError(
                    f"The task was fitted with the covariates {list(self._covariates.levels)}. Give them too."
                )
            return LossInputs(x, [], covariates=self._covariates.standardised(covariates))
        # Those of a user's own loader go to the module as they are.
        if covariates is not None and takes_covariates(template_of(self._own_members)):
            return LossInputs(x, [], covariates=covariates)
        return LossInputs(x, [])

    def _predictions(self, outputs: Tensor) -> ByPart:
        return self._output.predictions_by_part({MAIN: outputs.mT})

    def forward(self, x: Tensor, covariates: Tensor | None = None) -> Any:
        """`x` and `covariates` as in a batch -> all members' prediction for each row, in the labels' own unit."""
        rows = self._inputs({"x": x, "covariates": covariates}, self._bounded)
        return self._as_given(self._predictions(self._outputs(rows)))["prediction"]

    # Meeting data.

    def _learn_from_fold(self, fold: Fold) -> None:
        """Learn from a first data module all that needs no training."""
        windows = fold.windows
        if not len(fold.train):
            raise InputError("The task has never been fitted, and there is no training subject. Lower test.")
        if isinstance(windows.target, Unlabelled):
            raise InputError("A task needs labels. Train on target=None with a LightningModule of your own.")
        self._covariates = fold.covariates
        self._set_output(self.fitted_output(windows.output, windows.rows.target[fold.train]))
        heads = self._output.heads(windows.pipeline)
        if len(heads) > 1:
            raise InputError(
                f"This target has {len(heads)} heads, and a Trainer fits one. Use cross_validate(..., refit=True)."
            )
        self.scaler = self.fit_method.new_scaler(fold)
        if self._members is None:
            self._set_members(_as_module(self.fit_method.new_members(fold, MAIN, heads[MAIN])))

    def _fold_of(self, data: EEGDataModule) -> Fold:
        """A fitted task has the covariates laid out and filled in as they were for its training."""
        fold = data.preparation.fold
        is_comparable = self._covariates and list(fold.windows.covariates) == list(self._covariates.levels)
        if is_comparable and fold.covariates != self._covariates:
            return replace(fold, fitted_covariates=self._covariates)
        return fold

    def _check_data(self, fold: Fold) -> dict[str, Tensor]:
        """Refuse data that the task was not made for. Returns the `relabellings` of its classes."""
        windows = fold.windows
        if self._record:
            self._record.require_inputs(windows.pipeline, with_weights=False)
            self._record.require_inputs(fold.table.pipeline)
            self._record.require_covariates(fold)
            self._record.compare_labels(windows.target)
        if not self.scaler.is_fitted:
            self._learn_from_fold(fold)
        self._set_output(self._output_like(windows.output))
        self._bounded = self._output.continuous
        return relabellings(windows, self._output)

    def _origin_after(self, fold: Fold) -> Origin:
        """All that the members will have seen, once they are trained on this fold too."""
        if self._record is None:
            return fold.origin
        if self._record.rows == fingerprint(fold):
            return self._record.origin
        was_fitted = bool(self._record.rows)
        if fold.windows.pretrained and not was_fitted:  # the fold's origin holds that model's already
            return fold.origin
        return fold.origin.after(self._record.origin)

    def _record_fit(self, fold: Fold, reach: float) -> None:
        """Record the fold that training is about to start on."""
        windows = fold.windows
        head = self._output.heads(windows.pipeline)[MAIN]
        self._record = Record.of(
            fold.table.pipeline,
            windows.target,
            self._output,
            self._origin_after(fold),
            rows=fingerprint(fold),
            seed=fold.seed,
            reach=reach,
            sizes=sizes_of(head, windows.recipe, len(self._covariates)),
            covariates=self._covariates,
        )
        self._n_train = fold.n_learnable

    def _prepare_fit(self, data: EEGDataModule) -> None:
        fold = data.preparation.fold
        if not len(fold.train):
            raise InputError("There is no training subject. Lower test.")
        reach = math.inf
        if self.trainer.max_steps > 0:
            reach = self.trainer.max_steps * self.trainer.accumulate_grad_batches * data.batch_size
        self._record_fit(fold, reach)
        head = self._output.heads(fold.windows.pipeline)[MAIN]
        self._class_weights = self.fit_method.label_weights(fold, replace(head, output=fold.windows.output))
        if self._relabelling:  # the data module numbers the classes its own way
            head = replace(head, output=fold.windows.output)
        cluster = Cluster.of_process_group(self.device)
        self.fit_feed = Feed(
            self.fit_method.batches(fold, head, len(self._own_members), reach, data.batch_size, cluster)
        )

    def _learn_from_loader(self) -> None:
        """A loader of the user's own has told nothing so far, so its first batches stand for the training data."""
        if self.fit_method.keep < 1:
            raise InputError("keep ranks members on rows outside their draw, which needs an EEGDataModule.")
        if self._output.is_joint:
            raise InputError(
                "MultiTask learns its targets from a data module. Call trainer.fit(task, datamodule=data)."
            )
        batches = [as_dict(batch) for batch in islice(self.trainer.train_dataloader, _SAMPLED_BATCHES)]  # type: ignore[arg-type]
        x, labels = self.trainer.strategy.broadcast(
            [torch.cat([batch[key].cpu() for batch in batches]) for key in "xy"]
        )
        labels = labels.flatten().float()
        labels = labels[labels.isfinite()]
        if not len(labels):
            raise InputError(
                f"The loader's first {len(batches)} batches have no label. Shuffle it, or check y."
            )
        if not self.scaler.is_fitted:
            if x.ndim >= 4:  # each window of a context counts as a row
                x = x.flatten(0, -3)
            self.scaler.fit(x.float(), self.fit_method.input_scaling)
            self.scaler.to(self.device)
            self._set_output(self.fitted_output(None, labels.numpy()))
        self._n_train = len(labels)
        evens_classes = self.fit_method.class_weight or self.fit_method.draw == "balanced"
        if evens_classes and isinstance(self._output, Classes):
            classes = self._output.encode(labels)
            self._class_weights = {
                self._output.name: class_weights(classes, self._output.n_outputs).to(self.device)
            }

    # Lightning's hooks: training.

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        is_aimed = self.fit_feed is not None and self.fit_feed.steps_of is not None
        if not is_aimed:
            self.fit_feed = None
        if isinstance(data, EEGDataModule) and not is_aimed:
            self._borrowed = data.preparation, data.preparation.fold
            data.preparation.fold = self._fold_of(data)
            self._relabelling = self._check_data(data.preparation.fold)
            if stage == "fit":
                self._prepare_fit(data)
        members = self._own_members
        if isinstance(members, Stack) and self.module is not members:
            members.link(self.module)  # type: ignore[arg-type]
        if stage != "fit":
            return
        self.check_loss(self._output)
        if self.fit_method.compile and not isinstance(members, Stack):
            for member in members:
                member.compile()
        if self.fit_method.pretrained:
            self._modes = [(part, part.training) for part in self.module.modules()]
            self.module.train()

    def teardown(self, stage: str) -> None:
        self.fit_feed = None
        self._answers = []
        if self._borrowed:
            preparation, fold = self._borrowed
            preparation.fold = fold
            self._borrowed = None
        for part, was_training in self._modes:
            part.training = was_training
        self._modes = []

    def check_loss(self, output: Output) -> None:
        """@private"""
        weighs_classes = self.fit_method.class_weight and self.fit_method.draw != "balanced"
        for name, part in output.parts.items():
            loss = self._loss_of(name)
            require_suited(loss, part)
            if loss and weighs_classes and isinstance(part, Classes) and not row_by_row(loss):
                notify(
                    "The loss has no reduction to switch off, so classes are not weighted. draw=balanced evens them."
                )

    def on_train_start(self) -> None:
        loader = self.trainer.train_dataloader
        self._has_own_loader = not isinstance(getattr(loader, "dataset", None), Batches)
        if self.fit_feed:
            self._class_weights = {
                name: weights.to(self.device) for name, weights in self._class_weights.items()
            }
            return
        self._class_weights = {}
        if fold := fold_behind(loader):  # ours, but given without its data module
            self._relabelling = self._check_data(fold)
            self.scaler.to(self.device)
            self._record_fit(fold, math.inf)
        self._learn_from_loader()

    def build_optimizer(
        self, parameters: list[nn.Parameter], is_svm: bool = False, may_fuse: bool = False
    ) -> Optimizer:
        """@private"""
        lr: float | None = self.lr
        if self._optimizer and self.lr == DEFAULT_LR and not self._was_given_lr:
            lr = None  # an optimiser of the user's own keeps its default rate
        return new_optimizer(
            self._optimizer or torch.optim.AdamW, parameters, lr, self._weight_decay, is_svm, may_fuse
        )

    def build_schedule(self, optimizer: Optimizer, count_steps: Callable[[], float]) -> dict[str, Any] | None:
        """@private As Lightning takes it."""
        if self._scheduler is None:
            return None
        scheduler = new_scheduler(self._scheduler, optimizer, count_steps)
        if isinstance(scheduler, dict):
            return scheduler
        if isinstance(scheduler, ReduceLROnPlateau):
            return {"scheduler": scheduler, "monitor": "val/loss"}
        return {"scheduler": scheduler, "interval": self._scheduler_interval}

    def _count_scheduled(self) -> float:
        if self.fit_feed and self.fit_feed.n_scheduled:
            return self.fit_feed.n_scheduled
        n_steps = self.trainer.estimated_stepping_batches
        if self._scheduler_interval == "step":
            return n_steps
        return math.ceil(
            n_steps / math.ceil(self.trainer.num_training_batches / self.trainer.accumulate_grad_batches)
        )

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        if not parameters:
            raise InputError("The module has no parameters to train. Unfreeze some with requires_grad_().")
        # Under mixed precision a fused optimiser gets scaled gradients, which cannot be clipped.
        may_fuse = self._trainer is not None and not self.trainer.gradient_clip_val
        optimizer = self.build_optimizer(parameters, self._svm is not None, may_fuse)
        if schedule := self.build_schedule(optimizer, self._count_scheduled):
            return {"optimizer": optimizer, "lr_scheduler": schedule}
        return optimizer

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val and gradient_clip_algorithm == "value":
            nn.utils.clip_grad_value_(self.parameters(), gradient_clip_val)
        elif gradient_clip_val:
            clip_each(self._own_members, gradient_clip_val)

    @property
    def _svm(self) -> LinearSVM | None:
        first = template_of(self._own_members)
        return first if isinstance(first, LinearSVM) else None

    def _loss_inputs(self, batch: Batch) -> LossInputs:
        labels = relabelled(labels_by_part(batch, self._output), self._relabelling)
        first = next(iter(labels.values()))
        dense = is_dense(first, batch)
        if self._has_own_loader and not dense:
            known = first.flatten().isfinite()
            batch = {
                key: batch[key][known]
                for key in ("x", "y", "covariates")
                if isinstance(batch.get(key), Tensor)
            }
            labels = {self._output.name: first.flatten()[known]}
        row_weight = bag_weight = None
        if BAG_WEIGHT in batch:
            row_weight = bag_weight = batch[BAG_WEIGHT].float()
        elif len(self._own_members) > 1 and self.fit_method.draw != "all":
            row_weight = bootstrap_counts(batch["x"], len(self._own_members))
        targets = [
            weighted(part, labels[name], batch, row_weight, self._class_weights.get(name))
            for name, part in self._output.parts.items()
        ]
        return self._inputs(batch, bounded=False)._replace(
            targets=targets, bag_weight=bag_weight, dense=dense
        )

    def _losses(self, name: str, outputs: Tensor, labels: Weighted) -> Tensor:
        """Each member's mean loss for one target."""
        part = self._output.parts[name]
        target, weight = labels
        target = target.expand(len(outputs), -1)
        if (loss := self._loss_of(name)) is not None:
            return member_losses(loss, part, outputs, target, weight)
        return weighted_mean(part.losses(outputs, target, self._svm is not None), weight)

    def _fused_losses(self, rows: LossInputs) -> Tensor | None:
        """If a kernel has them in one pass."""
        has_plain_loss = self.loss is None and type(self._output).losses is Classes.losses
        target, weight = rows.targets[0]
        has_flat_bags = rows.has_own_rows and rows.x.ndim == 3
        if self.stack is None or weight is None or not (has_plain_loss and has_flat_bags):
            return None
        return self.stack.class_losses(with_covariates(rows.x, rows.covariates), target, weight)

    def _training_losses(self, rows: LossInputs) -> Tensor:
        if (fused := self._fused_losses(rows)) is not None:
            return fused
        by_part = self._output.split(self._outputs(rows), 1)
        losses = [
            self._weight_of(name) * self._losses(name, outputs, labels)
            for (name, outputs), labels in zip(by_part.items(), rows.targets)
        ]
        return sum(losses[1:], losses[0])

    def _svm_objective(self, svm: LinearSVM, losses: Tensor, rows: LossInputs) -> Tensor:
        """libsvm's, which sums over all training rows."""
        n_rows: Any = self._n_train
        if rows.bag_weight is not None:
            n_rows = rows.bag_weight.sum(-1) * self.trainer.world_size
        members: Any = self._own_members
        if isinstance(members, Stack):
            weights = members.values[0]
        else:
            weights = torch.stack([member.weight for member in members])
        return weights.square().sum((1, 2)) / 2 + svm.C * n_rows * losses

    def training_step(self, batch: Batch | LossInputs, batch_idx: int = 0) -> dict[str, Tensor]:
        rows = batch if isinstance(batch, LossInputs) else self._loss_inputs(as_dict(batch))
        if not (n_labels := rows.targets[0][0].shape[-1]):  # every process must still take its step
            return {"loss": 0 * torch.stack([value.sum() for value in self.parameters()]).sum()}
        losses = self._training_losses(rows)
        objective = losses
        if svm := self._svm:
            objective = self._svm_objective(svm, losses, rows)
        mean_loss = losses.detach().mean()
        if self.fit_feed is None or self.fit_feed.logs_steps:
            self.log("train/loss", mean_loss, prog_bar=True, batch_size=n_labels)
        return {"loss": objective.sum(), "mean_loss": mean_loss}

    def on_train_end(self) -> None:
        """Choose and calibrate while the training rows are at hand, for tests on other data later."""
        fold = fold_behind(self.trainer.train_dataloader)
        if self._record and fold and self._record.rows == fingerprint(fold):
            candidates = self._candidates(fold)
            before = as_plain(self._output)
            calibration = {
                key: value for key, value in as_plain(candidates.calibrated).items() if value != before[key]
            }
            self._record = replace(self._record, best=candidates.best, calibration=calibration)

    # Lightning's hooks: scores and predictions.

    def _answers_for(self, loader: Any, is_test: bool) -> Answers | None:
        if not (fold := fold_behind(loader)):
            return None
        classes = self._check_data(fold)
        self.scaler.to(self.device)
        if is_test and self._record:
            self._record.warn_of_overlap(fold, self.fit_method.pretrained)
        return Answers(self._candidates(fold).model(), loader.dataset, classes)

    def on_test_start(self) -> None:
        self._answers = [
            self._answers_for(loader, True) for loader in loaders_of(self.trainer.test_dataloaders)
        ]

    def on_predict_start(self) -> None:
        self._answers = [
            self._answers_for(loader, False) for loader in loaders_of(self.trainer.predict_dataloaders)
        ]

    def _answer(self, batch: Batch, batch_idx: int, loader: int) -> tuple[Tensor, ByPart, dict[str, Tensor]]:
        """All members' outputs, the predictions, and the labels as the task numbers them."""
        outputs = self._outputs(self._inputs(batch, self._bounded))
        labels = labels_by_part(batch, self._output) if "y" in batch else {}
        if self._answers and (answers := self._answers[loader]):
            return outputs, answers.predictions(batch, batch_idx), relabelled(labels, answers.classes)
        if labels:
            labels = relabelled(labels, self._relabelling)
        return outputs, self._predictions(outputs), labels

    def _tally(self, batch: Batch, batch_idx: int, loader: int) -> None:
        """Of dense labels, the last counts. So every row is scored once, with its whole context."""
        if loader not in self._tallies:
            self._tallies[loader] = {
                name: Tally(part, metrics_of_part(self.own_metrics, self._output, name), self.device)
                for name, part in self._output.parts.items()
            }
        if not len(batch["x"]):  # the last batch of some processes is empty
            return
        outputs, predictions, labels = self._answer(batch, batch_idx, loader)
        subject = batch.get("subject")
        for name, found in self._output.split(outputs, 1).items():
            if is_dense(labels[name], batch):
                given = labels[name][:, -1]
            else:
                given = labels[name].flatten()
            if not (known := given.isfinite()).any():
                continue
            target = self._output.parts[name].encode(given[known])
            loss = self._losses(name, found[..., known], (target, None)).mean()
            predicted = {key: values[known] for key, values in predictions[name].items()}
            whose = subject[known] if isinstance(subject, Tensor) else None
            self._tallies[loader][name].add(predicted, given[known], whose, loss)

    def _scores(self, tallies: dict[str, Tally]) -> dict[str, float]:
        by_part = {name: tally.scores(self.trainer.world_size) for name, tally in tallies.items()}
        if not self._output.is_joint:
            return by_part[self._output.name]
        loss = sum(self._weight_of(name) * scores.get("loss", 0) for name, scores in by_part.items())
        return {"loss": loss} | {
            f"{name}/{key}": value for name in by_part for key, value in by_part[name].items()
        }

    def _log_scores(self, stage: str) -> None:
        for loader, tallies in self._tallies.items():
            suffix = f"/dataloader_idx_{loader}" if len(self._tallies) > 1 else ""
            for name, value in self._scores(tallies).items():
                # Every process has the same value, so their mean leaves it as it is.
                score = torch.tensor(value, dtype=torch.float32, device=self.device)
                log = partial(
                    self.log, value=score, prog_bar=name == "loss", sync_dist=True, add_dataloader_idx=False
                )
                try:
                    log(f"{stage}/{name}{suffix}")
                except MisconfigurationException:  # Lightning 2.5.0 keeps that suffix for itself
                    log(f"{stage}/{name}{suffix.replace('/', '_')}")
        self._tallies = {}

    def validation_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._tally(as_dict(batch), batch_idx, dataloader_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def test_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._tally(as_dict(batch), batch_idx, dataloader_idx)

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Any]:
        batch = as_dict(batch)
        _, predictions, labels = self._answer(batch, batch_idx, dataloader_idx)
        given = {key: values for key, values in batch.items() if key != "x"}
        if labels:
            given["y"] = labels if self._output.is_joint else labels[self._output.name]
        return self._as_given(predictions) | given

    # Lightning's hooks: checkpoints. They hold tensors and plain values only.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["doa_torch"] = {
            "format_version": FORMAT_VERSIONS["task checkpoint"],
            "bounded": self._bounded,
            "record": asdict(self._record) if self._record else None,
            "random_state": torch.get_rng_state(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not (stored := checkpoint.get("doa_torch")):
            return
        require_version("This checkpoint", "task checkpoint", stored["format_version"])
        self._bounded = stored["bounded"]
        if stored.get("record"):
            self._record = Record.from_plain(stored["record"])
            self._covariates = self._record.covariates
        if self._members is None and self._record:
            self._set_members(_as_module(self.fit_method.built(self._record.sizes)))
        # If the fit resumes, dropout goes on as it would have.
        if "random_state" in stored and self.fit_feed:
            torch.set_rng_state(stored["random_state"].cpu())

    # Models, and the copies that `cross_validate` trains.

    def _candidates(self, fold: Fold) -> Candidates:
        members = {MAIN: self._own_members}
        if pretrained := self.fit_method.pretrained:
            members = {**pretrained.ensembles, **members}  # type: ignore[dict-item]
        return candidates_after(
            self._record, self.fit_method, fold, deepcopy(self.scaler).float(), self._output, members
        )

    def as_model(self, data: EEGDataModule, arguments: Mapping[str, Any] | None = None) -> Model:
        """@private See `Model.from_task`."""
        if not self.scaler.is_fitted:
            raise InputError("The task has not been fitted. Call trainer.fit(task, datamodule=data) first.")
        if not isinstance(data, EEGDataModule):
            raise InputError(
                f"data must be an EEGDataModule, which holds the pipeline; got {type(data).__name__}."
            )
        fold = self._fold_of(data)
        self._check_data(fold)
        return self._candidates(fold).own_model(arguments)

    def require_unfitted(self, fold: Fold) -> None:
        """@private"""
        was_fitted = self._record.rows if self._record else self.scaler.is_fitted
        if was_fitted:
            raise InputError(
                "This task has been fitted, so its folds could be tested on subjects that it has seen. Make a new one."
            )
        if self._record:
            self._record.require_inputs(fold.table.pipeline)

    def copy_for(self, members: Members) -> Self:
        """@private A copy that trains these members in place of its own. `aim` it before the fit."""
        module = _as_trained(members)
        replaced: dict[int, Any] = {id(self.fit_method): self.fit_method}
        if self._members is not None:
            replaced |= {id(self._members): None, id(self.module): module}
        return deepcopy(self, replaced)

    def aim(self, members: Members, owner: Candidates, head_name: str, feed: Feed) -> None:
        """@private Do here what `setup` does for a whole data module, for one head of a fold."""
        if hasattr(self, "module"):
            del self.module
        self.stack = None
        self._set_members(_as_trained(members))
        head = owner.heads[head_name]
        self._set_output(head.output)
        self._record = None
        self._width = head.shape[-1]
        self._covariates = owner.fold.covariates if head.decides else Covariates()
        self._class_weights = self.fit_method.label_weights(owner.fold, head)
        self._bounded = owner.output.continuous
        self._n_train = owner.fold.n_learnable
        # Lightning moves the task to the CPU at the end, and the fold's own scaler must stay where it is.
        self.scaler = deepcopy(owner.scaler)
        self.fit_feed = feed
        if head_name != MAIN:
            self.loss = None
            self.own_metrics = {}


def _as_module(members: Members) -> nn.Module:
    """As the user would have given them."""
    if isinstance(members, Stack):
        members = BaggedEnsemble(copied(members))
    if len(members) == 1:
        return members[0]
    return members


def _as_trained(members: Members) -> nn.Module:
    """As a fit of a cross-validation holds them. A stack stays one, as it is trained in place."""
    if isinstance(members, Stack):
        return members
    return _as_module(members)
