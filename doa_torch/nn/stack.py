"""Many members as one module. Their state is a member's `state_dict`, with a first axis over members."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any, Self

import torch
from torch import Tensor, nn

from doa_torch.functional.dispatch import runs_cpu_kernel
from doa_torch.functional.members import fused_losses
from doa_torch.nn.classifiers import ACTIVATIONS, MLP, LinearSVM

_MAX_FUSED_UNITS = 8  # with more, batched matrix products catch up

State = dict[str, Tensor]


def is_stackable(*members: nn.Module) -> bool:
    """Whether these are our SVMs or MLPs, all of one shape, with the same parts frozen."""
    if any(type(member) not in (MLP, LinearSVM) for member in members):
        return False
    forms = {
        (member.extra_repr(), *((name, value.requires_grad) for name, value in member.named_parameters()))
        for member in members
    }
    # A layer that is pruned or normalised has parameters of other names.
    is_plain = all(name.endswith(("weight", "bias")) for name, _ in members[0].named_parameters())
    return len(forms) == 1 and is_plain


def stacked_state(members: Iterable[nn.Module]) -> State:
    states = [member.state_dict() for member in members]
    return {name: torch.stack([state[name] for state in states]) for name in states[0]}


def _fused_kernel(template: nn.Module) -> str | None:
    if isinstance(template, LinearSVM):
        return "svm_losses" if template.n_outputs == 1 else None
    assert isinstance(template, MLP)
    is_small = len(template.hidden) == 1 and template.hidden[0] <= _MAX_FUSED_UNITS
    return "mlp_losses" if is_small and template.activation == "sigmoid" and template.n_outputs > 1 else None


class Stack(nn.Module):
    """MLPs or SVMs as batched matrix products: (n_members, batch, n_inputs) -> (n_members, n_outputs, batch).

    Rows that all members share are (batch, n_inputs). The batch comes last inside, because five units are too few
    to fill a vector register.

    Args:
        state: The members' weights, which are copied.
        template: A module of the members' form. Its weights do not count.
        linked: Members whose parameters become views of the stack's, and so follow it. A copy of the stack has none.
    """

    def __init__(self, state: State, template: nn.Module, linked: Sequence[nn.Module] = ()) -> None:
        super().__init__()
        # In tuples, these stay out of the stack's own parameters.
        self._template = (template,)
        self._linked = tuple(linked)
        # Each layer's weight and then its bias, even where pruning has registered them the other way round.
        layers = [name for name, part in template.named_modules() if hasattr(part, "weight")]
        self.names = [f"{layer}.{kind}".lstrip(".") for layer in layers for kind in ("weight", "bias")]
        self.values = nn.ParameterList(
            nn.Parameter(state[name].clone(), template.get_parameter(name).requires_grad)
            for name in self.names
        )
        self.activation = ACTIVATIONS[template.activation] if isinstance(template, MLP) else torch.relu
        self.kernel = _fused_kernel(template)
        self._link()

    def link(self, members: Iterable[nn.Module]) -> None:
        self._linked = tuple(members)
        self._link()

    @property
    def template(self) -> nn.Module:
        return self._template[0]

    @property
    def _values(self) -> list[Any]:
        return list(self.values.parameters(recurse=False))  # quicker than iterating over the list

    def __len__(self) -> int:
        return len(self.values[0])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Stack":
        return Stack(self.state(), deepcopy(self.template, memo)).train(self.training)

    def _link(self) -> None:
        for number, member in enumerate(self._linked):
            for name, stacked in zip(self.names, self._values):
                member.get_parameter(name).data = stacked.data[number]

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        super()._apply(*args, **kwargs)
        self._link()
        return self

    def forward(self, x: Tensor) -> Tensor:
        values = self._values
        hidden = x.mT
        for depth, (weight, bias) in enumerate(zip(values[::2], values[1::2])):
            if depth:
                hidden = self.activation(hidden)
            if hidden.ndim == 2:  # rows that all members share need one large product
                product = torch.addmm(bias.view(-1, 1), weight.flatten(0, 1), hidden)
                hidden = product.view(*bias.shape, hidden.shape[-1])
            else:
                hidden = torch.bmm(weight, hidden).add_(bias[..., None])
        return hidden

    def class_losses(self, x: Tensor, target: Tensor, weight: Tensor) -> Tensor | None:
        """Each member's mean hinge or cross-entropy on rows of its own, if a kernel has that in one pass."""
        is_plain = x.dtype == weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        if not (self.kernel and is_plain and runs_cpu_kernel(x)):
            return None
        return fused_losses(self.kernel, x, target, weight, *self._values)

    def state(self, which: Any = slice(None)) -> State:
        return {name: value.detach()[which] for name, value in zip(self.names, self._values)}

    @torch.no_grad()
    def put(self, state: State, which: slice = slice(None)) -> None:
        """Give some members these weights."""
        for name, value in zip(self.names, self._values):
            value[which] = state[name].to(value.device)

    def members(self, which: Iterable[int]) -> list[nn.Module]:
        """Copies of some members, as modules of their own."""
        copies = []
        for number in which:
            member = deepcopy(self.template)
            for name, stacked in zip(self.names, self._values):
                member.get_parameter(name).data = stacked.data[number].clone()
            copies.append(member)
        return copies
