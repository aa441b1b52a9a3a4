"""Train a copy of a task on each fold, and score each on the rows that it never saw."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from torchmetrics import Metric

from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datamodules.splits import Split, splits_of, validation_splits
from doa_torch.errors import InputError, notify
from doa_torch.evaluation.assessment import Assessment, assessments_of
from doa_torch.evaluation.curves import Curves, mean_curves
from doa_torch.evaluation.held_out import predict_held_out
from doa_torch.evaluation.own_metrics import Metrics, named_metrics
from doa_torch.monitor.model import Model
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
from doa_torch.targets.several import Unlabelled
from doa_torch.tasks.candidates import Candidates
from doa_torch.tasks.fitting import fit_folds
from doa_torch.tasks.task import Task
from doa_torch.tasks.trainers import Trainers, quiet_lightning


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


def trainers_for(task: Task, data: EEGDataModule, trainer: Mapping[str, Any]) -> Trainers:
    """Start any processes that `trainer` asks for. They share the work on the features too."""
    arguments = checked(dict(trainer))
    cluster = launch_cluster(arguments)
    store = data.preparation.store
    if not store.has_tables:
        store.cluster = replace(cluster, workers=store.cluster.workers)
    return Trainers(task, data, arguments, cluster)


def fit_one(
    trainers: Trainers, train: np.ndarray, name: str, windows: LabelledWindows | None = None
) -> Candidates:
    """On all of these rows, unless something needs validation subjects. `windows` may replace the data module's."""
    preparation = trainers.data.preparation
    folds = preparation.folds([(train, np.arange(0))], name, trainers.needs_validation, windows)
    (candidates,), _ = next(fit_folds(trainers, folds, name))
    return candidates


def _never_tested(
    windows: LabelledWindows, protocol: Protocol, splits: list[Split], left_out: LeftOut
) -> None:
    if len(splits) == 1:  # one fold is meant to test only some
        return
    tested = np.unique(np.concatenate([np.unique(windows.rows.subject[test]) for _, test in splits]))
    for subject in np.setdiff1d(windows.rows.subject, tested):
        scope = f"{windows.target.name} under {protocol.name}"
        leave_out(
            left_out, windows.cohort.subjects[subject], scope, "too few rows or classes to train and test"
        )


def _assess(
    trainers: Trainers,
    protocol: Protocol,
    metrics: Mapping[str, Metric],
    validate: bool,
    keep_models: bool,
    left_out: LeftOut,
) -> list[Assessment]:
    preparation = trainers.data.preparation
    windows = preparation.windows
    splits = splits_of(windows, protocol, preparation.split_seed)
    _never_tested(windows, protocol, splits, left_out)
    protocol_name = protocol.name
    meaning = protocol.meaning
    if validate:
        splits = validation_splits(windows, splits)
        protocol_name += "_validation"
        meaning = "folds of the training patients; the test data is untouched"
    name = f"{windows.target.name}-{protocol_name}"
    curves: list[Curves] = []
    models: list[Model] = []
    examples: list[Candidates] = []

    def trained() -> Iterator[tuple[Fold, Callable[[], Model]]]:
        for together, their_curves in fit_folds(trainers, preparation.folds(splits, name), name):
            curves.extend(their_curves)
            examples[:] = together[-1:]
            for candidates in together:
                if keep_models:
                    models.append(candidates.own_model())
                yield candidates.fold, candidates.model

    held_out = predict_held_out(trained(), trainers.cluster)
    (last,) = examples
    model = last.model()
    return assessments_of(
        windows,
        model,
        held_out,
        metrics,
        grouping=protocol if isinstance(protocol, CrossGroup) else None,
        protocol=protocol_name,
        meaning=meaning,
        method=method_of(model, len(last.members[MAIN])),
        seed=preparation.split_seed,
        models=models,
        curves=mean_curves(curves) if curves else None,
    )


def _settings(trainers: Trainers, protocols: Sequence[Protocol]) -> dict[str, Any]:
    preparation = trainers.data.preparation
    task = trainers.task
    method = {field.name: getattr(task.fit_method, field.name) for field in fields(task.fit_method)}
    source = method.pop("source")
    method["module"] = getattr(source, "spec", None) or repr(source)[:300]
    limits = {"max_steps": trainers.max_steps, "max_epochs": trainers.max_epochs}
    return settings_of(preparation.windows) | {
        "task": plain_or_text({"class": type(task).__name__, "lr": task.lr, **method}),
        "protocol": {
            protocol.name: plain_or_text(getattr(protocol, "__dict__", {})) for protocol in protocols
        },
        "trainer": plain_or_text(
            {key: value for key, value in trainers.arguments.items() if key != "plugins"} | limits
        ),
        **plain_or_text({"batch_size": trainers.batch_size, "val": preparation.val}),
        "seed": preparation.seed,
        "split_seed": preparation.split_seed,
    }


@quiet_lightning()
@plain_group_errors()
def cross_validate(
    task: Task,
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
        task: A `Classification`, `Regression` or `MultiTask` that is not fitted yet. It is left as it is.
        data: The labelled windows. Its `test` is ignored, and its `val` is taken from each fold's training subjects.
        protocol: One of `doa_torch.protocols`, one of your own, or a list of them.
        trainer: Arguments of Lightning's `Trainer`. Without `max_epochs` or `max_steps` there are ten epochs. Each
            fold gets its own copies of the callbacks, and its own series in the logger.
        metrics: Further torchmetrics to score, beside the task's own.
        refit: Whether to fit one more copy on all subjects, for `results.model`.
        keep_models: Whether to keep each fold's model, for `results.models`.
        validate: Whether to score folds inside the training patients, and leave the test rows untouched. It is for
            a search over settings, and needs a protocol with one fold.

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
    if not isinstance(task, Task):
        raise InputError(
            f"task must be a Classification or a Regression, or a subclass, got {type(task).__name__}. For another "
            "LightningModule, train on each of data.folds(protocol), and give its predictions to score."
        )
    if not isinstance(data, EEGDataModule):
        raise InputError(f"data must be an EEGDataModule, got {type(data).__name__}.")
    if isinstance(protocol, Sequence) and not isinstance(protocol, str):
        protocols = list(protocol)
    else:
        protocols = [protocol]
    if not protocols or len({getattr(each, "name", None) for each in protocols}) < len(protocols):
        raise InputError("protocol must be one protocol, or a list of some with different names.")
    all_metrics = task.own_metrics | named_metrics(metrics)
    trainers = trainers_for(task, data, trainer or {})
    windows = data.preparation.windows
    if reason := why_unlearnable(windows):
        raise InputError(
            f"There is nothing to train on: for {windows.target.name}, {reason}. Check the labels."
        )
    left_out = subjects_left_out(windows)
    warnings = []
    if pretrained := task.fit_method.pretrained:
        digests = windows.cohort.digests(range(len(windows.cohort.cases)))
        if warning := pretrained.origin.overlap_warning(digests):
            warnings.append(warning)
            notify(warning)
    assessments = [
        part
        for each in protocols
        for part in _assess(trainers, each, all_metrics, validate, keep_models, left_out)
    ]
    results = Results(assessments, _settings(trainers, protocols), {}, left_out, warnings, keep_models)
    if refit:
        everything = np.arange(len(windows.rows))
        final = fit_one(trainers, everything, f"{windows.target.name}-final")
        results.refitted[windows.target.name] = final.own_model()
    if not trainers.cluster.rank:
        for logger in trainers.loggers:
            logger.log_hyperparams(results.settings)
            logger.finalize("success")
    return results
