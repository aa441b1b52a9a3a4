"""Windows, and averages over channels and over time."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.errors import InputError, require_integer
from doa_torch.functional.blocks import require_window, result_dtype
from doa_torch.functional.dispatch import with_cpu_kernel


def windows(x: Tensor, size: int, step: int | None = None) -> Tensor:
    """Cut (..., n_times) into (..., n_windows, size), `step` samples apart, as a view. The rest is dropped.

    Args:
        x: The signal, (..., n_times), in any unit.
        size: The samples in a window.
        step: The samples from one window's start to the next. By default it is `size`.

    Example:
        >>> windows(torch.arange(5), 2)
        tensor([[0, 1],
                [2, 3]])
    """
    step = size if step is None else step
    require_integer("size", size, 1)
    require_integer("step", step, 1)
    require_window(x, 0, "windowing")
    if x.shape[-1] < size:
        raise InputError(
            f"Signal too short: a window has {size} samples, got {x.shape[-1]}. Shorten the window."
        )
    return x.unfold(-1, size, step)


def region_average(x: Tensor, membership: Tensor) -> Tensor:
    """Mean of each region's channels: (..., n_chans, n_times) -> (..., n_regions, n_times).

    A region is NaN where one of its channels is, and throughout if it has none.

    Args:
        x: The channels, (..., n_chans, n_times).
        membership: True where a channel belongs to a region, (n_regions, n_chans).
    """
    if x.ndim < 2 or x.shape[-2] != membership.shape[-1]:
        raise InputError(f"x must have shape (..., {membership.shape[-1]}, n_times), got {tuple(x.shape)}.")
    return region_means(x, membership)


@with_cpu_kernel("signals")
def region_means(x: Tensor, membership: Tensor) -> Tensor:
    # float64 keeps the ties of quantised signals, and is out of reach of autocast and TF32.
    weights = membership.double()
    signal = x.double()
    broken = ~signal.isfinite()
    sums = (weights @ signal.masked_fill(broken, 0)).masked_fill(weights @ broken.double() > 0, torch.nan)
    return (sums / weights.sum(-1, keepdim=True)).to(result_dtype(x))


def trailing_mean(x: Tensor, n: int) -> Tensor:
    """Mean of the last `n` values, skipping NaN: (..., n_steps) -> (..., n_steps). It starts with fewer.

    Args:
        x: Values in the order of time, (..., n_steps).
        n: How many values each mean covers.

    Example:
        >>> trailing_mean(torch.tensor([2.0, 4, torch.nan, 8]), 2)
        tensor([2., 3., 4., 8.])
    """
    require_integer("n", n, 1)
    require_window(x, 1, "a trailing mean")
    return trailing_means(x, n)


@with_cpu_kernel("signals")
def trailing_means(x: Tensor, n: int) -> Tensor:
    known = x.abs() < torch.inf
    totals = pad(torch.stack([x.where(known, 0).double(), known.double()]).cumsum(-1), (n, 0))
    sums, counts = totals[..., n:] - totals[..., :-n]
    return (sums / counts.clamp_min(1)).masked_fill(counts == 0, torch.nan).to(result_dtype(x))


def latest_places(valid: Tensor) -> Tensor:
    """For each step along the last axis, 1 + the place of the latest valid one, or 0 until there is one."""
    counts = valid.long().cumsum(-1)
    places = torch.arange(1, valid.shape[-1] + 1, device=valid.device)
    place_of_count = pad(torch.zeros_like(counts), (0, 1)).scatter(-1, counts * valid, places * valid)
    return place_of_count.gather(-1, counts)


@with_cpu_kernel("signals")
def hold_last(x: Tensor, before: Tensor) -> Tensor:
    """Replace each NaN along the last axis by the latest number, or by `before` (..., 1) until there is one."""
    return torch.cat([before, x], -1).gather(-1, latest_places(x.isfinite()))


def first_number(x: Tensor) -> Tensor:
    """The first finite value along the last axis, as (..., 1); NaN if there is none."""
    first = x.gather(-1, x.isfinite().to(torch.int32).argmax(-1, keepdim=True))
    return first.where(first.isfinite(), torch.nan)
