"""Features as a table, for people who want only the numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import pandas as pd
import torch

from doa_torch.data.quality import QUALITY_WORDS
from doa_torch.data.recording import Recording
from doa_torch.errors import InputError, require_choice
from doa_torch.pipeline.features import Features
from doa_torch.pipeline.frontend import Frontend, pieces
from doa_torch.pipeline.predictor import Predictor
from doa_torch.pipeline.recipe import Recipe

LAYERS: dict[str, tuple[str, dict[str, Any]]] = {
    "pe": ("PermutationEntropy", {}),
    "weighted_pe": ("WeightedPermutationEntropy", {}),
    "multiscale_pe": ("MultiscalePermutationEntropy", {}),
    "composite_pe": ("CompositePermutationEntropy", {}),
    "patterns": ("PatternDistribution", {}),
    "tespar_s": ("Tespar", {"matrix": "s"}),
    "tespar_a": ("Tespar", {"matrix": "a"}),
    "band_powers": ("BandPowers", {}),
    "spectral_shape": ("SpectralShape", {}),
    "spectral_edge": ("SpectralEdge", {}),
    "median_frequency": ("MedianFrequency", {}),
    "spectral_entropy": ("SpectralEntropy", {}),
    "beta_ratio": ("BetaRatio", {}),
    "suppression_ratio": ("SuppressionRatio", {}),
}
_ORDINAL = ("pe", "weighted_pe", "multiscale_pe", "patterns")


def _layers(recipe: Recipe, trained: Predictor | None) -> Features:
    if trained is None:
        return Features(recipe, {})
    learnt = [
        name
        for name, spec in trained.features.recipe.features.items()
        if spec["_target_"].endswith(".Tespar")
    ]
    if not learnt:
        raise InputError(
            "The model has no TESPAR alphabet to lend. Name a run of experiment=moca2009, or none."
        )
    source = trained.features.layers[learnt[0]]
    sizes = {"n_symbols": source.n_symbols, "max_shape": source.max_shape}
    specs = {
        name: spec | (sizes if name.startswith("tespar") else {}) for name, spec in recipe.features.items()
    }
    features = Features(replace(recipe, features=specs), {})
    for name, layer in features.layers.items():
        if name.startswith("tespar"):
            layer.load_state_dict(source.state_dict())
    return features


def extract_features(
    recording: Recording,
    features: Sequence[str] = ("pe", "tespar_s"),
    *,
    length_s: float = 2.0,
    step_s: float | None = None,
    low: float | None = 0.5,
    high: float | None = None,
    notch: Sequence[float] = (50.0, 60.0),
    resample: float | None = None,
    order: int = 3,
    delay: int = 1,
    model: Any = None,
) -> pd.DataFrame:
    """One row for each channel and window: recording, channel, site, sfreq, time_s, quality and the features.

    `time_s` is the window's end. The EEG is resampled to `resample` Hz if given, and filtered from `low` to `high` Hz
    without the `notch` frequencies. `order` and `delay` apply to the ordinal features. TESPAR uses
    `functional.fixed_alphabet`, unless a loaded `model` lends its alphabet, and with it its rate.
    """
    for name in features:
        require_choice("each of features", name, LAYERS)
    if model is not None and resample not in (None, model.sfreq):
        raise InputError(f"The model's alphabet holds at {model.sfreq:g} Hz only. Leave out resample.")
    sfreq = model.sfreq if model is not None else recording.sfreq if resample is None else resample
    ordinal: Mapping[str, int] = {"order": order, "delay": delay}
    specs = {
        name: {
            "_target_": f"doa_torch.nn.{LAYERS[name][0]}",
            **LAYERS[name][1],
            **(ordinal if name in _ORDINAL else {}),
        }
        for name in features
    }
    band_filter = {"low": low, "high": high, "notch": list(notch)}
    recipe = Recipe(
        sfreq,
        length_s,
        length_s if step_s is None else step_s,
        specs,
        None,
        band_filter,
        reject=QUALITY_WORDS[1:].tolist(),
    )
    layers = _layers(recipe, model.predictor if model is not None else None)
    frontends = [
        Frontend(recipe, recording.sfreq, row[None])
        for row in torch.eye(len(recording.ch_names), dtype=torch.bool)
    ]

    parts: list[list[tuple[torch.Tensor, ...]]] = [[] for _ in frontends]
    for piece in chain(pieces(recording), [None]):
        for frontend, found in zip(frontends, parts):
            windows = frontend.finish() if piece is None else frontend.push(piece)
            found.append((windows.time_s, windows.quality, layers(windows.signal)))
    tables = []
    for name, site, found in zip(recording.ch_names, recording.sites, parts):
        time_s, quality, values = (torch.cat(column).numpy() for column in zip(*found))
        words = QUALITY_WORDS[quality] if name not in recording.bads else "bad_electrode"
        keys = {
            "recording": recording.name,
            "channel": name,
            "site": site,
            "sfreq": sfreq,
            "time_s": time_s,
            "quality": words,
        }
        tables.append(pd.concat([pd.DataFrame(keys), pd.DataFrame(values, columns=layers.names)], axis=1))
    if not len(tables[0]):
        raise InputError(
            f"{recording.name}: it lasts {recording.duration_s:g} s, less than one window of {length_s:g} s. "
            "Use a shorter window."
        )
    return pd.concat(tables, ignore_index=True)
