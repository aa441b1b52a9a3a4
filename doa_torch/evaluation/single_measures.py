"""The classic measures, each alone and with nothing fitted: what a model has to beat."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.cache import Entry
from doa_torch.datamodules.entries import EntryMaker, EntrySource
from doa_torch.datamodules.labelled import LabelledWindows, copies_of
from doa_torch.datamodules.measuring import measure
from doa_torch.errors import InputError
from doa_torch.index.screen import SpellScreen
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.specs import Spec

_LAYERS = {"pe": "PermutationEntropy", "sef95": "SpectralEdge", "beta_ratio": "BetaRatio"}
MEASURES = {"pe": "permutation entropy", "sef95": "spectral edge", "beta_ratio": "beta ratio"}
SMOOTHING_S = 20
_FORGETTING_S = 120  # after which the filter has no trace of where it began
# A stretch is whole blocks of so many windows, so that runs with nearly the same rows share it in the cache.
_BLOCK = 100


def _measuring(recipe: Recipe) -> Recipe | None:
    """The run's windows, with a filter of their own. None if no measure suits them."""
    features: dict[str, Spec] = {}
    for name, layer in _LAYERS.items():
        with suppress(InputError):  # the rate or the window is too small for it
            spec = {name: {"_target_": f"doa_torch.nn.{layer}"}}
            Pipeline(Recipe(recipe.sfreq, recipe.length_s, recipe.step_s, spec))
            features |= spec
    if not features:
        return None
    return replace(
        recipe,
        features=features,
        filter={"low": 0.5, "high": 47, "notch": [50, 60]},
        smoothing=[{"mean": max(1, min(1000, round(SMOOTHING_S / recipe.step_s)))}],
        context=None,
        stages=[SpellScreen()] if recipe.continuous else [],  # so that the windows end at the same times
    )


def _stretch(recipe: Recipe, sfreq: float, labelled: np.ndarray) -> range:
    """The windows that must be measured for these. Around a marker, that is minutes of a recording of hours."""
    stop = (int(labelled.max()) // _BLOCK + 1) * _BLOCK
    first = int(labelled.min()) - recipe.n_past - math.ceil(_FORGETTING_S / recipe.step_s)
    start = max(0, first) // _BLOCK * _BLOCK
    start_s = start * recipe.step / recipe.sfreq
    # The windows and the seconds must lie where they would in the whole recording, and a stage may remember all of it.
    if recipe.stages or start_s % 1 or sfreq % 1 or recipe.sfreq % 1:
        return range(stop)
    return range(start, stop)


def _between(pieces: Iterable[Tensor], start: int, stop: int) -> Iterator[Tensor]:
    """Those samples of a signal."""
    passed = 0
    for piece in pieces:
        if passed + piece.shape[-1] > start:
            yield piece[..., max(0, start - passed) : stop - passed]
        passed += piece.shape[-1]
        if passed >= stop:
            return


@torch.inference_mode()
def _measured(maker: EntryMaker, case: int, stretch: range) -> Entry:
    recipe = maker.pipeline.recipe
    start_s = stretch.start * recipe.step / recipe.sfreq
    stop_s = math.ceil(recipe.end_s(np.array([stretch.stop]))[0]) + 1  # a second is judged as a whole
    with maker.cohort.unchanged(case):
        signal = maker.signal(EntrySource(case, 0))
        pieces = _between(signal.pieces, round(start_s * signal.sfreq), math.ceil(stop_s * signal.sfreq))
        (measured,) = measure(maker.pipeline, [signal._replace(pieces=pieces)], maker.device)
    by_region = measured.smoothed.unflatten(1, (-1, len(recipe.features)))
    return {"values": by_region.nanmean(1)}, {}


def single_measures(windows: LabelledWindows) -> dict[str, np.ndarray]:
    """For each labelled row, as the mean over its regions."""
    if not (recipe := _measuring(windows.recipe)):
        return {}
    rows = windows.rows
    cohort = windows.cohort
    # Nothing is trained on them, so the EEG need not go to the device again.
    maker = EntryMaker(cohort, Pipeline(recipe), copies_of(windows.target), torch.device("cpu"))
    edges = np.searchsorted(rows.case, np.arange(len(cohort.cases) + 1, dtype=rows.case.dtype))

    def of_case(case: int) -> np.ndarray:
        labelled = rows.window[edges[case] : edges[case + 1]]
        stretch = _stretch(recipe, cohort.surveys[case].sfreq, labelled)
        key = [maker.key(EntrySource(case, 0)), stretch.start, stretch.stop]
        tensors, _ = cohort.cache.get(key, lambda: _measured(maker, case, stretch))
        return tensors["values"].numpy()[labelled - stretch.start]

    cases = np.flatnonzero(np.diff(edges)).tolist()
    values = np.concatenate(windows.store.cluster.share(of_case, cases, "Computing single measures"))
    return dict(zip(recipe.features, values.T))
