"""Spectral features and the suppression ratio, as layers."""

from collections.abc import Sequence

from torch import Tensor, nn

from doa_torch import functional as F
from doa_torch.errors import InputError, require_positive
from doa_torch.functional.spectral import (
    CLASSIC_BANDS,
    beta_ratio_of,
    edge_of,
    entropy_of,
    of_spectrum,
    powers_of,
)
from doa_torch.functional.spectrum import Band, Spectrum
from doa_torch.nn.describe import arguments


def _checked(band: Band) -> Band:
    if not isinstance(band, Sequence) or len(band) != 2 or not 0 <= band[0] < band[1]:
        raise InputError(f"A band must be [low, high] in Hz, with low below high; got {band!r}.")
    return band[0], band[1]


class OfSpectrum(nn.Module):
    """A layer that measures the power spectrum. The index computes that once, for its screen and all such layers."""

    extra_repr = arguments
    sfreq: float

    def from_spectrum(self, spectrum: Spectrum) -> Tensor:
        """@private"""
        raise NotImplementedError


class BandPowers(OfSpectrum):
    """(..., n_times) in microvolts -> (..., len(bands)), in square microvolts. See `functional.band_powers`.

    Args:
        sfreq: The sampling rate in Hz.
        bands: The edges (low, high) of each band, in Hz.
        relative: Whether to give shares of the bands' sum instead of square microvolts.
        log: Whether to give log10 of each value.

    Example:
        >>> import torch
        >>> BandPowers(125, bands=[(8, 12), (12, 30)], relative=True)(torch.randn(4, 500)).shape
        torch.Size([4, 2])
    """

    def __init__(
        self, sfreq: float, bands: Sequence[Band] = CLASSIC_BANDS, relative: bool = False, log: bool = False
    ) -> None:
        super().__init__()
        require_positive("sfreq", sfreq)
        self.sfreq = sfreq
        self.bands = tuple(map(_checked, bands))
        self.relative = relative
        self.log = log
        self.output_names = [f"{low:g}-{high:g}" for low, high in self.bands]

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's power in each band.

        Args:
            x: Windows, (..., n_times), in microvolts.
        """
        return of_spectrum(x, self.sfreq, self.from_spectrum)

    def from_spectrum(self, spectrum: Spectrum) -> Tensor:
        """@private"""
        return powers_of(spectrum, self.bands, self.relative, self.log)


class SpectralShape(BandPowers):
    """Each band's log10 power less the mean of them all: (..., n_times) -> (..., len(bands)).

    Gain does not change it, and a change in one band hardly moves the others. A constant gives 0.

    Args:
        sfreq: The sampling rate in Hz.
        bands: The edges (low, high) of each band, in Hz.
        floor: If given, no band's log10 power counts as further than this below the mean of the lower two thirds.
            Bands that a low-pass has emptied then move the others little.

    Example:
        >>> import torch
        >>> eeg, shape = torch.randn(500), SpectralShape(125)
        >>> torch.allclose(shape(eeg), shape(10 * eeg), atol=1e-5)
        True
    """

    def __init__(
        self, sfreq: float, bands: Sequence[Band] = CLASSIC_BANDS, floor: float | None = None
    ) -> None:
        super().__init__(sfreq, bands, log=True)
        if floor is not None:
            require_positive("floor", floor)
        self.floor = floor

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's spectral shape.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return super().forward(x)

    def from_spectrum(self, spectrum: Spectrum) -> Tensor:
        """@private"""
        powers = super().from_spectrum(spectrum)
        if self.floor is not None:
            lower = powers[..., : max(1, 2 * powers.shape[-1] // 3)]
            powers = powers.maximum(lower.mean(-1, keepdim=True) - self.floor)
        return powers - powers.mean(-1, keepdim=True)


class SpectralEdge(OfSpectrum):
    """(..., n_times) -> (...), in Hz. See `functional.spectral_edge`.

    Args:
        sfreq: The sampling rate in Hz.
        share: The share of the power that lies below the edge, above 0 and up to 1.
        band: The edges (low, high) of the part of the spectrum that counts, in Hz.

    Example:
        >>> import torch
        >>> SpectralEdge(125)(torch.sin(2 * torch.pi * 10 * torch.arange(500) / 125))
        tensor(10.5000)
    """

    def __init__(self, sfreq: float, share: float = 0.95, band: Band = (0.5, 47.0)) -> None:
        super().__init__()
        require_positive("sfreq", sfreq)
        require_positive("share", share, 1)
        self.sfreq = sfreq
        self.share = share
        self.band = _checked(band)

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's edge in Hz.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return of_spectrum(x, self.sfreq, self.from_spectrum)

    def from_spectrum(self, spectrum: Spectrum) -> Tensor:
        """@private"""
        return edge_of(spectrum, self.share, self.band)


class MedianFrequency(SpectralEdge):
    """(..., n_times) -> (...), in Hz. See `functional.median_frequency`.

    Args:
        sfreq: The sampling rate in Hz.
        band: The edges (low, high) of the part of the spectrum that counts, in Hz.

    Example:
        >>> import torch
        >>> MedianFrequency(125)(torch.sin(2 * torch.pi * 10 * torch.arange(500) / 125))
        tensor(10.)
    """

    def __init__(self, sfreq: float, band: Band = (0.5, 47.0)) -> None:
        super().__init__(sfreq, 0.5, band)


class SpectralEntropy(OfSpectrum):
    """(..., n_times) -> (...), from 0 to 1. See `functional.spectral_entropy`.

    Args:
        sfreq: The sampling rate in Hz.
        band: The edges (low, high) of the part of the spectrum that counts, in Hz.

    Example:
        >>> import torch
        >>> bool(SpectralEntropy(125)(torch.randn(5000)) > 0.9)
        True
    """

    def __init__(self, sfreq: float, band: Band = (0.5, 47.0)) -> None:
        super().__init__()
        require_positive("sfreq", sfreq)
        self.sfreq = sfreq
        self.band = _checked(band)

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's spectral entropy.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return of_spectrum(x, self.sfreq, self.from_spectrum)

    def from_spectrum(self, spectrum: Spectrum) -> Tensor:
        """@private"""
        return entropy_of(spectrum, self.band)


class BetaRatio(OfSpectrum):
    """(..., n_times) -> (...), a log10 ratio. See `functional.beta_ratio`.

    Args:
        sfreq: The sampling rate in Hz.

    Example:
        >>> import torch
        >>> BetaRatio(125)(torch.randn(4, 500)).shape
        torch.Size([4])
    """

    def __init__(self, sfreq: float) -> None:
        super().__init__()
        require_positive("sfreq", sfreq)
        self.sfreq = sfreq

    def forward(self, x: Tensor) -> Tensor:
        """Give each window's beta ratio.

        Args:
            x: Windows, (..., n_times), in any unit.
        """
        return of_spectrum(x, self.sfreq, self.from_spectrum)

    def from_spectrum(self, spectrum: Spectrum) -> Tensor:
        """@private"""
        return beta_ratio_of(spectrum)


class SuppressionRatio(nn.Module):
    """(..., n_times) in microvolts -> (...), from 0 to 1. See `functional.suppression_ratio`.

    This is the monitors' classic rule. `BurstSuppression` finds more, and marks each spell.

    Args:
        sfreq: The sampling rate in Hz.
        threshold: How far from zero suppressed EEG may lie, in microvolts.
        duration_s: A quiet stretch counts if it lasts longer than this.

    Example:
        >>> import torch
        >>> SuppressionRatio(125)(torch.rand(500))
        tensor(1.)
    """

    extra_repr = arguments

    def __init__(self, sfreq: float, threshold: float = 5.0, duration_s: float = 0.5) -> None:
        super().__init__()
        for name, value in (("sfreq", sfreq), ("threshold", threshold), ("duration_s", duration_s)):
            require_positive(name, value)
        self.sfreq = sfreq
        self.threshold = threshold
        self.duration_s = duration_s

    def forward(self, x: Tensor) -> Tensor:
        """Give the suppressed share of each window.

        Args:
            x: Windows, (..., n_times), in microvolts.
        """
        return F.suppression_ratio(x, self.sfreq, self.threshold, self.duration_s)
