"""Permutation entropy and its variants, as layers."""

from collections.abc import Sequence
from itertools import permutations

from torch import Tensor, nn

from doa_torch import functional as F
from doa_torch.errors import require_positive
from doa_torch.functional.entropy import require_scales
from doa_torch.functional.gradients import Mode, require_mode
from doa_torch.functional.patterns import require_pattern
from doa_torch.nn.describe import arguments


class PermutationEntropy(nn.Module):
    """(..., n_times) -> (...), from 0 to 1 or in bits. See `functional.permutation_entropy`.

    Args:
        order: The samples in a pattern, from 2 to 7.
        delay: How many samples apart those of a pattern lie.
        normalize: Whether the result runs from 0 to 1. If not, it is in bits.
        mode: "exact" has no gradient, "soft" is differentiable, and "straight_through" is exact forward and soft
            backward.
        temperature: How soft the comparisons are, in the unit of the signal. As it falls, the soft result tends to
            the exact one.

    Example:
        >>> import torch
        >>> PermutationEntropy(order=4)(torch.randn(8, 19, 512)).shape
        torch.Size([8, 19])
    """

    extra_repr = arguments

    def __init__(
        self,
        order: int = 3,
        delay: int = 1,
        normalize: bool = True,
        *,
        mode: Mode = "exact",
        temperature: float = 1.0,
    ) -> None:
        super().__init__()
        require_pattern(order, delay)
        require_mode(mode, temperature)
        self.order = order
        self.delay = delay
        self.normalize = normalize
        self.mode = mode
        self.temperature = temperature

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's entropy.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return F.permutation_entropy(
            x, self.order, self.delay, self.normalize, mode=self.mode, temperature=self.temperature
        )


class PatternDistribution(nn.Module):
    """(..., n_times) -> (..., order!), shares that sum to 1. See `functional.pattern_distribution`.

    Args:
        order: The samples in a pattern, from 2 to 7.
        delay: How many samples apart those of a pattern lie.
        mode: "exact" has no gradient, "soft" is differentiable, and "straight_through" is exact forward and soft
            backward.
        temperature: How soft the comparisons are, in the unit of the signal. As it falls, the soft result tends to
            the exact one.

    Example:
        >>> import torch
        >>> PatternDistribution(order=2)(torch.tensor([1.0, 2, 3, 2, 4]))
        tensor([0.7500, 0.2500])
    """

    extra_repr = arguments

    def __init__(
        self, order: int = 3, delay: int = 1, *, mode: Mode = "exact", temperature: float = 1.0
    ) -> None:
        super().__init__()
        require_pattern(order, delay)
        require_mode(mode, temperature)
        self.order = order
        self.delay = delay
        self.mode = mode
        self.temperature = temperature
        self.output_names = ["".join(map(str, ranks)) for ranks in permutations(range(order))]

    def forward(self, x: Tensor) -> Tensor:
        """Give the share of each pattern in each window.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return F.pattern_distribution(x, self.order, self.delay, mode=self.mode, temperature=self.temperature)


class WeightedPermutationEntropy(nn.Module):
    """(..., n_times) -> (...), from 0 to 1 or in bits. See `functional.weighted_permutation_entropy`.

    Args:
        order: The samples in a pattern, from 2 to 7.
        delay: How many samples apart those of a pattern lie.
        normalize: Whether the result runs from 0 to 1. If not, it is in bits.

    Example:
        >>> import torch
        >>> WeightedPermutationEntropy()(torch.arange(9.0))
        tensor(0.)
    """

    extra_repr = arguments

    def __init__(self, order: int = 3, delay: int = 1, normalize: bool = True) -> None:
        super().__init__()
        require_pattern(order, delay)
        self.order = order
        self.delay = delay
        self.normalize = normalize

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's entropy.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return F.weighted_permutation_entropy(x, self.order, self.delay, self.normalize)


class MultiscalePermutationEntropy(nn.Module):
    """(..., n_times) -> (..., len(scales)). See `functional.multiscale_permutation_entropy`.

    Args:
        scales: For each result, how many samples are averaged into one.
        order: The samples in a pattern, from 2 to 7.
        delay: How many samples apart those of a pattern lie.
        normalize: Whether the result runs from 0 to 1. If not, it is in bits.

    Example:
        >>> import torch
        >>> MultiscalePermutationEntropy(scales=(1, 2, 4))(torch.randn(8, 512)).shape
        torch.Size([8, 3])
    """

    extra_repr = arguments

    def __init__(
        self, scales: Sequence[int] = (1, 2, 3, 4, 5), order: int = 3, delay: int = 1, normalize: bool = True
    ) -> None:
        super().__init__()
        require_scales(scales)
        require_pattern(order, delay)
        self.scales = tuple(scales)
        self.order = order
        self.delay = delay
        self.normalize = normalize
        self.output_names = [str(scale) for scale in scales]

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's entropy at each scale.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return F.multiscale_permutation_entropy(x, self.scales, self.order, self.delay, self.normalize)


class CompositePermutationEntropy(nn.Module):
    """(..., n_times) in microvolts -> (...), from 0 to 1. See `functional.composite_permutation_entropy`.

    Args:
        tolerance: Two samples that differ by fewer microvolts than this count as tied.

    Example:
        >>> import torch
        >>> CompositePermutationEntropy(tolerance=0.5)(0.1 * torch.rand(256))
        tensor(0.)
    """

    extra_repr = arguments

    def __init__(self, tolerance: float = 0.5) -> None:
        super().__init__()
        require_positive("tolerance", tolerance)
        self.tolerance = tolerance

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's index.

        Args:
            x: Windows, (..., n_times), in microvolts.
        """
        return F.composite_permutation_entropy(x, self.tolerance)
