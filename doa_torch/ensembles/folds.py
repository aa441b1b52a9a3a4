"""The ensembles of several folds, held and scored as one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.side_by_side import blocks, padded, taken
from doa_torch.ensembles.fitted import FittedEnsemble
from doa_torch.ensembles.members import Members
from doa_torch.ensembles.settings import EnsembleSettings
from doa_torch.models.model import Model
from doa_torch.nn import StackedEnsemble
from doa_torch.nn.batched import Layers
from doa_torch.pipeline.scaler import Scaler
from doa_torch.targets.heads import MAIN, Head
from doa_torch.targets.outputs import Output


@dataclass(eq=False)
class FittedFolds:
    """Index it for one fold's `FittedEnsemble`. There are several folds only if the members are stacks.

    Attributes:
        scaler: Has each fold's features after those of the fold before it.
        outputs: What each fold learns.
        members: By head. Each fold's follow those of the fold before it.
        max_rows: How many rows of a bag training takes.
    """

    settings: EnsembleSettings
    folds: Sequence[Fold]
    scaler: Scaler
    outputs: Sequence[Output]
    members: dict[str, Members]
    max_rows: float
    _latest: dict[int, FittedEnsemble] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.folds)

    def __iter__(self) -> Iterator[FittedEnsemble]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, number: int) -> FittedEnsemble:
        """The latest one is kept, as it has taken time to choose and calibrate its members."""
        if number not in self._latest:
            self._latest = {number: self._ensemble(number)}
        return self._latest[number]

    def model(self, number: int) -> Model:
        return self[number].model()

    def _ensemble(self, number: int) -> FittedEnsemble:
        scaler = self.scaler
        members = self.members
        if len(self) > 1:
            which = slice(number, number + 1)
            scaler = self._scaler_of(which)
            members = {name: self.stack(name).part(self.members_of(which, name)) for name in members}
        return FittedEnsemble(
            self.settings, self.folds[number], scaler, self.outputs[number], members, self.max_rows
        )

    @cached_property
    def heads(self) -> list[dict[str, Head]]:
        """Each fold's."""
        return [output.heads(fold.windows.pipeline) for fold, output in zip(self.folds, self.outputs)]

    def stack(self, head_name: str) -> StackedEnsemble:
        members = self.members[head_name]
        assert isinstance(members, StackedEnsemble)
        return members

    def n_members(self, head_name: str) -> int:
        """In each fold."""
        return len(self.members[head_name]) // len(self)

    def members_of(self, which: slice, head_name: str) -> slice:
        """Where the members of some folds lie."""
        n_members = self.n_members(head_name)
        return slice(which.start * n_members, which.stop * n_members)

    def _scaler_of(self, which: slice) -> Scaler:
        width = len(self.scaler.mean) // len(self)
        return self.scaler.part(slice(which.start * width, which.stop * width))

    def _member_outputs(
        self, block: slice, positions: Sequence[np.ndarray], head_name: str, dtype: torch.dtype
    ) -> list[Tensor]:
        """Of each fold in a block on its own rows, (n_members, n, n_outputs), from one pass on the device."""
        device = self.scaler.mean.device
        inputs = taken(self.folds[block], padded(positions)).to(device)
        scaled = self._scaler_of(block)(inputs.flatten(1)).view_as(inputs)
        scaled = scaled[..., : self.heads[0][head_name].shape[-1]].transpose(0, 1).to(dtype)
        n_members = self.n_members(head_name)
        template, parameters = self.stack(head_name).layers
        mine = self.members_of(block, head_name)
        layers = Layers(template, [values[mine].to(device, dtype) for values in parameters])
        own_rows = scaled[:, None].expand(-1, n_members, -1, -1).flatten(0, 1)
        outputs = layers.transposed_outputs(own_rows).cpu().mT.split(n_members)
        return [found[:, : len(wanted)] for found, wanted in zip(outputs, positions)]

    def _calibrated(self, block: slice) -> Sequence[Output]:
        folds = self.folds[block]
        outputs = self.outputs[block]
        if not outputs[0].needs_calibration:
            return outputs
        found = self._member_outputs(block, [fold.sample_positions for fold in folds], MAIN, torch.float32)
        return [
            output.calibrated(its_outputs, output.encode(fold.sample_labels))
            for fold, output, its_outputs in zip(folds, outputs, found)
        ]

    @torch.inference_mode()
    def _predictions(self, block: slice) -> list[dict[str, Tensor]]:
        positions = [fold.windows.positions[fold.test] for fold in self.folds[block]]
        deciding = [name for name, head in self.heads[0].items() if head.decides]
        # As in a Model, whose members run in float64.
        by_head = [self._member_outputs(block, positions, name, torch.float64) for name in deciding]
        return [
            output.predictions(dict(zip(deciding, found)))
            for output, *found in zip(self._calibrated(block), *by_head)
        ]

    def test_predictions(self) -> Iterator[dict[str, Tensor] | None]:
        """What each fold's `Model` would predict for its test rows, for small folds without making that.

        None is for a fold that needs its `Model`: it is large, chooses among its members, or follows recordings.
        """
        if len(self) == 1 or self.settings.keep < 1 or self.outputs[0].continuous:
            yield from [None] * len(self)
            return
        widest = max(max(values.shape[1:]) for values in self.stack(MAIN).layers.parameters)
        row_values = self.n_members(MAIN) * widest
        for block in blocks([max(len(fold.sample), len(fold.test)) * row_values for fold in self.folds]):
            if block.stop - block.start == 1:
                yield None
            else:
                yield from self._predictions(block)
