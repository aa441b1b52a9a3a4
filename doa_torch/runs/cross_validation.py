"""Train a copy of a task on each fold, and score each on the rows that it never saw."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from lightning import LightningModule
from lightning.pytorch.loggers import Logger
from torchmetrics import Metric

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.splits import Split, validation_splits
from doa_torch.ensembles.fitted import FittedEnsemble
from doa_torch.ensembles.folds import FittedFolds
from doa_torch.errors import InputError, each_notice_once, notify
from doa_torch.evaluation.assessment import Assessment, assessments_of
from doa_torch.evaluation.curves import Curves, mean_curves
from doa_torch.evaluation.held_out import Columns, HeldOut, Trained, gathered, predict_held_out
from doa_torch.evaluation.own_metrics import Metrics, named_metrics
from doa_torch.evaluation.predict_step import predicted_columns
from doa_torch.models.model import Model
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.protocols import CrossGroup, Protocol
from doa_torch.runs.describing import (
    LeftOut,
    leave_out,
    method_of,
    plain_or_text,
    settings_of,
    subjects_left_out,
    why_no_rows,
)
from doa_torch.runs.processes import checked, launch_cluster, plain_group_errors
from doa_torch.runs.results import Results
from doa_torch.targets.heads import MAIN
from doa_torch.targets.outputs import Output
from doa_torch.targets.several import Unlabelled
from doa_torch.tasks.task import Task
from doa_torch.training.fitting import fit_folds, fit_one, untested_fold
from doa_torch.training.plain import fit_copy, predict_test_rows
from doa_torch.training.quiet import quiet_lightning
from doa_torch.training.trainers import Trainers, collecting_cycles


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


class _Outcome(NamedTuple):
    """Of one protocol's folds. `output` and `pipeline` are those of the last, and `method` says what was trained."""

    held_out: HeldOut
    output: Output
    pipeline: Pipeline
    method: str
    curves: list[Curves]
    models: list[Model]


@dataclass
class _Refit:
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
    refit: _Refit | None,
) -> _Outcome:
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
    return _Outcome(
        held_out, model.output, model.pipeline, method_of(model, len(last.members[MAIN])), curves, models
    )


def _of_module(
    module: LightningModule, data: EEGDataModule, trainers: Trainers, folds: Iterator[Fold], name: str
) -> _Outcome:
    """Each fold is scored by what `predict_step` gives."""
    cluster = trainers.cluster
    parts: list[tuple[str, int, Columns]] = []
    curves = []

    @collecting_cycles()
    def fit_and_predict(number: int, fold: Fold) -> None:
        fitted, its_curves, for_prediction = fit_copy(module, data, fold, trainers, f"{name}-{number}")
        curves.append(its_curves)
        has_clean_rows = fold.windows.rows.learnable[fold.test].any()
        if has_clean_rows and number % cluster.size == cluster.rank:
            batches = predict_test_rows(fitted, data, fold, trainers, f"{name}-{number}", for_prediction)
            parts.extend((target, number, columns) for target, columns in predicted_columns(fold, batches))

    for number, fold in enumerate(folds):
        fit_and_predict(number, fold)
    held_out = gathered(parts, [], cluster)
    return _Outcome(held_out, fold.windows.output, fold.table.pipeline, type(module).__name__, curves, [])


def _note_never_tested(
    data: EEGDataModule, protocol: Protocol, splits: Sequence[Split], left_out: LeftOut
) -> None:
    if len(splits) == 1:  # one fold is meant to test only some
        return
    windows = data.preparation.windows
    subject = windows.rows.subject
    tested = np.unique(np.concatenate([np.unique(subject[test]) for _, test in splits]))
    for number in np.setdiff1d(subject[data.preparation.own_rows], tested):
        scope = f"{windows.target.name} under {protocol.name}"
        leave_out(
            left_out, windows.cohort.subjects[number], scope, "too few rows or classes to train and test"
        )


