"""A model as a function of a chunk and a state, for a graph that has no memory of its own.

Our streams keep their past in tensors, which have fixed shapes once they have filled. So a stream is fed lost samples
until then, which leaves it as at a recording's start, and its tensors become the state.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from doa_torch.models.follower import Follower
from doa_torch.models.model import Model
from doa_torch.pipeline.stream import Stream

Running = tuple[Stream, Follower]


def _held(holder: Any, seen: set[int]) -> Iterator[Tensor]:
    """The tensors that an object holds, in a fixed order. A module's are weights, and no state."""
    if isinstance(holder, Tensor):
        yield holder
    elif isinstance(holder, list | tuple):
        for item in holder:
            yield from _held(item, seen)
    elif hasattr(holder, "__dict__") and not isinstance(holder, nn.Module | type) and id(holder) not in seen:
        seen.add(id(holder))
        for _, value in sorted(holder.__dict__.items()):
            yield from _held(value, seen)


def _state_of(running: Running) -> list[Tensor]:
    return list(_held(running, set()))


class Chunked(nn.Module):
    """(1, n_chans, n_times), the state (1, n_state) and any covariates -> the rows' outputs, and the new state.

    A state of zeros starts a recording. Its first value tells whether the rest are to be used.
    """

    def __init__(self, model: Model, n_times: int) -> None:
        super().__init__()
        self.model = model
        self.running = (Stream(model.pipeline, model.sfreq), model.follower())
        stream, follower = self.running
        lost = torch.full((1, len(model.ch_names), n_times), torch.nan)
        self.n_rows = n_times // model.pipeline.recipe.step
        shapes = None
        while shapes != self._shapes():
            shapes = self._shapes()
            measured = stream.push(lost)
            if n_rows := len(measured.time_s):
                unknown = None
                if model.covariates:
                    unknown = torch.full((1, n_rows, len(model.covariates)), torch.nan)
                self.names = list(follower.outputs(measured, unknown))
        self.start = _state_of(self.running)
        self.n_state = 1 + sum(tensor.numel() for tensor in self.start)

    def _shapes(self) -> list[torch.Size]:
        return [tensor.shape for tensor in _state_of(self.running)]

    def forward(self, eeg: Tensor, state: Tensor, covariates: Tensor | None = None) -> tuple[Tensor, ...]:
        has_begun, *pieces = state[0].split([1, *(tensor.numel() for tensor in self.start)])
        replaced: dict[int, Any] = {id(module): module for module in self.model.modules()}
        for first, piece in zip(self.start, pieces):
            values = torch.where(has_begun > 0, piece, first.flatten().double())
            replaced[id(first)] = values.view(first.shape).to(first.dtype)
        stream, follower = deepcopy(self.running, replaced)
        outputs = follower.outputs(stream.push(eeg), covariates)
        new_state = [
            torch.ones_like(has_begun),
            *(tensor.flatten().double() for tensor in _state_of((stream, follower))),
        ]
        columns = [values if values.dtype == torch.bool else values.float() for values in outputs.values()]
        return *columns, torch.cat(new_state)[None]
