"""Train a copy of a task on each fold, and score each on the rows that it never saw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from lightning import LightningModule
from lightning.pytorch.loggers import Logger
from sklearn.base import BaseEstimator
from torchmetrics import Metric

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.splits import Split, are_on_unseen, inner_splits, validation_splits
from doa_torch.errors import InputError, keeps_notices, notify
from doa_torch.evaluation.assessment import Assessment, assessments_of
from doa_torch.evaluation.curves import mean_curves
from doa_torch.evaluation.inner import inner_scores
from doa_torch.evaluation.own_metrics import Metrics, named_metrics
from doa_torch.evaluation.parts import VALIDATION
from doa_torch.protocols import CrossGroup, Fixed, Protocol
from doa_torch.runs.describing import (
    LeftOut,
    leave_out,
    plain_or_text,
    settings_of,
    subjects_left_out,
    why_no_rows,
)
from doa_torch.runs.outcomes import Refit, outcome_of
from doa_torch.runs.processes import checked, launch_cluster, plain_group_errors
from doa_torch.runs.provenance import NO_ESTIMATORS_MODEL
from doa_torch.runs.results import Results
from doa_torch.targets.several import Unlabelled
from doa_torch.tasks.task import Task
from doa_torch.training.estimators import is_estimator, require_suited
from doa_torch.training.fitting import fit_one, untested_fold
from doa_torch.training.quiet import quiet_lightning
from doa_torch.training.trainers import Trainers

_VALIDATION_MEANING = "folds of the training patients; the test data is untouched"


def why_unlearnable(windows: LabelledWindows) -> str | None:
    if isinstance(windows.target, Unlabelled):
        return "target=None gives no labels"
    for name, part in windows.of_targets.items():
        if reason := why_unlearnable(part):
            return f"in {name}, {reason}"
    if not len(windows.rows):
        return why_no_rows(windows.left_out)
    if not windows.taught.learnable.any():
        return "none of its labelled windows is clean"
    if not windows.can_teach():
        return "its windows are of one class only"
    return None


def trainers_for(data: EEGDataModule, trainer: Mapping[str, Any]) -> Trainers:
    """Start any processes that `trainer` asks for. They share the work on the features too."""
    if not isinstance(trainer, Mapping):
        raise InputError(
            f"trainer must be a dict of a Trainer's arguments, as each fold needs one; got {type(trainer).__name__}."
        )
    arguments = checked(dict(trainer))
    cluster = launch_cluster(arguments)
    store = data.preparation.store
    if not store.has_tables:
        store.cluster = replace(cluster, workers=store.cluster.workers)
    return Trainers(arguments, cluster)


def _note_never_tested(
    data: EEGDataModule, protocol: Protocol, splits: Sequence[Split], left_out: LeftOut
) -> None:
    if len(splits) == 1:  # one fold is meant to test only some
        return
    windows = data.preparation.windows
    subject = windows.rows.subject
    tested = np.unique(np.concatenate([np.unique(subject[test]) for _, test in splits]))
    reason = "too few rows or classes to train and test"
    if isinstance(protocol, Fixed):
        reason = "no given fold tests this patient, who is only trained on"
    for number in np.setdiff1d(subject[data.preparation.own_rows], tested):
        scope = f"{windows.target.name} under {protocol.name}"
        leave_out(left_out, windows.cohort.subjects[number], scope, reason)


@dataclass(frozen=True)
class _Validation:
    """One call of `cross_validate`, with its arguments. `left_out` grows with each protocol."""

    task: Any
    data: EEGDataModule
    trainers: Trainers
    metrics: Mapping[str, Metric]
    validate: bool
    keep_models: bool
    inner: Protocol | None
    left_out: LeftOut

    def _splits(self, protocol: Protocol) -> Sequence[Split]:
        preparation = self.data.preparation
        splits = preparation.splits(protocol)
        _note_never_tested(self.data, protocol, splits, self.left_out)
        if not self.validate:
            return splits
        is_named = not isinstance(preparation.test, int | float) and not preparation.is_one_fold
        return validation_splits(preparation.windows, splits, (preparation.test or []) if is_named else [])

    def _inner_scores(
        self, splits: Sequence[Split], outer_of_split: np.ndarray, name: str
    ) -> dict[str, pd.DataFrame]:
        """By target."""
        outcome = outcome_of(self.task, self.data, self.trainers, splits, f"{name}-inner")
        parts = self.data.preparation.windows.parts
        predictions, _ = outcome.held_out
        return {
            target: inner_scores(parts[target].output, parts[target].rows, table, outer_of_split)
            for target, table in predictions.items()
        }

    def assess(self, protocol: Protocol, refit: Refit | None) -> list[Assessment]:
        preparation = self.data.preparation
        windows = preparation.windows
        splits = self._splits(protocol)
        protocol_name = protocol.name + VALIDATION * self.validate
        name = f"{windows.target.name}-{protocol_name}"
        is_on_unseen = are_on_unseen(windows, splits)
        of_inner = {}
        if self.inner and is_on_unseen:
            inner, outer_of_split = inner_splits(windows, splits, self.inner, preparation.split_seed)
            if not are_on_unseen(windows, inner):
                raise InputError(
                    f"inner={self.inner.name} has a patient on both sides, so it would choose what suits known "
                    "patients. Use protocols.CrossSubject(3)."
                )
            of_inner = self._inner_scores(inner, outer_of_split, name)
        elif self.inner:
            notify(
                f"{protocol.name} has a patient on both sides, so it gets no inner folds. Use cross_subject."
            )
        outcome = outcome_of(self.task, self.data, self.trainers, splits, name, self.keep_models, refit)
        curves = [fit for fit in outcome.curves if len(fit.train)]
        assessments = assessments_of(
            windows,
            outcome.output,
            outcome.pipeline,
            outcome.held_out,
            self.metrics,
            grouping=protocol if isinstance(protocol, CrossGroup) else None,
            protocol=protocol_name,
            meaning=_VALIDATION_MEANING if self.validate else protocol.meaning,
            method=outcome.method,
            seed=preparation.split_seed,
            models=outcome.models,
            curves=mean_curves(curves) if curves else None,
            is_on_unseen=is_on_unseen,
        )
        for assessment in assessments:
            assessment.inner_scores = of_inner.get(assessment.task)
        return assessments


def _of_lightning(task: LightningModule, data: EEGDataModule, trainers: Trainers) -> dict[str, Any]:
    """The settings that only a LightningModule has."""
    of_task = dict(task.hparams)
    if isinstance(task, Task):
        of_task = {
            field.name: getattr(settings, field.name)
            for settings in (task.ensemble_settings, task.optimizer_settings)
            for field in fields(settings)
        }
        source = of_task.pop("source")
        of_task = {"lr": task.lr, **of_task, "module": getattr(source, "spec", None) or repr(source)[:300]}
        of_task["loss"] = task.loss
    arguments = {key: value for key, value in trainers.arguments.items() if key != "plugins"}
    limits = {"max_steps": trainers.max_steps, "max_epochs": trainers.max_epochs}
    return {
        "task": plain_or_text({"class": type(task).__name__, **of_task}),
        "trainer": plain_or_text(arguments | limits),
        **plain_or_text({"batch_size": data.batch_size, "val": data.preparation.val}),
    }


def _settings(validation: _Validation, protocols: Sequence[Protocol]) -> dict[str, Any]:
    task = validation.task
    preparation = validation.data.preparation
    if isinstance(task, LightningModule):
        of_model = _of_lightning(task, validation.data, validation.trainers)
    else:
        of_model = plain_or_text({"estimator": task})
    return {
        **settings_of(preparation.windows),
        **of_model,
        "protocol": {
            protocol.name: plain_or_text(getattr(protocol, "__dict__", {})) for protocol in protocols
        },
        **plain_or_text({"inner": validation.inner}),
        "seed": preparation.seed,
        "split_seed": preparation.split_seed,
    }


def log_scores(logger: Logger, assessments: Sequence[Assessment]) -> None:
    """The overall held-out scores, as test/METRIC/TARGET-PROTOCOL."""
    for part in assessments:
        overall = part.scores[part.scores.subject == ""]
        logger.log_metrics(
            {f"test/{row.metric}/{part.task}-{part.protocol}": row.value for row in overall.itertuples()},
            step=0,
        )


def _require_usable(task: object, wants_models: bool) -> None:
    name = type(task).__name__
    if is_estimator(task):
        if wants_models:
            notify(NO_ESTIMATORS_MODEL)
        return
    if not isinstance(task, LightningModule):
        raise InputError(
            f"task must be a LightningModule or a scikit-learn estimator, got {name}. Give a plain module to "
            "Classification or Regression."
        )
    if isinstance(task, Task):
        own = [
            hook
            for hook in ("forward", "predict_step")
            if getattr(type(task), hook) is not getattr(Task, hook)
        ]
        if own:
            notify(
                f"Each fold is scored through its Model, which holds the module alone, and not by {name}.{own[0]}."
            )
        return
    if type(task).predict_step is LightningModule.predict_step:
        raise InputError(
            f"{name} has no predict_step, so it cannot be scored. Add one that gives a prediction for each row of "
            "batch['x'], in the labels' own unit."
        )
    if task.global_step:
        raise InputError(
            f"This {name} has been fitted, so its folds could be tested on subjects that it has seen. Make a new one."
        )
    if wants_models:
        raise InputError(
            f"refit and keep_models give a Model, which must know how {name} scales its inputs and labels. Give its "
            "network to Classification or Regression, or keep each fold's weights with a ModelCheckpoint."
        )


def _overlap_warnings(task: LightningModule, windows: LabelledWindows) -> list[str]:
    if not (isinstance(task, Task) and (pretrained := task.ensemble_settings.pretrained)):
        return []
    digests = windows.cohort.digests(range(len(windows.cohort.cases)))
    return list(filter(None, [pretrained.origin.overlap_warning(digests)]))


@quiet_lightning()
@keeps_notices
@plain_group_errors()
def cross_validate(
    task: LightningModule | BaseEstimator,
    data: EEGDataModule,
    protocol: Protocol | Sequence[Protocol],
    trainer: Mapping[str, Any] | None = None,
    *,
    metrics: Metrics | None = None,
    refit: bool = False,
    keep_models: bool = False,
    validate: bool = False,
    inner: Protocol | None = None,
) -> Results:
    """Train a copy of a task on each fold, and score each on the rows that it never saw.

    This is what `doa-torch train` calls. Our SVMs and MLPs are trained for many folds at once.

    Args:
        task: A `Classification`, `Regression` or `MultiTask`, or any LightningModule whose `predict_step` gives
            predictions in the labels' own unit, or logits. It must not be fitted yet, and is left as it is.
            A scikit-learn estimator gets the features as they are, and gives scores and no model.
        data: The labelled windows. Its `val` is taken from each fold's training subjects, and its `test` counts only
            for `validate`. Of one of `data.folds(...)`, only the training subjects take part.
        protocol: One of `doa_torch.protocols`, one of your own, or a list of them.
        trainer: Arguments of Lightning's `Trainer`. Without `max_epochs` or `max_steps` there are ten epochs. Each
            fold gets its own copies of the callbacks, and its own series in the logger. It is scored with its best
            weights if a `ModelCheckpoint` monitors a score, and else with its last.
        metrics: Further torchmetrics to score, beside the task's own.
        refit: Whether to fit one more copy on all subjects, for `results.model`.
        keep_models: Whether to keep each fold's model, for `results.models`.
        validate: Whether to score folds inside the training patients, and leave the test rows untouched. It is for
            a search over settings, and needs a protocol with one fold, or a `test` that names its subjects.
        inner: A protocol for folds of each fold's training subjects. `select` chooses among runs by their scores.

    Returns:
        The predictions, and their scores with intervals from resampling patients.

    Example:
        >>> from doa_torch import Classification, EEGDataModule, datasets, nn, protocols
        >>> cases = datasets.Simulated(3, duration_s=600, sfreq=125, channels=["Fp1"])
        >>> data = EEGDataModule(cases, "induction", features=["pe"], val=0)
        >>> task = Classification(nn.LinearSVM, class_weight="balanced", lr=0.2)
        >>> results = cross_validate(task, data, protocols.CrossSubject(), trainer={"max_epochs": 3})
        >>> results.predictions["split"].nunique()
        3
    """
    _require_usable(task, wants_models=refit or keep_models)
    if not isinstance(data, EEGDataModule):
        raise InputError(f"data must be an EEGDataModule, got {type(data).__name__}.")
    if isinstance(protocol, Sequence) and not isinstance(protocol, str):
        protocols = list(protocol)
    else:
        protocols = [protocol]
    if not protocols or len({getattr(each, "name", None) for each in protocols}) < len(protocols):
        raise InputError("protocol must be one protocol, or a list of some with different names.")
    if inner is not None and not isinstance(inner, Protocol):
        raise InputError(f"inner must be a protocol, such as protocols.CrossSubject(3); got {inner!r}.")
    all_metrics = (task.own_metrics if isinstance(task, Task) else {}) | named_metrics(metrics)
    trainers = trainers_for(data, trainer or {})
    windows = data.preparation.windows
    if reason := why_unlearnable(windows):
        raise InputError(
            f"There is nothing to train on: for {windows.target.name}, {reason}. Check the labels."
        )
    if is_estimator(task):
        require_suited(task, data)
    left_out = subjects_left_out(windows)
    warnings = _overlap_warnings(task, windows)
    for warning in warnings:
        notify(warning)
    final = None
    if refit and isinstance(task, Task):
        name = f"{windows.target.name}-final"
        final = Refit(untested_fold(task, data, trainers, data.preparation.own_rows, name), name)
    validation = _Validation(task, data, trainers, all_metrics, validate, keep_models, inner, left_out)
    assessments = []
    for each in protocols:
        assessments += validation.assess(each, final if each is protocols[-1] else None)
    results = Results(assessments, _settings(validation, protocols), {}, left_out, warnings, keep_models)
    if final and isinstance(task, Task):
        ensemble = final.ensemble or fit_one(task, data, trainers, final.fold, final.name)
        results.refitted[windows.target.name] = ensemble.own_model()
    if not trainers.cluster.rank:
        for logger in trainers.loggers:
            logger.log_hyperparams(results.settings)
            log_scores(logger, assessments)
            logger.finalize("success")
    return results
