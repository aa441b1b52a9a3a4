"""Stretches in which the EEG is suppressed."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.errors import require_positive
from doa_torch.functional.blocks import by_blocks, less, nan_if_broken, require_window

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
    starts = pad(starts_of_runs(mask, length), (length - 1, length - 1))
    return ~starts_of_runs(~starts, length)


def suppression_ratio(x: Tensor, sfreq: float, threshold: float = 5.0, duration_s: float = 0.5) -> Tensor:
    """Share of the window spent within +-`threshold` microvolts for longer than `duration_s`.

    (..., n_times) -> (...), from 0 to 1. Monitors use a window of 63 s. The signal must be free of offset.
    An exactly flat stretch is a loose lead or an impedance check, so it does not count: a constant gives 0.

    >>> quiet_then_loud = torch.sin(torch.arange(250.0)) * torch.tensor([2.0, 80]).repeat_interleave(125)
    >>> suppression_ratio(quiet_then_loud, 125)
    tensor(0.5000)
    """
    for name, value in (("sfreq", sfreq), ("threshold", threshold), ("duration_s", duration_s)):
        require_positive(name, value)
    length, flat_length = int(duration_s * sfreq) + 1, max(2, int(FLAT_S * sfreq))
    require_window(x, max(length, flat_length + 1), "the suppression ratio")

    def op(rows: Tensor) -> Tensor:
        unchanged = in_long_runs(~less(-rows.diff().abs(), 0.0, torch.bool), flat_length)
        flat = pad(unchanged, (1, 0)) | pad(unchanged, (0, 1))
        quiet = ~(less(-rows.abs(), -threshold, torch.bool) | flat)
        return nan_if_broken(in_long_runs(quiet, length).to(rows.dtype).mean(-1), rows)

    return by_blocks(op, x)