def _assess(
    task: LightningModule,
    data: EEGDataModule,
    trainers: Trainers,
    protocol: Protocol,
    metrics: Mapping[str, Metric],
    validate: bool,
    keep_models: bool,
    left_out: LeftOut,
    refit: _Refit | None,
) -> list[Assessment]:
    preparation = data.preparation
    windows = preparation.windows
    splits = preparation.splits(protocol)
    _note_never_tested(data, protocol, splits, left_out)
    protocol_name = protocol.name
    meaning = protocol.meaning
    if validate:
        is_named = not isinstance(preparation.test, int | float) and not preparation.is_one_fold
        splits = validation_splits(windows, splits, (preparation.test or []) if is_named else [])
        protocol_name += "_validation"
        meaning = "folds of the training patients; the test data is untouched"
    name = f"{windows.target.name}-{protocol_name}"
    folds = preparation.folds(splits, name)
    if isinstance(task, Task):
        outcome = _of_task(task, data, trainers, folds, name, keep_models, refit)
    else:
        outcome = _of_module(task, data, trainers, folds, name)
    curves = [fit for fit in outcome.curves if len(fit.train)]
    return assessments_of(
        windows,
        outcome.output,
        outcome.pipeline,
        outcome.held_out,
        metrics,
        grouping=protocol if isinstance(protocol, CrossGroup) else None,
        protocol=protocol_name,
        meaning=meaning,
        method=outcome.method,
        seed=preparation.split_seed,
        models=outcome.models,
        curves=mean_curves(curves) if curves else None,
    )


def _settings(
    task: LightningModule, data: EEGDataModule, trainers: Trainers, protocols: Sequence[Protocol]
) -> dict[str, Any]:
    preparation = data.preparation
    of_task = dict(task.hparams)
    if isinstance(task, Task):
        of_task = {
            field.name: getattr(task.ensemble_settings, field.name)
            for field in fields(task.ensemble_settings)
        }
        source = of_task.pop("source")
        of_task = {"lr": task.lr, **of_task, "module": getattr(source, "spec", None) or repr(source)[:300]}
    limits = {"max_steps": trainers.max_steps, "max_epochs": trainers.max_epochs}
    return settings_of(preparation.windows) | {
        "task": plain_or_text({"class": type(task).__name__, **of_task}),
        "protocol": {
            protocol.name: plain_or_text(getattr(protocol, "__dict__", {})) for protocol in protocols
        },
        "trainer": plain_or_text(
            {key: value for key, value in trainers.arguments.items() if key != "plugins"} | limits
        ),
        **plain_or_text({"batch_size": data.batch_size, "val": preparation.val}),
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
    if not isinstance(task, LightningModule):
        raise InputError(
            f"task must be a LightningModule, got {name}. Give a plain module to Classification or Regression."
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
@each_notice_once()
@plain_group_errors()
def cross_validate(
    task: LightningModule,
    data: EEGDataModule,
    protocol: Protocol | Sequence[Protocol],
    trainer: Mapping[str, Any] | None = None,
    *,
    metrics: Metrics | None = None,
    refit: bool = False,
    keep_models: bool = False,
    validate: bool = False,
) -> Results:
    """Train a copy of a task on each fold, and score each on the rows that it never saw.

    This is what `doa-torch train` calls. Our SVMs and MLPs are trained for many folds at once.

    Args:
        task: A `Classification`, `Regression` or `MultiTask`, or any LightningModule whose `predict_step` gives
            predictions in the labels' own unit, or logits. It must not be fitted yet, and is left as it is.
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
    all_metrics = (task.own_metrics if isinstance(task, Task) else {}) | named_metrics(metrics)
    trainers = trainers_for(data, trainer or {})
    windows = data.preparation.windows
    if reason := why_unlearnable(windows):
        raise InputError(
            f"There is nothing to train on: for {windows.target.name}, {reason}. Check the labels."
        )
    left_out = subjects_left_out(windows)
    warnings = _overlap_warnings(task, windows)
    for warning in warnings:
        notify(warning)
    final = None
    if refit and isinstance(task, Task):
        name = f"{windows.target.name}-final"
        final = _Refit(untested_fold(task, data, trainers, data.preparation.own_rows, name), name)
    assessments = []
    for each in protocols:
        joining = final if each is protocols[-1] else None
        assessments += _assess(
            task, data, trainers, each, all_metrics, validate, keep_models, left_out, joining
        )
    results = Results(
        assessments, _settings(task, data, trainers, protocols), {}, left_out, warnings, keep_models
    )
    if final and isinstance(task, Task):
        ensemble = final.ensemble or fit_one(task, data, trainers, final.fold, final.name)
        results.refitted[windows.target.name] = ensemble.own_model()
    if not trainers.cluster.rank:
        for logger in trainers.loggers:
            logger.log_hyperparams(results.settings)
            log_scores(logger, assessments)
            logger.finalize("success")
    return results
