"""How the loss fell during training."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Curves(NamedTuple):
    """The members' mean loss at each step. NaN where it was not measured."""

    train: np.ndarray
    val: np.ndarray


def mean_curves(curves: Sequence[Curves], weights: Sequence[int] | None = None) -> Curves:
    """At each step, over the fits that were measured there."""
    length = max(len(fit.train) for fit in curves)
    padded = [np.pad(fit, ((0, 0), (0, length - len(fit.train))), constant_values=np.nan) for fit in curves]
    return Curves(*np.ma.filled(np.ma.average(np.ma.masked_invalid(padded), 0, weights), np.nan))
