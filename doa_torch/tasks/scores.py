"""The scores of one validation or test: tallied batch by batch, and logged at its end."""

from collections.abc import Mapping
from functools import partial

import torch
from lightning import LightningModule
from lightning.fabric.utilities.exceptions import MisconfigurationException
from torch import Tensor
from torchmetrics import Metric

from doa_torch.datamodules.loading import Batch
from doa_torch.evaluation.own_metrics import metrics_of_part
from doa_torch.evaluation.tally import Tally
from doa_torch.tasks.labels import is_dense
from doa_torch.tasks.losses import Objective

ByTarget = dict[str, dict[str, Tensor]]  # each target's predictions


class Scores:
    """It has a tally for each loader and target."""

    def __init__(self, objective: Objective, metrics: Mapping[str, Metric], device: torch.device) -> None:
        self.objective = objective
        self.output = objective.output
        self.metrics = metrics
        self.device = device
        self.tallies: dict[int, dict[str, Tally]] = {}

    def open(self, loader: int) -> None:
        """Every process must have the same tallies, though its share of a loader may be empty."""
        if loader not in self.tallies:
            self.tallies[loader] = {
                name: Tally(part, metrics_of_part(self.metrics, self.output, name), self.device)
                for name, part in self.output.parts.items()
            }

    def add(
        self, loader: int, batch: Batch, outputs: Tensor, predictions: ByTarget, labels: dict[str, Tensor]
    ) -> None:
        """Of dense labels, the last counts. So every row is scored once, with its whole context."""
        subject = batch.get("subject")
        for name, found in self.output.split(outputs, 1).items():
            if is_dense(labels[name], batch):
                given = labels[name][:, -1]
            else:
                given = labels[name].flatten()
            if not (known := given.isfinite()).any():
                continue
            target = self.output.parts[name].encode(given[known])
            loss = self.objective.of_target(name, found[..., known], (target, None)).mean()
            predicted = {key: values[known] for key, values in predictions[name].items()}
            whose = subject[known] if isinstance(subject, Tensor) else None
            self.tallies[loader][name].add(predicted, given[known], whose, loss)

    def _of_loader(self, tallies: dict[str, Tally], n_processes: int) -> dict[str, float]:
        by_part = {name: tally.scores(n_processes) for name, tally in tallies.items()}
        if not self.output.is_joint:
            return by_part[self.output.name]
        weights = self.objective.weights
        loss = sum(weights.get(name, 1.0) * scores.get("loss", 0) for name, scores in by_part.items())
        return {"loss": loss} | {
            f"{name}/{key}": value for name in by_part for key, value in by_part[name].items()
        }

    def log(self, module: LightningModule, stage: str) -> None:
        for loader, tallies in self.tallies.items():
            suffix = f"/dataloader_idx_{loader}" if len(self.tallies) > 1 else ""
            for name, value in self._of_loader(tallies, module.trainer.world_size).items():
                # Every process has the same value, so their mean leaves it as it is.
                score = torch.tensor(value, dtype=torch.float32, device=self.device)
                log = partial(
                    module.log, value=score, prog_bar=name == "loss", sync_dist=True, add_dataloader_idx=False
                )
                try:
                    log(f"{stage}/{name}{suffix}")
                except MisconfigurationException:  # Lightning 2.5.0 keeps that suffix for itself
                    log(f"{stage}/{name}{suffix.replace('/', '_')}")
