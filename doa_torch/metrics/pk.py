"""Prediction probability (Smith, Dutton and Smith 1996)."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from doa_torch.errors import InputError


def _tied_pairs(values: Tensor) -> Tensor:
    counts = values.unique(return_counts=True)[1]
    return (counts * (counts - 1) // 2).sum()


def _inversions(ranks: Tensor) -> Tensor:
    """Pairs in which the earlier rank is the higher, counted by the highest bit in which they differ."""
    total = ranks.new_zeros(())
    for bit in reversed(range(int(ranks.max()).bit_length())):
        prefixes, order = (ranks >> bit + 1).sort(stable=True)
        ones = ranks[order] >> bit & 1
        ones_before = ones.cumsum(0) - ones
        in_group = ones_before - ones_before[torch.searchsorted(prefixes, prefixes)]
        total += (in_group * (1 - ones)).sum()
    return total


def _as_tensor(name: str, values: Tensor | ArrayLike, beside: Tensor | ArrayLike) -> Tensor:
    if isinstance(values, Tensor):
        return values
    try:
        array: Any = np.ma.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"got {array.dtype}")
        array = array.astype(np.float64, order="C").filled(np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers ({error}). Code ordered classes as 0, 1, 2.") from error
    return torch.as_tensor(array, device=beside.device if isinstance(beside, Tensor) else None)


def prediction_probability(indicator: Tensor | ArrayLike, state: Tensor | ArrayLike) -> Tensor:
    """Over pairs whose states differ, the share that `indicator` ranks correctly, with ties as half.

    With two states this is the AUC. Memory is linear in n.

    Args:
        indicator: The measure, (n,), in any unit: a tensor, an array, a column of a table or a list.
        state: The observed state of each, likewise.

    Returns:
        A tensor of one value. It is NaN with one state, or with a NaN among the values.

    Example:
        >>> prediction_probability([1, 2, 2, 3, 4, 3], [0, 0, 1, 1, 1, 0])
        tensor(0.7778)
    """
    indicator = _as_tensor("indicator", indicator, beside=state)
    state = _as_tensor("state", state, beside=indicator)
    if indicator.shape != state.shape:
        raise InputError(
            f"indicator and state must have one shape, got {tuple(indicator.shape)} and {tuple(state.shape)}."
        )
    n = state.numel()
    if n < 2 or indicator.isnan().any() or state.isnan().any():
        return torch.tensor(torch.nan, device=state.device)
    indicators, states = (values.flatten().unique(return_inverse=True)[1] for values in (indicator, state))
    joint, order = (indicators * n + states).sort()
    pairs = n * (n - 1) // 2 - _tied_pairs(states)
    tied = _tied_pairs(indicators) - _tied_pairs(joint)
    return (1 - (2 * _inversions(states[order]) + tied).double() / (2 * pairs)).float()


class PredictionProbability(Metric):
    """`prediction_probability` over all batches and processes.

    Args:
        **kwargs: The options of every `torchmetrics.Metric`.

    Example:
        >>> PredictionProbability()(torch.tensor([20.0, 45, 90]), torch.tensor([1, 2, 5]))
        tensor(1.)
    """

    is_differentiable = False
    higher_is_better = True
    full_state_update = False
    indicator: list[Tensor]
    state: list[Tensor]

    def __init__(self, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.add_state("indicator", default=[], dist_reduce_fx="cat")
        self.add_state("state", default=[], dist_reduce_fx="cat")

    def update(self, indicator: Tensor, state: Tensor) -> None:
        """Add a batch.

        Args:
            indicator: The measure, in any unit and of any shape.
            state: The observed state of each value, in the same shape.
        """
        self.indicator.append(indicator.detach().flatten().double())
        self.state.append(state.detach().flatten().double())

    def _sync_dist(self, *args: Any, **kwargs: Any) -> None:
        # Processes must gather tensors of one type, and torchmetrics would make up another for one without rows.
        for values in (self.indicator, self.state):
            values.append(torch.zeros(0, dtype=torch.float64, device=self.device))
        super()._sync_dist(*args, **kwargs)

    def compute(self) -> Tensor:
        """Pk over all batches so far. It is NaN before the first."""
        if not len(self.state):
            return torch.tensor(torch.nan, device=self.device)
        return prediction_probability(dim_zero_cat(self.indicator), dim_zero_cat(self.state))
