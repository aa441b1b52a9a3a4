"""Classes, and ordinal scales."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, require_integer
from doa_torch.evaluation.own_metrics import Metrics
from doa_torch.pipeline.specs import Blueprint
from doa_torch.targets.outputs import Classes, Output
from doa_torch.tasks.losses import Loss
from doa_torch.tasks.optimising import DEFAULT_LR, Factory
from doa_torch.tasks.task import Task


def _levels(found: list[float], n_classes: int) -> list[float]:
    """The labels may lack some levels of a scale that counts from 0 or 1, or lack some inside it."""
    if len(found) == n_classes:
        return found
    for first in (0, 1, int(min(found))):
        if set(found) <= set(levels := range(first, first + n_classes)):
            return list(levels)
    listed = ", ".join(f"{code:g}" for code in found[:12])
    raise InputError(
        f"n_classes is {n_classes}, but the labels have {len(found)} ({listed}). Correct n_classes, or give "
        "the data module its classes."
    )


def _as_classes(output: Output) -> Classes:
    if output.is_joint:
        raise InputError(f"{output.name} are several targets. Use MultiTask.")
    if not isinstance(output, Classes):
        raise InputError(
            f"{output.name} is a value. Use Regression, or give a column's kind as ordinal or classes."
        )
    return output


def _plain(codes: Sequence[float]) -> tuple[float, ...]:
    return tuple(int(code) if float(code).is_integer() else float(f"{code:.7g}") for code in codes)


class Classification(Task):
    """Trains a module that maps a batch's standardised `x` to logits (batch, n_classes).

    For dense labels it gives (batch, context, n_classes). It gets any covariates, standardised, as the keyword
    `covariates`; our SVM, MLP and GRU take them as further inputs.

    It logs val/NAME and test/NAME for loss, accuracy and balanced_accuracy, with auc for two classes, and within_one
    and pk for a scale. `trainer.predict` gives dicts of prediction, probabilities, y, subject, time_s and recording.

    Args:
        module: Any module. A `LinearSVM` gets libsvm's objective, each member of a `BaggedEnsemble` gets a draw of
            its own, and a `Model` is fine-tuned. It may also be a class, or a `partial` of one. Members are then
            built once the data is known, and get those of n_inputs, n_outputs, n_chans, n_times, sfreq and
            n_covariates that they take.
        n_classes: How many classes there are. A `Model` brings its own.
        optimizer: Called with the parameters. It defaults to AdamW.
        scheduler: Called with the optimiser. T_max, total_steps and max_lr are filled in if it lacks them.
        loss: Gets logits and class numbers from 0. It defaults to cross-entropy, or to the hinge for an SVM.
        metrics: Further torchmetrics, which get probabilities and those numbers.
        lr: The learning rate, unless `optimizer` is a `partial` with one of its own.
        weight_decay: Likewise. By default it is the optimiser's.
        scheduler_interval: Whether the scheduler steps with each "epoch", or each "step" of the optimiser.
        n_members: How many members are built from a class. By default there is one.
        draw: What each member trains on: "all" rows, a "bootstrap" of them, or a "balanced" draw of the classes.
            By default, several members each get a bootstrap.
        per_class: The rows of each class in a balanced draw. By default it is the size of the smallest class.
        class_weight: "balanced" makes every class count the same in the loss.
        keep: The share of the members that a `Model` keeps: those with the best out-of-bag score.
        scaling: "each" standardises each input by its own spread, "shared" all by one, and "none" leaves them.
        freeze: The parts of a `Model` that stay as they are: a head, or a part of each member such as "layers.0".
        compile: Whether training runs the module through `torch.compile`.

    Example:
        >>> from functools import partial
        >>> from doa_torch.nn import MLP
        >>> task = Classification(partial(MLP, hidden=[5]), 5, n_members=2500, draw="balanced", keep=0.01)
    """

    codes: Tensor

    def __init__(
        self,
        module: nn.Module | Factory | Blueprint,
        n_classes: int = 2,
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
        per_class: int | None = None,
        class_weight: str | None = None,
        keep: float = 1.0,
        scaling: str = "each",
        freeze: Sequence[str] = (),
        compile: bool = False,
    ) -> None:
        require_integer("n_classes", n_classes, 2)
        super().__init__(
            module,
            Classes("the labels", tuple(range(n_classes))),
            optimizer=optimizer,
            scheduler=scheduler,
            loss=loss,
            metrics=metrics,
            lr=lr,
            weight_decay=weight_decay,
            scheduler_interval=scheduler_interval,
            n_members=n_members,
            draw=draw,
            per_class=per_class,
            class_weight=class_weight,
            keep=keep,
            scaling=scaling,
            freeze=freeze,
            compile=compile,
        )
        if pretrained := self.ensemble_settings.pretrained:
            _as_classes(pretrained.output)

    def fitted_output(self, output: Output | None, labels: np.ndarray) -> Output:
        """@private"""
        if output is None:
            return Classes("the labels", _plain(_levels(np.unique(labels).tolist(), len(self.codes))))
        classes = _as_classes(output)
        if classes.n_outputs == len(self.codes):
            return classes
        levels = _levels(classes.codes, len(self.codes))
        if classes.has_words:  # the outputs that are left over stand for classes that never occur
            return replace(classes, classes=(*classes.classes, *map(str, levels[classes.n_outputs :])))
        return replace(classes, classes=tuple(levels))

    def _output_like(self, output: Output) -> Output:
        given = _as_classes(output)
        fitted = _as_classes(self.fit_output)
        # A state dict holds only the classes' numbers, and has to take the data module's word for what they mean.
        lacks_words = given.has_words and not fitted.has_words and given.codes == fitted.codes
        if lacks_words:
            return given
        return replace(given, classes=fitted.classes)

    def _set_output(self, output: Output) -> None:
        super()._set_output(output)
        if isinstance(output, Classes):
            self.register_buffer("codes", torch.tensor(output.codes, dtype=torch.float32, device=self.device))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        if (codes := state.get(f"{prefix}codes")) is not None:
            classes: Sequence[Any] = _plain(codes.tolist())
            if self.fit_record and len(self.fit_record.classes) == len(codes):  # it has their words too
                classes = self.fit_record.classes
            self._set_output(replace(_as_classes(self.fit_output), classes=tuple(classes)))
        super()._load_from_state_dict(state, prefix, *arguments)
