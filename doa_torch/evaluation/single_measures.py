"""The classic measures, each alone and with nothing fitted: what a model has to beat."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from doa_torch.datamodules.labelled import LabelledWindows, copies_of
from doa_torch.errors import InputError
from doa_torch.index.screen import SpellScreen
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.specs import Spec

_LAYERS = {"pe": "PermutationEntropy", "sef95": "SpectralEdge", "beta_ratio": "BetaRatio"}
MEASURES = {"pe": "permutation entropy", "sef95": "spectral edge", "beta_ratio": "beta ratio"}
SMOOTHING_S = 20


def single_measures(windows: LabelledWindows) -> dict[str, np.ndarray]:
    """For each labelled row, as the mean over its regions. They have a filter of their own, whatever the run's."""
    recipe = windows.recipe
    rows = windows.rows
    features: dict[str, Spec] = {}
    for name, layer in _LAYERS.items():
        with suppress(InputError):  # the rate or the window is too small for it
            spec = {name: {"_target_": f"doa_torch.nn.{layer}"}}
            Pipeline(Recipe(recipe.sfreq, recipe.length_s, recipe.step_s, spec))
            features |= spec
    if not features:
        return {}
    measuring = replace(
        recipe,
        features=features,
        filter={"low": 0.5, "high": 47, "notch": [50, 60]},
        smoothing=[{"mean": max(1, min(1000, round(SMOOTHING_S / recipe.step_s)))}],
        context=None,
        stages=[SpellScreen()] if recipe.continuous else [],  # so that the windows end at the same times
    )
    # Nothing is trained on them, so neither the EEG nor the table need go to the device.
    cluster = replace(windows.store.cluster, device=torch.device("cpu"))
    store = replace(windows.store, cluster=cluster, memory_mb=0)
    table = store.table(
        windows.cohort, Pipeline(measuring), copies_of(windows.target), 0, unlabelled=range(0)
    )
    values = np.empty((len(features), len(rows)), np.float32)
    edges = np.searchsorted(rows.case, np.arange(len(windows.cohort.cases) + 1, dtype=rows.case.dtype))
    for case in np.flatnonzero(np.diff(edges)).tolist():
        own = slice(edges[case], edges[case + 1])
        by_region = table.inputs(case).unflatten(1, (-1, len(features)))
        values[:, own] = by_region.nanmean(1).numpy()[rows.window[own]].T
    return dict(zip(features, values))
