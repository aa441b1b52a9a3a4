"""Runs of quiet and of equal samples."""

import numpy as np
import torch
from torch import Tensor

from doa_torch.kernels.cpu.bits import is_broken
from doa_torch.kernels.cpu.jit import borrowed, helper, kernel
from doa_torch.kernels.cpu.rows import over_rows
from doa_torch.kernels.cpu.threads import in_threads


@helper
def _quiet_samples(row: np.ndarray, limit: float, length: int, flat_length: int) -> int:
    total = quiet_from = at = 0
    while at < len(row):
        end = at + 1
        while end < len(row) and row[end] == row[at]:
            end += 1
        if abs(row[at]) > limit or end - at > flat_length:
            total += at - quiet_from if at - quiet_from >= length else 0
            quiet_from = end
        at = end
    return total + (at - quiet_from if at - quiet_from >= length else 0)


@helper
def _may_be_quiet(row: np.ndarray, limit: float, length: int) -> bool:
    """A long quiet run holds one of the halves of its length whole. Most EEG has none, which vectors find out fast."""
    half = max(1, length // 2)
    for at in range(0, len(row) - half + 1, half):
        part = row[at : at + half]
        loud = 0
        for k in range(half):
            loud += abs(part[k]) > limit
        if not loud:
            return True
    return False


@kernel
def _quiet_share(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    limits: np.ndarray, length: int, flat_length: int,
) -> None:  # fmt: skip
    for number in range(first, last):
        # both end together
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        limit = limits[len(limits) - len(out) + number]
        count = _quiet_samples(row, limit, length, flat_length) if _may_be_quiet(row, limit, length) else 0
        out[number, 0] = np.nan if is_broken(row, 0) else count / n_times


def quiet_share(x: Tensor, limits: Tensor, length: int, flat_length: int) -> Tensor:
    return over_rows(
        _quiet_share, x, (), limits.expand(x.shape[:-1]).contiguous().numpy().reshape(-1), length, flat_length
    )


@kernel
def _held(
    first: int,
    last: int,
    flat: np.ndarray,
    starts: np.ndarray,
    n_times: int,
    out: np.ndarray,
    flat_length: int,
) -> None:
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        later = row[1:]
        n_held = 0
        on_rail = 0
        run = 0
        longest = 0
        top = bottom = row[0]
        for k in range(n_times - 1):
            n_held += later[k] == row[k]
        for k in range(n_times - 1 if n_held else 0):
            top = later[k] if later[k] > top else top
            bottom = later[k] if later[k] < bottom else bottom
        for k in range(n_times - 1 if n_held else 0):
            on_rail += (later[k] == row[k]) & ((row[k] == top) | (row[k] == bottom))
        for k in range(n_times - 1 if n_held >= flat_length else 0):
            run = run + 1 if later[k] == row[k] else 0
            longest = max(longest, run)
        out[number, 0] = on_rail
        out[number, 1] = (top - bottom) if on_rail else 0
        out[number, 2] = longest >= flat_length
        if is_broken(row, 0):
            borrowed(out)[number] = np.nan


def held_values(x: Tensor, flat_length: int) -> Tensor:
    return over_rows(_held, x, (3,), flat_length)


@kernel
def _recently_over(
    first: int, last: int, values: np.ndarray, limits: np.ndarray, n: int, out: np.ndarray
) -> None:
    for number in range(first, last):
        for step in range(values.shape[1]):
            earlier = borrowed(values)[number, max(0, step - n) : step]
            limit = limits[number, step]
            count = np.int32(0)
            for k in range(len(earlier)):
                count = np.int32(count + (earlier[k] > limit))
            out[number, step] = count


def recently_over(values: Tensor, limits: Tensor, n: int) -> Tensor:
    n_steps = values.shape[-1]
    rows = values.contiguous().numpy().reshape(-1, n_steps)
    row_limits = limits.contiguous().numpy().reshape(-1, n_steps)
    out = np.empty(rows.shape, np.int64)
    in_threads(_recently_over, len(rows), n_steps * n // 16, rows, row_limits, n, out)
    return torch.from_numpy(out.reshape(values.shape))
