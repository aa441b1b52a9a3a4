"""Higher moments of a signal's curvature."""

import numpy as np
from torch import Tensor

from doa_torch.kernels.cpu.jit import borrowed, reordering_kernel
from doa_torch.kernels.cpu.rows import over_rows


@reordering_kernel
def _moments(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray, lag: int
) -> None:
    n = n_times - 2 * lag
    for number in range(first, last):
        before = borrowed(flat)[starts[number] :]
        middle = before[lag:]
        after = before[2 * lag :]
        second = 0.0
        third = 0.0
        fourth = 0.0
        for k in range(n):
            curvature = 2 * np.float64(middle[k]) - before[k] - after[k]
            square = curvature * curvature
            second = second + square
            third = third + square * curvature
            fourth = fourth + square * square
        out[number, 0] = second / n
        out[number, 1] = third / n
        out[number, 2] = fourth / n


def curvature_moments(x: Tensor, lag: int) -> Tensor:
    return over_rows(_moments, x, (3,), lag)
