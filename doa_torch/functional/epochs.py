"""TESPAR epochs: the stretches between zero crossings."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.functional.blocks import by_blocks, require_window


def histogram(codes: Tensor, n_bins: int, weights: Tensor | None = None) -> Tensor:
    """Count the `codes` of each row, or sum their `weights`."""
    weights = torch.ones_like(codes) if weights is None else weights
    return weights.new_zeros(codes.shape[0], n_bins).scatter_add(1, codes, weights)


def epoch_slots(rows: Tensor, with_shapes: bool = True) -> tuple[Tensor, Tensor]:
    """(rows, n_times) -> durations and shapes (rows, n_times - 1) of the complete epochs, in order, then zeros."""
    negative = rows < 0
    n_times = rows.shape[-1]
    numbers = pad((negative[:, 1:] != negative[:, :-1]).long().cumsum(-1), (1, 0))  # each sample's epoch
    complete = (torch.arange(1, n_times, device=rows.device) < numbers[:, -1:]) & rows.isfinite().all(
        -1, keepdim=True
    )
    durations = histogram(numbers, n_times)[:, 1:] * complete
    if not with_shapes:
        return durations, torch.zeros_like(durations)
    before = rows[:, :-2]
    middle = rows[:, 1:-1]
    after = rows[:, 2:]
    dips = ((middle >= 0) & (middle < before.minimum(after))) | (
        (middle < 0) & (middle > before.maximum(after))
    )
    return durations, histogram(numbers[:, 1:-1], n_times, dips.long())[:, 1:] * complete


def tespar_epochs(x: Tensor) -> tuple[Tensor, Tensor]:
    """Duration D in samples and shape S of each complete epoch: (..., n_times) -> two of (..., n_times - 1).

    Both are padded with zeros after the last epoch. Zero counts as positive. S counts the samples whose
    absolute value is strictly below that of both neighbours in the epoch, so a flat minimum does not count.
    A window with a NaN has no epochs.

    Args:
        x: Windows, (..., n_times), in any unit.

    Example:
        >>> tespar_epochs(torch.tensor([1.0, -3, -1, -2, 4, 5, -1]))
        (tensor([3, 2, 0, 0, 0, 0]), tensor([1, 0, 0, 0, 0, 0]))
    """
    require_window(x, 3, "TESPAR")
    both = by_blocks(lambda rows: torch.stack(epoch_slots(rows), 1), x.detach(), 4 * x.shape[-1])
    return both[..., 0, :].contiguous(), both[..., 1, :].contiguous()
