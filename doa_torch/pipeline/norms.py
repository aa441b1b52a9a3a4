"""Weight norm and spectral norm on a layer, as plain values for its spec. torch has two versions of each."""

import warnings
from typing import Any

from torch import nn
from torch.nn.utils import parametrizations
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

# By the name of the class that each puts on the layer.
_APPLY = {
    "WeightNorm": nn.utils.weight_norm,
    "SpectralNorm": nn.utils.spectral_norm,
    "_WeightNorm": parametrizations.weight_norm,
    "_SpectralNorm": parametrizations.spectral_norm,
}


def norms_of(layer: nn.Module) -> list[dict[str, Any]]:
    hooks = layer._forward_pre_hooks.values()  # noqa: SLF001
    found: list[tuple[str, Any]] = [
        (hook.name, hook) for hook in hooks if isinstance(hook, WeightNorm | SpectralNorm)
    ]
    for name, steps in getattr(layer, "parametrizations", {}).items():
        found += [(name, step) for step in steps if type(step).__name__ in _APPLY]
    return [
        {"kind": type(norm).__name__, "name": name, "dim": getattr(norm, "dim", None)} for name, norm in found
    ]


def with_norms(layer: nn.Module, norms: list[dict[str, Any]]) -> nn.Module:
    with warnings.catch_warnings(
        action="ignore", category=FutureWarning
    ):  # that the older version is deprecated
        for norm in norms:
            _APPLY[norm["kind"]](layer, norm["name"], dim=norm["dim"])  # type: ignore[operator]
    return layer
