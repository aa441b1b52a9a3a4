"""TESPAR epochs: the stretches between zero crossings."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.functional.blocks import is_eager_cpu, less, require_window, result_dtype
from doa_torch.functional.patterns import histogram, tally


def _epoch_numbers(rows: Tensor) -> Tensor:
    """For each sample, how many crossings its row has had so far."""
    negative = less(rows.flatten(), 0.0, torch.bool).view(torch.int8)
    crossings = pad(negative[1:] ^ negative[:-1], (1, 0)).view(rows.shape)
    crossings[:, 0] = 0
    return crossings.long().cumsum_(-1)


def _durations(numbers: Tensor) -> Tensor:
    if not is_eager_cpu(numbers):
        return tally(numbers, numbers.shape[-1])[:, 1:]
    # A CPU writes a row in order, so the last sample of each epoch wins. That is thrice as fast as adding.
    n_rows, n_times = numbers.shape
    places = torch.arange(n_times, dtype=torch.int32).expand(n_rows, -1)
    ends = places.new_full((n_rows, max(2, int(numbers[:, -1].max()) + 1)), n_times - 1)
    return ends.scatter_(1, numbers, places).diff()


def epoch_slots(rows: Tensor, with_shapes: bool) -> tuple[Tensor, Tensor | None]:
    """Durations and shapes of each row's complete epochs, in order. Unused slots have duration 0."""
    numbers = _epoch_numbers(rows)
    durations = _durations(numbers)
    incomplete = (numbers[:, -1:] - 1).clamp_min(0)
    durations = durations.scatter_(1, incomplete, 0)
    if not with_shapes:
        return durations, None
    before, middle, after = rows[:, :-2], rows[:, 1:-1], rows[:, 2:]
    dips = less(middle, torch.minimum(before, after), torch.bool) & ~less(middle, 0.0, torch.bool)
    humps = less(torch.maximum(before, after), middle, torch.bool) & less(middle, 0.0, torch.bool)
    shapes = histogram(numbers[:, 1:-1], durations.shape[-1] + 1, (dips | humps).int())
    return durations, shapes[:, 1:].scatter(1, incomplete, 0)


def tespar_epochs(x: Tensor) -> tuple[Tensor, Tensor]:
    """Duration D in samples and shape S of each complete epoch: (..., n_times) -> two of (..., n_times - 1).

    Both are padded with zeros after the last epoch. Zero counts as positive. S counts the samples whose
    absolute value is strictly below that of both neighbours in the epoch, so a flat minimum does not count.
    A window with a NaN has no epochs.

    >>> tespar_epochs(torch.tensor([1.0, -3, -1, -2, 4, 5, -1]))
    (tensor([3, 2, 0, 0, 0, 0]), tensor([1, 0, 0, 0, 0, 0]))
    """
    require_window(x, 3, "TESPAR")
    n_times = x.shape[-1]
    rows = pad(x.detach().reshape(-1, n_times).to(result_dtype(x)), (0, 0, 0, 1))  # never an empty batch
    durations, shapes = epoch_slots(rows.where(rows.sum(-1, keepdim=True).isfinite(), 0), True)
    assert shapes is not None

    def finish(values: Tensor) -> Tensor:
        return pad(values[:-1].long(), (0, n_times - 1 - values.shape[-1])).view(*x.shape[:-1], n_times - 1)

    return finish(durations), finish(shapes)


def epoch_cells(rows: Tensor, n_durations: int, n_shapes: int) -> Tensor:
    """Each epoch's place in a flattened (1 + n_durations, n_shapes) table. Place 0 is an unused slot."""
    durations, shapes = epoch_slots(rows, n_shapes > 1)
    cells = durations.clamp(max=n_durations)
    return cells if shapes is None else cells * n_shapes + shapes.clamp(max=n_shapes - 1)
