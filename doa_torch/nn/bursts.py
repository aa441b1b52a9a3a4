"""Burst suppression, as a layer that can also stream."""

from torch import Tensor, nn

from doa_torch import functional as F
from doa_torch.errors import InputError
from doa_torch.functional.bursts import SuppressionState, burst_suppression_chunk, require_rate
from doa_torch.nn.describe import arguments


class BurstSuppression(nn.Module):
    """(..., n_times) in microvolts -> the same shape, 1 in each spell. See `functional.burst_suppression`.

    Args:
        sfreq: The sampling rate in Hz, at least 60.
        causal: Whether a mark rests only on the EEG before it.

    Example:
        >>> import torch
        >>> layer = BurstSuppression(125)
        >>> time_s = torch.arange(60 * 125) / 125
        >>> eeg = torch.sin(2 * torch.pi * 10 * time_s) * torch.where(time_s % 10 < 4, 20, 1)
        >>> first, state = layer.stream(eeg[:3210])
        >>> rest, state = layer.stream(eeg[3210:], state)
        >>> torch.equal(torch.cat([first, rest]), layer(eeg))
        True
    """

    extra_repr = arguments

    def __init__(self, sfreq: float, causal: bool = True) -> None:
        super().__init__()
        require_rate(sfreq)
        self.sfreq = sfreq
        self.causal = causal

    def forward(self, x: Tensor) -> Tensor:
        """Mark the suppressed samples of a whole signal.

        Args:
            x: The signal, (..., n_times), in microvolts.
        """
        return F.burst_suppression(x, self.sfreq, self.causal)

    def stream(self, chunk: Tensor, state: SuppressionState | None = None) -> tuple[Tensor, SuppressionState]:
        """Mark the next samples of a signal. How it is cut into chunks changes nothing.

        Args:
            chunk: (..., n_times), of any length.
            state: What the call before returned, or None at the start. It is a pair of tensors, whose shapes stay
                the same if each chunk is a multiple of `round(sfreq / 5)` samples.
        """
        if not self.causal:
            raise InputError("Burst suppression with causal=False needs the future, so it cannot stream.")
        return burst_suppression_chunk(chunk, self.sfreq, state)
