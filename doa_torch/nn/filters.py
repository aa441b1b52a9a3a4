"""Filtering and resampling, as layers that can also stream.

Their float64 coefficients are kept as raw bits, which `.half()` and `.float()` leave alone.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.functional.filter_design import design_sections, slowest_decay
from doa_torch.functional.filtering import BlockFilter, block_filter, filter_chunk, filter_whole
from doa_torch.functional.resampling import ResampleState, rate_ratio, resample_chunk, sinc_kernels
from doa_torch.nn.describe import arguments


class BandFilter(nn.Module):
    """(..., n_times) -> the same shape and unit. See `functional.band_filter`.

    `settling_s` is how long a start-up transient takes to fall to a hundredth.

    >>> alpha, eeg = BandFilter(125, 8, 12), torch.randn(2, 500)
    >>> first, state = alpha.stream(eeg[:, :200])
    >>> rest, state = alpha.stream(eeg[:, 200:], state)
    >>> torch.allclose(torch.cat([first, rest], -1), alpha(eeg), atol=1e-6)
    True
    """

    extra_repr = arguments

    def __init__(
        self,
        sfreq: float,
        low: float | None = None,
        high: float | None = None,
        *,
        stop: bool = False,
        notch: float | Sequence[float] | None = (),
        order: int = 4,
        causal: bool = True,
    ) -> None:
        super().__init__()
        self.sfreq, self.low, self.high, self.stop = sfreq, low, high, stop
        self.notch = (notch,) if isinstance(notch, int | float) else tuple(notch or ())
        self.order, self.causal = order, causal
        sections = design_sections(sfreq, low, high, stop, self.notch, order)
        self.settling_s = math.log(0.01) / math.log(slowest_decay(sections)) / sfreq if sections else 0.0
        for name, matrix in block_filter(sections)._asdict().items():
            self.register_buffer(name, matrix.view(torch.int64), persistent=False)

    def _matrices(self) -> BlockFilter:
        return BlockFilter(*(getattr(self, name).view(torch.float64) for name in BlockFilter._fields))

    def forward(self, x: Tensor) -> Tensor:
        return filter_whole(x, self._matrices(), self.causal)

    def stream(self, chunk: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Filter the next (..., n_times) of a signal. Hand the returned state to the next call."""
        if not self.causal:
            raise InputError("A filter with causal=False needs the future, so it cannot stream.")
        return filter_chunk(chunk, self._matrices(), state)


class Resample(nn.Module):
    """(..., n_times) -> (..., ceil(n_times * new_sfreq / sfreq)). See `functional.resample`.

    >>> Resample(500, 125)(torch.randn(19, 1000)).shape
    torch.Size([19, 250])
    """

    extra_repr = arguments
    kernels: Tensor

    def __init__(self, sfreq: float, new_sfreq: float) -> None:
        super().__init__()
        self.sfreq, self.new_sfreq = sfreq, new_sfreq
        self._up, self._down = rate_ratio(sfreq, new_sfreq)
        self.register_buffer(
            "kernels", sinc_kernels(self._up, self._down).view(torch.int64), persistent=False
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.stream(x)[0]

    def stream(self, chunk: Tensor, state: ResampleState | None = None) -> tuple[Tensor, ResampleState]:
        """Resample the next (..., n_times) of a signal. Hand the returned state to the next call."""
        return resample_chunk(chunk, self.kernels.view(torch.float64), self._up, self._down, state)
