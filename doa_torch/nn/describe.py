"""What a layer shows of itself when printed."""

import inspect

from torch import nn


def arguments(layer: nn.Module) -> str:
    """The layer's constructor arguments, as it would be called."""
    names = [name for name in inspect.signature(type(layer)).parameters if hasattr(layer, name)]
    return ", ".join(f"{name}={getattr(layer, name)!r}" for name in names)
