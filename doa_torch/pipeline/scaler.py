"""Inputs on the scale of the training data."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

_STRAY_MARGIN = 1.0  # standard deviations beyond anything seen in training
_NAMES = ("mean", "gain", "low", "high")


def _pooled_axes(inputs: Tensor) -> tuple[int, ...]:
    """All axes but that of the features or channels."""
    return (0,) if inputs.ndim == 2 else (0, 2)


class Scaler(nn.Module):
    """Standardise each feature, or each channel of raw windows. What is missing takes the training mean.

    Until it is fitted it changes nothing.
    """

    mean: Tensor
    gain: Tensor
    low: Tensor
    high: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name, value in zip(_NAMES, (0.0, 1.0, -torch.inf, torch.inf)):
            self.register_buffer(name, torch.tensor(value))

    @property
    def is_fitted(self) -> bool:
        return self.mean.ndim > 0

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        for name in _NAMES:  # their shape is known only once fitted
            if prefix + name in state:
                setattr(self, name, getattr(self, name).new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *args)

    def fit(self, inputs: Tensor, scaling: str = "each") -> Self:
        """Learn the scale of the training data.

        Args:
            inputs: (n, n_features) or (n, n_chans, n_times).
            scaling: "each" gives each its own gain, "shared" gives all one, and "none" leaves them as they are.
        """
        return self.fit_scale(inputs, scaling).fit_bounds(inputs)

    def fit_scale(self, inputs: Tensor, scaling: str, n_folds: int = 1) -> Self:
        """The features of several folds may lie side by side. A gain is then shared only within a fold."""
        axes = _pooled_axes(inputs)
        shape = (-1,) if inputs.ndim == 2 else (-1, 1)
        mean = inputs.nanmean(axes).view(shape)
        variance = (inputs - mean).square().nanmean(axes).view(shape)
        spread = variance.sqrt()
        if scaling == "shared":
            by_fold = variance.view(n_folds, -1)
            spread = by_fold.nanmean(1, keepdim=True).sqrt().expand_as(by_fold).reshape(shape)
        self.mean = mean.nan_to_num()
        self.gain = torch.where(variance > 1e-12, 1 / spread, 0)
        if scaling == "none":
            self.mean = torch.zeros_like(mean)
            self.gain = torch.ones_like(mean)
        return self

    def fit_bounds(self, inputs: Tensor) -> Self:
        scaled = self(inputs)
        axes = _pooled_axes(inputs)
        self.low = scaled.amin(axes).view_as(self.mean)
        self.high = scaled.amax(axes).view_as(self.mean)
        return self

    @classmethod
    def joined(cls, scalers: Sequence["Scaler"]) -> Self:
        """One for all their features, side by side."""
        whole = cls()
        for name in _NAMES:
            setattr(whole, name, torch.cat([getattr(scaler, name) for scaler in scalers]))
        return whole

    def part(self, features: slice) -> "Scaler":
        """A copy, for some of the features."""
        part = Scaler()
        for name in _NAMES:
            setattr(part, name, getattr(self, name)[features].clone())
        return part

    def _first(self, name: str, n_features: int) -> Tensor:
        values = getattr(self, name)
        return values[:n_features] if values.ndim == 1 else values

    def forward(self, inputs: Tensor, bounded: bool = False) -> Tensor:
        """`bounded` keeps the result within what training has seen. `inputs` may hold only the first features."""
        mean, gain, low, high = (self._first(name, inputs.shape[-1]) for name in _NAMES)
        scaled = (inputs - mean).mul_(gain).nan_to_num_(0, 0, 0)
        return scaled.clamp(low, high) if bounded else scaled

    def strays(self, inputs: Tensor) -> Tensor:
        """The share of each row's inputs that lies far outside the training data: (n, ...) -> (n,)."""
        scaled = self(inputs)
        return scaled.sub_(scaled.clamp(self.low, self.high)).abs_().gt_(_STRAY_MARGIN).flatten(1).mean(1)
