"""A model on the channels of one source, from chunks of EEG to columns. `Monitor` and `predict` share it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from doa_torch.errors import InputError, notify
from doa_torch.index.measures import Measures
from doa_torch.io.electrodes import most_frontal, sites_of
from doa_torch.io.naming import reworded
from doa_torch.io.recording import Recording
from doa_torch.models.follower import Follower
from doa_torch.models.readings import columns_of, spells
from doa_torch.pipeline.covariates import Course
from doa_torch.pipeline.montage import Montage, membership
from doa_torch.pipeline.quality import QUALITY_WORDS, bad_electrodes, name_artefacts
from doa_torch.pipeline.stream import Stream
from doa_torch.targets.alarm import AlarmSettings

if TYPE_CHECKING:
    from doa_torch.models.model import Model

# A continuous output picks its channel before its first reading, so that later EEG cannot change that.
_CHOOSING_S = 5


def alarm_of(model: "Model", threshold: float | None, hold_s: float | None) -> AlarmSettings:
    """The model's own, but for what is given."""
    given = {"threshold": threshold, "hold_s": hold_s}
    return replace(model.alarm, **{name: value for name, value in given.items() if value is not None})


class Watch:
    """`channels` lists the ones in use."""

    def __init__(
        self,
        model: "Model",
        sfreq: float,
        ch_names: list[str],
        bads: Sequence[str],
        alarm: AlarmSettings,
        covariates: Mapping[str, Any],
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.courses = model.covariates.courses_of(covariates)
        self.device = model.scaler.mean.device
        recipe = model.pipeline.recipe
        sites = sites_of(ch_names)
        feeding = membership(recipe.regions, ch_names, sites, bads)
        self.channels = [name for name, used in zip(ch_names, feeding.any(0)) if used]
        if absent := [name for name, row in zip(recipe.region_names, feeding) if not row.any()]:
            notify(f"No good electrode lies in {', '.join(absent)}; the training data's mean stands in.")
        self.stream = Stream(model.pipeline, sfreq, Montage(feeding, self.device))
        self.follower = Follower(model, model.steady_members(), alarm)
        self.measures = None
        if not model.output.gives_measures:
            frontal = Montage(membership(None, ch_names, sites, bads), self.device)
            self.measures = Measures(sfreq, frontal, self.device, model.origin.is_of_earlier_release)

    def change(self, name: str, value: Any, time_s: float) -> None:
        """Give a covariate a new value, for the windows that end after `time_s`."""
        self.model.covariates.require_names(self.courses | {name: value})
        course = Course.of(
            name,
            [[*self.courses[name].recent(time_s), (time_s + 0.5 / self.sfreq, value)]],
            bool(self.model.covariates.levels[name]),
        )
        self.model.covariates.require_known(name, course.cells)
        self.courses[name] = course

    @torch.inference_mode()
    def columns(self, chunk: Tensor, last: bool, artefacts: np.ndarray) -> dict[str, np.ndarray]:
        """Empty if no window ends in this chunk. `artefacts` are the samples that a recording marks."""
        chunk = chunk.to(self.device)
        measured = self.stream.push(chunk, last)
        if self.measures:
            self.measures.push(chunk, last)
        if not len(measured.time_s):
            return {}
        shown = self.follower.shown(measured, self.model.covariates.along(self.courses, 0, measured.time_s))
        if self.measures:
            shown |= self.measures.at(measured.time_s)
        length_s = self.model.pipeline.recipe.length_s
        quality = name_artefacts(shown["quality"], measured.time_s, length_s, artefacts, self.sfreq)
        shown["quality"] = QUALITY_WORDS[quality]
        output = self.model.output
        shown |= {name: output.parts[name].words(shown[name]) for name in output.extra_columns}
        by_rule = shown.get("by_rule", np.zeros(len(quality), bool))
        return {name: shown[name] for name in columns_of(output)} | {"by_rule": by_rule}


def bads_for(model: "Model", recording: Recording) -> dict[str, str]:
    """The electrodes to leave out, each with the reason."""
    return bad_electrodes(recording, _CHOOSING_S if model.output.continuous else None)


def name_channels(model: "Model", recording: Recording, channels: list[str], bads: dict[str, str]) -> None:
    """Tell which of several channels are in use."""
    if len(recording.ch_names) == 1:
        return
    if model.output.lead.needs_forehead and not most_frontal(channels, sites_of(channels), [0])[1]:
        notify(
            f"{recording.name}: no channel is named as a frontal one, and the index was trained on the "
            "forehead. --channels chooses."
        )
    choice = f"using {', '.join(channels)}"
    if bads:
        choice += ", leaving out " + ", ".join(f"{name} ({why})" for name, why in bads.items())
    notify(f"{recording.name}: {choice}.")


def predict(
    model: "Model", recording: Recording, alarm: AlarmSettings, covariates: Mapping[str, Any]
) -> pd.DataFrame:
    bads = bads_for(model, recording)
    with reworded(lambda text: f"{recording.name}: {text}"):
        watch = Watch(model, recording.sfreq, recording.ch_names, list(bads), alarm, covariates)
    name_channels(model, recording, watch.channels, bads)
    size = watch.stream.piece_size(len(recording.ch_names))
    starts = range(0, recording.n_times, size)
    parts = []
    for start in starts:
        chunk = recording.read(start, start + size)
        if columns := watch.columns(chunk, start == starts[-1], recording.artefacts):
            parts.append(columns)
    if not parts:
        raise InputError(
            f"{recording.name}: it lasts {recording.duration_s:g} s, less than the model's window of "
            f"{model.pipeline.recipe.length_s:g} s. Give a longer recording."
        )
    table = pd.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    # For a report: from and to when a rule, and not the model, has set the reading.
    edges_s = np.append(0, table.time_s)
    first_rows, after_rows = spells(table.pop("by_rule"))
    table.attrs["by_rule"] = list(zip(edges_s[first_rows].tolist(), edges_s[after_rows].tolist()))
    return table
