"""A trained model, on a whole recording or on chunks as they come."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from doa_torch.data import limits
from doa_torch.data.electrodes import most_frontal, sites_of
from doa_torch.data.quality import QUALITY_WORDS, bad_electrodes
from doa_torch.data.reading import open_recording
from doa_torch.data.recording import Recording
from doa_torch.errors import InputError, notify, require_positive
from doa_torch.monitor.alarm import AlarmSettings
from doa_torch.monitor.model_file import MODEL_FILE, SHIPPED, load_predictor
from doa_torch.monitor.readings import Reading
from doa_torch.monitor.readout import Readout
from doa_torch.nn import MLP, BaggedEnsemble
from doa_torch.pipeline.features import Smoother, only_clean
from doa_torch.pipeline.frontend import Frontend, Windows, pieces
from doa_torch.pipeline.montage import membership
from doa_torch.pipeline.predictor import Predictor

_CHOOSING_S = 5  # the index picks its channel before its first reading, so later EEG cannot change that


class Model:
    """What `load_model` returns.

    `task` is what it predicts and `sfreq` the rate in Hz to which it resamples. `members` is its
    `BaggedEnsemble`. `simulated` says whether it was trained on simulated EEG.
    """

    def __init__(self, predictor: Predictor, about: dict[str, Any]) -> None:
        members = predictor.ensembles["main"]
        assert isinstance(members, BaggedEnsemble)
        self.predictor, self.members, self.task = predictor, members, predictor.blueprint.task
        self.sfreq, self.simulated = predictor.features.recipe.sfreq, bool(about.get("simulated"))
        self._alarm = AlarmSettings(**about.get("alarm", {}))
        if self.task == "index" and isinstance(members[0], MLP):
            predictor.double()  # so that chunk sizes leave no trace in the digits that are written

    def __repr__(self) -> str:
        return (
            f"Model(task={self.task!r}, sfreq={self.sfreq:g}, n_members={len(self.members)}, "
            f"simulated={self.simulated})"
        )

    def predict(
        self,
        recording: Any,
        sfreq: float | None = None,
        *,
        alarm_threshold: float | None = None,
        alarm_hold_s: float | None = None,
    ) -> pd.DataFrame:
        """A row for each window: time_s, index (0-100), p_conscious, quality, alarm and, for that task, depth.

        `recording` is a `Recording`, a path, an `mne.io.Raw`, or (n_chans, n_times) in microvolts at `sfreq` Hz.
        """
        if isinstance(recording, Tensor | np.ndarray):
            if sfreq is None:
                raise InputError("An array has no rate of its own. Pass sfreq.")
            recording = Recording(recording, sfreq)
        elif not isinstance(recording, Recording):
            recording = open_recording(recording, sfreq)
        monitor = monitor_of(self, recording, alarm_threshold=alarm_threshold, alarm_hold_s=alarm_hold_s)
        parts = [
            pd.DataFrame(monitor._columns(windows)) for windows in monitor._frontend.run(pieces(recording))
        ]
        table = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
        if table.empty:
            raise InputError(
                f"{recording.name}: it lasts {recording.duration_s:g} s, less than the model's window of "
                f"{self.predictor.features.recipe.length_s:g} s. Give a longer recording."
            )
        return table


class Monitor:
    """Push EEG in microvolts at `sfreq` Hz, in chunks of any size, and get the rows that `Model.predict` gives.

    `model` defaults to the shipped depth index. Leave out `ch_names` for one channel. `channels` lists the
    ones in use. The alarm is raised once `p_conscious` has held `alarm_threshold` for `alarm_hold_s` seconds.
    """

    def __init__(
        self,
        sfreq: float,
        ch_names: Sequence[str] | None = None,
        model: Model | None = None,
        *,
        bads: Sequence[str] = (),
        alarm_threshold: float | None = None,
        alarm_hold_s: float | None = None,
    ) -> None:
        require_positive("sfreq", sfreq)
        limits.require_sfreq(sfreq)
        self.model, self._ch_names = model or load_model(), list(ch_names or ["EEG"])
        recipe = self.model.predictor.features.recipe
        rows = membership(recipe.regions, self._ch_names, sites_of(self._ch_names), bads)
        self.channels = [name for name, used in zip(self._ch_names, rows.any(0)) if used]
        if absent := [name for name, row in zip(recipe.region_names, rows) if not row.any()]:
            notify(f"No good electrode lies in {', '.join(absent)}; the training data's mean stands in.")
        chosen = {"threshold": alarm_threshold, "hold_s": alarm_hold_s}
        alarm = replace(
            self.model._alarm, **{name: value for name, value in chosen.items() if value is not None}
        )
        self._frontend, self._smoother = Frontend(recipe, sfreq, rows), Smoother(recipe)
        self._readout = Readout(self.model.task, recipe.step_s, alarm)

    def push(self, chunk: Tensor | np.ndarray | Sequence[float]) -> list[Reading]:
        """Take the next (n_chans, n_times), or (n_times,) for one channel, with NaN for lost samples."""
        signal = torch.atleast_2d(
            chunk.detach() if isinstance(chunk, Tensor) else torch.from_numpy(np.array(chunk, np.float32))
        )
        if signal.ndim != 2 or len(signal) != len(self._ch_names):
            raise InputError(
                f"chunk must have shape ({len(self._ch_names)}, n_times), got {tuple(signal.shape)}."
            )
        return self._readings(self._frontend.push(signal))

    def finish(self) -> list[Reading]:
        """End the stream, and get any row whose window ends within its last, incomplete second."""
        return self._readings(self._frontend.finish())

    def _readings(self, windows: Windows) -> list[Reading]:
        if not len(windows.time_s):
            return []
        return [
            Reading(*row) for row in zip(*(column.tolist() for column in self._columns(windows).values()))
        ]

    def _columns(self, windows: Windows) -> dict[str, np.ndarray]:
        predictor = self.model.predictor
        inputs = self._smoother.push(predictor.features(only_clean(windows.signal, windows.quality)))
        # A user's module need not cope with an empty batch.
        outputs = predictor(inputs if len(inputs) else inputs.new_zeros(1, *inputs.shape[1:]))
        shown = self._readout.push(
            {n: v[: len(inputs)] for n, v in outputs.items()}, windows.quality, windows.signs
        )
        shown |= {"time_s": windows.time_s.numpy(), "quality": QUALITY_WORDS[shown["quality"]]}
        return {name: shown[name] for name in Reading._fields if name in shown}


def monitor_of(model: Model, recording: Recording, **alarm: float | None) -> Monitor:
    """A monitor for this recording's channels, without its bad electrodes."""
    bads = bad_electrodes(recording, _CHOOSING_S if model.task == "index" else None)
    try:
        monitor = Monitor(recording.sfreq, recording.ch_names, model, bads=list(bads), **alarm)
    except InputError as error:
        raise InputError(f"{recording.name}: {error}") from error
    if (
        model.task == "index"
        and len(recording.ch_names) > 1
        and not most_frontal(monitor.channels, sites_of(monitor.channels), [0])[1]
    ):
        notify(
            f"{recording.name}: no channel is named as a frontal one, and the index was trained on the "
            "forehead. --channels chooses."
        )
    if len(recording.ch_names) > 1:
        left_out = (
            f", leaving out {', '.join(f'{name} ({why})' for name, why in bads.items())}" if bads else ""
        )
        notify(f"{recording.name}: using {', '.join(monitor.channels)}{left_out}.")
    return monitor


def load_model(
    run_dir: str | os.PathLike[str] | None = None, task: str | None = None, *, trust: Sequence[type] = ()
) -> Model:
    """Open a run's model, or with no `run_dir` the shipped depth index. Nothing in the file is run.

    `task` chooses among a run's tasks; the PE paper's default is `recovery`. If the run used modules of your
    own, pass their classes as `trust`.
    """
    path = SHIPPED if run_dir is None else Path(run_dir).expanduser()
    path = path / MODEL_FILE if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no model at {path}. Name the folder of a finished run.")
    # A class goes by any path that it can be imported from, such as torch.nn.Linear.
    trusted = {
        f"{'.'.join(parts[:end])}.{cls.__qualname__}": cls
        for cls in trust
        for parts in [cls.__module__.split(".")]
        for end in range(1, len(parts) + 1)
    }
    model = Model(*load_predictor(path, task, trusted))
    if model.simulated:
        notify(f"{path} was trained on simulated EEG, so it says nothing about a real patient.")
    return model
