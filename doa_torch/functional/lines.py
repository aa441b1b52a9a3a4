"""Steady lines, as from a pump or a warming blanket: found in a long span, and taken out of its last window."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch.functional.dispatch import with_cpu_kernel
from doa_torch.functional.spectrum import fourier, hann, tapered

N_LINES = 3  # a fundamental and two harmonics
# The bins on either side that stand for the EEG under a line. Nearer ones hold the line itself.
NEAR = 3
FAR = 10
RATIO = 8.0  # a peak this far above them starts to count as a line, and counts fully at twice that
FAINTEST_UV = 0.01  # where a filter leaves less, rounding makes peaks that would outrank a real line


@with_cpu_kernel("lines")
def less_lines(
    windows: Tensor,
    parts: Tensor,
    span: int,
    lowest: int,
    n_lines: int,
    near: int,
    far: int,
    ratio: float,
    least: float,
) -> Tensor:
    """`parts` (..., n_bins, 2) is the transform of the Hann-tapered `span` that each window ends. Lines are sought
    from the bin `lowest` on, and the power around one counts as `least` or more.
    """
    power = parts.square().sum(-1)
    n_bins = parts.shape[-2]
    running = pad(power.cumsum(-1), (1, 0))

    def shifted(values: Tensor, by: int) -> Tensor:
        return values[..., lowest + by : n_bins - far + by]

    below = shifted(running, 1 - near) - shifted(running, -far)
    above = shifted(running, far + 1) - shifted(running, near)
    own = shifted(power, 0)
    around = ((below * above).clamp_min(0).sqrt() / (far - near + 1)).clamp_min(least)
    is_peak = (own > shifted(power, -1)) & (own >= shifted(power, 1))
    ratios, places = (own / around * is_peak).topk(n_lines)
    bins = places + lowest
    before, peak, after = (power.gather(-1, bins + by).sqrt() for by in (-1, 0, 1))
    # Exact for one sine under a Hann taper.
    offset = 2 * (after - before) / (before + 2 * peak + after + 1e-20)
    turn = math.pi * offset
    response = torch.where(offset.abs() > 1e-9, turn.sin() / turn, 1) / (1 - offset.square())
    gain = (ratios / ratio - 1).clamp(0, 1) * 4 / span / response
    times = torch.arange(span - windows.shape[-1], span, device=windows.device, dtype=parts.dtype)
    angles = (bins + offset)[..., None] * (2 * math.pi / span * times) - turn[..., None]
    real, imaginary = ((parts[..., part].gather(-1, bins) * gain)[..., None] for part in range(2))
    return windows - (real * angles.cos() - imaginary * angles.sin()).sum(-2)


def remove_lines(spans: Tensor, size: int, sfreq: float, lowest_hz: float) -> Tensor:
    """(..., span), without NaN -> its last `size` samples without the span's strongest lines, in float64."""
    span = spans.shape[-1]
    parts = fourier(tapered(spans.detach(), hann(span, torch.float64, spans)))
    lowest = max(FAR, round(lowest_hz * span / sfreq))
    least = (FAINTEST_UV * span / 4) ** 2
    return less_lines(spans[..., -size:], parts, span, lowest, N_LINES, NEAR, FAR, RATIO, least)
