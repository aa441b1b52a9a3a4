"""A module as plain values: its class's name under "_target_", and its arguments. A name is never imported."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch.nn import Module
from torch.nn.utils.parametrize import type_before_parametrizations

from doa_torch import nn
from doa_torch.errors import InputError
from doa_torch.pipeline.function import Function
from doa_torch.pipeline.norms import norms_of, with_norms
from doa_torch.storage import is_plain

Spec = dict[str, Any]
Trusted = Mapping[str, Callable[..., Any]]  # the user's own classes, by the name that a Spec gives them

# A Spec's keys that are no arguments. "_exact_" says that the rest keep their defaults, and "_function_" that the
# target is applied to the windows, not built.
_MARKS = ("_target_", "learn", "_exact_", "_function_", "_children_", "_norms_")
# torch's own layers run nothing but themselves, so they need no trust.
_TORCH_LAYERS = {
    f"{home}.{name}": layer
    for name in torch.nn.modules.__all__
    for layer in [getattr(torch.nn.modules, name)]
    for home in ("torch.nn", layer.__module__)
}


def is_ours(target: str) -> bool:
    return target.removeprefix("doa_torch.nn.") in nn.__all__ and target.startswith("doa_torch.nn.")


def built_in(target: str) -> Any:
    """The class, if it is one of our layers or of torch's. Otherwise None."""
    return getattr(nn, target.rpartition(".")[2]) if is_ours(target) else _TORCH_LAYERS.get(target)


def name_of(code: Any) -> str:
    name = getattr(code, "__name__", "")
    if getattr(nn, name, False) is code:
        return f"doa_torch.nn.{name}"
    return f"{code.__module__}.{getattr(code, '__qualname__', type(code).__name__)}"


def trusting(classes: Iterable[Any]) -> Trusted:
    """A class goes by any path that it can be imported from, such as torch.nn.Linear, and by its name in a script."""
    trusted: dict[str, Any] = {}
    for code in classes:
        cls, _ = _without_keywords(code)
        parts = cls.__module__.split(".")
        homes = ["__main__", *(".".join(parts[:end]) for end in range(1, len(parts) + 1))]
        trusted |= {f"{home}.{getattr(cls, '__qualname__', type(cls).__name__)}": cls for home in homes}
    return trusted


def _without_keywords(code: Any) -> tuple[Any, dict[str, Any]]:
    """A `partial` has no name of its own, so a spec holds the name of its function, and its keywords."""
    if isinstance(code, partial) and not code.args and is_plain(code.keywords):
        return code.func, code.keywords
    return code, {}


def function_layer(function: Callable[..., Any]) -> Function:
    return Function(*_without_keywords(function))


def spec_of(module: Module, arguments: Mapping[str, Any] | None = None, introspect: bool = False) -> Spec:
    """A module's spec.

    Args:
        module: Our layers and torch's keep their arguments as attributes, from which they are read.
        arguments: Those of a user's module.
        introspect: Whether to look for the arguments of a user's module among its attributes too.
    """
    if isinstance(module, Function):
        return {"_target_": name_of(module.function), "_function_": True, **module.keywords}
    cls = type_before_parametrizations(module)
    spec: Spec = {"_target_": name_of(cls), "_exact_": True}
    if norms := norms_of(module):
        spec["_norms_"] = norms
    if type(module) is torch.nn.Sequential:
        # named_children would list a layer that is used twice only once.
        layers = module.named_modules(remove_duplicate=False)
        children = {
            name: spec_of(child, introspect=True) for name, child in layers if name and "." not in name
        }
        return spec | {"_children_": children}
    if type(module) is nn.Probe:
        spec["encoder"] = spec_of(module.encoder, arguments, introspect=True)
        arguments = None
    if introspect or spec["_target_"].startswith(("doa_torch.nn.", "torch.nn.")):
        for name, parameter in inspect.signature(cls).parameters.items():
            value = getattr(module, name, parameter)
            # torch keeps the tensor under that name.
            if name == "bias" and isinstance(parameter.default, bool):
                value = value is not None and value is not False
            if is_plain(value):
                spec[name] = value
    if not is_plain(arguments):
        raise InputError("arguments must hold plain values: numbers, text, and lists or dicts of them.")
    return spec | dict(arguments or {})


def require_trusted(name: str, trusted: Trusted) -> None:
    if name not in trusted:
        raise InputError(
            f"The model uses {name!r}, which is not part of doa_torch. If you trust that code, "
            f"pass --trust {name}, or give its class to load_model(trust=[...])."
        )


def build(spec: Spec, trusted: Trusted, **offered: Any) -> Module:
    """Build a module, with those of `offered` that it takes."""
    target = str(spec.get("_target_"))
    if not built_in(target):
        require_trusted(target, trusted)
    factory = trusted.get(target) or built_in(target)
    stored = {name: value for name, value in spec.items() if name not in _MARKS}
    if spec.get("_function_"):
        return Function(factory, stored)
    if "_children_" in spec:
        sequence = factory()
        for name, child in spec["_children_"].items():
            sequence.add_module(name, build(child, trusted))
        return sequence
    if factory is nn.Probe and isinstance(stored.get("encoder"), dict):
        of_inputs = {name: value for name, value in offered.items() if not name.startswith(("n_out", "out"))}
        stored["encoder"] = build(stored["encoder"], trusted, **of_inputs)
    signature = inspect.signature(factory)
    arguments = {
        name: offered[name]
        for name, parameter in signature.parameters.items()
        if name in offered and (parameter.default is parameter.empty or not spec.get("_exact_"))
    }
    arguments |= stored
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise InputError(f"{target}: {error}. It takes {', '.join(signature.parameters)}.") from error
    return with_norms(factory(**arguments), spec.get("_norms_", []))


@dataclass(frozen=True)
class Blueprint:
    """A module that is built once its rate and sizes are known, with the user's code that its spec names.

    `encoder_weights` are what a `Probe`'s encoder starts from.
    """

    spec: Spec
    trusted: Trusted
    encoder_weights: Mapping[str, torch.Tensor] | None = None

    @property
    def can_be_stored(self) -> bool:
        return is_plain(self.spec) and not self.spec["_target_"].endswith("<lambda>")

    def built(self, **offered: Any) -> Module:
        # A module among the arguments would be shared by all members, and carry one fold's training into the next.
        module = build(deepcopy(self.spec), self.trusted, **offered)
        if self.encoder_weights is not None:
            try:
                module.get_submodule("encoder").load_state_dict(self.encoder_weights)
            except (AttributeError, RuntimeError) as error:
                cause = " ".join(str(error).split())[:200]
                raise InputError(
                    f"model.encoder_weights does not fit the member's encoder: {cause}"
                ) from error
        return module

    @classmethod
    def of(cls, factory: Callable[..., Module]) -> Self:
        """From a class or a function, or a `partial` of one."""
        arguments: dict[str, Any] = {}
        if isinstance(factory, partial):
            positional = inspect.signature(factory.func).bind_partial(*factory.args).arguments
            arguments = positional | factory.keywords
            factory = factory.func
        name = name_of(factory)
        return cls({"_target_": name, **arguments}, {name: factory})
