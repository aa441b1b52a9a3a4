"""Values, such as the index or a drug's concentration."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.evaluation.own_metrics import Metrics
from doa_torch.pipeline.specs import Blueprint
from doa_torch.targets.outputs import Classes, Output, Value
from doa_torch.tasks.losses import Loss
from doa_torch.tasks.optimising import DEFAULT_LR, Factory
from doa_torch.tasks.task import Task


def _as_value(output: Output) -> Value:
    """The levels of a scale can be learnt as a value too."""
    if output.is_joint:
        raise InputError(f"{output.name} are several targets. Use MultiTask.")
    if isinstance(output, Classes) and output.has_words:
        raise InputError(f"The labels of {output.name} are words. Use Classification.")
    if isinstance(output, Value):
        return output
    return Value(output.name)


class Regression(Task):
    """Trains a module that maps a batch's standardised `x` to (batch, 1), the standardised label.

    It logs val/NAME and test/NAME for loss, mae, rmse, pearson_r and pk. `trainer.predict` gives dicts of prediction,
    y, subject, time_s and recording.

    Args:
        module: Any module, a `BaggedEnsemble`, a `Model` to fine-tune, or a class to build members from, as in
            `Classification`. A `LinearSVM` gets support vector regression.
        optimizer: Called with the parameters. It defaults to AdamW.
        scheduler: Called with the optimiser. T_max, total_steps and max_lr are filled in if it lacks them.
        loss: Gets the standardised predictions and labels, each (batch,). It defaults to Huber's.
        metrics: Further torchmetrics, which get both in the labels' own unit.
        lr: The learning rate, unless `optimizer` is a `partial` with one of its own.
        weight_decay: Likewise. By default it is the optimiser's.
        scheduler_interval: Whether the scheduler steps with each "epoch", or each "step" of the optimiser.
        n_members: How many members are built from a class. By default there is one.
        draw: What each member trains on: "all" rows, or a "bootstrap" of them, which several get by default.
        keep: The share of the members that a `Model` keeps: those with the best out-of-bag score.
        scaling: "each" standardises each input by its own spread, "shared" all by one, and "none" leaves them.
        freeze: The parts of a `Model` that stay as they are: a head, or a part of each member such as "layers.0".
        compile: Whether training runs the module through `torch.compile`.

    Example:
        >>> task = Regression(torch.nn.Linear(6, 1), optimizer=torch.optim.SGD, lr=0.02)
    """

    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        module: nn.Module | Factory | Blueprint,
        *,
        optimizer: Factory | None = None,
        scheduler: Factory | None = None,
        loss: Loss | None = None,
        metrics: Metrics | None = None,
        lr: float = DEFAULT_LR,
        weight_decay: float | None = None,
        scheduler_interval: str = "epoch",
        n_members: int | None = None,
        draw: str | None = None,
        keep: float = 1.0,
        scaling: str = "each",
        freeze: Sequence[str] = (),
        compile: bool = False,
    ) -> None:
        super().__init__(
            module,
            Value("the labels"),
            optimizer=optimizer,
            scheduler=scheduler,
            loss=loss,
            metrics=metrics,
            lr=lr,
            weight_decay=weight_decay,
            scheduler_interval=scheduler_interval,
            n_members=n_members,
            draw=draw,
            per_class=None,
            class_weight=None,
            keep=keep,
            scaling=scaling,
            freeze=freeze,
            compile=compile,
        )
        if _as_value(self.fit_output) is not self.fit_output:
            raise InputError(f"This model gives the classes of {self.fit_output.name}. Use Classification.")

    def fitted_output(self, output: Output | None, labels: np.ndarray) -> Output:
        """@private"""
        return _as_value(output or self.fit_output).fitted(labels)

    def _output_like(self, output: Output) -> Output:
        fitted = _as_value(self.fit_output)
        return replace(_as_value(output), centre=fitted.centre, scale=fitted.scale)

    def _set_output(self, output: Output) -> None:
        super()._set_output(output)
        if isinstance(output, Value):
            self.register_buffer("centre", torch.tensor(output.centre, device=self.device))
            self.register_buffer("scale", torch.tensor(output.scale, device=self.device))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        if f"{prefix}centre" in state:
            scale: dict[str, Any] = {name: float(state[prefix + name]) for name in ("centre", "scale")}
            self._set_output(replace(_as_value(self.fit_output), **scale))
        super()._load_from_state_dict(state, prefix, *arguments)
