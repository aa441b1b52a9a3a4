"""A task's optimiser and scheduler, and clipping that keeps members apart."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from torch import nn, optim

from doa_torch.errors import InputError
from doa_torch.nn.stack import Stack

Factory = Callable[..., Any]
# These move each weight by its own gradients alone, so stacked members stay independent.
ELEMENTWISE = (
    *(optim.Adadelta, optim.Adagrad, optim.Adam, optim.Adamax, optim.AdamW, optim.ASGD),
    *(optim.NAdam, optim.RAdam, optim.RMSprop, optim.Rprop, optim.SGD),
)
_SVM_BETAS = (0.85, 0.85)  # a hinge's gradient shrinks fast, and Adam must forget as fast


def _parts(factory: Factory) -> tuple[Factory, dict[str, Any]]:
    """Its class, and the arguments that it has values for."""
    if not isinstance(factory, partial):
        return factory, {}
    given = {name: value for name, value in factory.keywords.items() if value is not None}
    if factory.args:
        return partial(factory.func, *factory.args), given
    return factory.func, given


def new_optimizer(
    factory: Factory,
    parameters: list[nn.Parameter],
    lr: float | None,
    weight_decay: float | None,
    is_svm: bool,
    may_fuse: bool,
) -> optim.Optimizer:
    """The factory gets what it takes and has no value for."""
    cls, given = _parts(factory)
    taken = inspect.signature(cls).parameters
    if weight_decay and "weight_decay" not in taken:
        raise InputError("This optimizer has no weight decay. Set weight_decay=0.")
    offered: dict[str, Any] = {"lr": lr, "weight_decay": weight_decay}
    if is_svm:
        offered["betas"] = _SVM_BETAS
    is_plain = all(
        value.dtype == torch.float32 and value.device.type in ("cpu", "cuda") for value in parameters
    )
    if may_fuse and is_plain and cls in (optim.Adam, optim.AdamW) and "foreach" not in given:
        offered["fused"] = True
    accepted = {name: value for name, value in offered.items() if name in taken and value is not None}
    return cls(parameters, **accepted | given)


def new_scheduler(factory: Factory, optimizer: optim.Optimizer, count_steps: Callable[[], float]) -> Any:
    """Its length and its peak are filled in, where it has no value for them."""
    cls, given = _parts(factory)
    lacking = {
        name
        for name, parameter in inspect.signature(factory).parameters.items()
        if parameter.default is None or parameter.default is parameter.empty
    }
    if "max_lr" in lacking:
        given["max_lr"] = optimizer.param_groups[0]["lr"]
    lengths = lacking & {"T_max", "total_steps", "total_iters"}
    if lengths and "epochs" not in given:
        given |= dict.fromkeys(lengths, count_steps())
    return cls(optimizer, **given)


def clip_each(members: Stack | Iterable[nn.Module], limit: float) -> None:
    """Limit the norm of each member's gradient, so that one's never shrinks another's."""
    if not isinstance(members, Stack):
        for member in members:
            nn.utils.clip_grad_norm_(member.parameters(), limit)
        return
    gradients = [value.grad for value in members.values if value.grad is not None]
    norms = torch.stack([gradient.flatten(1).square().sum(1) for gradient in gradients]).sum(0).sqrt()
    shrink = (limit / (norms + 1e-6)).clamp(max=1)
    for gradient in gradients:
        gradient.mul_(shrink.view(-1, *[1] * (gradient.ndim - 1)))
