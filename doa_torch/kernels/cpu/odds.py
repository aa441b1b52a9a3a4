"""Small probabilities, in forms that the compiler can put into vectors."""

import math

import numpy as np

from doa_torch.kernels.cpu.jit import helper

# Less than this counts as zero. So no product of two is denormal, which would be slow.
NEGLIGIBLE = 1e-18
_LARGEST_EXPONENT = 42.0  # it gives a negligible result
_SQUARINGS = 8
_TAYLOR = tuple(1 / math.factorial(power) for power in reversed(range(11)))


@helper
def flushed(value: float, negligible: float) -> float:
    """NaN stays NaN. `negligible` has the type of `value`."""
    return negligible - negligible if value < negligible else value


@helper
def lesser_odds(logit: float) -> float:
    """exp(-|logit|), as a power of a short series. The library's exp would take one value at a time."""
    size = abs(np.float64(logit))
    root = (_LARGEST_EXPONENT if size > _LARGEST_EXPONENT else size) * (-1 / 2**_SQUARINGS)
    odds = 0.0
    for power in range(len(_TAYLOR)):
        odds = odds * root + _TAYLOR[power]
    for _ in range(_SQUARINGS):
        odds *= odds
    return flushed(odds, NEGLIGIBLE)
