"""Several targets, learnt by one module."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from doa_torch.errors import InputError, require_choice, require_positive
from doa_torch.evaluation.own_metrics import Metrics, named_metrics
from doa_torch.pipeline.specs import Blueprint
from doa_torch.targets.outputs import Output
from doa_torch.targets.several import Joint
from doa_torch.tasks.losses import Loss
from doa_torch.tasks.optimising import DEFAULT_LR, Factory
from doa_torch.tasks.scores import ByTarget
from doa_torch.tasks.task import Task


class MultiTask(Task):
    """Trains a module on a data module with a list of targets. A row teaches only the targets that it has labels for.

    It logs val/loss, and each target's scores as val/TARGET/NAME. In `trainer.predict`, prediction, probabilities and y
    are dicts by target.

    Args:
        module: Returns a dict by target, each (batch, n_outputs), or for dense labels (batch, context, n_outputs).
            A value has one output, and each class has one. It may also return them side by side in one tensor, as our
            networks do. A class is built as in `Classification`, and is also offered `outputs`, each target's width.
        losses: By target. The defaults are those of `Classification` and `Regression`.
        weights: By target, what its loss is multiplied by. The default is 1.
        metrics: By target, further torchmetrics.
        optimizer: Called with the parameters. It defaults to AdamW.
        scheduler: Called with the optimiser. T_max, total_steps and max_lr are filled in if it lacks them.
        lr: The learning rate, unless `optimizer` is a `partial` with one of its own.
        weight_decay: Likewise. By default it is the optimiser's.
        scheduler_interval: Whether the scheduler steps with each "epoch", or each "step" of the optimiser.
        n_members: How many members are built from a class. By default there is one.
        draw: What each member trains on: "all" rows, or a "bootstrap" of them, which several get by default.
        class_weight: "balanced" makes the classes of each target count the same.
        keep: The share of the members that a `Model` keeps: those with the best out-of-bag score.
        scaling: "each" standardises each input by its own spread, "shared" all by one, and "none" leaves them.
        freeze: The parts of a `Model` that stay as they are, such as "layers.0".
        compile: Whether training runs the module through `torch.compile`.

    Example:
        >>> from doa_torch.nn import TCN
        >>> task = MultiTask(TCN, weights={"propofol": 0.5}, losses={"index": nn.L1Loss()})
    """

    def __init__(
        self,
        module: nn.Module | Factory | Blueprint,
        *,
        losses: Mapping[str, Loss] | None = None,
        weights: Mapping[str, float] | None = None,
        metrics: Mapping[str, Metrics] | None = None,
        optimizer: Factory | None = None,
        scheduler: Factory | None = None,
        lr: float = DEFAULT_LR,
        weight_decay: float | None = None,
        scheduler_interval: str = "epoch",
        n_members: int | None = None,
        draw: str | None = None,
        class_weight: str | None = None,
        keep: float = 1.0,
        scaling: str = "each",
        freeze: Sequence[str] = (),
        compile: bool = False,
    ) -> None:
        if draw == "balanced":
            raise InputError(
                "draw=balanced needs one target. Use draw=bootstrap, with balance=class if you like."
            )
        by_target = {"losses": losses or {}, "weights": weights or {}, "metrics": metrics or {}}
        for key, given in by_target.items():
            if not isinstance(given, Mapping):
                raise InputError(f"{key} must be a dict by target, got {type(given).__name__}.")
        named = {
            f"{target}/{name}": metric
            for target, given in (metrics or {}).items()
            for name, metric in named_metrics(given).items()
        }
        super().__init__(
            module,
            Joint("the labels"),
            optimizer=optimizer,
            scheduler=scheduler,
            loss=None,
            metrics=named,
            lr=lr,
            weight_decay=weight_decay,
            scheduler_interval=scheduler_interval,
            n_members=n_members,
            draw=draw,
            per_class=None,
            class_weight=class_weight,
            keep=keep,
            scaling=scaling,
            freeze=freeze,
            compile=compile,
        )
        if not self.fit_output.is_joint:
            raise InputError(
                f"This model has the one target {self.fit_output.name}. Use Classification or Regression."
            )
        self.losses = dict(losses or {})
        self.weights = dict(weights or {})
        for name, weight in self.weights.items():
            if weight != 0:
                require_positive(f"the weight of {name}", weight)
        self._named = {key: list(given) for key, given in by_target.items()}
        # So that a loss's own weights move to the device.
        self.loss_modules = nn.ModuleList(
            loss for loss in self.losses.values() if isinstance(loss, nn.Module)
        )

    def fitted_output(self, output: Output | None, labels: np.ndarray) -> Output:
        """@private"""
        return self._as_joint(output).fitted(labels)

    def _as_joint(self, output: Output | None) -> Joint:
        if not isinstance(output, Joint):
            raise InputError(
                "MultiTask needs an EEGDataModule with a list of targets, as target=['index', 'depth']."
            )
        for key, names in self._named.items():
            for name in names:
                require_choice(f"each key of {key}", name, output.parts)
        return output

    def _output_like(self, output: Output) -> Output:
        names = list(self.fit_output.parts)
        if list(self._as_joint(output).parts) != names:
            raise InputError(
                f"The task was fitted on the targets {names}. Give the data module the same list."
            )
        return replace(self.fit_output)

    def _losses(self) -> Mapping[str, Loss]:
        return self.losses

    def _weights(self) -> Mapping[str, float]:
        return self.weights

    def _as_given(self, predictions: ByTarget) -> dict[str, Any]:
        regrouped: dict[str, dict[str, Tensor]] = {}
        for name, found in predictions.items():
            for key, values in found.items():
                regrouped.setdefault(key, {})[name] = values
        return regrouped
