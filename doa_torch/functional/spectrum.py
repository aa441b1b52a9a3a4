"""The power spectrum by Welch's method: Hann segments of 2 s that overlap by half."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_positive
from doa_torch.functional.blocks import require_window, result_dtype
from doa_torch.functional.dispatch import is_exporting, is_plain_cpu, with_cpu_kernel

Band = tuple[float, float]


class Spectrum(NamedTuple):
    """Several measures can share one. A window that holds a NaN has NaN in every bin."""

    power: Tensor  # (..., n_bins), in square microvolts
    width: float  # of a bin, in Hz

    def bins(self, band: Band) -> slice:
        low, high = band
        n_bins = self.power.shape[-1]
        bins = slice(math.ceil(low / self.width - 1e-9), min(math.ceil(high / self.width - 1e-9), n_bins))
        if low < 0 or bins.start >= bins.stop:
            raise InputError(
                f"The band {low:g}-{high:g} Hz holds no frequency of this window, which has one every "
                f"{self.width:g} Hz up to {self.width * (n_bins - 1):g} Hz. Change the band or lengthen the window."
            )
        return bins

    def in_bands(self, bands: Sequence[Band]) -> Tensor:
        """(..., len(bands)): the power from each band's low edge up to its high one."""
        return band_sums(self.power, [(bins.start, bins.stop) for bins in map(self.bins, bands)])


@with_cpu_kernel("spectral")
def band_sums(power: Tensor, spans: list[tuple[int, int]]) -> Tensor:
    return torch.stack([power[..., start:stop].sum(-1) for start, stop in spans], -1)


@with_cpu_kernel("spectral")
def tapered(segments: Tensor, taper: Tensor) -> Tensor:
    """Without their means, in the type of `taper`."""
    centred = segments.to(taper.dtype) - segments[..., :1].to(taper.dtype)  # a constant leaves nothing at all
    return (centred - centred.mean(-1, keepdim=True)) * taper


@with_cpu_kernel("spectral")
def summed_power(parts: Tensor, weights: Tensor) -> Tensor:
    """Real and imaginary parts (..., n_segments, n_bins, 2) -> (..., n_bins)."""
    power = parts.square().sum((-3, -1)) * weights
    return power.where(power.isfinite(), torch.nan)


def _constants(size: int, n_segments: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The taper, and what turns each bin's squares into its power."""
    taper = (torch.arange(size, dtype=dtype, device=device) * (math.pi / size)).sin().square()
    bins = torch.arange(size // 2 + 1, device=device)
    sides = 2 - ((bins == 0) | (2 * bins == size)).to(dtype)
    return taper, sides / (n_segments * size * taper.square().sum())


_kept_constants = lru_cache(maxsize=32)(torch.inference_mode(False)(_constants))


def hann(size: int, dtype: torch.dtype, like: Tensor) -> Tensor:
    return (_kept_constants if is_plain_cpu(like) else _constants)(size, 1, dtype, like.device)[0]


def fourier(x: Tensor) -> Tensor:
    """(..., n) -> real and imaginary parts (..., n // 2 + 1, 2). ONNX Runtime's own transform loses digits."""
    if not is_exporting():
        return (
            torch.view_as_real(torch.fft.rfft(x))
            if x.numel()
            else x.new_zeros(*x.shape[:-1], x.shape[-1] // 2 + 1, 2)
        )
    size = x.shape[-1]
    steps = torch.arange(x.shape[-1])
    angles = (steps[:, None] * steps[: size // 2 + 1] % size).double() * (-2 * math.pi / size)
    return (x @ torch.stack([angles.cos(), angles.sin()], -1).flatten(1).to(x)).unflatten(-1, (-1, 2))


def spectrum(x: Tensor, sfreq: float, dtype: torch.dtype | None = None) -> Spectrum:
    require_positive("sfreq", sfreq)
    require_window(x, 4, "a spectrum")
    size = min(x.shape[-1], max(4, round(2 * sfreq)))
    segments = x.unfold(-1, size, size - size // 2) if size < x.shape[-1] else x[..., None, :]
    constants: Callable[..., Any] = _kept_constants if is_plain_cpu(x) else _constants
    taper, weights = constants(size, segments.shape[-2], dtype or result_dtype(x), x.device)
    power = summed_power(fourier(tapered(segments, taper)), weights)
    if n_left := (x.shape[-1] - size) % (size - size // 2):  # samples that no segment holds
        power = power.where(x[..., -n_left:].isfinite().all(-1, keepdim=True), torch.nan)
    return Spectrum(power, sfreq / size)
