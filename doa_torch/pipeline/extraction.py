"""Features as a table, for people who want only the numbers."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from doa_torch import nn
from doa_torch.errors import InputError
from doa_torch.io.reading import as_recording, epochs_as_recordings
from doa_torch.io.recording import Recording
from doa_torch.pipeline.features import Features, resolve_features
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.quality import QUALITY_WORDS, Quality, name_artefacts
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.stream import Stream


def _lent_alphabet(model: Any, specs: dict[str, Any]) -> dict[str, torch.nn.Module]:
    """The TESPAR layers of `specs`, with the model's alphabet."""
    source = next((layer for layer in model.pipeline.layers.values() if isinstance(layer, nn.Tespar)), None)
    if source is None:
        raise InputError(
            "The model has no TESPAR alphabet to lend. Name a run of experiment=moca2009, or none."
        )
    layers: dict[str, torch.nn.Module] = {}
    for name, spec in specs.items():
        if spec["_target_"] == "doa_torch.nn.Tespar":
            layers[name] = nn.Tespar(
                source.sfreq, source.n_symbols, spec["matrix"], max_shape=source.max_shape
            )
            layers[name].load_state_dict(source.state_dict())
    return layers


@torch.no_grad()
def _tables(recording: Recording, pipeline: Pipeline) -> Iterator[pd.DataFrame]:
    """One for each channel. The channels are a batch of signals with one region each."""
    stream = Stream(pipeline, recording.sfreq, measures=False)
    pieces = recording.pieces(stream.piece_size(len(recording.ch_names)))
    parts = [
        (pipeline(windows.values).numpy(), windows.quality.numpy(), windows.time_s)
        for windows in stream.run(piece.cpu()[:, None] for piece in pieces)
    ]
    if not sum(len(part[2]) for part in parts):
        raise InputError(
            f"{recording.name}: it lasts {recording.duration_s:g} s, less than one window of "
            f"{pipeline.recipe.length_s:g} s. Use a shorter window."
        )
    values, quality, time_s = (np.concatenate(column, axis) for column, axis in zip(zip(*parts), (1, 1, 0)))
    values[quality == Quality.settling] = np.nan  # the front end has silenced the filter's ringing
    quality = name_artefacts(quality, time_s, pipeline.recipe.length_s, recording.artefacts, recording.sfreq)
    for name, site, features, faults in zip(recording.ch_names, recording.sites, values, quality):
        words = "bad_electrode" if name in recording.bads else QUALITY_WORDS[faults]
        keys = {"recording": recording.name, "channel": name, "site": site, "sfreq": pipeline.recipe.sfreq}
        described = pd.DataFrame(keys | {"time_s": time_s, "quality": words})
        yield pd.concat([described, pd.DataFrame(features, columns=pipeline.names)], axis=1)


def _rate(recording: Recording, resample: float | None, model: Any) -> float:
    """The rate at which the features are measured."""
    if model is not None:
        if resample not in (None, model.sfreq):
            raise InputError(f"The model's alphabet holds at {model.sfreq:g} Hz only. Leave out resample.")
        return model.sfreq
    if resample is None:
        return recording.sfreq
    return resample


def extract_features(
    recording: Any,
    features: Features = ("pe", "tespar_s"),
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
    sfreq: float | None = None,
) -> pd.DataFrame:
    """One row for each channel and window: recording, channel, site, sfreq, time_s, quality and the features.

    `time_s` is the window's end. Epochs add the column `epoch`, and times count from each one's start. They are too
    short for a filter to settle, so they are measured as they are: filter them in MNE.

    Args:
        recording: A `Recording`, a path, an `mne.io.Raw`, `mne.Epochs`, or an array (n_chans, n_times) in microvolts.
        features: Our names, and modules or functions of your own from (..., n_times) to (...) or (..., n_values). A
            dict names their columns.
        length_s: The length of a window. A shorter epoch is one window.
        step_s: The time from one window to the next. By default it is `length_s`.
        low: The filter's lower edge in Hz, or None for no high-pass.
        high: The filter's upper edge in Hz, or None for no low-pass.
        notch: The frequencies to remove, in Hz.
        resample: The rate in Hz to measure at. By default it is the recording's.
        order: The samples in a pattern of the ordinal features.
        delay: How many samples apart those of a pattern lie.
        model: A loaded model that lends TESPAR its alphabet, and with it its rate. Without one, TESPAR uses
            `functional.fixed_alphabet`.
        sfreq: The rate in Hz of an array, or of a file that cannot tell it.

    Example:
        >>> eeg = np.random.default_rng(0).normal(0, 20, (1, 1250))
        >>> table = extract_features(eeg, ["pe"], sfreq=125)
        >>> table.time_s.tolist(), table.columns[-1]
        ([2.0, 4.0, 6.0, 8.0, 10.0], 'pe')
    """
    epochs = epochs_as_recordings(recording)
    recordings = epochs or [as_recording(recording, sfreq)]
    rate = _rate(recordings[0], resample, model)
    band_filter: dict[str, Any] = {"low": low, "high": high, "notch": list(notch)}
    if epochs:
        if low not in (0.5, 0, None) or high or list(notch) not in ([50, 60], []):
            raise InputError(
                "Epochs are measured as they are. Leave out low, high and notch, and filter them in MNE."
            )
        band_filter = {}
        length_s = min(length_s, int(epochs[0].duration_s * rate + 1e-6) / rate)
    specs, given, _ = resolve_features(features, rate, order=order, delay=delay)
    if not specs:
        raise InputError("features is empty. Name at least one, such as pe.")
    if model is not None:
        given = _lent_alphabet(model, specs) | given
    if step_s is None:
        step_s = length_s
    recipe = Recipe(rate, length_s, step_s, specs, filter=band_filter, reject=QUALITY_WORDS[1:].tolist())
    pipeline = Pipeline(recipe, given=given)
    tables = []
    for number, part in enumerate(recordings):
        for table in _tables(part, pipeline):
            if epochs:
                table.insert(1, "epoch", number)
            tables.append(table)
    return pd.concat(tables, ignore_index=True)
