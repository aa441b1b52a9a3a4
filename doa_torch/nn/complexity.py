"""Sample entropy, approximate entropy and Higuchi's dimension, as layers."""

import torch
from torch import Tensor, nn

from doa_torch import functional as F
from doa_torch.functional.fractal import require_intervals
from doa_torch.functional.regularity import require_templates
from doa_torch.nn.describe import arguments


class SampleEntropy(nn.Module):
    """(..., n_times) -> (...), in nats. See `functional.sample_entropy`.

    Where that is infinite for want of a match, the layer gives NaN, which a model takes for a missing value.

    Args:
        order: The samples in a template, from 1 to 32.
        tolerance: How far matching samples may differ, as a share of each window's standard deviation.

    Example:
        >>> SampleEntropy()(torch.randn(8, 19, 500)).shape
        torch.Size([8, 19])
    """

    extra_repr = arguments

    def __init__(self, order: int = 2, tolerance: float = 0.2) -> None:
        super().__init__()
        require_templates(order, tolerance)
        self.order = order
        self.tolerance = tolerance

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's sample entropy.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        nats = F.sample_entropy(x, self.order, self.tolerance)
        return nats.where(nats.isfinite(), torch.nan)


class ApproximateEntropy(nn.Module):
    """(..., n_times) -> (...), in nats. See `functional.approximate_entropy`.

    Args:
        order: The samples in a template, from 1 to 32.
        tolerance: How far matching samples may differ, as a share of each window's standard deviation.

    Example:
        >>> ApproximateEntropy()(torch.ones(500))
        tensor(0.)
    """

    extra_repr = arguments

    def __init__(self, order: int = 2, tolerance: float = 0.2) -> None:
        super().__init__()
        require_templates(order, tolerance)
        self.order = order
        self.tolerance = tolerance

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's approximate entropy.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return F.approximate_entropy(x, self.order, self.tolerance)


class HiguchiDimension(nn.Module):
    """(..., n_times) -> (...), from about 1 to 2. See `functional.higuchi_dimension`.

    Args:
        k_max: The longest interval in samples, from 2 to 1,024.

    Example:
        >>> HiguchiDimension(k_max=8)(torch.randn(8, 19, 500)).shape
        torch.Size([8, 19])
    """

    extra_repr = arguments

    def __init__(self, k_max: int = 10) -> None:
        super().__init__()
        require_intervals(k_max)
        self.k_max = k_max

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's fractal dimension.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return F.higuchi_dimension(x, self.k_max)
