"""The lengths of the curves behind Higuchi's dimension."""

from functools import lru_cache

import numpy as np
from torch import Tensor

from doa_torch.kernels.cpu.jit import borrowed, reordering_kernel
from doa_torch.kernels.cpu.rows import over_rows

_PIECE = 1024  # steps that are summed in the signal's own type, before float64 takes over


@lru_cache(maxsize=8)
def _weights(n_times: int, k_max: int, item_size: int) -> np.ndarray:
    """For each interval and step, one over the number of steps in its curve. They repeat with the interval."""
    intervals = np.arange(1, k_max + 1)[:, None]
    curves = np.arange(min(n_times, _PIECE + k_max)) % intervals
    return (1 / ((n_times - 1 - curves) // intervals)).astype(f"f{item_size}")


@reordering_kernel
def _mean_steps(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    weights: np.ndarray,
) -> None:  # fmt: skip
    for number in range(first, last):
        for interval in range(1, len(weights) + 1):
            total = 0.0
            for at in range(0, n_times - interval, _PIECE):
                earlier = borrowed(flat)[starts[number] + at :]
                later = earlier[interval:]
                shares = borrowed(weights)[interval - 1, at % interval :]
                piece = flat.dtype.type(0)
                for k in range(min(_PIECE, n_times - interval - at)):
                    piece += abs(later[k] - earlier[k]) * shares[k]
                total += piece
            out[number, interval - 1] = total


def mean_steps(rows: Tensor, k_max: int) -> Tensor:
    return over_rows(_mean_steps, rows, (k_max,), _weights(rows.shape[-1], k_max, rows.element_size()))
