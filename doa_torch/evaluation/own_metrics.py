"""A user's torchmetrics, in a Trainer and on a table of predictions alike."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from doa_torch.errors import InputError
from doa_torch.evaluation.held_out import PROBABILITY
from doa_torch.evaluation.patients import Patient
from doa_torch.evaluation.resampling import Scorer, Scores
from doa_torch.targets.outputs import Classes, Output

Metrics = Mapping[str, Metric] | Iterable[Metric] | Metric
_MAX_RESAMPLES = 200  # each is a pass over the rows, as a metric is no sum over patients


def named_metrics(metrics: Metrics | None) -> dict[str, Metric]:
    """Those that have no name get their class's."""
    if isinstance(metrics, MetricCollection):
        return dict(metrics.items())
    if isinstance(metrics, Metric) or callable(metrics):
        metrics = [metrics]
    if not isinstance(metrics, Mapping):
        metrics = {type(metric).__name__: metric for metric in metrics or ()}
    for name, metric in metrics.items():
        if not isinstance(metric, Metric):
            raise InputError(f"The metric {name} must be an instance of torchmetrics.Metric, got {metric!r}.")
    return dict(metrics)


def metrics_of_part(metrics: Mapping[str, Metric], output: Output, name: str) -> dict[str, Metric]:
    """With several targets, a metric called TARGET/NAME belongs to one of them, and any other to all."""
    others = tuple(f"{other}/" for other in output.parts if other != name)
    prefix = f"{name}/" if output.is_joint else ""
    return {key.removeprefix(prefix): metric for key, metric in metrics.items() if not key.startswith(others)}


def update(metric: Metric, output: Output, predicted: Tensor, labels: Tensor) -> None:
    """`predicted` holds values, or each class's probability."""
    if not isinstance(output, Classes):
        metric.update(predicted, labels.to(predicted.dtype))
        return
    is_binary = any(cls.__name__.startswith("Binary") for cls in type(metric).__mro__)
    metric.update(predicted[:, 1] if is_binary else predicted, output.encode(labels))


def computed(name: str, metric: Metric) -> dict[str, float]:
    """A metric with several values gives name_0, name_1 and so on. It is reset."""
    values = torch.as_tensor(metric.compute()).flatten().tolist()
    metric.reset()
    if len(values) == 1:
        return {name: values[0]}
    return {f"{name}_{number}": value for number, value in enumerate(values)}


def _pairs(output: Output, patient: Patient) -> tuple[Tensor, Tensor]:
    is_known = ~np.isnan(patient["prediction"]) & ~np.isnan(patient["target"])

    def known(column: str) -> Tensor:
        return torch.tensor(patient[column][is_known], dtype=torch.float32)

    labels = known("target")
    predicted = known("prediction")
    if not isinstance(output, Classes):
        return predicted, labels
    columns = [PROBABILITY.format(place) for place in range(output.n_outputs)]
    if columns[0] in patient:
        return torch.stack(list(map(known, columns)), 1), labels
    return torch.eye(output.n_outputs)[output.encode(predicted)], labels


def own_scores(output: Output, patients: list[Patient], metrics: Mapping[str, Metric]) -> Scorer:
    pairs = [_pairs(output, patient) for patient in patients]
    copies = {name: deepcopy(metric).cpu() for name, metric in metrics.items()}
    for metric in copies.values():
        metric.reset()
        metric.distributed_available_fn = lambda: False  # every process has all the rows

    def of_patients(counts: np.ndarray) -> dict[str, float]:
        drawn = np.repeat(range(len(pairs)), counts.astype(int))
        predicted, labels = map(torch.cat, zip(*(pairs[patient] for patient in drawn)))
        found: dict[str, float] = {}
        if not len(labels):
            return found
        for name, metric in copies.items():
            update(metric, output, predicted, labels)
            found |= computed(name, metric)
        return found

    def scores(weights: Any) -> Scores:
        weightings = weights.toarray() if scipy.sparse.issparse(weights) else weights[:_MAX_RESAMPLES]
        found = pd.DataFrame([of_patients(counts) for counts in weightings])
        return {str(name): found[name].to_numpy(float) for name in found}

    return scores
