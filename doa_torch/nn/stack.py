"""The members of an ensemble in a few large parameters."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from doa_torch.errors import InputError
from doa_torch.nn.batched import Layers, plain_parameter_names
from doa_torch.nn.copying import clone

if TYPE_CHECKING:
    from doa_torch.nn.ensemble import BaggedEnsemble

State = dict[str, Tensor]  # a member's parameters and buffers by name, with a first axis over members
_SETTINGS = (bool, int, float, str, tuple, list, type(None))


def _tensors(member: nn.Module) -> Iterator[tuple[str, Tensor]]:
    return chain(member.named_parameters(), member.named_buffers())


def _setting(value: Any) -> Any:
    """What must be equal among members, of a plain attribute. None stands for what cannot be compared."""
    if isinstance(value, Tensor):  # a weight that pruning or a norm computes in each call has a graph
        return None if value.grad_fn else (value.shape, value.flatten().tolist())
    if isinstance(value, tuple | list):
        return [item for item in value if isinstance(item, _SETTINGS)]
    if isinstance(value, _SETTINGS):
        return value
    return getattr(value, "__qualname__", type(value).__name__)


def _form(member: nn.Module) -> dict[str, Any]:
    """All that a stack keeps only once."""
    form: dict[str, Any] = {}
    for path, part in member.named_modules():
        prefix = f"{path}." if path else ""
        form[f"the class of {path or 'the module'}"] = type(part).__name__
        form[f"the hooks of {path or 'the module'}"] = len(part._forward_hooks) + len(part._forward_pre_hooks)  # noqa: SLF001
        is_computed = bool(part._forward_pre_hooks)  # noqa: SLF001
        for name, value in vars(part).items():
            if name[0] != "_" and name != "training" and not (is_computed and isinstance(value, Tensor)):
                form[prefix + name] = _setting(value)
    for name, tensor in _tensors(member):
        form[name] = (tuple(tensor.shape), tensor.dtype, tensor.device, tensor.requires_grad)
    return form


def _require_alike(members: Sequence[nn.Module]) -> None:
    if not members:
        raise InputError("The ensemble has no members. Pass it a list of modules.")
    if not list(members[0].parameters()):
        raise InputError("The members have no parameters, so there is nothing to stack. Keep the list.")
    if any(is_lazy(tensor) for member in members for _, tensor in _tensors(member)):
        raise InputError("A lazy layer has no shape yet. Call the ensemble once before you stack it.")
    first = _form(members[0])
    for number, member in enumerate(members[1:], 1):
        form = _form(member)
        if form != first:
            name = next(name for name in (*first, *form) if form.get(name, ...) != first.get(name, ...))
            raise InputError(
                f"Only members of one form can be stacked, and {name} is {str(first.get(name))[:80]} in member 0 "
                f"and {str(form.get(name))[:80]} in member {number}. Make them alike, or keep the list."
            )
    trained = [id(value) for member in members for value in member.parameters() if value.requires_grad]
    if len(set(trained)) < len(trained):
        raise InputError(
            "The members share parameters, and in a stack each would train a copy. Put the shared layers in front "
            "of the ensemble, or freeze them."
        )


def _holder(template: nn.Module, state: State) -> nn.Module:
    """Empty modules that hold the `state` under the template's own names."""
    root = nn.Module()
    parameters = dict(template.named_parameters())
    stored = template.state_dict(keep_vars=True)
    for name, values in state.items():
        *path, leaf = name.split(".")
        part = root
        for step in path:
            if not hasattr(part, step):
                part.add_module(step, nn.Module())
            part = getattr(part, step)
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
        if not hasattr(ensemble, "combined"):
            raise InputError(f"ensemble must be a BaggedEnsemble, got {type(ensemble).__name__}.")
        if own := ensemble.overridden():
            raise InputError(
                f"{type(ensemble).__name__} has its own {own}, which a stack would pass by. Stack "
                "BaggedEnsemble(ensemble), and combine its outputs yourself."
            )
        members = list(ensemble)
        _require_alike(members)
        # In a tuple, this ensemble of one member stays out of the stack's own parameters.
        self._like = (ensemble.of([clone(members[0])]),)
        self._plain_names = plain_parameter_names(members[0])
        self._takes_vmap = True
        tensors = [dict(_tensors(member)) for member in members]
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

    def train(self, mode: bool = True) -> Self:
        """@private"""
        self._like[0].train(mode)
        return super().train(mode)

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
        columns = {name: [one.clone() for one in values.unbind()] for name, values in _tensors(self.members)}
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
        if self._takes_vmap:
            try:
                return self._through_vmap(x, own_rows)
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
        combined = self._like[0].combined
        return self.layers.voted(combined, x) if self._plain_names else combined(self._outputs(x), x)

    def predict(self, x: Tensor) -> Tensor:
        """What the list would predict: for classifiers, the majority's class.

        Args:
            x: Rows that all members share.
        """
        return self._like[0].decided(self(x), x)

    def unstacked(self) -> "BaggedEnsemble":
        """A list again, whose members have copies of the stack's weights."""
        return self._like[0].of(self.copies(range(len(self))))

    def copies(self, which: Iterable[int]) -> list[nn.Module]:
        """@private Of some members, as modules of their own."""
        stacked = dict(_tensors(self.members))
        template = clone(self.template).to(next(self.members.parameters()).device)
        members = []
        for number in which:
            member = clone(template)
            for name, tensor in _tensors(member):
                tensor.data = stacked[name].data[number].clone()
                if isinstance(tensor, nn.Parameter):
                    tensor.requires_grad_(stacked[name].requires_grad)
            members.append(member)
        return members

    def state(self, which: Any = slice(None)) -> State:
        """@private Of some members. For a slice, it shares the stack's memory."""
        return {name: values.detach()[which] for name, values in _tensors(self.members)}

    def with_state(self, state: State) -> "StackedEnsemble":
        """@private A stack of this form that holds these very tensors."""
        stack = StackedEnsemble(self._like[0])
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
