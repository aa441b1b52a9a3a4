"""Each kernel against its definition. They are listed by the dispatcher, so one without a case fails."""

import random
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from doa_torch import functional as F
from doa_torch.functional.backward import BACKWARD
from doa_torch.functional.dispatch import DEFINITIONS, FAMILIES

from . import cases
from .sides import as_reference, seconds

_N_DRAWN = 4  # on a GPU each may need a compilation of its own
_TIMED_WINDOW = 250


def _batch(n_windows: int) -> Tensor:
    """Noise with slow waves and ties, as EEG has."""
    noise = torch.randn(n_windows, _TIMED_WINDOW, generator=torch.Generator().manual_seed(0))
    return (60 * F.trailing_mean(noise, 9)).round()


def _check_op(name: str, device: torch.device) -> tuple[float, float]:
    if name.removesuffix(BACKWARD) not in cases.SETTINGS:
        raise LookupError("scripts/device_check/cases.py has no case for it.")
    op = getattr(torch.ops.doa_torch, name)
    drawn = random.Random(name).choice
    calls = [cases.call(name, drawn, device=device) for _ in range(_N_DRAWN)]
    calls += [
        cases.call(name, cases.everyday, [length], device) for length in (1, cases.long_lengths(name)[0])
    ]
    _, options = cases.SETTINGS[name.removesuffix(BACKWARD)](cases.everyday)
    broken = _batch(64)
    broken[1, 7] = torch.nan
    calls += [cases.with_signal(name, broken.to(device, dtype), options) for dtype in cases.DTYPES[:2]]
    for arguments in calls:
        cases.assert_as_defined(op, name, *arguments)

    x = _batch(128 if device.type == "cpu" else 16_384)
    on_device = seconds(partial(op, *cases.with_signal(name, x.to(device), options)))
    with as_reference(device):
        return on_device, seconds(partial(op, *cases.with_signal(name, x, options)))


def _check_step(name: str, device: torch.device) -> tuple[float, float]:
    if name not in cases.STEPS:
        raise LookupError("scripts/device_check/cases.py has no case for it.")
    x = _batch(256)
    x[1, 7] = torch.nan
    x[2, 50:150] = x[2, 50:150].sign()
    x[3, 50:150] = 2
    cases.assert_step_as_defined(name, x.to(device), 3)
    on_device = seconds(partial(cases.STEPS[name], x.to(device), 3))
    with as_reference(device):
        return on_device, seconds(partial(cases.STEPS[name], x, 3))


def checks(device: torch.device) -> dict[str, Callable[[], tuple[float, float]]]:
    return {
        name: partial(_check_op if name in DEFINITIONS else _check_step, name, device)
        for name in sorted(FAMILIES)
    }
