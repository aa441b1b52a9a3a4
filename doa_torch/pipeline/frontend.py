"""Raw chunks in, filtered windows and their quality out. How the signal is cut into chunks changes nothing.

Signals may have leading batch axes. Places in time are worked out on the host, so no shape depends on a value.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from doa_torch import nn
from doa_torch.functional.resampling import ResampleState, rate_ratio
from doa_torch.functional.suppression import starts_of_runs
from doa_torch.pipeline.quality import Quality, measure_seconds
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.stage import Windows

_SHORT_GAP_S = 3  # a gap under 2 s touches at most this many seconds


class Frontend:
    """Judge each raw second, resample, filter, and cut windows."""

    def __init__(self, recipe: Recipe, filters: Sequence[nn.BandFilter], sfreq: float) -> None:
        self.recipe = recipe
        self.filters = list(filters)
        self.sfreq = sfreq
        self.up, self.down = rate_ratio(sfreq, recipe.sfreq)
        self.resample: nn.Resample | None = None
        if self.up != self.down:
            self.resample = nn.Resample(sfreq, recipe.sfreq)
        self.resample_state: ResampleState | None = None
        self.filter_states: list[Tensor | None] = [None] * len(self.filters)
        self.n_settling = math.ceil(max((band.settling_s for band in self.filters), default=0))
        self.n_seconds = self.n_windows = 0
        self.raw: Tensor | None = None  # less than a second

    def _begin(self, chunk: Tensor) -> None:
        batch = chunk.shape[:-2]
        faults = {*self.recipe.reject, Quality.missing.name}
        # For each quality, itself if the recipe rejects it, and else ok.
        as_fault = [quality if quality.name in faults else Quality.ok for quality in Quality]
        self.as_fault = chunk.new_tensor(as_fault, dtype=torch.int64)
        self.was_missing = chunk.new_ones((*batch, self.n_settling + _SHORT_GAP_S), dtype=torch.bool)
        self.resample = self.resample and self.resample.to(chunk.device)
        # The filtered samples that windows still need, from the sample `offset` on. Any before 0 are settling.
        self.offset = min(0, self.recipe.first_end - self.recipe.span)
        self.filtered = chunk.new_zeros((*chunk.shape[:-1], -self.offset))
        self.unfiltered = chunk[..., :0]  # since the last window
        # The fault of each second that those samples lie in, and the samples at which the seconds meet.
        self.faults = self.as_fault[Quality.settling].expand(*batch, 1)
        self.raw_powers = chunk.new_zeros((*batch, 1, 3))
        self.edges = np.array([self.offset, 0])

    def _starts(self, first: int, count: int) -> np.ndarray:
        """The raw sample at which each of some seconds begins."""
        return np.ceil(np.arange(first, first + count) * self.sfreq - 1e-6).astype(np.int64)

    def push(self, chunk: Tensor, last: bool = False) -> Windows:
        """Take (..., n_regions, n_times). With `last`, a part of a second at the end is judged as if it repeated."""
        raw = chunk
        if self.raw is None:
            self._begin(chunk)
        elif self.raw.shape[-1]:
            raw = torch.cat([self.raw, chunk], -1)
        starts = self._starts(self.n_seconds, int(raw.shape[-1] / self.sfreq) + 3)
        n_whole = int(np.searchsorted(starts - starts[0], raw.shape[-1], "right")) - 1
        rest = raw[..., int(starts[n_whole] - starts[0]) :]
        end_s = self.n_seconds + n_whole + rest.shape[-1] / self.sfreq
        if last and rest.shape[-1]:
            raw = torch.cat([raw, *[rest] * (math.ceil(self.sfreq) // rest.shape[-1])], -1)
            n_whole += 1
        self.raw = rest.clone()
        if n_whole:
            self._take_seconds(raw[..., : int(starts[n_whole] - starts[0])], starts[: n_whole + 1])
        return self._cut(end_s if last else math.inf)

    def _judge(self, raw: Tensor, edges: np.ndarray) -> tuple[Tensor, Tensor]:
        """Each second's worst quality over the regions, and the first region's raw powers."""
        size = int(self.sfreq)
        if size == self.sfreq:
            quality, powers = measure_seconds(raw.unflatten(-1, (-1, size)), self.sfreq)
            return quality.amax(-2), powers[..., 0, :, :]
        # At such a rate some seconds hold one sample more than `size`, which is only checked for being lost.
        firsts = torch.as_tensor(edges[:-1], device=raw.device)
        lasts = torch.as_tensor(edges[1:] - 1, device=raw.device)
        quality, powers = measure_seconds(raw.unfold(-1, size, 1)[..., firsts, :], self.sfreq)
        ends_in_a_gap = raw[..., lasts].isnan().any(-2)
        return quality.amax(-2).masked_fill(ends_in_a_gap, Quality.missing), powers[..., 0, :, :]

    def _take_seconds(self, signal: Tensor, starts: np.ndarray) -> None:
        quality, powers = self._judge(signal, starts - starts[0])
        self.raw_powers = torch.cat([self.raw_powers, powers], -2)
        if self.resample:
            signal, self.resample_state = self.resample.stream(signal, self.resample_state)
        if self.recipe.continuous:
            self.unfiltered = torch.cat([self.unfiltered, signal.detach()], -1)
        # A new sample belongs to the second of the last one that it used.
        edges = -(-starts * self.up // self.down)
        for number, band in enumerate(self.filters):
            signal, self.filter_states[number] = band.stream(signal, self.filter_states[number])
        if self.filters:
            missing = quality == Quality.missing
            settling = self._settling(missing)
            # All that a filter gives here is its own ringing, which must not be measured.
            signal = _silenced(signal, (settling & ~missing) | (quality == Quality.flat), np.diff(edges))
            quality = quality.masked_fill(settling & (quality == Quality.ok), Quality.settling)
        if self.recipe.past_s:
            # A gap must not spoil the past of the windows after it. Its own windows are faulty anyway.
            signal = signal.nan_to_num()
        self.filtered = torch.cat([self.filtered, signal], -1)
        self.faults = torch.cat([self.faults, self.as_fault[quality]], -1)
        self.edges = np.concatenate([self.edges, edges[1:]])
        self.n_seconds += len(starts) - 1

    def _settling(self, missing: Tensor) -> Tensor:
        """A filter settles after the start and after a long gap; after a short one it rings for a second."""
        history = torch.cat([self.was_missing, missing], -1)
        self.was_missing = history[..., missing.shape[-1] :]
        long_gap = starts_of_runs(history, _SHORT_GAP_S + 1)
        follows_long_gap = ~starts_of_runs(~long_gap, self.n_settling)[..., :-1]
        follows_any_gap = history[..., -missing.shape[-1] - 1 : -1]
        return follows_long_gap | follows_any_gap

    def _of_windows(self, ends: np.ndarray) -> tuple[Tensor, Tensor]:
        """The worst fault among the seconds that each touches, unless the recipe tolerates so few, and their power."""
        size = self.recipe.size
        device = self.faults.device
        first = np.searchsorted(self.edges, ends - size, "right") - 1
        last = np.searchsorted(self.edges, ends - 1, "right") - 1
        touched = first[:, None] + np.arange((last - first).max() + 1)
        seconds = np.minimum(touched, last[:, None])
        places = torch.as_tensor(seconds, device=device)
        faults = self.faults[..., places]
        powers = self.raw_powers[..., places, :].mean(-2)
        worst = faults.amax(-1)
        if not self.recipe.tolerance:
            return worst, powers
        overlap_starts = np.maximum(self.edges[seconds], ends[:, None] - size)
        overlap_ends = np.minimum(self.edges[seconds + 1], ends[:, None])
        # A window that touches fewer seconds than the others repeats its last, which must count once.
        n_inside = (overlap_ends - overlap_starts) * (touched == seconds)
        n_faulty = ((faults > 0) * torch.as_tensor(n_inside, device=device)).sum(-1)
        is_tolerated = (n_faulty <= self.recipe.tolerance * size) & (worst != Quality.missing)
        return worst.masked_fill(is_tolerated, 0), powers

    def _windows(self, spans: Tensor, quality: Tensor, raw_powers: Tensor, ends: np.ndarray) -> Windows:
        no_signs = spans.new_zeros(*quality.shape, 0)
        signal = spans[..., -self.recipe.size :]
        step = self.recipe.step if self.recipe.continuous else 0
        fresh = self.unfiltered[..., : len(ends) * step].unflatten(-1, (len(ends), step)).transpose(-3, -2)
        self.unfiltered = self.unfiltered[..., len(ends) * step :].clone()
        return Windows(signal, spans, quality, raw_powers, no_signs, ends / self.recipe.sfreq, fresh)

    def _cut(self, end_s: float) -> Windows:
        recipe = self.recipe
        available = min(self.offset + self.filtered.shape[-1], (end_s + 1e-6) * recipe.sfreq)
        ends = recipe.window_ends(self.n_windows, int((available - recipe.first_end) // recipe.step) + 1)
        if not len(ends):
            empty = self.filtered.new_zeros(
                *self.filtered.shape[:-2], 0, self.filtered.shape[-2], recipe.span
            )
            return self._windows(empty, self.faults[..., :0], self.raw_powers[..., :0, :], ends)
        signal = self.filtered[..., int(ends[0]) - recipe.span - self.offset : int(ends[-1]) - self.offset]
        spans = signal.unfold(-1, recipe.span, recipe.step).transpose(-3, -2)
        windows = self._windows(spans, *self._of_windows(ends), ends)

        needed = min(int(ends[-1]) + recipe.step - recipe.span, int(self.edges[-1]))
        second = int(np.searchsorted(self.edges, needed, "right")) - 1
        self.filtered = self.filtered[..., needed - self.offset :].clone()
        self.faults = self.faults[..., second:]
        self.raw_powers = self.raw_powers[..., second:, :]
        self.edges = self.edges[second:]
        self.offset = needed
        self.n_windows += len(ends)
        return windows


def _silenced(signal: Tensor, silent: Tensor, lengths: np.ndarray) -> Tensor:
    """(..., n_regions, n_times) with zeros in the `silent` (..., n_seconds) of its seconds."""
    if (lengths == lengths[0]).all():
        return signal.unflatten(-1, (len(lengths), -1)).masked_fill(silent[..., None, :, None], 0).flatten(-2)
    second = torch.as_tensor(np.repeat(np.arange(len(lengths)), lengths), device=signal.device)
    return signal.masked_fill(silent[..., None, second], 0)
