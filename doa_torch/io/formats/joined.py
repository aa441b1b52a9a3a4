"""One recording from the files of a case: parts that follow on, or tracks side by side."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io import limits
from doa_torch.io.channels import unique
from doa_torch.io.formats.source import Channel, Source
from doa_torch.io.recording import Track
from doa_torch.io.times import DAY_S, NO_DATE

_START_STEP_S = 1.0  # start times have whole seconds
_LONGEST_OVERLAP_S = 5.0  # as NeuralMetricWeb allows between the files of one SedLine case


def _starts(parts: Mapping[str, Source]) -> dict[str, datetime]:
    starts = {name: part.start for name, part in parts.items() if part.start}
    if undated := parts.keys() - starts.keys():
        raise InputError(f"{min(undated)} does not tell when it began. Open the files one by one.")
    return starts


def offsets_of(parts: Mapping[str, Source]) -> dict[str, float]:
    """When each part starts, by the first one. Parts that seem up to a second apart follow on.

    Where two overlap by a little more, the later one keeps its time, and its samples count.
    """
    starts = _starts(parts)
    offsets: dict[str, float] = {}
    end_s = 0.0  # of the parts so far, as they are placed
    stated_end_s = 0.0  # the same, as the last one states it
    sfreq = 0.0
    previous = ""
    for name in sorted(starts, key=starts.__getitem__):
        stated_s = (starts[name] - min(starts.values())).total_seconds()
        channel = parts[name].channels[0]
        pause_s = stated_s - stated_end_s
        part_end_s = stated_s + channel.n_times / (channel.sfreq or 1)
        if abs(pause_s) <= _START_STEP_S + 0.01:
            offsets[name] = end_s
        elif pause_s > 0:
            offsets[name] = max(stated_s, end_s)
        else:
            overlap = f"{name} begins {-pause_s:.0f} s before {previous} ends"
            if -pause_s > _LONGEST_OVERLAP_S or part_end_s <= stated_end_s:
                raise InputError(f"{overlap}. Keep one case's files in a folder, each once.")
            notify(f"{overlap}, and takes its place from there.")
            offsets[name] = max(0, end_s + pause_s)
        sfreq = sfreq or channel.sfreq or 1  # the first part's rate stands for all
        end_s = offsets[name] + channel.n_times / sfreq
        stated_end_s = part_end_s
        previous = name
    return offsets


def offsets_side_by_side(parts: Mapping[str, Source]) -> dict[str, float]:
    """When each of a monitor's waves starts, by the first one. They may tell only the time of day."""
    starts = _starts(parts)
    first = next(iter(starts.values()))
    seconds = {name: (start - first).total_seconds() for name, start in starts.items()}
    if any(start.date() == NO_DATE for start in starts.values()):
        seconds = {name: math.remainder(since_s, DAY_S) for name, since_s in seconds.items()}
    return {name: seconds[name] - min(seconds.values()) for name in sorted(seconds, key=seconds.__getitem__)}


def _lies_beside(earlier: Channel, offset_s: float) -> bool:
    """Whether a channel that starts then would take the place of an earlier one's samples."""
    return earlier.n_times / (earlier.sfreq or 1) - offset_s > _START_STEP_S


class _Piece(NamedTuple):
    """What one file holds of a joined channel."""

    part: Source
    number: int  # of the channel in that part
    first_sample: int  # in the joined recording


def _lay_out(
    parts: Mapping[str, Source], offsets_s: Mapping[str, float], follow_on: bool
) -> tuple[dict[str, Channel], dict[str, list[_Piece]]]:
    """The joined channels, and the pieces of each, both by their labels."""
    channels: dict[str, Channel] = {}
    pieces: dict[str, list[_Piece]] = {}
    for name, offset_s in offsets_s.items():
        limits.require_duration(offset_s)
        labels = unique([channel.label for channel in parts[name].channels])
        for number, channel in enumerate(parts[name].channels):
            label = labels[number]
            if not follow_on and label in channels and _lies_beside(channels[label], offset_s):
                label = f"{label} ({name})"
            first = channels.setdefault(label, channel._replace(label=label))
            sfreq = first.sfreq or 0
            if channel.unit != first.unit or abs((channel.sfreq or 0) - sfreq) > 0.01 * sfreq:
                raise InputError(
                    f"{label} has another rate or unit in {name} than before. Open the files one by one."
                )
            at = round(offset_s * sfreq)
            pieces.setdefault(label, []).append(_Piece(parts[name], number, at))
            channels[label] = first._replace(n_times=at + channel.n_times)
    return channels, pieces


def joined(parts: Mapping[str, Source], offsets_s: Mapping[str, float], follow_on: bool = False) -> Source:
    """One recording from several.

    Args:
        parts: The files, by their names.
        offsets_s: When each starts, in the order of time.
        follow_on: Whether the files are known to follow on. Else two that have a label and a time in common hold two
            channels.
    """
    channels, pieces = _lay_out(parts, offsets_s, follow_on)
    labels = list(channels)

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        output = np.full((len(picks), stop - start), np.nan, np.float32)
        for row, pick in zip(output, picks):
            for part, number, at in pieces[labels[pick]]:
                low = max(start, at)
                high = min(stop, at + part.channels[number].n_times)
                if low < high:
                    row[low - start : high - start] = part.read([number], low - at, high - at)[0]
        return output

    source = replace(
        parts[next(iter(offsets_s))], channels=list(channels.values()), read=read, annotations=[], tracks={}
    )
    for name, offset_s in offsets_s.items():
        source.annotations += [
            note._replace(onset_s=note.onset_s + offset_s) for note in parts[name].annotations
        ]
        for kind, (time_s, values) in parts[name].tracks.items():
            earlier = source.tracks.get(kind, Track(time_s[:0], values[:0]))
            source.tracks[kind] = Track(
                np.append(earlier.time_s, time_s + offset_s), np.append(earlier.values, values)
            )
    return source
