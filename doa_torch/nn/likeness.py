"""Whether modules differ only in their weights, so that one of them can compute for all."""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from doa_torch.errors import InputError

_PLAIN = (
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    type(None),
    type,
    torch.dtype,
    torch.device,
    BuiltinFunctionType,
    ModuleType,
)
_REGISTRIES = ("_parameters", "_buffers", "_modules")


def named_tensors(member: nn.Module) -> Iterator[tuple[str, Tensor]]:
    return chain(member.named_parameters(), member.named_buffers())


def _comparable(value: Any, own: Mapping[int, str]) -> Any:
    """Equal for two values that compute alike. `own` has the names of a member's parts and tensors, by their ids."""
    if isinstance(value, _PLAIN):
        return value
    if id(value) in own:
        return f"its own {own[id(value)]}"
    if isinstance(value, weakref.ref):
        return _comparable(value(), own)
    if isinstance(value, Tensor):
        return value.tolist()
    if isinstance(value, Mapping):
        return [(key, _comparable(item, own)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return [_comparable(item, own) for item in value]
    if isinstance(value, MethodType):
        return value.__func__, _comparable(value.__self__, own)
    if isinstance(value, FunctionType):
        # A function is never copied, so it would go on using the first member's own parts.
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, _comparable([value.__defaults__, value.__kwdefaults__, closure], {})
    try:
        return _comparable(value.__reduce_ex__(2)[:3], own)  # what `copy` would make it from
    except (TypeError, RecursionError):
        return id(value)


def _form(member: nn.Module) -> dict[str, Any]:
    """All that a stack keeps only once."""
    own = {id(value): name for name, value in chain(member.named_modules(), named_tensors(member))}
    form: dict[str, Any] = {}
    for path, part in member.named_modules():
        prefix = f"{path}." if path else ""
        form[f"the class of {path or 'the module'}"] = type(part).__name__
        attributes = vars(part)
        for name, value in attributes.items():
            # Pruning and the weight norm compute a weight anew before each call.
            is_computed = isinstance(value, Tensor) and attributes["_forward_pre_hooks"]
            if name.endswith(("hooks", "_with_kwargs", "_always_called")) and isinstance(value, Mapping):
                value = list(value.values())  # their keys only count up
            if name not in _REGISTRIES and not is_computed:
                form[prefix + name] = _comparable(value, own)
    for name, tensor in named_tensors(member):
        form[name] = f"{tuple(tensor.shape)} of {tensor.dtype} on {tensor.device}"
        form[f"{name}.requires_grad"] = tensor.requires_grad
    return form


def require_alike(members: Sequence[nn.Module]) -> None:
    if not members:
        raise InputError("The ensemble has no members. Pass it a list of modules.")
    if not list(members[0].parameters()):
        raise InputError("The members have no parameters, so there is nothing to stack. Keep the list.")
    if any(is_lazy(tensor) for member in members for _, tensor in named_tensors(member)):
        raise InputError("A lazy layer has no shape yet. Call the ensemble once before you stack it.")
    first = _form(members[0]) if len(members) > 1 else {}
    for number, member in enumerate(members[1:], 1):
        form = _form(member)
        if form != first:
            name = next(name for name in (*first, *form) if form.get(name, ...) != first.get(name, ...))
            values = ""
            if isinstance(first.get(name), _PLAIN) and isinstance(form.get(name), _PLAIN):
                values = f": {first.get(name)} against {form.get(name)}"
            raise InputError(
                f"Only members of one form can be stacked, and member 0 and member {number} differ in {name}{values}. "
                "Make them alike, hold what differs in a buffer, or keep the list."
            )
    trained = [id(value) for member in members for value in member.parameters() if value.requires_grad]
    if len(set(trained)) < len(trained):
        raise InputError(
            "The members share parameters, and in a stack each would train a copy. Put the shared layers in front "
            "of the ensemble, or freeze them."
        )
