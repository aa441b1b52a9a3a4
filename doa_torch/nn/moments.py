"""How peaked and lopsided a signal's steps are."""

from torch import Tensor, nn

from doa_torch.errors import require_integer
from doa_torch.functional.moments import spikiness
from doa_torch.nn.describe import arguments


class Spikiness(nn.Module):
    """(..., n_times) -> (..., 2): the log of the excess of peaks, and the absolute skewness, of the curvature.

    Both are near 0 for Gaussian noise and 0 for a constant, and rise with heartbeats, blinks and muscle spikes.
    Neither gain nor polarity changes them.

    Args:
        lag: The samples over which the curvature is taken.

    Example:
        >>> import torch
        >>> spikes = torch.randn(1000) + 30 * (torch.arange(1000) % 125 == 60)
        >>> (Spikiness()(spikes) > 1).tolist()
        [True, True]
    """

    extra_repr = arguments
    output_names = ("kurtosis", "skewness")

    def __init__(self, lag: int = 4) -> None:
        super().__init__()
        require_integer("lag", lag, 1)
        self.lag = lag

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's two measures.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return spikiness(x, self.lag)
