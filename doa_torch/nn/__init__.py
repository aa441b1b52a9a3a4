"""Layers over `doa_torch.functional`, and the papers' classifiers. Importing them loads only torch."""

from doa_torch.nn.bursts import BurstSuppression
from doa_torch.nn.classifiers import MLP, LinearSVM
from doa_torch.nn.complexity import ApproximateEntropy, HiguchiDimension, SampleEntropy
from doa_torch.nn.ensemble import BaggedEnsemble
from doa_torch.nn.entropy import (
    CompositePermutationEntropy,
    MultiscalePermutationEntropy,
    PatternDistribution,
    PermutationEntropy,
    WeightedPermutationEntropy,
)
from doa_torch.nn.filters import BandFilter, Resample
from doa_torch.nn.learnt_band import LearntBandFilter
from doa_torch.nn.moments import Spikiness
from doa_torch.nn.multitaper import MultitaperSpectrum
from doa_torch.nn.probe import Probe
from doa_torch.nn.spectral import (
    BandPowers,
    BetaRatio,
    MedianFrequency,
    SpectralEdge,
    SpectralEntropy,
    SpectralShape,
    SuppressionRatio,
)
from doa_torch.nn.stack import StackedEnsemble
from doa_torch.nn.tcn import TCN
from doa_torch.nn.temporal import GRU, ConvNet
from doa_torch.nn.tespar import Tespar
from doa_torch.nn.windowing import RegionAverage, TrailingMean, Windows

__all__ = [
    "GRU",
    "MLP",
    "TCN",
    "ApproximateEntropy",
    "BaggedEnsemble",
    "BandFilter",
    "BandPowers",
    "BetaRatio",
    "BurstSuppression",
    "CompositePermutationEntropy",
    "ConvNet",
    "HiguchiDimension",
    "LearntBandFilter",
    "LinearSVM",
    "MedianFrequency",
    "MultiscalePermutationEntropy",
    "MultitaperSpectrum",
    "PatternDistribution",
    "PermutationEntropy",
    "Probe",
    "RegionAverage",
    "Resample",
    "SampleEntropy",
    "SpectralEdge",
    "SpectralEntropy",
    "SpectralShape",
    "Spikiness",
    "StackedEnsemble",
    "SuppressionRatio",
    "Tespar",
    "TrailingMean",
    "WeightedPermutationEntropy",
    "Windows",
]
