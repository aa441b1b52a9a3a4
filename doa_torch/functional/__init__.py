"""Tensor in, tensor out. Signals are (..., n_times), in microvolts, on any device."""

from doa_torch.functional.alphabet import epoch_histogram, fixed_alphabet, learn_alphabet
from doa_torch.functional.bursts import burst_suppression
from doa_torch.functional.entropy import (
    composite_permutation_entropy,
    multiscale_permutation_entropy,
    permutation_entropy,
    weighted_permutation_entropy,
)
from doa_torch.functional.epochs import tespar_epochs
from doa_torch.functional.filtering import band_filter
from doa_torch.functional.fractal import higuchi_dimension
from doa_torch.functional.multitaper import multitaper_spectrum
from doa_torch.functional.patterns import pattern_distribution
from doa_torch.functional.regularity import approximate_entropy, sample_entropy
from doa_torch.functional.resampling import resample
from doa_torch.functional.spectral import (
    band_powers,
    beta_ratio,
    median_frequency,
    spectral_edge,
    spectral_entropy,
)
from doa_torch.functional.suppression import suppression_ratio
from doa_torch.functional.tespar import tespar_a_matrix, tespar_s_matrix, tespar_scale
from doa_torch.functional.windowing import region_average, trailing_mean, windows

__all__ = [
    "approximate_entropy",
    "band_filter",
    "band_powers",
    "beta_ratio",
    "burst_suppression",
    "composite_permutation_entropy",
    "epoch_histogram",
    "fixed_alphabet",
    "higuchi_dimension",
    "learn_alphabet",
    "median_frequency",
    "multiscale_permutation_entropy",
    "multitaper_spectrum",
    "pattern_distribution",
    "permutation_entropy",
    "region_average",
    "resample",
    "sample_entropy",
    "spectral_edge",
    "spectral_entropy",
    "suppression_ratio",
    "tespar_a_matrix",
    "tespar_epochs",
    "tespar_s_matrix",
    "tespar_scale",
    "trailing_mean",
    "weighted_permutation_entropy",
    "windows",
]
