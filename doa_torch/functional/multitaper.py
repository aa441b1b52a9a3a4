"""The power spectrum by Thomson's multitaper method."""

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_positive
from doa_torch.functional.blocks import by_blocks, require_window
from doa_torch.functional.spectrum import fourier, summed_power, tapered
from doa_torch.functional.tapers import slepian_tapers

_MAX_TAPER_VALUES = 2**24  # designing that many takes about 1.5 GB


def require_bandwidth(sfreq: float, bandwidth: float) -> None:
    require_positive("sfreq", sfreq)
    require_positive("bandwidth", bandwidth)
    if bandwidth >= sfreq:
        raise InputError(f"bandwidth must be below the rate of {sfreq:g} Hz, got {bandwidth:g}.")


def _require_tapers(n_times: int, time_bandwidth: float, bandwidth: float) -> None:
    if time_bandwidth < 1:
        raise InputError(
            f"Window too short: a bandwidth of {bandwidth:g} Hz needs at least {1 / bandwidth:g} s, got "
            f"{time_bandwidth / bandwidth:g} s. Use a longer window or a wider bandwidth."
        )
    if time_bandwidth * n_times > _MAX_TAPER_VALUES:
        raise InputError(
            f"Window too long: a bandwidth of {bandwidth:g} Hz would take {int(time_bandwidth)} tapers of {n_times} "
            "samples. Average the spectra of shorter windows, or use a narrower bandwidth."
        )


def multitaper_spectrum(x: Tensor, sfreq: float, bandwidth: float = 2.0) -> tuple[Tensor, Tensor]:
    """The one-sided power spectral density of each window, by the multitaper method (Thomson 1982).

    It equals MNE's `psd_array_multitaper` with `normalization="full"`: the mean is removed, and the tapers that keep
    over 90% of their power within the band are weighted by that share.

    Args:
        x: Windows, (..., n_times), in microvolts.
        sfreq: The sampling rate in Hz.
        bandwidth: The whole width in Hz over which each frequency is smoothed. It is at least `sfreq / n_times`.

    Returns:
        The power, (..., n_times // 2 + 1), in µV²/Hz, and its frequencies in Hz. The power is differentiable.
        A constant gives 0, and a window with a NaN gives NaN.

    Example:
        >>> sine = 10 * torch.sin(2 * torch.pi * 10 * torch.arange(500) / 125)
        >>> power, hz = multitaper_spectrum(sine, 125)
        >>> (power[(hz > 8) & (hz < 12)].sum() * hz[1]).round()
        tensor(50.)
    """
    require_bandwidth(sfreq, bandwidth)
    require_window(x, 4, "a spectrum")
    n_times = x.shape[-1]
    time_bandwidth = bandwidth * n_times / sfreq
    _require_tapers(n_times, time_bandwidth, bandwidth)
    bins = torch.arange(n_times // 2 + 1, device=x.device)
    sides = 2 - ((bins == 0) | (2 * bins == n_times)).long()

    def density(rows: Tensor) -> Tensor:
        centred = tapered(rows, torch.ones(n_times, dtype=rows.dtype, device=rows.device))
        parts = fourier(centred[:, None] * slepian_tapers(rows, time_bandwidth))
        return summed_power(parts, sides.to(rows.dtype) / sfreq)

    power = by_blocks(density, x, 2 * int(time_bandwidth) * n_times)
    return power, bins.to(power.dtype) * sfreq / n_times
