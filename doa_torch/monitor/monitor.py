"""A model on chunks of EEG as they come."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from doa_torch.errors import InputError, require_positive
from doa_torch.io import limits
from doa_torch.io.naming import reworded
from doa_torch.io.recording import Recording
from doa_torch.models.model import Model, load_model
from doa_torch.models.readings import Reading, reading_of
from doa_torch.models.watch import Watch, alarm_of, bads_for, name_channels


class Monitor:
    """Push EEG in microvolts, in chunks of any size, and get the rows that `Model.predict` gives.

    Args:
        sfreq: The rate of the EEG, in Hz.
        ch_names: The names of its channels. Leave them out for one channel.
        model: By default the shipped depth index.
        bads: Channels to leave out.
        covariates: Those that the model needs, as for `Model.predict`.
        alarm_threshold: The `p_conscious` that raises the waking alarm. By default it is the model's own.
        alarm_hold_s: For how many seconds that must hold. By default it is the model's own.

    Attributes:
        channels: The ones in use.

    Example:
        >>> monitor = Monitor(125)
        >>> [reading.quality for reading in monitor.push(torch.zeros(250))]
        ['flat', 'flat']
    """

    def __init__(
        self,
        sfreq: float,
        ch_names: Sequence[str] | None = None,
        model: Model | None = None,
        *,
        bads: Sequence[str] = (),
        covariates: Mapping[str, Any] | None = None,
        alarm_threshold: float | None = None,
        alarm_hold_s: float | None = None,
    ) -> None:
        require_positive("sfreq", sfreq)
        limits.require_sfreq(sfreq)
        self.sfreq = sfreq
        self.model = model or load_model()
        self.artefacts = np.zeros((0, 2), int)  # the samples that a recording marks
        self._ch_names = list(ch_names or ["EEG"])
        alarm = alarm_of(self.model, alarm_threshold, alarm_hold_s)
        self._watch = Watch(self.model, sfreq, self._ch_names, bads, alarm, covariates or {})
        self._n_seen = 0
        self.channels = self._watch.channels

    def push(
        self, chunk: Tensor | np.ndarray | Sequence[float], covariates: Mapping[str, Any] | None = None
    ) -> list[Reading]:
        """Take the next samples, and give a reading for each window that ends in them.

        Args:
            chunk: (n_chans, n_times), or (n_times,) for one channel, with NaN for lost samples.
            covariates: New values for some, which hold from the start of this chunk.
        """
        if not isinstance(chunk, Tensor):
            chunk = torch.from_numpy(np.array(chunk, np.float32))
        signal = torch.atleast_2d(chunk)
        if signal.ndim != 2 or len(signal) != len(self._ch_names):
            raise InputError(
                f"chunk must have shape ({len(self._ch_names)}, n_times), got {tuple(signal.shape)}."
            )
        for name, value in (covariates or {}).items():
            self._watch.change(name, value, self._n_seen / self.sfreq)
        self._n_seen += signal.shape[-1]
        return self._readings(signal, last=False)

    def finish(self) -> list[Reading]:
        """End the stream, and get any row whose window ends within its last, incomplete second."""
        return self._readings(torch.zeros(len(self._ch_names), 0), last=True)

    def _readings(self, chunk: Tensor, last: bool) -> list[Reading]:
        columns = self._watch.columns(chunk, last, self.artefacts)
        rows = zip(*(column.tolist() for column in columns.values()))
        return [reading_of(dict(zip(columns, row)), self.model.output) for row in rows]


def monitor_of(model: Model, recording: Recording, **options: Any) -> Monitor:
    """A monitor for this recording's channels, without its bad electrodes."""
    bads = bads_for(model, recording)
    with reworded(lambda text: f"{recording.name}: {text}"):
        monitor = Monitor(recording.sfreq, recording.ch_names, model, bads=list(bads), **options)
    monitor.artefacts = recording.artefacts
    name_channels(model, recording, monitor.channels, bads)
    return monitor
