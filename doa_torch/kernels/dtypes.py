"""The type in which every form of an op computes."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def result_dtype(x: Tensor) -> torch.dtype:
    """Never less than float32: half precision cannot count past 2,048."""
    return torch.float64 if x.dtype in (torch.float64, torch.int64, torch.int32) else torch.float32


def without_autocast(x: Tensor) -> AbstractContextManager[object]:
    """Half precision would round counts of a few hundred to whole numbers."""
    if x.device.type in ("cpu", "cuda"):
        return torch.autocast(x.device.type, enabled=False)
    return nullcontext()
