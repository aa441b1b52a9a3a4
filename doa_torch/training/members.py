"""Many members as one module. Their state is a member's `state_dict`, with a first axis over members."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.nn import MLP, LinearSVM
from doa_torch.nn.classifiers import ACTIVATIONS
from doa_torch.training.products import MAX_ROWS, FlatAffine

State = dict[str, Tensor]


def is_stackable(member: nn.Module) -> bool:
    return type(member) in (MLP, LinearSVM)


def initial_state(new_member: Callable[[], nn.Module], n_members: int, seed: int) -> State:
    template = new_member()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        if not is_stackable(template):
            return _stacked([new_member() for _ in range(n_members)])
        state = {name: torch.zeros(n_members, *value.shape) for name, value in template.state_dict().items()}
        for value in state.values():
            if isinstance(template, MLP) and value.ndim == 3:
                value.uniform_(-1, 1).div_(math.sqrt(value.shape[-1]))
        return state


def _stacked(members: list[nn.Module]) -> State:
    states = [member.state_dict() for member in members]
    return {name: torch.stack([state[name] for state in states]) for name in states[0]}


def unstack(state: State, new_member: Callable[[], nn.Module], which: list[int]) -> list[nn.Module]:
    members = [new_member() for _ in which]
    for member, number in zip(members, which):
        member.load_state_dict({name: value[number] for name, value in state.items()})
    return members


class Stack(nn.Module):
    """MLPs or SVMs as batched matrix products: (n_members, batch, n_inputs) -> (n_members, n_outputs, batch).

    The batch comes last inside, because five units are too few to fill a vector register.
    """

    def __init__(self, state: State, template: nn.Module) -> None:
        super().__init__()
        self.names, self.values = list(state), nn.ParameterList(value.clone() for value in state.values())
        self.activation = ACTIVATIONS[template.activation] if isinstance(template, MLP) else torch.relu
        self.few_units = all(value.shape[1] <= MAX_ROWS for value in state.values())

    def forward(self, x: Tensor, columns: Tensor | None = None) -> Tensor:
        """`columns` is a contiguous copy of `x.mT`, with which a CPU is quicker."""
        if not self.few_units or torch.is_autocast_enabled("cpu"):
            columns = None
        values, hidden = list(self.values), x.mT if columns is None else columns
        for depth, (weight, bias) in enumerate(zip(values[::2], values[1::2])):
            hidden = self.activation(hidden) if depth else hidden
            if hidden.ndim == 2:  # rows that all members share need one large product
                hidden = (weight.flatten(0, 1) @ hidden).view(*bias.shape, -1) + bias[..., None]
            elif columns is None:
                hidden = torch.bmm(weight, hidden).add_(bias[..., None])
            else:
                hidden = FlatAffine.apply(weight, bias, hidden, None if depth else x)
        return hidden

    def stacked(self) -> State:
        return {name: value.detach().cpu() for name, value in zip(self.names, self.values)}


class Loop(nn.Module):
    """Any other modules, one after the other, with the same shapes as `Stack`."""

    def __init__(self, members: list[nn.Module], n_outputs: int) -> None:
        super().__init__()
        self.members, self.n_outputs = nn.ModuleList(members), n_outputs

    def forward(self, x: Tensor) -> Tensor:
        outputs = torch.stack([member(rows) for member, rows in zip(self.members, x)])
        if outputs.numel() != x.shape[0] * x.shape[1] * self.n_outputs:
            raise InputError(
                f"model.member must map {tuple(x.shape[1:])} to ({x.shape[1]}, {self.n_outputs}), "
                f"but gave {tuple(outputs.shape[1:])}. Let it take n_outputs."
            )
        return outputs.view(*x.shape[:2], self.n_outputs).mT

    def stacked(self) -> State:
        return {name: value.cpu() for name, value in _stacked(list(self.members)).items()}
