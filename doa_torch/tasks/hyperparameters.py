"""A task's arguments as plain values, so that its checkpoints hold no code, and the arguments again from those.

A name is looked up among ours, torch's, torchmetrics' and the classes that the user trusts. It is never imported.
"""

import inspect
import pickle
import re
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

import fsspec
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import Metric, MetricCollection

from doa_torch.errors import InputError, notify
from doa_torch.models.model import Model
from doa_torch.models.model_file import model_from_plain
from doa_torch.nn import BaggedEnsemble
from doa_torch.pipeline.specs import Blueprint, Trusted, build, built_in, name_of, require_trusted, spec_of
from doa_torch.storage import digest, is_plain

_OF_LIBRARIES = (
    "torch.optim.",
    "torch.nn.functional",
    "torchmetrics.regression.",
    "torchmetrics.classification.",
)


def arguments_of(cls: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """By name, with the defaults. A subclass that takes `*args` has the names of its base."""
    for base in cls.__mro__:
        signature = inspect.signature(base.__init__)  # type: ignore[misc]
        if all(parameter.kind != parameter.VAR_POSITIONAL for parameter in signature.parameters.values()):
            break
    _, *parameters = signature.parameters.values()
    defaults = {given.name: given.default for given in parameters if given.default is not given.empty}
    return (defaults if base is cls else {}) | dict(zip((given.name for given in parameters), args)) | kwargs


def _structure(module: nn.Module) -> str:
    """Tells a module from one that its class builds with other arguments, even if their weights have one shape."""
    settings = [
        {
            key: value
            for key, value in vars(part).items()
            if key[0] != "_" and key != "training" and is_plain(value)
        }
        for part in module.modules()
    ]
    return digest([settings, [type(part).__name__ for part in module.modules()]])[:12]


def _described_module(module: nn.Module) -> dict[str, Any]:
    module = getattr(module, "_orig_mod", module)  # torch.compile wraps it
    spec = spec_of(module, introspect=True)
    # A loss may have class weights.
    buffers = dict(module.named_buffers(recurse=False))
    spec |= {
        name: described(buffers[name])
        for name in inspect.signature(type(module)).parameters
        if name in buffers
    }
    return spec | {"_structure_": _structure(module)}


def described(value: Any) -> Any:
    if isinstance(value, Mapping | MetricCollection):
        return {key: described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(described, value))
    if isinstance(value, Tensor):
        return {"_tensor_": value.tolist()}
    if hasattr(value, "tolist") and not isinstance(value, type):
        return value.tolist()
    if is_plain(value):
        return value
    if isinstance(value, PurePath):
        return {"_path_": str(value)}
    if isinstance(value, Model):
        return {"_model_": value.task}
    if isinstance(value, BaggedEnsemble):
        members = list(map(_described_module, value))
        are_alike = all(member == members[0] for member in members)
        return {"_members_": members[:1] if are_alike else members, "n_members": len(members)}
    if isinstance(value, nn.Module):
        return _described_module(value)
    if isinstance(value, Blueprint):
        return described(value.spec) | {"_partial_": True}
    if isinstance(value, partial):
        given = inspect.signature(value.func).bind_partial(*value.args).arguments if value.args else {}
        return {"_target_": name_of(value.func), "_partial_": True, **described(given | value.keywords)}
    if inspect.isroutine(value) or inspect.isclass(value):
        return {"_target_": name_of(value), "_partial_": True}
    return {"_unknown_": name_of(type(value))}


def stored_form(value: Any) -> Any:
    """Of a hyper-parameter. An object that a subclass has saved, and that has no description, is left to Lightning."""
    plain = described(value)
    return value if "'_unknown_'" in repr(plain) else plain


def imported_code(checkpoint: dict[str, Any]) -> Trusted:
    """All that it names and that has been imported, for a user who lets the checkpoint run any code anyway."""
    names = re.findall(r"'_target_': '([\w.]+)\.(\w+)'", repr(checkpoint.get("hyper_parameters")))
    return {
        f"{home}.{name}": code for home, name in names if (code := getattr(sys.modules.get(home), name, None))
    }


def _from_library(name: str) -> Trusted:
    home, _, attribute = name.rpartition(".")
    found = getattr(sys.modules.get(home), attribute, None) if name.startswith(_OF_LIBRARIES) else None
    is_known_class = inspect.isclass(found) and issubclass(
        found, torch.optim.Optimizer | LRScheduler | Metric
    )
    is_loss = inspect.isfunction(found) and found.__module__ == "torch.nn.functional"
    return {name: found} if found and (is_known_class or is_loss) else {}


def _restored(value: Any, trusted: Trusted) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_restored(item, trusted) for item in value)
    if not isinstance(value, dict):
        return value
    if "_tensor_" in value:
        return torch.tensor(value["_tensor_"])
    if "_path_" in value:
        return Path(value["_path_"])
    if "_unknown_" in value:
        raise InputError(f"it was a {value['_unknown_']}.")
    if "_members_" in value:
        specs = value["_members_"] * (value["n_members"] // len(value["_members_"]))
        return BaggedEnsemble(_restored(spec, trusted) for spec in specs)
    if "_target_" not in value:
        return {key: _restored(item, trusted) for key, item in value.items()}
    name = value["_target_"]
    trusted = {**_from_library(name), **trusted}
    arguments = {key: _restored(item, trusted) for key, item in value.items() if not key.startswith("_")}
    if value.get("_partial_"):
        if not built_in(name):
            require_trusted(name, trusted)
        return partial(trusted.get(name) or built_in(name), **arguments)
    marks = {key: item for key, item in value.items() if key.startswith("_") and key != "_structure_"}
    module = build(marks | arguments, trusted)
    if "_structure_" in value and _structure(module) != value["_structure_"]:
        raise InputError(
            f"{name} does not keep all its arguments as attributes, so it cannot be built as it was."
        )
    return module


def read_checkpoint(source: Any, weights_only: bool) -> dict[str, Any]:
    """Empty for a pickle with code in it, which only Lightning opens, and only if the user tells it to."""

    def read(file: IO[bytes]) -> dict[str, Any]:
        start = file.tell()
        try:
            return torch.load(file, map_location="cpu", weights_only=weights_only)
        except pickle.UnpicklingError:
            return {}
        finally:
            file.seek(start)

    if hasattr(source, "read"):
        return read(source)
    with fsspec.open(str(source), "rb") as file:
        return read(file)


def restored_arguments(
    cls: type, checkpoint: dict[str, Any], given: Mapping[str, Any], trusted: Trusted
) -> dict[str, Any]:
    """The task's arguments from its checkpoint, except for those that are `given`."""
    stored = checkpoint.get("hyper_parameters", {})
    defaults = dict.fromkeys(("optimizer", "scheduler", "loss", "losses", "metrics")) | arguments_of(
        cls, (), {}
    )
    arguments: dict[str, Any] = {}
    for name, value in stored.items():
        if name in given:
            continue
        try:
            if isinstance(value, dict) and "_model_" in value:
                arguments[name] = model_from_plain(checkpoint["doa_torch"]["model"], Model, trusted)
            else:
                arguments[name] = _restored(value, trusted)
        except (ValueError, TypeError) as error:
            cause = f"The checkpoint's {name} cannot be rebuilt: {str(error).partition(' If you trust')[0]}"
            remedy = f"Give load_from_checkpoint its class in trust=[...], or give it {name}=..."
            if name not in defaults:
                raise InputError(f"{cause} {remedy}") from error
            notify(f"{cause} The task has the default instead. {remedy}")
            arguments[name] = defaults[name]
    # These two say how a class or a Model was trained, and suit no other module.
    if isinstance(module := given.get("module"), nn.Module):
        unsuited = {"n_members": None} if isinstance(module, Model) else {"n_members": None, "freeze": ()}
        arguments |= {name: value for name, value in unsuited.items() if name in arguments}
    return arguments
