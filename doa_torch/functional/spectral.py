"""Features of the power spectrum, by Welch's method: Hann segments of 2 s that overlap by half."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_positive
from doa_torch.functional.blocks import by_blocks, nan_if_broken, require_window
from doa_torch.functional.entropy import shannon

Band = tuple[float, float]
CLASSIC_BANDS = ((0.5, 4.0), (4.0, 8.0), (8.0, 12.0), (12.0, 30.0), (30.0, 47.0))
_TINY = 1e-20


def _of_spectrum(x: Tensor, sfreq: float, measure: Callable[[Tensor, float], Tensor]) -> Tensor:
    """Apply `measure` to each window's power per bin, in square microvolts, and the bins' width in Hz."""
    require_positive("sfreq", sfreq)
    require_window(x, 4, "a spectrum")
    size = min(x.shape[-1], max(4, round(2 * sfreq)))

    def op(rows: Tensor) -> Tensor:
        segments = (rows - rows[:, :1]).unfold(-1, size, size - size // 2)
        taper = torch.hann_window(size, dtype=rows.dtype, device=rows.device)
        spectra = torch.fft.rfft((segments - segments.mean(-1, keepdim=True)) * taper)
        real, imaginary = torch.view_as_real(spectra).unbind(-1)
        bins = torch.arange(size // 2 + 1, device=rows.device)
        sides = 2 - ((bins == 0) | (2 * bins == size)).to(rows.dtype)
        power = (real * real).addcmul(imaginary, imaginary)
        power = power.mean(1) if power.shape[1] > 1 else power[:, 0]
        power = power * (sides / (size * taper.square().sum()))
        return nan_if_broken(measure(power, sfreq / size), rows)

    return by_blocks(op, x, 2 * x.shape[-1])


def _bins(power: Tensor, width: float, band: Band) -> slice:
    low, high = band
    bins = slice(math.ceil(low / width - 1e-9), min(math.ceil(high / width - 1e-9), power.shape[-1]))
    if low < 0 or bins.start >= bins.stop:
        raise InputError(
            f"The band {low:g}-{high:g} Hz holds no frequency of this window, which has one every "
            f"{width:g} Hz up to {width * (power.shape[-1] - 1):g} Hz. Change the band or lengthen the window."
        )
    return bins


def band_powers(
    x: Tensor, sfreq: float, bands: Sequence[Band] = CLASSIC_BANDS, relative: bool = False, log: bool = False
) -> Tensor:
    """Power in each band [low, high) Hz: (..., n_times) in microvolts -> (..., len(bands)).

    In square microvolts, or with `relative` as shares of the bands' sum. `log` takes log10.
    A constant gives 0, or -20 with `log`.

    >>> sine = 10 * torch.sin(2 * torch.pi * 10 * torch.arange(500) / 125)
    >>> band_powers(sine, 125).round()
    tensor([ 0.,  0., 50.,  0.,  0.])
    """

    def measure(power: Tensor, width: float) -> Tensor:
        powers = torch.stack([power[:, _bins(power, width, band)].sum(-1) for band in bands], -1)
        if relative:
            powers = powers / powers.sum(-1, keepdim=True).clamp_min(_TINY)
        return powers.clamp_min(_TINY).log10() if log else powers

    return _of_spectrum(x, sfreq, measure)


def spectral_edge(x: Tensor, sfreq: float, share: float = 0.95, band: Band = (0.5, 47.0)) -> Tensor:
    """The frequency in Hz up to which `share` of the power in `band` lies: (..., n_times) -> (...).

    A constant gives 0.
    """
    require_positive("share", share, 1)

    def measure(power: Tensor, width: float) -> Tensor:
        bins = _bins(power, width, band)
        running = power[:, bins].cumsum(-1)
        below = (running < share * running[:, -1:]).sum(-1).to(power.dtype)
        total = running[:, -1]
        return torch.where(total > 0, (bins.start + below) * width, total)

    return _of_spectrum(x, sfreq, measure)


def median_frequency(x: Tensor, sfreq: float, band: Band = (0.5, 47.0)) -> Tensor:
    """The frequency in Hz that halves the power in `band`: (..., n_times) -> (...). A constant gives 0."""
    return spectral_edge(x, sfreq, 0.5, band)


def spectral_entropy(x: Tensor, sfreq: float, band: Band = (0.5, 47.0)) -> Tensor:
    """Entropy of the spectrum in `band`, from 0 to 1: (..., n_times) -> (...). A constant gives 0."""

    def measure(power: Tensor, width: float) -> Tensor:
        inside = power[:, _bins(power, width, band)]
        return shannon(inside / inside.sum(-1, keepdim=True).clamp_min(_TINY)) / math.log(
            max(2, inside.shape[-1])
        )

    return _of_spectrum(x, sfreq, measure)


def beta_ratio(x: Tensor, sfreq: float) -> Tensor:
    """log10 of the power at 30-47 Hz over that at 11-20 Hz: (..., n_times) -> (...). A constant gives 0."""
    fast, slow = band_powers(x, sfreq, ((30.0, 47.0), (11.0, 20.0)), log=True).unbind(-1)
    return fast - slow
