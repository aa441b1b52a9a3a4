"""The multitaper spectrum, as a layer."""

from torch import Tensor, nn

from doa_torch import functional as F
from doa_torch.functional.multitaper import require_bandwidth
from doa_torch.nn.describe import arguments


class MultitaperSpectrum(nn.Module):
    """(..., n_times) in microvolts -> (..., n_times // 2 + 1) in µV²/Hz. See `functional.multitaper_spectrum`.

    Value `k` is the power at `k * sfreq / n_times` Hz.

    Args:
        sfreq: The sampling rate in Hz.
        bandwidth: The whole width in Hz over which each frequency is smoothed.

    Example:
        >>> import torch
        >>> MultitaperSpectrum(125)(torch.randn(8, 19, 500)).shape
        torch.Size([8, 19, 251])
    """

    extra_repr = arguments

    def __init__(self, sfreq: float, bandwidth: float = 2.0) -> None:
        super().__init__()
        require_bandwidth(sfreq, bandwidth)
        self.sfreq = sfreq
        self.bandwidth = bandwidth

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's spectrum.

        Args:
            x: Windows, (..., n_times), in microvolts.
        """
        power, _ = F.multitaper_spectrum(x, self.sfreq, self.bandwidth)
        return power
