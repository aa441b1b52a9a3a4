"""Several targets that one model learns together, and none at all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.io.labels import Labels
from doa_torch.nn.ensemble import BaggedEnsemble
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.pipeline.stage import Stage
from doa_torch.targets.base import Target
from doa_torch.targets.heads import MAIN, Head
from doa_torch.targets.outputs import Consciousness, HeadOutputs, Kind, Output, Value
from doa_torch.targets.readout import Readout


@dataclass(frozen=True)
class Joint(Output):
    """A member's numbers are those of each of `outputs` in turn. Labels have a last axis over them, with NaN for none.

    The `lead` decides what is shown and declined. `p_conscious` is that of the first target of consciousness, if any.
    """

    outputs: Sequence[Output] = ()

    @property
    def parts(self) -> dict[str, Output]:
        return {output.name: output for output in self.outputs}

    @property
    def is_joint(self) -> bool:
        return True

    @property
    def lead(self) -> Output:
        return max(self.outputs, key=lambda output: output.continuous)

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return self.lead.kind

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.lead.continuous

    @property
    def needs_calibration(self) -> bool:  # type: ignore[override]
        return any(output.needs_calibration for output in self.outputs)

    @property
    def n_outputs(self) -> int:
        return sum(output.n_outputs for output in self.outputs)

    @property
    def column(self) -> str:
        return self.lead.name

    @property
    def extra_columns(self) -> tuple[str, ...]:
        return tuple(
            output.name for output in self.outputs if output.extra_columns or output.name != output.column
        )

    def split(self, outputs: Tensor, axis: int = -1) -> dict[str, Tensor]:
        return dict(zip(self.parts, outputs.split([output.n_outputs for output in self.outputs], axis)))

    def heads(self, pipeline: Pipeline) -> dict[str, Head]:
        if crowded := [output.name for output in self.outputs if len(output.heads(pipeline)) > 1]:
            raise InputError(
                f"{crowded[0]} has heads of its own, and cannot share a model. Give it in its plain form."
            )
        return super().heads(pipeline)

    def readout(self, pipeline: Pipeline) -> type[Readout]:
        return self.lead.readout(pipeline)

    def ensemble(self, members: list[nn.Module]) -> BaggedEnsemble:
        return BaggedEnsemble(members)

    def fitted(self, labels: np.ndarray) -> Self:
        parts = []
        for part, its_labels in zip(self.outputs, labels.T):
            if np.isfinite(its_labels).any():
                part = part.fitted(its_labels)
            parts.append(part)
        return replace(self, outputs=parts)

    def calibrated(self, outputs: Tensor, labels: Tensor) -> Self:
        parts = []
        for part, its_outputs, its_labels in zip(self.outputs, self.split(outputs).values(), labels.T):
            known = its_labels.isfinite()
            if known.any():
                part = part.calibrated(its_outputs[:, known], its_labels[known])
            parts.append(part)
        return replace(self, outputs=parts)

    def encode(self, labels: Tensor) -> Tensor:
        encoded = [part.encode(given).float() for part, given in zip(self.outputs, labels.unbind(-1))]
        return torch.stack(encoded, -1).where(labels.isfinite(), torch.nan)

    def merits(self, outputs: Tensor, target: Tensor) -> Tensor:
        triples = zip(self.outputs, self.split(outputs, 1).values(), target.unbind(-1))
        return torch.stack(
            [part.merits(found, given).where(given.isfinite(), 0) for part, found, given in triples]
        ).sum(0)

    def decode(self, heads: HeadOutputs) -> dict[str, Tensor]:
        numbers = self.split(heads[MAIN])
        decoded = {name: part.decode({MAIN: numbers[name]}) for name, part in self.parts.items()}
        columns = {name: decoded[name][part.column] for name, part in self.parts.items()}
        observed = [name for name, part in self.parts.items() if isinstance(part, Consciousness)]
        if sources := [name for name in (*observed, *decoded) if "p_conscious" in decoded[name]]:
            columns["p_conscious"] = decoded[sources[0]]["p_conscious"]
        return columns

    def predictions_by_part(self, heads: HeadOutputs) -> dict[str, dict[str, Tensor]]:
        return {
            name: self.parts[name].predictions({MAIN: found})
            for name, found in self.split(heads[MAIN]).items()
        }

    def waking(self, columns: dict[str, np.ndarray]) -> np.ndarray:
        if any(isinstance(output, Consciousness) for output in self.outputs):
            return columns["p_conscious"]
        return self.lead.waking(columns)


@dataclass(frozen=True)
class Several(Target):
    """Its `settings` and `alarm` hold for each of `targets`, which label their own rows."""

    targets: Sequence[Target] = ()

    def __post_init__(self) -> None:
        names = [target.name for target in self.targets]
        if len(set(names)) < len(names):
            raise InputError(f"target must list different targets, got {names}.")
        targets = [replace(target, settings=self.settings, alarm=self.alarm) for target in self.targets]
        object.__setattr__(self, "targets", targets)

    @classmethod
    def of(cls, targets: Sequence[Target]) -> Self:
        """With the settings of the first."""
        if not targets:
            raise InputError("target is an empty list. Name some, or give None for unlabelled EEG.")
        if any(target.settings != targets[0].settings for target in targets):
            raise InputError(
                "The targets differ in their label settings. Give them one set, with labels={...}."
            )
        return cls(
            "+".join(target.name for target in targets), targets[0].settings, targets[0].alarm, targets
        )

    @property
    def parts(self) -> Sequence[Target]:
        return self.targets

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for target in self.targets for column in target.columns)

    def stages(self, band_filter: dict[str, Any], sfreq: float) -> list[Stage]:
        return [stage for target in self.targets for stage in target.stages(band_filter, sfreq)]

    def resolved(self, labels: Sequence[Labels]) -> Self:
        return replace(self, targets=[target.resolved(labels) for target in self.targets])

    def for_output(self, output: Output) -> Self:
        return replace(
            self, targets=[target.for_output(output.parts[target.name]) for target in self.targets]
        )

    def output(self) -> Output:
        return Joint(self.name, [target.output() for target in self.targets])


@dataclass(frozen=True)
class Unlabelled(Target):
    """What `target=None` stands for. Every window is a row, and batches have no `y`."""

    name: str = "unlabelled"

    @property
    def needs(self) -> str:
        return "clean window"

    def output(self) -> Output:
        return Value(self.name)

    def values(self, labels: Labels, start_s: np.ndarray, end_s: np.ndarray) -> np.ndarray:
        return end_s  # any value that varies will do, as none reaches a batch
