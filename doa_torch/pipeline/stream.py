"""A pipeline running along one signal, or a batch of them: the one way from raw EEG to a model's inputs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from doa_torch.pipeline.frontend import Frontend
from doa_torch.pipeline.montage import Montage
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.smoothing import Context, Smoother
from doa_torch.pipeline.stage import Stage, Windows

_VALUES_AT_ONCE = 2**21  # samples over all channels, or values over all rows


class Inputs(NamedTuple):
    """One row for each window."""

    values: Tensor  # (..., n, ...): windows, their features, or a model's inputs
    quality: Tensor  # (..., n)
    signs: Tensor  # (..., n, n_signs), from the recipe's stages
    time_s: np.ndarray  # (n,)


class History:
    """From each window's features to a model's inputs. `n_blocks` keeps only the first blocks of the smoothing."""

    def __init__(self, pipeline: Pipeline, n_blocks: int = 0) -> None:
        self.smoother = Smoother(pipeline.recipe, n_blocks)
        self.context = None
        if pipeline.recipe.context:
            self.context = Context(pipeline.recipe.context, len(pipeline.window_shape))

    def push(self, measured: Inputs) -> Inputs:
        values = self.smoother.push(measured.values, measured.quality > 0)
        if self.context:
            values = self.context(values)
        return measured._replace(values=values)


class _RunningStage:
    def __init__(self, stage: Stage, recipe: Recipe, sfreq: float) -> None:
        self.step = stage.start(recipe.sfreq)
        self.n_signs = stage.n_signs
        self.frontend = None
        if stage.own_filter is not None:
            seen = replace(recipe, filter=stage.own_filter)
            self.frontend = Frontend(seen, seen.band_filters(), sfreq)

    def push(self, windows: Windows, regions: Tensor, last: bool) -> Windows:
        seen = self.frontend.push(regions, last) if self.frontend else windows
        if not len(windows.time_s):
            n_signs = windows.signs.shape[-1] + self.n_signs
            return windows._replace(signs=windows.signs.new_zeros(*windows.quality.shape, n_signs))
        if not self.frontend:
            return self.step(windows)
        judged = self.step(seen._replace(quality=seen.quality.maximum(windows.quality), signs=windows.signs))
        return windows._replace(quality=judged.quality, signs=judged.signs)


def marking_the_last(chunks: Iterable[Tensor]) -> Iterator[tuple[Tensor, bool]]:
    for chunk, following in pairwise(chain(chunks, [None])):
        assert chunk is not None
        yield chunk, following is None


class Stream:
    """Gives each window's features, or unless it `measures` the window itself.

    Without a `montage`, the channels are the recipe's regions.
    """

    def __init__(
        self, pipeline: Pipeline, sfreq: float, montage: Montage | None = None, measures: bool = True
    ) -> None:
        self.recipe = pipeline.recipe
        self.pipeline = pipeline
        self.montage = montage
        self.measures = measures
        self.frontend = Frontend(self.recipe, list(pipeline.filters), sfreq)  # type: ignore[arg-type]
        self.stages = [_RunningStage(stage, self.recipe, sfreq) for stage in self.recipe.stages]

    def piece_size(self, n_chans: int) -> int:
        """How many samples to push at once."""
        n_rows = _VALUES_AT_ONCE / max(
            2 * math.prod(self.pipeline.input_shape), 2 * self.recipe.size, self.recipe.span
        )
        return max(1, int(min(_VALUES_AT_ONCE / n_chans, n_rows * self.recipe.step_s * self.frontend.sfreq)))

    def run(self, chunks: Iterable[Tensor]) -> Iterator[Inputs]:
        """A whole signal."""
        for chunk, is_last in marking_the_last(chunks):
            yield self.push(chunk, is_last)

    def push(self, chunk: Tensor, last: bool = False) -> Inputs:
        """Take the next (..., n_chans, n_times) in microvolts. `last` ends the signal."""
        regions = chunk.float().nan_to_num(torch.nan, torch.nan, torch.nan)
        if self.montage:
            regions = self.montage.average(regions)
        windows = self.frontend.push(regions, last)
        for stage in self.stages:
            windows = stage.push(windows, regions, last)
        return Inputs(self._values(windows), windows.quality, windows.signs, windows.time_s)

    def _values(self, windows: Windows) -> Tensor:
        signal = windows.signal
        if self.montage:
            signal = self.montage.with_absent(signal)
        if not (self.measures and self.pipeline.layers):
            return signal.float()
        # A stage's spectrum passes no gradient, and lacks the absent regions.
        is_reusable = signal is windows.signal and not signal.requires_grad
        return self.pipeline(signal, windows.spectrum if is_reusable else None)
