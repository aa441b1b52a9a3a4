"""Higuchi's fractal dimension."""

import torch
from torch import Tensor

from doa_torch.errors import require_integer
from doa_torch.functional.blocks import by_blocks, require_window
from doa_torch.functional.dispatch import with_cpu_kernel

MAX_INTERVAL = 1024  # the kernel's table grows with its square


def require_intervals(k_max: int) -> None:
    require_integer("k_max", k_max, 2, MAX_INTERVAL)


@with_cpu_kernel("fractal")
def mean_steps(rows: Tensor, k_max: int) -> Tensor:
    """(n_rows, k_max): for each interval k, the sum over its k curves of the curve's mean absolute step."""
    n_times = rows.shape[-1]
    times = torch.arange(n_times, device=rows.device)
    sums = []
    for k in range(1, k_max + 1):
        steps_in_curve = (n_times - 1 - times[:-k] % k) // k
        sums.append(((rows[:, k:] - rows[:, :-k]).abs() / steps_in_curve).sum(-1))
    return torch.stack(sums, -1)


def higuchi_dimension(x: Tensor, k_max: int = 10) -> Tensor:
    """Higuchi's fractal dimension (Higuchi 1988): how fast a curve shortens when only every k-th sample is kept.

    Args:
        x: Windows, (..., n_times), of at least `2 * k_max` samples.
        k_max: The longest interval in samples, from 2 to 1,024.

    Returns:
        (...), near 1 for a smooth curve and near 2 for white noise. It is differentiable. A constant gives 0. A window
        with a NaN gives NaN, and so does one that repeats itself exactly within `k_max` samples.

    Example:
        >>> higuchi_dimension(torch.arange(100.0))
        tensor(1.0000)
    """
    require_intervals(k_max)
    require_window(x, 2 * k_max, f"Higuchi's dimension with k_max {k_max}")

    def dimension(rows: Tensor) -> Tensor:
        steps = mean_steps(rows, k_max)
        is_constant = steps[:, :1] == 0
        log_steps = steps.masked_fill(is_constant, 1).log()
        log_intervals = torch.arange(1, k_max + 1, dtype=rows.dtype, device=rows.device).log()
        centred = log_intervals - log_intervals.mean()
        slope = ((log_steps - log_steps[:, :1]) * centred).sum(-1) / centred.square().sum()
        # Higuchi's length is the sum of mean steps, times (n_times - 1) / k^3.
        return (3 - slope).where(slope.isfinite(), torch.nan).masked_fill(is_constant[:, 0], 0)

    return by_blocks(dimension, x)
