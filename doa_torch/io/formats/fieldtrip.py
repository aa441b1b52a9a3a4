"""FieldTrip's raw data: trials, which `sampleinfo` puts in their places."""

from typing import Any

import numpy as np

from doa_torch.errors import InputError
from doa_torch.io import limits
from doa_torch.io.clock import Clock
from doa_torch.io.formats.source import Channel, Source, array_reader


def is_fieldtrip(value: object) -> bool:
    return isinstance(value, dict) and {"trial", "label"} <= value.keys()


def _rate(struct: dict[str, Any], has_several_trials: bool) -> float | None:
    """As it is stated, or else as the times of the first trial give it."""
    if stated := struct.get("fsample"):
        return float(stated) or None
    if "time" not in struct:
        return None
    times = np.ravel(struct["time"][0] if has_several_trials else struct["time"])
    if len(times) < 2:
        return None
    return float(round((len(times) - 1) / np.ptp(times), 4)) or None


def _units(struct: dict[str, Any], n_chans: int) -> list[str]:
    if isinstance(header := struct.get("hdr"), dict):
        units = np.ravel(header.get("chanunit", []))
        if len(units) == n_chans:
            return [str(unit) for unit in units]
    return [""] * n_chans


def read_fieldtrip(struct: dict[str, Any]) -> Source:
    labels = np.atleast_1d(struct["label"]).astype(str).ravel().tolist()
    stored = struct["trial"]
    limits.require_channels(len(labels))
    # A lone trial comes without its cell, and a lone channel without its axis.
    several = np.ndim(stored[0]) == (2 if len(labels) > 1 else 1)
    if not several:
        stored = [stored]
    trials = [np.asarray(trial, np.float32).reshape(len(labels), -1) for trial in stored]
    lengths = np.array([trial.shape[1] for trial in trials])
    if "sampleinfo" not in struct and len(trials) > 1:
        raise InputError(
            f"it holds {len(trials)} trials, not a continuous recording, and no sampleinfo tells when they were. "
            "Give the recording that they were cut from."
        )
    first, last = np.reshape(struct.get("sampleinfo", (1, lengths[0])), (-1, 2)).astype(np.int64).T
    if not np.array_equal(last - first + 1, lengths):
        raise InputError(
            "its sampleinfo does not fit its trials, as after resampling. Give the recording that they were cut from."
        )
    sfreq = _rate(struct, several)
    order = np.argsort(first + lengths)
    clock = Clock(0, (lengths.cumsum() - lengths)[order], first[order] - first.min(), lengths[order])
    units = _units(struct, len(labels))
    channels = [Channel(label, unit, sfreq, clock.n_times) for label, unit in zip(labels, units)]
    return Source(channels, clock.spread(array_reader(np.concatenate(trials, 1))), "fsample")
