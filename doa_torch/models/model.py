"""A trained model: one module from raw EEG to its outputs."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, notify
from doa_torch.functional.dispatch import is_exporting
from doa_torch.io.reading import as_recording
from doa_torch.models.follower import Follower
from doa_torch.models.members import one_by_one, steady
from doa_torch.models.model_file import (
    model_path,
    read_models,
    require_rebuildable,
    require_replaceable,
    save_models,
)
from doa_torch.models.origin import Origin
from doa_torch.models.watch import alarm_of, predict
from doa_torch.nn import BaggedEnsemble
from doa_torch.pipeline.covariates import Covariates, as_cells
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.scaler import Scaler
from doa_torch.pipeline.specs import Spec, Trusted, trusting
from doa_torch.pipeline.stream import Inputs, Stream
from doa_torch.targets.base import Target
from doa_torch.targets.heads import MAIN
from doa_torch.targets.outputs import HeadOutputs, Output
from doa_torch.targets.readout import Members

T = TypeVar("T")


def _uncompiled(method: Callable[..., T]) -> Callable[..., T]:
    """A stream works out its places in time on the host, which `torch.compile` cannot trace, so it compiles around it.

    A decorator would load the compiler for everyone.
    """
    if torch.compiler.is_compiling() and not is_exporting():
        return torch.compiler.disable(method)
    return method


def _cells_by_row(name: str, value: Any, is_category: bool, batch: int, n_rows: int) -> np.ndarray:
    if isinstance(value, Tensor):
        cells = as_cells(name, value.detach().cpu(), is_category)
    else:
        cells = as_cells(name, np.array(value, object), is_category)
    if cells.shape not in ((), (batch,), (batch, n_rows)):
        raise InputError(
            f"The covariate {name} must be one value, ({batch},) or ({batch}, {n_rows}); got {cells.shape}."
        )
    if cells.ndim == 1:
        cells = cells[:, None]
    return np.broadcast_to(cells, (batch, n_rows))


class Model(nn.Module):
    """EEG (batch, n_chans, n_times) in microvolts at `sfreq` Hz -> a dict of outputs, each (batch, n_rows).

    The rows are those of `predict`, with faulty windows bridged as there, but none is declined. `valid` is false
    for the rows that are placeholders: those before the first clean window, and after 15 s without one. Make a model
    with `load_model` or `Model.from_task`.

    A model with covariates is called as `model(x, covariates)`. They are a dict by name, of one value or a tensor
    (batch,) or (batch, n_rows). Or they are a tensor (batch, n_columns) or (batch, n_rows, n_columns) as in a batch,
    which passes gradients.

    Attributes:
        task: The name of what it predicts.
        sfreq: The rate that a call takes, in Hz.
        ch_names: The channels that a call takes.
        lead_in_s: How much clean EEG a call needs for its first valid row.
        feature_names: Those of the columns of `embed`.
        covariate_names: The covariates that it needs.
        members: Its ensemble, which takes the rows of `embed`.
        simulated: Whether it was trained on simulated EEG.

    Example:
        >>> load_model()(20 * torch.randn(3, 1, 1250))["index"].shape
        torch.Size([3, 10])
    """

    def __init__(
        self,
        pipeline: Pipeline,
        scaler: Scaler,
        members: Mapping[str, Sequence[nn.Module]],
        output: Output,
        target: Target,
        member_spec: Spec,
        origin: Origin,
        covariates: Covariates,
    ) -> None:
        super().__init__()
        self.pipeline = pipeline
        self.scaler = scaler
        self.output = output
        self.target = target
        self.member_spec = member_spec
        self.origin = origin
        self.covariates = covariates
        self.covariate_names = list(covariates.levels)
        self.lead_in_s = pipeline.lead_in_s
        self.feature_names = pipeline.input_names
        self.alarm = target.alarm
        self.heads = output.heads(pipeline)
        self.ensembles = nn.ModuleDict(
            {name: head.output.ensemble(list(members[name])) for name, head in self.heads.items()}
        )
        self.task = output.name
        self.sfreq = pipeline.recipe.sfreq
        self.ch_names = pipeline.recipe.region_names
        self.real_rows: Tensor | None = None  # a few training inputs, on which `save` checks the file
        self.eval()

    @property
    def members(self) -> BaggedEnsemble:
        return self.ensembles[MAIN]  # type: ignore[return-value]

    @property
    def simulated(self) -> bool:
        return self.origin.simulated

    def __repr__(self) -> str:
        return (
            f"Model(task={self.task!r}, sfreq={self.sfreq:g}, n_members={len(self.members)}, "
            f"simulated={self.simulated})"
        )

    def steady_members(self) -> Members:
        """@private Copies of the members, whose outputs do not depend on how rows are batched."""
        return {name: steady(self.ensembles[name], head) for name, head in self.heads.items()}

    def head_outputs(self, inputs: Tensor, members: Members, covariates: Tensor | None = None) -> HeadOutputs:
        """@private What the members of the deciding heads make of rows of inputs (n, ...)."""
        scaled = self.scaler(inputs, bounded=self.output.continuous)
        if covariates is not None:
            covariates = self.covariates.standardised(covariates)
        deciding = {name: head for name, head in self.heads.items() if head.decides}
        return {
            name: members[name](scaled[..., : head.shape[-1]], covariates) for name, head in deciding.items()
        }

    def _measured(self, x: Tensor) -> Inputs:
        if not isinstance(x, Tensor) or x.ndim != 3 or x.shape[1] != len(self.ch_names):
            found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise InputError(
                f"x must be a tensor (batch, {len(self.ch_names)}, n_times) that holds {', '.join(self.ch_names)}; "
                f"got {found}. For a recording with other channels, use predict."
            )
        if x.shape[-1] < (needed := round(self.lead_in_s * self.sfreq)):
            raise InputError(
                f"x has {x.shape[-1]} samples, and the first valid row needs {needed}, or {self.lead_in_s:g} s. "
                "Give more."
            )
        return Stream(self.pipeline, self.sfreq).push(x, last=True)

    def follower(self) -> Follower:
        """@private One that calls the members themselves, and so passes gradients to them."""
        members = {name: one_by_one(self.ensembles[name], head) for name, head in self.heads.items()}
        return Follower(self, members, self.alarm)

    def _covariate_rows(
        self, given: Mapping[str, Any] | Tensor | None, batch: int, n_rows: int
    ) -> Tensor | None:
        if not isinstance(given, Tensor):
            self.covariates.require_names(given or {})
            if not given:
                return None
            cells = {
                name: _cells_by_row(name, value, bool(self.covariates.levels[name]), batch, n_rows)
                for name, value in given.items()
            }
            for name, found in cells.items():
                self.covariates.require_known(name, found)
            return self.covariates.rows(cells)
        by_row = (batch, n_rows, len(self.covariates))
        by_item = (batch, len(self.covariates))
        if given.shape == by_row:
            return given
        if given.shape == by_item:
            return given[:, None].expand(by_row)
        raise InputError(f"covariates must have shape {by_row} or {by_item}, got {tuple(given.shape)}.")

    def _outputs(self, x: Tensor, covariates: Mapping[str, Any] | Tensor | None) -> dict[str, Tensor]:
        measured = self._measured(x)
        return self.follower().outputs(measured, self._covariate_rows(covariates, *measured.quality.shape))

    def _embedded(self, x: Tensor) -> Tensor:
        inputs = self.follower().inputs(self._measured(x))
        return self.scaler(inputs.values, bounded=self.output.continuous)

    def forward(self, x: Tensor, covariates: Mapping[str, Any] | Tensor | None = None) -> dict[str, Tensor]:
        """The outputs for each row, by name.

        Args:
            x: EEG (batch, n_chans, n_times) in microvolts, at `sfreq` Hz.
            covariates: Those that the model needs, as a dict by name or as a tensor of their columns.
        """
        return _uncompiled(self._outputs)(x, covariates)

    def embed(self, x: Tensor) -> Tensor:
        """What the members get: (batch, n_rows, n_features), smoothed and standardised.

        Args:
            x: EEG, as for a call.
        """
        return _uncompiled(self._embedded)(x)

    def predict(
        self,
        recording: Any,
        sfreq: float | None = None,
        *,
        covariates: Mapping[str, Any] | None = None,
        alarm_threshold: float | None = None,
        alarm_hold_s: float | None = None,
    ) -> pd.DataFrame:
        """Go through a whole recording, as the monitor would.

        Args:
            recording: A `Recording`, a path, an `mne.io.Raw`, or (n_chans, n_times) in microvolts.
            sfreq: The rate in Hz, if the recording does not state it.
            covariates: Each of `covariate_names`: one value, None if it is not known, or for one that changes a
                Series indexed by seconds. Each value holds until the next.
            alarm_threshold: The `p_conscious` that raises the waking alarm. By default it is the model's own.
            alarm_hold_s: For how many seconds that must hold. By default it is the model's own.

        Returns:
            A row for each window: time_s, index (0-100), p_conscious, quality, alarm, the target's own column,
            sr (0-1), sef95 (Hz), emg (dB), technical_alarm, armed and uncertain.
        """
        alarm = alarm_of(self, alarm_threshold, alarm_hold_s)
        return predict(self, as_recording(recording, sfreq), alarm, covariates or {})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `load_model`. It holds tensors and plain values, and no code.

        Args:
            path: By custom, it ends in .safetensors. A model there is replaced, and a recording or labels are not.
        """
        path = Path(path).expanduser()
        require_replaceable(path)
        require_rebuildable(self, Model)
        save_models(path, [self])

    @classmethod
    def from_task(cls, task: Any, data: Any, arguments: Mapping[str, Any] | None = None) -> "Model":
        """A calibrated copy of a fitted task's best members, behind the pipeline that they were fitted on.

        Args:
            task: A fitted `Classification`, `Regression` or `MultiTask`.
            data: The data module that it was fitted on, or one with the same inputs.
            arguments: The plain values that rebuild a module of your own when a saved model is loaded.
        """
        if not hasattr(task, "as_model"):
            raise InputError(
                f"task must be a Classification or a Regression, got {type(task).__name__}, which does not know "
                "its labels' scale or its inputs'. Give its network to one of those, and fit that."
            )
        return task.as_model(data, arguments)


def load_models(path: Path, trusted: Trusted, tasks: Sequence[str] | None = None) -> Iterator[Model]:
    """The given tasks' models, or all with the default first."""
    return read_models(path, Model, trusted, tasks)


def load_model(
    run_dir: str | os.PathLike[str] | None = None, task: str | None = None, *, trust: Sequence[Any] = ()
) -> Model:
    """Open a model. Nothing in its file is run. It comes frozen: `requires_grad_()` lets it learn again.

    Args:
        run_dir: A run's folder, or a saved file. By default it is the shipped depth index.
        task: Which of a run's targets. The PE paper's default is `recovery`.
        trust: The classes and functions of your own that the model holds.
    """
    path = model_path(run_dir)
    model = next(load_models(path, trusting(trust), [task] if task else None))
    if model.simulated:
        notify(f"{path} was trained on simulated EEG, so it says nothing about a real patient.")
    return model
