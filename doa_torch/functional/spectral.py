"""Features of the power spectrum. Each function of a signal has one of a `Spectrum` behind it."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from doa_torch.errors import require_positive
from doa_torch.functional.blocks import by_blocks, require_window
from doa_torch.functional.ops import shannon
from doa_torch.functional.spectrum import Band, Spectrum, spectrum

CLASSIC_BANDS = ((0.5, 4.0), (4.0, 8.0), (8.0, 12.0), (12.0, 30.0), (30.0, 47.0))
_TINY = 1e-20


def of_spectrum(x: Tensor, sfreq: float, measure: Callable[[Spectrum], Tensor]) -> Tensor:
    require_window(x, 4, "a spectrum")
    return by_blocks(lambda rows: measure(spectrum(rows, sfreq)), x, 2 * x.shape[-1])


def powers_of(estimate: Spectrum, bands: Sequence[Band], relative: bool = False, log: bool = False) -> Tensor:
    powers = estimate.in_bands(bands)
    if relative:
        powers = powers / powers.sum(-1, keepdim=True).clamp_min(_TINY)
    return powers.clamp_min(_TINY).log10() if log else powers


def edge_of(estimate: Spectrum, share: float, band: Band) -> Tensor:
    bins = estimate.bins(band)
    running = estimate.power[..., bins].cumsum(-1)
    below = (running < share * running[..., -1:]).sum(-1).to(running.dtype)
    total = running[..., -1]
    return torch.where(total > 0, (bins.start + below) * estimate.width, total)


def entropy_of(estimate: Spectrum, band: Band) -> Tensor:
    inside = estimate.power[..., estimate.bins(band)]
    return shannon(inside / inside.sum(-1, keepdim=True).clamp_min(_TINY)) / math.log(
        max(2, inside.shape[-1])
    )


def beta_ratio_of(estimate: Spectrum) -> Tensor:
    fast, slow = powers_of(estimate, ((30.0, 47.0), (11.0, 20.0)), log=True).unbind(-1)
    return fast - slow


def band_powers(
    x: Tensor, sfreq: float, bands: Sequence[Band] = CLASSIC_BANDS, relative: bool = False, log: bool = False
) -> Tensor:
    """Power in each band [low, high) Hz: (..., n_times) in microvolts -> (..., len(bands)).

    A constant gives 0, or -20 with `log`.

    Args:
        x: Windows, (..., n_times), in microvolts.
        sfreq: The sampling rate in Hz.
        bands: The edges (low, high) of each band, in Hz.
        relative: Whether to give shares of the bands' sum instead of square microvolts.
        log: Whether to give log10 of each value.

    Example:
        >>> sine = 10 * torch.sin(2 * torch.pi * 10 * torch.arange(500) / 125)
        >>> band_powers(sine, 125).round()
        tensor([ 0.,  0., 50.,  0.,  0.])
    """
    return of_spectrum(x, sfreq, lambda estimate: powers_of(estimate, bands, relative, log))


def spectral_edge(x: Tensor, sfreq: float, share: float = 0.95, band: Band = (0.5, 47.0)) -> Tensor:
    """The frequency in Hz up to which `share` of the power in `band` lies: (..., n_times) -> (...).

    A constant gives 0.

    Args:
        x: Windows, (..., n_times), in any unit.
        sfreq: The sampling rate in Hz.
        share: The share of the power that lies below the edge, above 0 and up to 1.
        band: The edges (low, high) of the part of the spectrum that counts, in Hz.
    """
    require_positive("share", share, 1)
    return of_spectrum(x, sfreq, lambda estimate: edge_of(estimate, share, band))


def median_frequency(x: Tensor, sfreq: float, band: Band = (0.5, 47.0)) -> Tensor:
    """The frequency in Hz that halves the power in `band`: (..., n_times) -> (...). A constant gives 0.

    Args:
        x: Windows, (..., n_times), in any unit.
        sfreq: The sampling rate in Hz.
        band: The edges (low, high) of the part of the spectrum that counts, in Hz.
    """
    return spectral_edge(x, sfreq, 0.5, band)


def spectral_entropy(x: Tensor, sfreq: float, band: Band = (0.5, 47.0)) -> Tensor:
    """Entropy of the spectrum in `band`, from 0 to 1: (..., n_times) -> (...). A constant gives 0.

    Args:
        x: Windows, (..., n_times), in any unit.
        sfreq: The sampling rate in Hz.
        band: The edges (low, high) of the part of the spectrum that counts, in Hz.
    """
    return of_spectrum(x, sfreq, lambda estimate: entropy_of(estimate, band))


def beta_ratio(x: Tensor, sfreq: float) -> Tensor:
    """log10 of the power at 30-47 Hz over that at 11-20 Hz: (..., n_times) -> (...). A constant gives 0.

    Args:
        x: Windows, (..., n_times), in any unit.
        sfreq: The sampling rate in Hz.
    """
    return of_spectrum(x, sfreq, beta_ratio_of)
