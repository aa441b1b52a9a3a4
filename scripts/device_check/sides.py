"""The two sides of a comparison, and how they are timed."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch

from .cases import without_kernels


def as_reference(device: torch.device) -> AbstractContextManager[object]:
    """A device is compared with the CPU at its best, and the CPU's kernels with plain torch."""
    return without_kernels() if device.type == "cpu" else nullcontext()


def seconds(work: Callable[[], torch.Tensor]) -> float:
    """The best of three calls. Reading a value waits for the device."""
    times = []
    for _ in range(3):
        started = time.perf_counter()
        work().flatten()[0].item()
        times.append(time.perf_counter() - started)
    return min(times)
