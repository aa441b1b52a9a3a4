"""What `features=` may hold: our names, and the user's own modules, classes and functions."""

import inspect
import re
from collections.abc import Iterable, Mapping
from typing import Any

from torch.nn import Module

from doa_torch.errors import InputError, require_choice
from doa_torch.pipeline.specs import Blueprint, Spec, Trusted, build, function_layer, name_of, spec_of

LAYERS: dict[str, tuple[str, dict[str, Any]]] = {
    "pe": ("PermutationEntropy", {}),
    "weighted_pe": ("WeightedPermutationEntropy", {}),
    "multiscale_pe": ("MultiscalePermutationEntropy", {}),
    "composite_pe": ("CompositePermutationEntropy", {}),
    "patterns": ("PatternDistribution", {}),
    "sample_entropy": ("SampleEntropy", {}),
    "approximate_entropy": ("ApproximateEntropy", {}),
    "higuchi_dimension": ("HiguchiDimension", {}),
    "multitaper_spectrum": ("MultitaperSpectrum", {}),
    "tespar_s": ("Tespar", {"matrix": "s"}),
    "tespar_a": ("Tespar", {"matrix": "a"}),
    "band_powers": ("BandPowers", {}),
    "spectral_shape": ("SpectralShape", {}),
    "spectral_edge": ("SpectralEdge", {}),
    "median_frequency": ("MedianFrequency", {}),
    "spectral_entropy": ("SpectralEntropy", {}),
    "spikiness": ("Spikiness", {}),
    "beta_ratio": ("BetaRatio", {}),
    "suppression_ratio": ("SuppressionRatio", {}),
}
_ORDINAL = ("pe", "weighted_pe", "multiscale_pe", "patterns")

Features = Iterable[Any] | Mapping[str, Any]


def _column_name(name: str) -> str:
    return re.sub(r"\W", "", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name)).lower()


def by_column(features: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Features by their columns, from pairs of a name and a feature. Different features of one name are numbered."""
    columns: dict[str, Any] = {}
    for name, feature in features:
        column = _column_name(name)
        number = 1
        while column in columns and columns[column] != feature:
            number += 1
            column = f"{_column_name(name)}{number}"
        columns[column] = feature
    return columns


def _name(feature: Any) -> str:
    if isinstance(feature, str):
        return feature
    return getattr(feature, "__name__", type(feature).__name__)


def _named(features: Features | None) -> dict[str, Any]:
    if isinstance(features, Mapping):
        return dict(features)
    if isinstance(features, str) or callable(features):
        features = [features]
    return by_column((_name(feature), feature) for feature in features or ())


def resolve_features(
    features: Features | None, sfreq: float, **ordinal: int
) -> tuple[dict[str, Spec], dict[str, Module], Trusted]:
    """Each feature's spec, the layers that the user gave ready made, and the user's classes that the specs name.

    `ordinal` is for our ordinal features.
    """
    specs: dict[str, Spec] = {}
    layers = {}
    trusted: dict[str, Any] = {}
    for name, feature in _named(features).items():
        if isinstance(feature, str):
            require_choice("each of features", feature, LAYERS)
            layer, arguments = LAYERS[feature]
            specs[name] = {"_target_": f"doa_torch.nn.{layer}", **arguments}
            if feature in _ORDINAL:
                specs[name] |= ordinal
        elif isinstance(feature, dict):
            specs[name] = feature
        elif isinstance(feature, Blueprint):
            specs[name] = feature.spec
            trusted |= feature.trusted
        elif inspect.isclass(feature) and issubclass(feature, Module):
            specs[name] = {"_target_": name_of(feature)}
            layers[name] = build(specs[name], {name_of(feature): feature}, sfreq=sfreq)
        elif callable(feature):
            layers[name] = feature if isinstance(feature, Module) else function_layer(feature)
            specs[name] = spec_of(layers[name], introspect=True)
        else:
            raise InputError(f"each of features must be a name, a module or a function; got {feature!r}.")
    return specs, layers, trusted
