"""The members of an ensemble in a few large parameters."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.nn.batched import Layers, plain_parameter_names
from doa_torch.nn.copying import clone
from doa_torch.nn.likeness import named_tensors, require_alike

if TYPE_CHECKING:
    from doa_torch.nn.ensemble import BaggedEnsemble

State = dict[str, Tensor]  # a member's parameters and buffers by name, with a first axis over members


def _copy_modes(source: nn.Module, target: nn.Module) -> None:
    for given, part in zip(source.modules(), target.modules(), strict=True):
        part.training = given.training


def _holder(template: nn.Module, state: State) -> nn.Module:
    """An empty module for each part of the template. They hold the `state`, and whether each part is in training."""
    parts = {path: nn.Module() for path, _ in template.named_modules()}
    for path, part in parts.items():
        parent, _, leaf = path.rpartition(".")
        if path:
            parts[parent].add_module(leaf, part)
    root = parts[""]
    _copy_modes(template, root)
    parameters = dict(template.named_parameters())
    stored = template.state_dict(keep_vars=True)
    for name, values in state.items():
        path, _, leaf = name.rpartition(".")
        part = parts[path]
        if name in parameters:
            part.register_parameter(leaf, nn.Parameter(values, parameters[name].requires_grad))
        else:
            part.register_buffer(leaf, values, persistent=name in stored)
    return root


class StackedEnsemble(nn.Module):
    """A `BaggedEnsemble` whose members lie in a few large parameters, so that one call computes them all.

    Each parameter and buffer of a member gets a first axis over the members, and keeps its name behind `members.`.
    Our SVMs and MLPs become batched matrix products. Other members go through `torch.vmap`, and those that it cannot
    take, such as a GRU, are called in turn. An optimiser that works weight by weight, such as SGD or Adam, trains each
    member as it would have alone, if the loss is the sum of the members' own.

    Args:
        ensemble: Members of one form. Their weights are copied. `ensemble.stacked()` is the same.

    Example:
        >>> from doa_torch.nn import MLP, BaggedEnsemble
        >>> stacked = BaggedEnsemble(MLP(32) for _ in range(100)).stacked()
        >>> stacked.outputs(torch.rand(100, 8, 32), own_rows=True).shape
        torch.Size([100, 8, 5])
        >>> len(stacked.unstacked())
        100
    """

    def __init__(self, ensemble: "BaggedEnsemble") -> None:
        super().__init__()
        if not hasattr(ensemble, "combine_outputs"):
            raise InputError(f"ensemble must be a BaggedEnsemble, got {type(ensemble).__name__}.")
        if own := ensemble.overridden_method():
            raise InputError(
                f"{type(ensemble).__name__} has its own {own}, which a stack would pass by. Stack "
                "BaggedEnsemble(ensemble), and combine its outputs yourself."
            )
        members = list(ensemble)
        require_alike(members)
        # In a tuple, this ensemble of one member stays out of the stack's own parameters.
        self._like = (ensemble.with_members([clone(members[0])]),)
        self._plain_names = plain_parameter_names(members[0])
        self._takes_vmap = True
        tensors = [dict(named_tensors(member)) for member in members]
        names = self._plain_names or list(tensors[0])
        self.hold({name: torch.stack([each[name].detach() for each in tensors]) for name in names})
        self.training = ensemble.training

    def hold(self, state: State) -> None:
        """@private Make these very tensors its parameters and buffers."""
        self.members = _holder(self.template, state)
        self._n_members = len(next(iter(state.values())))

    def __len__(self) -> int:
        return self._n_members

    def __repr__(self) -> str:
        return f"StackedEnsemble({len(self)} x {self.template!r})"

    @property
    def template(self) -> nn.Module:
        """@private A module of the members' form. Its weights do not count."""
        return self._like[0][0]

    def _template_in_mode(self) -> nn.Module:
        """Lightning sets each part's `training` without calling `train`, and it sees only the holder's parts."""
        _copy_modes(self.members, self.template)
        return self.template

    def train(self, mode: bool = True) -> Self:
        """@private A member's own `train` may keep some parts as they are."""
        self.training = mode
        _copy_modes(self._template_in_mode().train(mode), self.members)
        return self

    @property
    def layers(self) -> Layers:
        """@private Of our SVMs or MLPs."""
        return Layers(self.template, list(self.members.parameters()))

    def _through_vmap(self, x: Tensor, own_rows: bool) -> Tensor:
        # An attempt that fails half-way must not have moved any running statistics.
        buffers = {name: values.clone() for name, values in self.members.named_buffers()}
        state = dict(self.members.named_parameters()) | buffers
        call = torch.vmap(self._call_member, (0, 0 if own_rows else None), randomness="different")
        outputs = call(state, x)
        self._keep(buffers)
        return outputs

    def _in_turn(self, x: Tensor, own_rows: bool) -> Tensor:
        # They are copies, as cuDNN moves the weights of a recurrent layer into one block.
        columns = {
            name: [one.clone() for one in values.unbind()] for name, values in named_tensors(self.members)
        }
        outputs = []
        for number in range(len(self)):
            state = {name: column[number] for name, column in columns.items()}
            outputs.append(self._call_member(state, x[number] if own_rows else x))
        self._keep({name: torch.stack(columns[name]) for name, _ in self.members.named_buffers()})
        return torch.stack(outputs)

    def _call_member(self, state: State, x: Tensor) -> Tensor:
        return torch.func.functional_call(self.template, state, (x,))

    @torch.no_grad()
    def _keep(self, buffers: State) -> None:
        """What a call has made of the buffers, such as a batch norm's running mean."""
        for name, values in buffers.items():
            self.members.get_buffer(name).copy_(values)

    def _outputs(self, x: Tensor, own_rows: bool = False) -> Tensor:
        if own_rows and (x.ndim < 2 or len(x) != len(self)):
            raise InputError(
                f"With own_rows, x must have shape ({len(self)}, batch, ...), got {tuple(x.shape)}."
            )
        if self._plain_names:
            return self.layers.outputs(x, own_rows)
        self._template_in_mode()
        if self._takes_vmap:
            try:
                return self._through_vmap(x, own_rows)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:  # if the cause is in x and not in vmap, the members will say so themselves
                pass
        outputs = self._in_turn(x, own_rows)
        self._takes_vmap = False
        return outputs

    def outputs(self, x: Tensor, own_rows: bool = False) -> Tensor:
        """Every member's own output: (n_members, batch, ...).

        Args:
            x: Rows that all members share, (batch, ...), or with `own_rows` (n_members, batch, ...).
            own_rows: Whether each member has rows of its own, as in bagging.
        """
        return self._outputs(x, own_rows).contiguous()

    def forward(self, x: Tensor) -> Tensor:
        """What the list would give: for classifiers, each class's share of the votes.

        Args:
            x: Rows that all members share.
        """
        combined = self._like[0].combine_outputs
        return self.layers.voted(combined, x) if self._plain_names else combined(self._outputs(x), x)

    def predict(self, x: Tensor) -> Tensor:
        """What the list would predict: for classifiers, the majority's class.

        Args:
            x: Rows that all members share.
        """
        return self._like[0].decide_from(self(x), x)

    def unstacked(self) -> "BaggedEnsemble":
        """A list again, whose members have copies of the stack's weights."""
        ensemble = self._like[0].with_members(self.copies(range(len(self))))
        ensemble.training = self.training
        return ensemble

    def copies(self, which: Iterable[int]) -> list[nn.Module]:
        """@private Of some members, as modules of their own."""
        stacked = dict(named_tensors(self.members))
        template = clone(self._template_in_mode()).to(next(self.members.parameters()).device)
        members = []
        for number in which:
            member = clone(template)
            for name, tensor in named_tensors(member):
                tensor.data = stacked[name].data[number].clone()
                if isinstance(tensor, nn.Parameter):
                    tensor.requires_grad_(stacked[name].requires_grad)
            members.append(member)
        return members

    def state(self, which: Any = slice(None)) -> State:
        """@private Of some members. For a slice, it shares the stack's memory."""
        return {name: values.detach()[which] for name, values in named_tensors(self.members)}

    def with_state(self, state: State) -> "StackedEnsemble":
        """@private A stack of this form that holds these very tensors."""
        self._template_in_mode()
        stack = StackedEnsemble(self._like[0])
        stack.training = self.training
        stack.hold(state)
        return stack

    def part(self, which: slice) -> "StackedEnsemble":
        """@private Copies of some members."""
        return self.with_state({name: values.clone() for name, values in self.state(which).items()})

    def _load_from_state_dict(self, state: State, prefix: str, *arguments: Any) -> None:
        """The checkpoints of 0.3 and earlier number the parameters."""
        for number, name in enumerate(self._plain_names or ()):
            if f"{prefix}values.{number}" in state:
                state[f"{prefix}members.{name}"] = state.pop(f"{prefix}values.{number}")
        super()._load_from_state_dict(state, prefix, *arguments)
