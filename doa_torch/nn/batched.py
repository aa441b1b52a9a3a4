"""Many of our SVMs or MLPs as batched matrix products."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from doa_torch.functional.dispatch import is_plain_cpu
from doa_torch.nn.classifiers import ACTIVATIONS, MLP, PLAIN_LAYERS, LinearSVM, require_inputs

_MAX_FUSED_UNITS = 8  # with more, batched matrix products catch up
_OUTPUTS_AT_ONCE = 2**17  # members times rows
_LEAST_ROWS = 64
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")


def _is_changed(state: dict[str, Any]) -> bool:
    """Whether a hook, as of pruning, or a `forward` of its own changes what a module with this `state` computes."""
    return bool(
        state["_forward_hooks"]
        or state["_forward_pre_hooks"]
        or state["_backward_hooks"]
        or state["_backward_pre_hooks"]
        or "forward" in state
    )


def _plain_parameters(member: nn.Module) -> list[Tensor] | None:
    """Each layer's weight and bias, if this is our SVM or MLP as we made it.

    This reads the modules' dicts, as `Module.__getattr__` would take longer than the arithmetic.
    """
    state = vars(member)
    if type(member) is LinearSVM:
        layers = [member]
    elif type(member) is MLP and not _is_changed(state):
        layers = vars(state["_modules"]["layers"])["_modules"].values()
    else:
        return None
    parameters = []
    for layer in layers:
        state = vars(layer)
        if type(layer) not in PLAIN_LAYERS or _is_changed(state):
            return None
        parameters.append(state["_parameters"].get("weight"))
        parameters.append(state["_parameters"].get("bias"))
    return parameters


def plain_parameter_names(member: nn.Module) -> list[str] | None:
    """Those of `_plain_parameters`, in its order."""
    if _plain_parameters(member) is None:
        return None
    if isinstance(member, MLP):
        return [
            f"layers.{depth}.{kind}" for depth in range(len(member.layers)) for kind in ("weight", "bias")
        ]
    return ["weight", "bias"]


class Layers(NamedTuple):
    """`parameters` are each layer's weight and bias, with a first axis over members that are like `template`."""

    template: nn.Module
    parameters: Sequence[Tensor]

    def transposed_outputs(self, x: Tensor) -> Tensor:
        """Shared rows (n, n_inputs), or each member's own (n_members, n, n_inputs) -> (n_members, n_outputs, n).

        The rows come last, because five units are too few to fill a vector register.
        """
        hidden = x.mT
        for depth, (weight, bias) in enumerate(zip(self.parameters[::2], self.parameters[1::2])):
            if depth:
                hidden = ACTIVATIONS[self.template.activation](hidden)  # type: ignore[index]
            if hidden.ndim == 2:  # rows that all members share need one large product
                product = torch.addmm(bias.reshape(-1, 1), weight.flatten(0, 1), hidden)
                hidden = product.view(*bias.shape, hidden.shape[-1])
            else:
                hidden = torch.baddbmm(bias[..., None], weight, hidden)
        return hidden

    def outputs(self, x: Tensor, own_rows: bool = False) -> Tensor:
        """What the members would give one by one, (n_members, ...). In memory the rows still come last."""
        n_members, _, n_inputs = self.parameters[0].shape
        require_inputs(x, n_inputs)
        dtype = torch.promote_types(x.dtype, self.parameters[0].dtype)
        layers = Layers(self.template, [parameter.to(dtype) for parameter in self.parameters])
        rows_shape = x.shape[int(own_rows) : -1]
        rows = x.to(dtype).reshape(*x.shape[: int(own_rows)], rows_shape.numel(), n_inputs)
        outputs = layers.transposed_outputs(rows).mT
        outputs = outputs.reshape(n_members, *rows_shape, outputs.shape[-1])
        return outputs.squeeze(-1) if isinstance(self.template, LinearSVM) else outputs

    def voted(self, combined: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        """`combined(outputs, x)`. A CPU takes few rows at a time, so that all members' outputs stay in its cache."""
        if not (is_plain_cpu(x) and x.ndim == 2):
            return combined(self.outputs(x), x)
        blocks = x.split(max(_LEAST_ROWS, _OUTPUTS_AT_ONCE // len(self.parameters[0])))
        return torch.cat([combined(self.outputs(rows), rows) for rows in blocks])

    @property
    def kernel(self) -> str | None:
        """The name of one that gives the losses of such members on classes, with their gradients."""
        template = self.template
        if isinstance(template, LinearSVM):
            return "svm_losses" if template.n_outputs == 1 else None
        assert isinstance(template, MLP)
        is_small = len(template.hidden) == 1 and template.hidden[0] <= _MAX_FUSED_UNITS
        if is_small and template.activation == "sigmoid" and template.n_outputs > 1:
            return "mlp_losses"
        return None


def layers_of(members: Sequence[nn.Module]) -> Layers | None:
    """If all are our SVMs or MLPs of one shape. Gradients reach the members' own parameters."""
    if any(getattr(nn.modules.module, f"_global{hooks}") for hooks in _HOOKS):
        return None
    rows = list(map(_plain_parameters, members))
    if None in rows or len({(type(member), vars(member).get("activation")) for member in members}) != 1:
        return None
    try:
        return Layers(members[0], [torch.stack(column) for column in zip(*rows, strict=True)])
    except (ValueError, RuntimeError, TypeError):  # they differ in their layers, their sizes or their devices
        return None


def is_stackable(*members: nn.Module) -> bool:
    """Whether these are our SVMs or MLPs, all of one shape, with the same parts frozen."""
    rows = list(map(_plain_parameters, members))
    if any(row is None or any(value is None for value in row) for row in rows):
        return False
    forms = {
        (member.extra_repr(), *((value.shape, value.requires_grad) for value in row or ()))
        for member, row in zip(members, rows)
    }
    return len(forms) == 1
