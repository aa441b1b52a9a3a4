"""The rows that one loader gives in validation or a test, and their scores."""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torchmetrics import Metric

from doa_torch.datamodules.cluster import Cluster
from doa_torch.evaluation.own_metrics import computed, update
from doa_torch.evaluation.scoring import pooled_pk, pooled_scores
from doa_torch.targets.outputs import Classes, Output

_LOGGED = (
    *("accuracy", "balanced_accuracy", "sensitivity", "specificity", "within_one", "auc"),
    *("mae", "rmse", "pearson_r", "pk"),
)


class Tally:
    """Its scores come from the scorer that `evaluate` uses."""

    def __init__(self, output: Output, metrics: Mapping[str, Metric], device: torch.device) -> None:
        self.output = output
        self.metrics = {name: deepcopy(metric).to(device) for name, metric in metrics.items()}
        self.parts: list[dict[str, Tensor]] = []

    def add(
        self, predictions: dict[str, Tensor], labels: Tensor, subject: Tensor | None, loss: Tensor
    ) -> None:
        """`loss` is the mean over these rows."""
        part = {"prediction": predictions["prediction"], "target": labels, "loss": loss.expand(len(labels))}
        part["subject"] = torch.zeros_like(labels) if subject is None else subject
        if isinstance(self.output, Classes):
            part["p_conscious"] = predictions["probabilities"][:, -1]
        self.parts.append(part)
        for metric in self.metrics.values():
            update(metric, self.output, predictions.get("probabilities", predictions["prediction"]), labels)

    def scores(self, n_processes: int) -> dict[str, float]:
        """Over the rows of all of the Trainer's processes."""
        cluster = Cluster.of_process_group(torch.device("cpu")) if n_processes > 1 else Cluster()
        keys = self.parts[0] if self.parts else {}
        columns = {key: torch.cat([part[key] for part in self.parts]).cpu().double().numpy() for key in keys}
        table = pd.concat(cluster.gather(pd.DataFrame(columns)), ignore_index=True)
        if not len(table):
            return {}
        table = table.assign(conscious=np.nan, subject=table.subject.astype(int))
        pooled = pooled_scores(self.output, table)
        if self.output.n_outputs == 2:
            pooled["auc"] = pooled_pk(table, "p_conscious")
        scores = {"loss": table.loss.mean()} | {name: pooled[name] for name in _LOGGED if name in pooled}
        for name, metric in self.metrics.items():
            if n_processes == 1:  # other processes may be busy with fits of their own
                metric.distributed_available_fn = lambda: False
            scores |= computed(name, metric)
        return scores
