"""TESPAR alphabets: tables from an epoch's duration and shape to its symbol."""

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_integer, require_positive
from doa_torch.functional.blocks import block_size, require_window, result_dtype
from doa_torch.functional.dispatch import with_cpu_kernel
from doa_torch.functional.epochs import epoch_slots
from doa_torch.functional.ops import MAX_SYMBOLS


def fixed_alphabet(sfreq: float, n_symbols: int = 32) -> Tensor:
    """An alphabet of durations in seconds that depends on no data: (round(sfreq), 1), up to 1 s.

    Symbol k (from 0) ends at max(k + 1, 125 ** ((k + 1) / n_symbols)) ticks of 8 ms, rounded.

    Args:
        sfreq: The sampling rate in Hz.
        n_symbols: The size of the alphabet.

    Example:
        >>> fixed_alphabet(125, 8)[:8, 0]
        tensor([0, 0, 1, 2, 2, 2, 3, 3])
    """
    require_positive("sfreq", sfreq)
    require_integer("n_symbols", n_symbols, 1, MAX_SYMBOLS)
    steps = torch.arange(1, n_symbols + 1, dtype=torch.float64)
    ends = torch.maximum(steps, (125 ** (steps / n_symbols)).round())
    ticks = torch.arange(1, max(round(sfreq), 1) + 1, dtype=torch.float64) * 125 / sfreq
    return torch.bucketize(ticks, ends).clamp(max=n_symbols - 1)[:, None]


def epoch_histogram(x: Tensor, max_duration: int, max_shape: int = 0) -> Tensor:
    """Count the epochs of all windows: (..., n_times) -> (max_duration, max_shape + 1), as [D - 1, S].

    Longer epochs count in the last row. Windows with a NaN are left out. Histograms of batches add up.

    Args:
        x: Windows, (..., n_times), in any unit.
        max_duration: The longest epoch that is told apart, in samples.
        max_shape: The largest shape that is told apart. With 0, only durations count.
    """
    require_window(x, 3, "TESPAR")
    require_integer("max_duration", max_duration, 1)
    require_integer("max_shape", max_shape, 0)
    return epoch_counts(x.detach(), max_duration, max_shape + 1)


@with_cpu_kernel("tespar")
def epoch_counts(x: Tensor, n_durations: int, n_shapes: int) -> Tensor:
    counts = torch.zeros((1 + n_durations) * n_shapes, dtype=torch.int64, device=x.device)
    for rows in x.reshape(-1, x.shape[-1]).split(max(1, block_size(x) // x.shape[-1])):
        durations, shapes = epoch_slots(rows.to(result_dtype(x)), n_shapes > 1)
        cells = (durations.clamp(max=n_durations) * n_shapes + shapes.clamp(max=n_shapes - 1)).flatten()
        counts.scatter_add_(0, cells, torch.ones_like(cells))
    return counts.view(-1, n_shapes)[1:]  # without the slots that hold no epoch


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    return (points[:, None] - centres).square().sum(-1).argmin(1)


def _quantise(points: Tensor, weights: Tensor, n_centres: int) -> Tensor:
    """Weighted k-means without randomness: add the worst-served point as a centre, settle, and repeat."""
    centres = (weights @ points / weights.sum())[None]
    owner = _nearest(points, centres)
    while len(centres) < n_centres:
        errors = weights * (points - centres[owner]).square().sum(-1)
        centres = torch.cat([centres, points[errors.argmax()][None]])
        for _ in range(100):
            previous = owner
            owner = _nearest(points, centres)
            mass = weights.new_zeros(len(centres)).index_add_(0, owner, weights)[:, None]
            sums = torch.zeros_like(centres).index_add_(0, owner, points * weights[:, None])
            centres = torch.where(mass > 0, sums / mass, centres)
            if torch.equal(owner, previous):
                break
    return centres


def learn_alphabet(histogram: Tensor, n_symbols: int = 32) -> Tensor:
    """Vector-quantise an `epoch_histogram` into an alphabet of the same shape, ordered by duration.

    With fewer kinds of epoch than symbols, the spare symbols stay unused.

    Args:
        histogram: The counts of epochs in training data, (max_duration, max_shape + 1).
        n_symbols: The size of the alphabet.

    Example:
        >>> learn_alphabet(torch.tensor([[9], [9], [0], [0], [0], [4]]), 2)[:, 0]
        tensor([0, 0, 0, 1, 1, 1])
    """
    require_integer("n_symbols", n_symbols, 1, MAX_SYMBOLS)
    weights = histogram.flatten().cpu().double()
    seen = weights > 0
    if not seen.any():
        raise InputError("No complete TESPAR epoch to learn an alphabet from. High-pass filter the signal.")
    cells = torch.cartesian_prod(*(torch.arange(size, dtype=torch.float64) for size in histogram.shape))
    centres = cells[seen] if seen.sum() <= n_symbols else _quantise(cells[seen], weights[seen], n_symbols)
    ordered = centres[centres[:, 0].argsort(stable=True)]
    return _nearest(cells, ordered).view(histogram.shape).to(histogram.device)
