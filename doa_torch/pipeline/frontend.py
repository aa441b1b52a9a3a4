"""Raw chunks in, filtered windows and their quality out. How the signal is cut into chunks changes nothing."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from doa_torch import functional as F
from doa_torch import nn
from doa_torch.data.quality import Quality, judge_seconds
from doa_torch.data.recording import Recording
from doa_torch.functional.resampling import ResampleState, rate_ratio
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.screen import Screen

_PIECE = 2**21  # samples read at once, over all channels
_SHORT_GAP_S = 3  # a gap under 2 s touches at most this many seconds


class Windows(NamedTuple):
    signal: Tensor  # (n, n_regions, size)
    quality: Tensor  # (n,)
    signs: Tensor  # (n, 2), if the recipe screens: the share in suppression, and 1 if a low-pass is suspected
    time_s: Tensor  # (n,): where each ends


def pieces(recording: Recording) -> Iterator[Tensor]:
    size = max(1, _PIECE // len(recording.ch_names))
    return (recording.read(start, start + size) for start in range(0, recording.n_times, size))


def window_ends(recipe: Recipe, start: int, stop: int) -> Tensor:
    """The sample at which each of the windows `start` to `stop` ends. A screened index has a row from the start."""
    return torch.arange(start, stop) * recipe.step + (recipe.step if recipe.screen else recipe.size)


class Frontend:
    """Average regions, judge each raw second, resample, filter, and cut windows."""

    def __init__(
        self, recipe: Recipe, sfreq: float, membership: Tensor, device: torch.device | str = "cpu"
    ) -> None:
        self.recipe, self.sfreq, self.device = recipe, sfreq, device
        self.present = membership.any(-1).to(device)
        self.membership = membership.to(device)[self.present]
        self.resample = nn.Resample(sfreq, recipe.sfreq).to(device)
        self.up, self.down = rate_ratio(sfreq, recipe.sfreq)
        self.filters = [band.to(device) for band in recipe.band_filters()]
        self.screen = Screen(recipe.sfreq) if recipe.screen else None
        self.rejected = torch.tensor([quality.name in recipe.reject for quality in Quality], device=device)

        self.raw = torch.zeros(len(self.membership), 0, device=device)  # less than a second
        self.n_seconds = self.n_windows = 0
        self.resample_state: ResampleState | None = None
        self.filter_states: list[Tensor | None] = [None] * len(self.filters)
        self.n_settling = math.ceil(max((band.settling_s for band in self.filters), default=0))
        self.was_missing = torch.ones(self.n_settling + _SHORT_GAP_S, dtype=torch.bool, device=device)
        # Filtered samples that windows still need, from `offset` on, and the quality of each one's second.
        self.offset = min(0, int(window_ends(recipe, 0, 1)) - recipe.size)
        self.filtered = self.raw.new_zeros(len(self.raw), -self.offset)
        self.quality = torch.full((-self.offset,), Quality.settling, dtype=torch.uint8, device=device)

    def run(self, chunks: Iterable[Tensor]) -> Iterator[Windows]:
        yield from map(self.push, chunks)
        yield self.finish()

    def finish(self) -> Windows:
        """The windows that end in a last part of a second, which is judged as if it repeated."""
        n_left, second = self.raw.shape[-1], math.ceil(self.sfreq)
        end_s = self.n_seconds + n_left / self.sfreq + 1e-6
        last = self._advance(self.raw.repeat(1, second // max(n_left, 1) + 1)[:, :second])
        return Windows(*(part[: int((last.time_s <= end_s).sum())] for part in last))

    def push(self, chunk: Tensor) -> Windows:
        chunk = chunk.to(self.device, torch.float32)
        if self.membership.sum() == len(self.membership):
            regions = chunk[self.membership.int().argmax(-1)].nan_to_num(torch.nan, torch.nan, torch.nan)
        else:
            regions = F.region_average(chunk, self.membership)
        return self._advance(torch.cat([self.raw, regions], -1))

    def _start(self, second: int | Tensor) -> Tensor:
        """The raw sample at which a second begins."""
        return (
            (torch.as_tensor(second, dtype=torch.float64) * self.sfreq - 1e-6).ceil().long().to(self.device)
        )

    def _advance(self, raw: Tensor) -> Windows:
        starts = self._start(self.n_seconds + torch.arange(int(raw.shape[-1] / self.sfreq) + 2))
        edges, n_before = starts - starts[0], starts[0]
        edges = edges[edges <= raw.shape[-1]]
        whole, self.raw = raw[:, : int(edges[-1])], raw[:, int(edges[-1]) :].clone()
        if count := len(edges) - 1:
            seconds = whole.unfold(-1, int(self.sfreq), 1)[:, edges[:-1]]
            quality = judge_seconds(seconds, self.sfreq).amax(0)
            quality.masked_fill_(whole[:, edges[1:] - 1].isnan().any(0), Quality.missing)
            signal, self.resample_state = self.resample.stream(whole, self.resample_state)
            # A resampled sample belongs to the second of the last raw sample that it used.
            starts = -(-(edges[:-1] + n_before) * self.up // self.down)
            second = (
                (starts[1:] - starts[0]).bincount(minlength=signal.shape[-1]).cumsum(0)[: signal.shape[-1]]
            )
            for number, band in enumerate(self.filters):
                signal, self.filter_states[number] = band.stream(signal, self.filter_states[number])
            if self.filters:
                settling = self._settling(quality == Quality.missing)
                quality.masked_fill_(settling & (quality == Quality.ok), Quality.settling)
                # All that a filter gives here is its own ringing, which must not be measured.
                silent = (settling & (quality != Quality.missing)) | (quality == Quality.flat)
                signal = signal.masked_fill(silent[second], 0)
            self.filtered = torch.cat([self.filtered, signal], -1)
            self.quality = torch.cat([self.quality, quality[second]])
            self.n_seconds += count
        return self._cut()

    def _settling(self, missing: Tensor) -> Tensor:
        """A filter settles after the start and after a long gap; after a short one it rings for a second."""
        history = torch.cat([self.was_missing, missing])
        self.was_missing = history[-len(self.was_missing) :]
        long_gap = history.unfold(0, _SHORT_GAP_S + 1, 1).all(-1)
        return long_gap.unfold(0, self.n_settling, 1).any(-1)[:-1] | history[-len(missing) - 1 : -1]

    def _cut(self) -> Windows:
        size, step = self.recipe.size, self.recipe.step
        skip = int(window_ends(self.recipe, self.n_windows, self.n_windows + 1)) - size - self.offset
        count = max(0, (self.filtered.shape[-1] - skip - size) // step + 1)
        time_s = window_ends(self.recipe, self.n_windows, self.n_windows + count).double() / self.recipe.sfreq
        if not count:
            empty = self.filtered.new_zeros(0, len(self.present), size)
            return Windows(empty, self.quality[:0], self.filtered.new_zeros(0, 2), time_s)

        signal = F.windows(self.filtered[:, skip:], size, step).transpose(0, 1)
        faults = self.quality[skip:] * (
            self.rejected[self.quality[skip:].int()] | (self.quality[skip:] == Quality.missing)
        )
        quality = F.windows(faults, size, step).amax(-1)
        if self.recipe.tolerance:
            totals = pad((faults > 0).cumsum(0), (1, 0))
            tolerable = (totals[size::step] - totals[:-size:step]) <= self.recipe.tolerance * size
            quality = quality * ~(tolerable & (quality != Quality.missing))
        signs = self.filtered.new_zeros(count, 2)
        if self.screen:
            quality, signs = self.screen.push(signal[:, 0], quality)
        if not self.present.all():
            signal = signal[:, (self.present.cumsum(0) - 1).clamp_min(0)].masked_fill(
                ~self.present[:, None], torch.nan
            )

        done = min(skip + count * step, self.filtered.shape[-1])
        self.filtered, self.quality = self.filtered[:, done:].clone(), self.quality[done:].clone()
        self.offset, self.n_windows = self.offset + done, self.n_windows + count
        return Windows(signal, quality, signs, time_s)
