"""A model along one recording, from each window's features to the columns that are shown."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.smoothing import Context
from doa_torch.pipeline.stream import History, Inputs
from doa_torch.targets.alarm import AlarmSettings
from doa_torch.targets.readout import STALE_S, Members

if TYPE_CHECKING:
    from doa_torch.models.model import Model


class Follower:
    """A model's call, the monitor and evaluation all go through this. A recording takes one of its three methods.

    `covariates` has a row for each window, (..., n, n_columns), in their own units.
    """

    def __init__(self, model: "Model", members: Members, alarm: AlarmSettings) -> None:
        recipe = model.pipeline.recipe
        self.model = model
        self.members = members
        self.history = History(model.pipeline)
        self.earlier_covariates = Context(recipe.context, 1) if recipe.context else None
        readout = model.output.readout(model.pipeline)
        self.readout = readout(model.output, model.pipeline, model.scaler, members, alarm)
        self.n_fresh = max(1, round(STALE_S / recipe.step_s))
        # At the last rows: how many windows so far were clean, and how many held EEG at all.
        self.counts: Tensor | None = None

    def _decided(self, rows: Tensor, covariates: Tensor | None, n_axes: int) -> dict[str, Tensor]:
        if covariates is not None:
            if self.earlier_covariates:
                covariates = self.earlier_covariates(covariates)
            covariates = covariates.flatten(0, n_axes - 1).to(rows.device)
        return self.model.output.decode(
            self.model.head_outputs(rows.flatten(0, n_axes - 1), self.members, covariates)
        )

    def _valid(self, quality: Tensor) -> Tensor:
        """A row is a placeholder before the first clean window, and once the last EEG has gone stale."""
        is_clean = quality == Quality.ok
        flags = torch.stack([is_clean, is_clean | (quality == Quality.suppressed)]).long()
        if self.counts is None:
            self.counts = flags.new_zeros(*flags.shape[:-1], self.n_fresh)
        counts = torch.cat([self.counts, self.counts[..., -1:] + flags.cumsum(-1)], -1)
        self.counts = counts[..., -self.n_fresh :]
        n_clean, n_with_eeg = counts[..., self.n_fresh :]
        return (n_clean > 0) & (n_with_eeg > counts[1, ..., : -self.n_fresh])

    def inputs(self, measured: Inputs) -> Inputs:
        """The model's inputs, before they are standardised."""
        return self.history.push(self.readout.vet(measured))

    def outputs(self, measured: Inputs, covariates: Tensor | None = None) -> dict[str, Tensor]:
        """Every row's outputs and `valid`, with none declined. It takes batches, and passes gradients."""
        inputs = self.inputs(measured)
        decided = self._decided(inputs.values, covariates, inputs.quality.ndim)
        outputs = {name: values.unflatten(0, inputs.quality.shape) for name, values in decided.items()}
        return self.readout.adjust(outputs, inputs) | {"valid": self._valid(inputs.quality)}

    def shown(self, measured: Inputs, covariates: Tensor | None = None) -> dict[str, np.ndarray]:
        """What the monitor shows."""
        inputs = self.inputs(measured)
        outputs = self._decided(inputs.values.double(), covariates, 1)
        return self.readout.push(outputs, inputs) | {"time_s": inputs.time_s}
