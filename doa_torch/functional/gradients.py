"""The three modes in which a counting op can run."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from doa_torch.errors import InputError, require_choice, require_positive
from doa_torch.kernels.dtypes import result_dtype

Mode = Literal["exact", "soft", "straight_through"]
_MODES = get_args(Mode)


def require_mode(mode: str, temperature: float) -> None:
    require_choice("mode", mode, _MODES)
    if isinstance(temperature, Tensor) and temperature.numel() != 1:
        raise InputError(
            f"temperature must be one value, got {tuple(temperature.shape)}. Scale each channel instead."
        )
    require_positive("temperature", temperature)


def at_temperature(
    soft_op: Callable[..., Tensor], x: Tensor, temperature: float | Tensor, *arguments: Any
) -> Tensor:
    """Call a soft op. Its temperature is a tensor, so that a new value needs no new check and no wait for a device."""
    if not isinstance(temperature, Tensor):
        constant = torch.full((), float(temperature), dtype=result_dtype(x), device=x.device)
        return soft_op(x, constant, *arguments)
    learnt = temperature.reshape(()).to(x.device, result_dtype(x))
    constant = learnt.detach()
    # An op depends on x / temperature alone, so a factor of exactly 1 carries the temperature's derivatives.
    return soft_op(x.to(learnt.dtype) * (constant / learnt), constant, *arguments)


def in_mode(mode: Mode, exact: Callable[[], Tensor], soft: Callable[[], Tensor]) -> Tensor:
    if mode == "soft":
        return soft()
    if mode == "exact" or not torch.is_grad_enabled():
        return exact()
    surrogate = soft()
    return exact() + (surrogate - surrogate.detach())
