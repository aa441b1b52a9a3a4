"""What torch tells only through private names. Where one is gone the answer is yes, and so plain torch runs."""

from importlib import import_module

import torch
from torch.autograd import forward_ad

_bindings = import_module("torch._C")


def _yes() -> bool:
    return True


# Whether vmap, grad or another transform of torch.func is at work.
is_transforming = getattr(_bindings, "_are_functorch_transforms_active", _yes)
# How many modes, such as that of fake tensors, see each op.
count_dispatch_modes = getattr(_bindings, "_len_torch_dispatch_stack", _yes)


def is_in_forward_ad() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def is_only_mapping() -> bool:
    """Whether every transform at work is vmap. Here it is no that makes plain torch run."""
    if torch.compiler.is_compiling():
        return False
    try:
        functorch = import_module("torch._C._functorch")
        return all(level.key() == functorch.TransformType.Vmap for level in functorch.get_interpreter_stack())
    except (ImportError, AttributeError, TypeError):
        return False


def can_fuse_adam(device: torch.device) -> bool:
    """On a CPU, on CUDA, and on a device that a plug-in brings, as torch takes that for granted too."""
    return device.type in ("cpu", "cuda", getattr(_bindings, "_get_privateuse1_backend_name", str)())
