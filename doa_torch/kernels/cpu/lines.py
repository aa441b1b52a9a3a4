"""Steady lines. Most windows have none, and then cost one pass over their spectrum."""

import numpy as np
from torch import Tensor

from doa_torch.kernels.cpu.jit import borrowed, helper, kernel
from doa_torch.kernels.cpu.rows import over_rows


@helper
def _subtract(
    window: np.ndarray, parts: np.ndarray, power: np.ndarray, at: int, weight: float, span: int
) -> None:
    before = np.sqrt(power[at - 1])
    peak = np.sqrt(power[at])
    after = np.sqrt(power[at + 1])
    offset = 2 * (after - before) / (before + 2 * peak + after + 1e-20)
    turn = np.pi * offset
    gain = weight * 4 / span * (1 - offset**2) / (np.sin(turn) / turn if abs(offset) > 1e-9 else 1.0)
    step = 2 * np.pi * (at + offset) / span
    line = (
        gain * complex(parts[2 * at], parts[2 * at + 1]) * np.exp(1j * (step * (span - len(window)) - turn))
    )
    rotation = np.exp(1j * step)
    for k in range(len(window)):
        window[k] -= line.real
        line *= rotation


@kernel
def _less_lines(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, size: int, out: np.ndarray,
    all_parts: np.ndarray, span: int, lowest: int, n_lines: int, near: int, far: int, ratio: float, least: float,
) -> None:  # fmt: skip
    n_bins = all_parts.shape[1] // 2
    floor = (least * (far - near + 1)) ** 2
    power = np.empty(n_bins)
    running = np.zeros(n_bins + 1)
    ratios = np.zeros(n_bins)
    for number in range(first, last):
        parts = borrowed(all_parts)[len(all_parts) - len(out) + number]
        window = borrowed(out)[number]
        row = borrowed(flat)[starts[number] :]
        total = 0.0
        n_found = 0
        for k in range(size):
            window[k] = row[k]
        for k in range(n_bins):
            power[k] = parts[2 * k] ** 2 + parts[2 * k + 1] ** 2
        for k in range(n_bins):
            total = running[k + 1] = total + power[k]
        peaks = power[lowest:]
        lower = running[lowest - far :]
        upper = running[lowest + near :]
        inner = lower[far - near + 1 :]
        outer = upper[far - near + 1 :]
        found = ratios[lowest:]
        for k in range(n_bins - far - lowest):  # squared, which spares a root in each bin
            product = (inner[k] - lower[k]) * (outer[k] - upper[k])
            height = peaks[k] * (far - near + 1)
            found[k] = product if product > floor else floor
            found[k] = found[k] if height * height > ratio * ratio * found[k] else 0
            n_found += found[k] > 0
        for k in range(lowest, n_bins - far if n_found else 0):
            if ratios[k]:
                is_peak = power[k] > power[k - 1] and power[k] >= power[k + 1]
                ratios[k] = power[k] * (far - near + 1) / np.sqrt(ratios[k]) * is_peak
        for _ in range(min(n_lines, n_found)):
            at = np.argmax(ratios)
            if ratios[at]:
                _subtract(window, parts, power, at, min(ratios[at] / ratio - 1, 1.0), span)
            ratios[at] = 0


def less_lines(windows: Tensor, parts: Tensor, span: int, lowest: int, *settings: float) -> Tensor:
    flat = parts.contiguous().numpy().reshape(-1, 2 * parts.shape[-2])
    return over_rows(
        _less_lines, windows, (windows.shape[-1],), flat, span, lowest, *settings, dtype=np.float64
    )
