"""Stretches in which the EEG is suppressed."""

import torch
from torch import Tensor

from doa_torch.errors import require_positive
from doa_torch.functional.blocks import require_window, result_dtype
from doa_torch.functional.dispatch import with_cpu_kernel

FLAT_S = 0.25  # living EEG does not hold one value for this long, however coarse the converter


def starts_of_runs(mask: Tensor, length: int) -> Tensor:
    """Whether `length` true values start at each sample: (..., n) -> (..., n - length + 1)."""
    covered = 1
    while covered < length:
        shift = min(covered, length - covered)
        mask = mask[..., shift:] & mask[..., :-shift]
        covered += shift
    return mask


def in_long_runs(mask: Tensor, length: int) -> Tensor:
    """Keep the true values that lie in a run of at least `length`."""
    return ~starts_of_runs(~_padded(starts_of_runs(mask, length), length - 1, length - 1), length)


def _padded(mask: Tensor, before: int, after: int) -> Tensor:
    return torch.cat(
        [mask.new_zeros(*mask.shape[:-1], before), mask, mask.new_zeros(*mask.shape[:-1], after)], -1
    )


@with_cpu_kernel("runs")
def quiet_share(x: Tensor, limits: Tensor, length: int, flat_length: int) -> Tensor:
    """The share of each window in runs of `length` within its own limit, less those in which a value is held."""
    x = x.detach().to(result_dtype(x))
    unchanged = in_long_runs(x[..., 1:] == x[..., :-1], flat_length)
    quiet = ~((x.abs() > limits[..., None]) | _padded(unchanged, 1, 0) | _padded(unchanged, 0, 1))
    return in_long_runs(quiet, length).to(x.dtype).mean(-1).where(x.isfinite().all(-1), torch.nan)


def run_lengths(sfreq: float, duration_s: float = 0.5) -> tuple[int, int]:
    """Those of `quiet_share`."""
    return int(duration_s * sfreq) + 1, max(2, int(FLAT_S * sfreq))


def suppression_ratio(x: Tensor, sfreq: float, threshold: float = 5.0, duration_s: float = 0.5) -> Tensor:
    """Share of the window spent within +-`threshold` microvolts for longer than `duration_s`.

    (..., n_times) -> (...), from 0 to 1. Monitors use a window of 63 s. The signal must be free of offset.
    An exactly flat stretch is a loose lead or an impedance check, so it does not count: a constant gives 0.

    This is the monitors' classic rule, which stored models use. It misses suppression through which slow waves go on,
    and counts an impedance check that is not exactly flat. `burst_suppression` does neither, and marks each spell.

    Args:
        x: Windows, (..., n_times), in microvolts.
        sfreq: The sampling rate in Hz.
        threshold: How far from zero suppressed EEG may lie, in microvolts.
        duration_s: A quiet stretch counts if it lasts longer than this.

    Example:
        >>> quiet_then_loud = torch.sin(torch.arange(250.0)) * torch.tensor([2.0, 80]).repeat_interleave(125)
        >>> suppression_ratio(quiet_then_loud, 125)
        tensor(0.5000)
    """
    for name, value in (("sfreq", sfreq), ("threshold", threshold), ("duration_s", duration_s)):
        require_positive(name, value)
    length, flat_length = run_lengths(sfreq, duration_s)
    require_window(x, max(length, flat_length + 1), "the suppression ratio")
    return quiet_share(x.detach(), x.new_full((), threshold, dtype=result_dtype(x)), length, flat_length)
