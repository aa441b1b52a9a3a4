"""The passes before and after an FFT."""

import numpy as np
from torch import Tensor

from doa_torch.kernels.cpu.jit import borrowed, kernel, reordering_kernel
from doa_torch.kernels.cpu.rows import over_rows


@reordering_kernel
def _taper(
    first: int,
    last: int,
    flat: np.ndarray,
    starts: np.ndarray,
    n_times: int,
    out: np.ndarray,
    taper: np.ndarray,
) -> None:
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        tapered = borrowed(out)[number]
        total = 0.0
        for k in range(n_times):
            total += np.float64(row[k])
        constant = True
        for k in range(n_times):
            constant &= row[k] == row[0]
        mean = row[0] if constant else total / n_times  # so that a constant leaves nothing at all
        for k in range(n_times):
            tapered[k] = (row[k] - mean) * taper[k]


def tapered(segments: Tensor, taper: Tensor) -> Tensor:
    return over_rows(_taper, segments, (segments.shape[-1],), taper.numpy(), dtype=taper.numpy().dtype)


@kernel
def _power(
    first: int,
    last: int,
    flat: np.ndarray,
    starts: np.ndarray,
    n_values: int,
    out: np.ndarray,
    weights: np.ndarray,
) -> None:
    for number in range(first, last):
        power = borrowed(out)[number]
        power[:] = 0
        for at in range(starts[number], starts[number] + n_values, 2 * len(power)):
            parts = borrowed(flat)[at:]
            for k in range(len(power)):
                power[k] += (parts[2 * k] * parts[2 * k] + parts[2 * k + 1] * parts[2 * k + 1]) * weights[k]
        for k in range(len(power)):
            power[k] = power[k] if power[k] < np.inf else np.nan


def summed_power(parts: Tensor, weights: Tensor) -> Tensor:
    return over_rows(_power, parts.flatten(-3), (len(weights),), weights.numpy())


@reordering_kernel
def _sums(
    first: int,
    last: int,
    flat: np.ndarray,
    starts: np.ndarray,
    n_bins: int,
    out: np.ndarray,
    spans: np.ndarray,
) -> None:
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_bins]
        for band in range(len(spans)):
            inside = row[spans[band, 0] : spans[band, 1]]
            total = 0.0
            for k in range(len(inside)):
                total += inside[k]
            out[number, band] = total


def band_sums(power: Tensor, spans: list[tuple[int, int]]) -> Tensor:
    return over_rows(_sums, power, (len(spans),), np.array(spans).reshape(-1, 2))
