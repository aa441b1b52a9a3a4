"""From a model's outputs to what is shown, and whether it can be trusted."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.quality import Quality
from doa_torch.pipeline.scaler import Scaler
from doa_torch.pipeline.stream import Inputs
from doa_torch.targets.alarm import Alarm, AlarmSettings, TechnicalAlarm

if TYPE_CHECKING:
    from doa_torch.targets.outputs import Output

Columns = dict[str, np.ndarray]
Outputs = dict[str, Tensor]
# From standardised rows (n, ...), and any covariates, to the members' numbers (n_members, n, n_outputs).
Ensemble = Callable[..., Tensor]
Members = Mapping[str, Ensemble]  # by head

STALE_S = 15  # for how long earlier EEG may stand in for a fault


def as_array(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


class Verdict(NamedTuple):
    """What a readout makes of some rows.

    Args:
        outputs: The model's, adjusted.
        columns: Those that are always given, with `quality` among them.
        shown: Which rows have a reading.
        deep: Which rows may arm the alarm although `p_conscious` is in doubt, if any.
        heard: Which rows are new evidence for the alarm. By default they are the clean ones.

    Example:
        Both windows are clean, but only the first reading is shown:

        >>> import torch
        >>> quality = np.array([Quality.ok, Quality.ok])
        >>> outputs = {"propofol": torch.tensor([2.5, 40.0])}
        >>> verdict = Verdict(outputs, {"quality": quality}, shown=np.array([True, False]))
    """

    outputs: Outputs
    columns: Columns
    shown: np.ndarray
    deep: np.ndarray | None = None
    heard: np.ndarray | None = None


class Readout:
    """Follows one recording. This one shows the outputs of clean windows, and no others.

    Args:
        output: The model's, which names the readout's class.
        pipeline: The model's.
        scaler: Standardises the model's inputs.
        members: Calls each head's members on standardised inputs.
        alarm: When the waking alarm is raised.

    Example:
        A concentration that is never shown below zero:

        >>> from doa_torch.hooks import Value
        >>> class NeverNegative(Readout):
        ...     def adjust(self, outputs, inputs):
        ...         return {name: values.relu() for name, values in outputs.items()}
        >>> class Concentration(Value):
        ...     def readout(self, pipeline):
        ...         return NeverNegative
    """

    def __init__(
        self, output: "Output", pipeline: Pipeline, scaler: Scaler, members: Members, alarm: AlarmSettings
    ) -> None:
        self.output = output.lead
        self.waking = output.waking
        self.pipeline = pipeline
        self.scaler = scaler
        self.members = members
        self.alarm = Alarm(alarm, pipeline.recipe.step_s)
        self.technical = TechnicalAlarm(pipeline.recipe.step_s)

    def vet(self, measured: Inputs) -> Inputs:
        """Change or reject windows before smoothing. One that is rejected here leaves no trace in later rows.

        Args:
            measured: Each window's own features as `values`, with its `quality`, `signs` and `time_s`.
        """
        return measured

    def adjust(self, outputs: Outputs, inputs: Inputs) -> Outputs:
        """Apply any rule that follows the recording. It takes batches, and passes gradients.

        Args:
            outputs: The model's columns for the next rows, by name.
            inputs: What the model got for those rows: smoothed `values`, with `quality`, `signs` and `time_s`.
        """
        return outputs

    def judge(self, outputs: Outputs, inputs: Inputs) -> Verdict:
        """Adjust the outputs, and decide which rows are shown. A recording goes through this or `adjust`, never both.

        Args:
            outputs: As for `adjust`, without batch axes.
            inputs: Likewise.
        """
        quality = as_array(inputs.quality)
        return Verdict(self.adjust(outputs, inputs), {"quality": quality}, quality == Quality.ok)

    def push(self, outputs: Outputs, inputs: Inputs) -> Columns:
        """Judge the next rows, and run the alarms on them.

        Args:
            outputs: As for `judge`.
            inputs: Likewise.

        Returns:
            The columns index, p_conscious, quality, alarm, technical_alarm, armed and uncertain, and the output's own.
        """
        verdict = self.judge(outputs, inputs)
        unknown = np.full(len(verdict.shown), np.nan)
        columns = {"uncertain": unknown} | verdict.columns | {"index": unknown, "p_conscious": unknown}
        for name, values in verdict.outputs.items():
            if values.ndim == 1:
                columns[name] = np.where(verdict.shown, as_array(values), np.nan)
        heard = verdict.heard
        if heard is None:  # a bridged value is no new evidence
            heard = as_array(inputs.quality) == Quality.ok
        evidence = np.where(heard, self.waking(columns), np.nan)
        alarm, armed = self.alarm.push(evidence, verdict.deep)
        trusted = verdict.shown & (columns["quality"] == Quality.ok)
        technical = self.technical.push(trusted, columns.get("emg"), armed & (alarm == 0))
        return columns | {"alarm": alarm, "technical_alarm": technical, "armed": armed.astype(np.int64)}
