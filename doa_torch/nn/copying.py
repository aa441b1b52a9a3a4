"""Copies of modules, also of those that compute a weight in each call."""

from copy import deepcopy
from typing import Any, TypeVar

from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)


def make_copyable(module: nn.Module) -> None:
    """`weight_norm`, `spectral_norm` and pruning keep their last weight with its graph, which cannot be copied."""
    for part in module.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, Tensor) and not value.is_leaf:
                setattr(part, name, value.detach())


def clone(module: M, memo: dict[int, Any] | None = None) -> M:
    make_copyable(module)
    return deepcopy(module, memo)
