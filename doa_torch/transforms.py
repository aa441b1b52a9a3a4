"""Random changes to a training batch, for `EEGDataModule(transform=...)`. Chain them with `torch.nn.Sequential`.

Each row gets a draw of its own, which all windows of its context share. All but `MaskTime` need raw windows.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, require_positive
from doa_torch.nn.describe import arguments

__all__ = ["Gain", "MaskTime", "Noise", "Polarity", "SpectralTilt"]

Batch = dict[str, Any]


def _raw(transform: nn.Module, batch: Batch) -> Tensor:
    x = batch["x"]
    if x.ndim != 3 + ("mask" in batch):
        raise InputError(
            f"{type(transform).__name__} changes raw windows, and x holds features. Leave one of them out."
        )
    return x


def _draws(x: Tensor) -> Tensor:
    """From 0 to 1, one for each row, in a shape that broadcasts."""
    return torch.rand(len(x), *[1] * (x.ndim - 1), device=x.device)


class Gain(nn.Module):
    """Scales the EEG, as another head or recorder would.

    Args:
        most: The factor lies between this and its inverse.

    Example:
        >>> Gain()({"x": torch.randn(8, 1, 250)})["x"].shape
        torch.Size([8, 1, 250])
    """

    extra_repr = arguments

    def __init__(self, most: float = 2.0) -> None:
        super().__init__()
        require_positive("most", most)
        self.most = most

    def forward(self, batch: Batch) -> Batch:
        """Scale each row by a factor of its own.

        Args:
            batch: Its `x` holds raw windows. The result is a new dict with another `x`.
        """
        x = _raw(self, batch)
        return batch | {"x": x * self.most ** (2 * _draws(x) - 1)}


class Polarity(nn.Module):
    """Turns half of the rows upside down, as swapped electrodes would.

    Example:
        >>> Polarity()({"x": torch.ones(1, 1, 2)})["x"].abs()
        tensor([[[1., 1.]]])
    """

    def forward(self, batch: Batch) -> Batch:
        """Turn each row over, or leave it, by the toss of a coin.

        Args:
            batch: Its `x` holds raw windows. The result is a new dict with another `x`.
        """
        x = _raw(self, batch)
        return batch | {"x": x.where(_draws(x) < 0.5, -x)}


class SpectralTilt(nn.Module):
    """Tilts the spectrum of each window, and keeps the window's mean and power.

    Args:
        most_db: The slope lies within this many decibels an octave, either way.

    Example:
        >>> SpectralTilt()({"x": torch.randn(8, 1, 250)})["x"].shape
        torch.Size([8, 1, 250])
    """

    extra_repr = arguments

    def __init__(self, most_db: float = 1.5) -> None:
        super().__init__()
        require_positive("most_db", most_db, 24)
        self.most_db = most_db

    def forward(self, batch: Batch) -> Batch:
        """Tilt each row by a slope of its own.

        Args:
            batch: Its `x` holds raw windows. The result is a new dict with another `x`.
        """
        x = _raw(self, batch)
        mean = x.mean(-1, keepdim=True)
        spectrum = torch.fft.rfft((x - mean).float())
        octaves = torch.arange(spectrum.shape[-1], device=x.device).clamp_min(1).log2()
        gain_db = (2 * _draws(x) - 1) * self.most_db * octaves
        tilted = torch.fft.irfft(spectrum * 10 ** (gain_db / 20), x.shape[-1])
        rescaled = tilted * x.std(-1, keepdim=True) / tilted.std(-1, keepdim=True).clamp_min(1e-12)
        return batch | {"x": (rescaled + mean).to(x.dtype)}


class Noise(nn.Module):
    """Adds white noise.

    Args:
        most_uv: Its RMS lies between 0 and this many microvolts.

    Example:
        >>> bool(Noise(2)({"x": torch.zeros(8, 1, 250)})["x"].std() < 2)
        True
    """

    extra_repr = arguments

    def __init__(self, most_uv: float = 2.0) -> None:
        super().__init__()
        require_positive("most_uv", most_uv)
        self.most_uv = most_uv

    def forward(self, batch: Batch) -> Batch:
        """Add noise of its own strength to each row.

        Args:
            batch: Its `x` holds raw windows. The result is a new dict with another `x`.
        """
        x = _raw(self, batch)
        return batch | {"x": x + self.most_uv * _draws(x) * torch.randn_like(x)}


class MaskTime(nn.Module):
    """Hides one stretch of each row. Its labels stay, so a model learns to do without it.

    Raw EEG becomes zero. In a context of features, the window before the stretch stands in, as it would for a fault.

    Args:
        most: The longest stretch, as a share of the context's windows, or without a context of the window's samples.

    Example:
        >>> bool(MaskTime(0.2)({"x": torch.ones(8, 1, 250)})["x"].mean() >= 0.8)
        True
    """

    extra_repr = arguments

    def __init__(self, most: float = 0.2) -> None:
        super().__init__()
        require_positive("most", most, 1)
        self.most = most

    def forward(self, batch: Batch) -> Batch:
        """Hide a stretch of its own in each row.

        Args:
            batch: Its `x` holds raw windows, or a context of features. The result is a new dict with another `x`.
        """
        has_context = "mask" in batch
        if has_context:
            x = batch["x"]
            axis = 1
        else:
            x = _raw(self, batch)
            axis = x.ndim - 1
        n_steps = x.shape[axis]
        steps = torch.arange(n_steps, device=x.device).view(-1, *[1] * (x.ndim - 1 - axis))
        length = (_draws(x) * (math.floor(self.most * n_steps) + 1)).floor()
        start = (_draws(x) * (n_steps - length + 1)).floor()
        hidden = (steps >= start) & (steps < start + length)
        if x.ndim == 3 + has_context:
            return batch | {"x": x.masked_fill(hidden, 0)}
        before = (start - 1).clamp_min(0).long().expand(-1, 1, x.shape[-1])
        return batch | {"x": x.gather(1, before).where(hidden, x)}
