"""How a model's members are built and called."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from doa_torch.errors import InputError
from doa_torch.nn import GRU, MLP, TCN, LinearSVM, Probe
from doa_torch.nn.batched import Layers, layers_of
from doa_torch.nn.copying import clone
from doa_torch.pipeline.recipe import Recipe
from doa_torch.pipeline.specs import Blueprint, is_ours, name_of
from doa_torch.targets.heads import Head
from doa_torch.targets.outputs import Output, as_logits
from doa_torch.targets.readout import Ensemble

_APPENDING = (MLP, LinearSVM, GRU)  # they take covariates as further inputs
_MIN_RUN = 4  # rows that follow each other, on average, for one pass along them to pay


def sizes_of(head: Head, recipe: Recipe, n_covariates: int = 0) -> dict[str, Any]:
    """What a member's constructor is offered, by our names, torch's and braindecode's."""
    if recipe.features:
        n_inputs = head.shape[-1]
    else:
        n_inputs = math.prod(head.shape[-2:])
    sizes: dict[str, Any] = {
        "n_inputs": n_inputs,
        "in_features": n_inputs,
        "n_outputs": head.output.n_outputs,
        "out_features": head.output.n_outputs,
        "n_chans": len(recipe.region_names),
        "n_times": recipe.size,
        "sfreq": recipe.sfreq,
        "raw": not recipe.features,
    }
    if n_covariates and head.decides:
        sizes["n_covariates"] = n_covariates
    if head.output.is_joint:
        sizes["outputs"] = {name: part.n_outputs for name, part in head.output.parts.items()}
    return sizes


def new_member(blueprint: Blueprint, sizes: dict[str, Any]) -> nn.Module:
    name = blueprint.spec["_target_"]
    sizes = dict(sizes)
    is_raw = sizes.pop("raw", False)
    if name == name_of(TCN) and is_raw:
        sizes |= {"raw": True, "n_inputs": sizes["n_chans"]}
    if name == name_of(LinearSVM) and sizes["n_outputs"] == 2 and "outputs" not in sizes:
        sizes["n_outputs"] = 1  # one score tells two classes apart
    if name in map(name_of, _APPENDING):
        sizes["n_inputs"] += sizes.get("n_covariates", 0)
    return blueprint.built(**sizes)


def with_covariates(x: Tensor, covariates: Tensor | None = None) -> Tensor:
    if covariates is None:
        return x
    return torch.cat([x, covariates.to(x.dtype)], -1)


def takes_covariates(member: nn.Module) -> bool:
    parameters = inspect.signature(member.forward).parameters.values()
    return any(given.name == "covariates" or given.kind is given.VAR_KEYWORD for given in parameters)


def _called(member: nn.Module, x: Tensor, covariates: Tensor | None) -> Any:
    if covariates is None or type(member) in _APPENDING:
        return member(with_covariates(x, covariates))
    if not takes_covariates(member):
        raise InputError(
            f"{type(member).__name__} takes no covariates. Give it forward(self, x, covariates)."
        )
    return member(x, covariates=covariates.to(x.dtype))


def _checked(outputs: Any, member: nn.Module, x: Tensor, widths: tuple[int, ...], dense: bool) -> Tensor:
    """(batch, width), or if `dense` (batch, context, width). Of a dense member, one row takes the last window."""
    if isinstance(outputs, Tensor) and outputs.shape[:1] == x.shape[:1]:
        has_each_window = x.ndim > 2 and outputs.ndim == 3 and outputs.shape[1] == x.shape[1]
        if not dense and math.prod(outputs.shape[1:]) in widths:
            return outputs.reshape(x.shape[0], math.prod(outputs.shape[1:]))
        if has_each_window and outputs.shape[2] in widths:
            return outputs if dense else outputs[:, -1]
    found = tuple(outputs.shape) if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
    wanted = (*x.shape[:1], widths[0])
    remedy = "Let it take n_outputs."
    if dense:
        wanted = (*x.shape[:2], widths[0])
        remedy = "Dense labels need an output for each window."
    raise InputError(
        f"{type(member).__name__} must map {tuple(x.shape)} to {wanted}, but gave {found}. {remedy}"
    )


def widths_of(output: Output) -> tuple[int, ...]:
    """Two classes may also have one score."""
    if output.n_outputs == 2 and not output.is_joint:
        return (2, 1)
    return (output.n_outputs,)


def member_outputs(
    member: nn.Module, x: Tensor, output: Output, covariates: Tensor | None = None, dense: bool = False
) -> Tensor:
    """(batch, n_outputs), or if `dense` (batch, context, n_outputs). A dict by target is joined into one tensor."""
    outputs = _called(member, x, covariates)
    if not (output.is_joint and isinstance(outputs, Mapping)):
        return _checked(outputs, member, x, widths_of(output), dense)
    if lacking := [name for name in output.parts if name not in outputs]:
        raise InputError(
            f"{type(member).__name__} gives nothing for {lacking[0]}. Return a dict with each target."
        )
    parts = []
    for name, part in output.parts.items():
        found = _checked(outputs[name], member, x, widths_of(part), dense)
        if part.n_outputs == 2:
            found = as_logits(found)
        parts.append(found)
    return torch.cat(parts, -1)


def one_by_one(members: Any, head: Head, dense: bool = False) -> Ensemble:
    def outputs(x: Tensor, covariates: Tensor | None = None) -> Tensor:
        x = x.to(next(members.parameters(), x).dtype)
        return torch.stack([member_outputs(member, x, head.output, covariates, dense) for member in members])

    return outputs


def _follows(rows: Tensor) -> Tensor:
    """Whether each row but the first is the one before it, moved on by a window."""
    return (rows[1:, :-1] == rows[:-1, 1:]).flatten(1).all(1)


def _in_one_pass(members: Any, head: Head) -> Ensemble:
    """Rows that follow each other share all windows but one, so a causal net can go along them once."""
    row_by_row = one_by_one(members, head)
    along = one_by_one(members, head, dense=True)

    def outputs(x: Tensor, covariates: Tensor | None = None) -> Tensor:
        given = [x]
        if covariates is not None:
            given.append(covariates)
        follows = torch.stack([_follows(rows) for rows in given]).all(0)
        breaks = ((~follows).nonzero()[:, 0] + 1).tolist()
        if len(x) < _MIN_RUN * (len(breaks) + 1):
            return row_by_row(x, covariates)
        parts = []
        for run in zip(*(rows.tensor_split(breaks) for rows in given)):
            sequences = [torch.cat([rows[0], rows[1:, -1]])[None] for rows in run]
            parts.append(along(*sequences)[:, 0, x.shape[1] - 1 :])
        return torch.cat(parts, 1)

    return outputs


def steady(members: Any, head: Head) -> Ensemble:
    """As `one_by_one`, on a copy. Ours run in float64, so that chunk sizes leave no trace in the digits."""
    if given := layers_of(list(members)):
        layers = Layers(given.template, [values.detach().double() for values in given.parameters])
        return lambda x, covariates=None: (
            layers.transposed_outputs(with_covariates(x.double(), covariates)).mT
        )
    copies = clone(members).eval()
    first = members[0]
    if is_ours(name_of(type(first))) and not isinstance(first, Probe):  # an encoder is the user's own
        copies.double()
    if type(first) is TCN and first.receptive_field <= head.shape[0]:
        return _in_one_pass(copies, head)
    return one_by_one(copies, head)
