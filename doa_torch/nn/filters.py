"""Filtering and resampling, as layers that can also stream."""

import math
from collections.abc import Sequence

from torch import Tensor

from doa_torch.errors import InputError
from doa_torch.functional.filter_design import design_sections, slowest_decay
from doa_torch.functional.filtering import BlockFilter, block_filter, filter_chunk, filter_whole
from doa_torch.functional.resampling import ResampleState, rate_ratio, resample_chunk, sinc_kernels
from doa_torch.nn.constants import WithConstants
from doa_torch.nn.describe import arguments


class BandFilter(WithConstants):
    """(..., n_times) -> the same shape and unit. See `functional.band_filter`.

    `settling_s` is how long a start-up transient takes to fall to a hundredth.

    Args:
        sfreq: The sampling rate in Hz.
        low: The lower edge in Hz, or None for a low-pass.
        high: The upper edge in Hz, or None for a high-pass.
        stop: Whether the band is removed instead of passed.
        notch: Frequencies in Hz, each removed with a notch 2 Hz wide.
        order: The order of the Butterworth filter, from 1 to 16.
        causal: Whether it filters forward only. Forward and backward cancels the phase and squares the magnitude.

    Example:
        >>> import torch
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
        notch = (notch,) if isinstance(notch, int | float) else tuple(notch or ())
        sections = design_sections(sfreq, low, high, stop, notch, order)
        super().__init__(block_filter(sections))
        self.sfreq = sfreq
        self.low = low
        self.high = high
        self.stop = stop
        self.notch = notch
        self.order = order
        self.causal = causal
        self.settling_s = math.log(0.01) / math.log(slowest_decay(sections)) / sfreq if sections else 0.0

    def forward(self, x: Tensor) -> Tensor:
        """Filter a whole signal.

        Args:
            x: The signal, (..., n_times), in any unit.
        """
        return filter_whole(x, BlockFilter(*self._on(x)), self.causal)

    def stream(self, chunk: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Filter the next samples of a signal, and give the state for the next call.

        Args:
            chunk: The next samples, (..., n_times), of any length.
            state: What the call before returned, or None at the start.
        """
        if not self.causal:
            raise InputError("A filter with causal=False needs the future, so it cannot stream.")
        return filter_chunk(chunk, BlockFilter(*self._on(chunk)), state)


class Resample(WithConstants):
    """(..., n_times) -> (..., ceil(n_times * new_sfreq / sfreq)). See `functional.resample`.

    Args:
        sfreq: The sampling rate in Hz.
        new_sfreq: The rate of the result, in Hz.

    Example:
        >>> import torch
        >>> Resample(500, 125)(torch.randn(19, 1000)).shape
        torch.Size([19, 250])
    """

    extra_repr = arguments

    def __init__(self, sfreq: float, new_sfreq: float) -> None:
        super().__init__([sinc_kernels(*rate_ratio(sfreq, new_sfreq))])
        self.sfreq = sfreq
        self.new_sfreq = new_sfreq
        self._up, self._down = rate_ratio(sfreq, new_sfreq)

    def forward(self, x: Tensor) -> Tensor:
        """Resample a whole signal.

        Args:
            x: The signal, (..., n_times), in any unit.
        """
        return self.stream(x)[0]

    def stream(self, chunk: Tensor, state: ResampleState | None = None) -> tuple[Tensor, ResampleState]:
        """Resample the next samples of a signal, and give the state for the next call.

        Args:
            chunk: The next samples, (..., n_times), of any length.
            state: What the call before returned, or None at the start.
        """
        return resample_chunk(chunk, self._on(chunk)[0], self._up, self._down, state)
