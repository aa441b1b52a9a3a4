"""A band filter whose edges are learnt."""

import math

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError, require_positive
from doa_torch.functional.blocks import require_window, result_dtype
from doa_torch.nn.describe import arguments


class LearntBandFilter(nn.Module):
    """A causal windowed-sinc band-pass: (..., n_times) -> the same shape and unit. Gradients move its `edges`.

    In front of soft PE or TESPAR, it lets a model search for the band that tells most. The edges stay in order, between
    0 and the Nyquist frequency. The output lags by half of `length_s`, and a NaN spoils that whole length.

    Args:
        sfreq: The rate of the signal, in Hz.
        low: The lower edge to start from, in Hz.
        high: The upper one.
        length_s: The length of the filter. An edge is about 3 / length_s Hz wide.

    Example:
        >>> band = LearntBandFilter(125, 8, 30)
        >>> band(torch.randn(4, 1, 250)).shape, band.edges.round().tolist()
        (torch.Size([4, 1, 250]), [8.0, 30.0])
    """

    extra_repr = arguments

    def __init__(self, sfreq: float, low: float = 4.0, high: float = 30.0, length_s: float = 0.5) -> None:
        super().__init__()
        require_positive("sfreq", sfreq)
        require_positive("low", low)
        require_positive("length_s", length_s, 60)
        if not low < high < sfreq / 2:
            raise InputError(
                f"high must lie between low and the Nyquist frequency, {sfreq / 2:g} Hz; got {high!r}."
            )
        self.sfreq = sfreq
        self.low = low
        self.high = high
        self.length_s = length_s
        # The logits of the lower edge's share of the upper, and of the upper's share of the Nyquist frequency.
        self.logits = nn.Parameter(torch.tensor([low / high, 2 * high / sfreq]).logit())

    @property
    def edges(self) -> Tensor:
        """The lower and the upper edge as they are now, in Hz."""
        of_upper, of_nyquist = self.logits.sigmoid()
        return torch.stack([of_upper * of_nyquist, of_nyquist]) * self.sfreq / 2

    def forward(self, x: Tensor) -> Tensor:
        """Filter with the edges as they are now.

        Args:
            x: The signal, (..., n_times), in any unit.
        """
        require_window(x, 1, "a filter")
        x = x.to(result_dtype(x))
        reach = max(1, round(self.length_s * self.sfreq / 2))
        lags = torch.arange(-reach, reach + 1, device=x.device, dtype=x.dtype)
        cutoffs = (2 * self.edges / self.sfreq).to(x)[:, None]
        low_passes = torch.sinc(cutoffs * lags) * (0.54 + 0.46 * torch.cos(math.pi * lags / reach))
        lower, upper = low_passes / low_passes.sum(-1, keepdim=True)
        rows = x.reshape(-1, 1, x.shape[-1])
        # It starts as if the first sample had always been there, so an offset causes no transient.
        padded = torch.cat([rows[..., :1].expand(-1, -1, 2 * reach), rows], -1)
        return nn.functional.conv1d(padded, (upper - lower)[None, None]).view(x.shape)
