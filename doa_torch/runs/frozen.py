"""Score a model that is already trained."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.labelled import LabelledWindows
from doa_torch.datasets.columns import column_cells
from doa_torch.datasets.dataset import DataSet
from doa_torch.errors import InputError, keeps_notices, notify
from doa_torch.evaluation.assessment import assessments_of
from doa_torch.evaluation.held_out import Trained, predict_held_out
from doa_torch.evaluation.own_metrics import Metrics, named_metrics
from doa_torch.models.model import Model
from doa_torch.nn.copying import clone
from doa_torch.protocols import CrossGroup, External
from doa_torch.runs.describing import method_of, settings_of, subjects_left_out, why_no_rows
from doa_torch.runs.results import Results
from doa_torch.targets.column import Column
from doa_torch.targets.outputs import Indicator


def _data_for(model: Model, dataset: DataSet | EEGDataModule, options: dict[str, Any]) -> EEGDataModule:
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a Model, got {type(model).__name__}. Use load_model or Model.from_task."
        )
    if not isinstance(dataset, EEGDataModule):
        data = EEGDataModule.for_model(model, dataset, **options)
        data.preparation.store.cluster = Cluster(model.scaler.mean.device)
        return data
    if dataset.preparation.pretrained is not model:
        raise InputError("This data module was not made for this model. Give its data set instead.")
    return dataset.view(**options)


def _against(data: EEGDataModule, model: Model, name: str, arguments: Mapping[str, Any]) -> LabelledWindows:
    """The model's windows, with another label."""
    if not model.output.continuous:
        raise InputError(f"against scores an index against another label, and this model gives {model.task}.")
    preparation = data.preparation
    column = Column(name, model.target.settings, **arguments)
    cohort = preparation.store.cohort([name, *preparation.cohort.columns])
    column = column.resolved(cohort.labels)
    if column.kind == "classes":
        raise InputError(
            f"The classes of {name} have no order. Give its kind as ordinal, and list its classes."
        )
    windows = LabelledWindows.of(preparation.store, cohort, column, preparation.pipeline, 0, None)
    return replace(
        windows, output=Indicator(name), pretrained=model, covariates=preparation.windows.covariates
    )


def _grouping(windows: LabelledWindows, by: str | None) -> CrossGroup | None:
    if by is not None:
        return CrossGroup(by)
    cases = windows.cohort.cases
    recorders = set(column_cells(cases, "recorder"))
    if len(recorders) > 1 and all(recorders):
        return CrossGroup("recorder")
    if len({case.dataset for case in cases}) > 1:
        return CrossGroup()
    return None


@keeps_notices
def evaluate(
    model: Model,
    dataset: DataSet | EEGDataModule,
    *,
    against: str | Sequence[str] | Mapping[str, Mapping[str, Any]] = (),
    by: str | None = None,
    metrics: Metrics | None = None,
    **options: Any,
) -> Results:
    """Score a frozen model on every recording of a data set. This is what `doa-torch evaluate` calls.

    The labels are made with the model's own label settings. A warning names any recording that it was trained on.

    Args:
        model: From `load_model` or `Model.from_task`. The work is done on its device.
        dataset: The labelled recordings, or `EEGDataModule.for_model` over them.
        against: Columns of the label files, such as MOAA/S or a concentration, that an index is also ranked against.
            A dict gives each one's `kind`, `classes` and `reach_s`.
        by: A manifest's column, or "dataset", for each value of which the scores are given too. By default it is the
            column `recorder`, or else the data set, if there are several.
        metrics: Further torchmetrics to score.
        options: Arguments of `EEGDataModule` that do not decide the inputs, such as `labels` and `on_bad_file`.

    Returns:
        The predictions, and their scores with intervals from resampling patients.

    Example:
        >>> from doa_torch import datasets, load_model
        >>> results = evaluate(load_model(), datasets.Simulated(2, duration_s=600, sfreq=125, channels=["Fp1"]))
        >>> results.predictions.protocol.unique().tolist()
        ['external']
    """
    own_metrics = named_metrics(metrics)
    data = _data_for(model, dataset, options)
    preparation = data.preparation
    if isinstance(against, str):
        against = [against]
    if not isinstance(against, Mapping):
        against = {name: {} for name in against}
    of_target = preparation.windows
    labelled = [of_target, *(_against(data, model, name, arguments) for name, arguments in against.items())]
    if not any(len(windows.rows) for windows in labelled):
        raise InputError(f"There is nothing to score: for {model.task}, {why_no_rows(of_target.left_out)}.")
    results = Results([], settings_of(of_target))
    digests = of_target.cohort.digests(range(len(of_target.cohort.cases)))
    if warning := model.origin.overlap_warning(digests):
        results.warnings.append(warning)
        notify(warning)
    frozen = clone(model).float().eval().to(of_target.table.device)
    frozen.alarm = of_target.target.alarm
    for windows in filter(lambda windows: len(windows.rows), labelled):
        results.left_out += subjects_left_out(windows)
        fold = Fold(windows, np.arange(0), np.arange(0), np.arange(len(windows.rows)), preparation.seed)
        results.assessments += assessments_of(
            windows,
            frozen.output,
            frozen.pipeline,
            predict_held_out([Trained(fold, lambda: frozen)], windows.store.cluster),
            own_metrics if windows is of_target else {},
            _grouping(windows, by),
            protocol=External.name,
            meaning=External.meaning,
            method=method_of(model, len(model.members)),
            seed=preparation.split_seed,
            models=[frozen],
        )
    return results
