"""Run a pipeline along whole signals, in as few calls as suits the device.

A GPU spends its time on launches, so it gets long pieces of several signals at once, and only the regions in use.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from doa_torch.errors import InputError
from doa_torch.pipeline.montage import Montage
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.smoothing import Smoother
from doa_torch.pipeline.stream import Stream, marking_the_last
from doa_torch.targets.copies import Signal

_PIECES_AS_ONE = 8  # on a device, of those that fit a processor's cache
_PIECES_IN_A_GROUP = 4  # such long ones
_DEVICE_TURN = threading.Lock()  # threads read side by side, but each would need working memory on the device


class MeasuredSignal(NamedTuple):
    """A row for each window, on the host."""

    values: Tensor
    smoothed: Tensor
    quality: Tensor
    signs: Tensor


def _piece_size(stream: Stream, n_regions: int, device: torch.device) -> int:
    size = stream.piece_size(n_regions)
    if device.type == "cpu":
        return size
    return size * _PIECES_AS_ONE


def seconds_in_a_group(pipeline: Pipeline, sfreq: float, device: torch.device) -> float:
    """How much EEG at that rate is worth measuring together. A processor takes one signal at a time."""
    if device.type == "cpu":
        return 0
    n_regions = len(pipeline.recipe.region_names)
    return _PIECES_IN_A_GROUP * _piece_size(Stream(pipeline, sfreq), n_regions, device) / sfreq


def _regions(signal: Signal) -> Iterator[Tensor]:
    """Pieces (n_present, n_times): the mean of each region that has a channel."""
    montage = Montage(signal.membership)
    return (montage.average(piece.float().cpu()) for piece in signal.pieces)


def _resized(chunks: Iterator[Tensor], size: int) -> Iterator[Tensor]:
    """Small chunks cost more in calls than in work, and large ones fall out of the processor's cache."""
    waiting: list[Tensor] = []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(part.shape[-1] for part in waiting) >= size:
            *whole, rest = torch.cat(waiting, -1).split(size, -1)
            yield from whole
            waiting = [rest]
    if waiting:
        yield torch.cat(waiting, -1)


def _lengthened(regions: Tensor, sfreq: float, n_times: int) -> Tensor:
    """A part of a second at the end repeats, as it does for the last second of a `Stream`."""
    n_seconds = math.floor(regions.shape[-1] / sfreq + 1e-9)
    rest = regions[:, math.ceil(n_seconds * sfreq - 1e-6) :]
    if not rest.shape[-1]:
        rest = regions.new_full((len(regions), 1), torch.nan)
    n_repeats = math.ceil((n_times - regions.shape[-1]) / rest.shape[-1])
    return torch.cat([regions, rest.repeat(1, n_repeats)], -1)[:, :n_times]


def _in_stretches(rows: Tensor, length: int) -> Tensor:
    """(batch, n, ...) -> (batch * n_stretches, length, ...)"""
    filling = rows.new_zeros(len(rows), -rows.shape[1] % length, *rows.shape[2:])
    return torch.cat([rows, filling], 1).reshape(-1, length, *rows.shape[2:])


def _smoothed(pipeline: Pipeline, values: Tensor, faulty: Tensor, restart_windows: int | None) -> Tensor:
    smoother = Smoother(pipeline.recipe)
    if not restart_windows or values.shape[1] <= restart_windows:
        return smoother.push(values, faulty)
    stretches = smoother.push(_in_stretches(values, restart_windows), _in_stretches(faulty, restart_windows))
    return stretches.reshape(len(values), -1, *stretches.shape[2:])[:, : values.shape[1]]


def _joined(pieces: list[Tensor], n_signals: int) -> Tensor:
    """(n_signals, n_windows, ...). A signal that was measured alone has no batch axis yet."""
    if n_signals == 1:
        return torch.cat(pieces)[None]
    return torch.cat(pieces, 1)


def _turn_on(device: torch.device) -> AbstractContextManager[object]:
    return nullcontext() if device.type == "cpu" else _DEVICE_TURN


def _measure_alike(
    pipeline: Pipeline, signals: Sequence[Signal], device: torch.device, restart_windows: int | None
) -> list[MeasuredSignal]:
    """The signals share their rate and their regions."""
    sfreq = signals[0].sfreq
    present = signals[0].membership.any(-1)
    holds_features = pipeline.follows_from_recipe
    stream = Stream(pipeline, sfreq, Montage(torch.diag(present)[:, present], device), holds_features)
    size = _piece_size(stream, int(present.sum()), device)
    if len(signals) == 1:
        ends_s = [math.inf]
        chunks = _resized(_regions(signals[0]), size)
    else:
        wholes = [torch.cat(list(_regions(signal)), -1) for signal in signals]
        ends_s = [whole.shape[-1] / sfreq for whole in wholes]
        n_times = max(whole.shape[-1] for whole in wholes) + math.ceil(sfreq)
        batch = torch.stack([_lengthened(whole, sfreq, n_times) for whole in wholes])
        chunks = iter(batch.tensor_split(math.ceil(len(batch) * n_times / size), -1))
    parts = []
    for chunk, is_last in marking_the_last(chunks):  # they are read and varied outside the turn
        with _turn_on(device):
            parts.append(stream.push(chunk.to(device), is_last))
    if not parts:
        raise InputError("A signal holds no samples. Check the copies that your target makes.")
    with _turn_on(device):
        values = _joined([part.values for part in parts], len(signals))
        quality = _joined([part.quality for part in parts], len(signals))
        signs = _joined([part.signs for part in parts], len(signals))
        if holds_features:
            smoothed = _smoothed(pipeline, values, quality > 0, restart_windows).cpu()
            values = values.cpu()
        else:
            values = smoothed = values.cpu()
        columns = [values, smoothed, quality.cpu(), signs.cpu()]
    time_s = pipeline.recipe.times(values.shape[1])
    counts = [int((time_s <= end_s + 1e-6).sum()) for end_s in ends_s]
    return [
        MeasuredSignal(*(rows[number, :count] for rows in columns)) for number, count in enumerate(counts)
    ]


def measure(
    pipeline: Pipeline, signals: Sequence[Signal], device: torch.device, restart_windows: int | None = None
) -> list[MeasuredSignal]:
    """Each signal's features, or its filtered windows if the features do not follow from the recipe.

    The smoothing forgets its past every `restart_windows`, if that is given.
    """
    alike: dict[object, list[int]] = {}
    for number, signal in enumerate(signals):
        alike.setdefault((signal.sfreq, *signal.membership.any(-1).tolist()), []).append(number)
    measured: dict[int, MeasuredSignal] = {}
    for numbers in alike.values():
        found = _measure_alike(pipeline, [signals[number] for number in numbers], device, restart_windows)
        measured.update(zip(numbers, found))
    return [measured[number] for number in range(len(signals))]
