"""Small probabilities, in forms that the compiler can put into vectors."""

import math

import numpy as np

from doa_torch.kernels.cpu.jit import helper

# Less than this counts as zero. So no product of two is denormal, which would be slow.
NEGLIGIBLE = 1e-18
LANES = 32  # a loop over a multiple of this leaves no values to be done one by one
_LARGEST_EXPONENT = 42.0  # it gives a negligible result
_SQUARINGS = 6
_EVEN_TERMS = tuple(1 / math.factorial(power) for power in (8, 6, 4, 2, 0))
_ODD_TERMS = tuple(1 / math.factorial(power) for power in (9, 7, 5, 3, 1))


@helper
def whole_vectors(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@helper
def flushed(value: float, negligible: float) -> float:
    """NaN stays NaN. `negligible` has the type of `value`."""
    return negligible - negligible if value < negligible else value


@helper
def lesser_odds(logit: float) -> float:
    """exp(-|logit|), as a power of a short series. The library's exp would take one value at a time."""
    size = abs(np.float64(logit))
    root = (_LARGEST_EXPONENT if size > _LARGEST_EXPONENT else size) * (-1 / 2**_SQUARINGS)
    square = root * root
    even = 0.0
    odd = 0.0
    for term in range(len(_EVEN_TERMS)):  # two short chains, which the processor runs side by side
        even = even * square + _EVEN_TERMS[term]
        odd = odd * square + _ODD_TERMS[term]
    odds = even + root * odd
    for _ in range(_SQUARINGS):
        odds *= odds
    return flushed(odds, NEGLIGIBLE)
