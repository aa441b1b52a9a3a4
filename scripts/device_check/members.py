"""The CPU's kernels for the losses of many small members, against each member as a module of its own."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from doa_torch import nn
from doa_torch.functional.members import fused_losses

from .sides import seconds

_N_MEMBERS = 50
_N_ROWS = 41
_N_INPUTS = 7


def _hinge(scores: Tensor, target: Tensor) -> Tensor:
    return (1 - (2 * target - 1) * scores).relu()


# For each kernel: a member, its number of classes, and the loss of each row.
_CASES = {
    "svm_losses": (partial(nn.LinearSVM, _N_INPUTS), 2, _hinge),
    "mlp_losses": (
        partial(nn.MLP, _N_INPUTS, 3, hidden=[5], activation="sigmoid"),
        3,
        partial(cross_entropy, reduction="none"),
    ),
}


def _check(name: str) -> tuple[float, float]:
    build, n_classes, loss = _CASES[name]
    torch.manual_seed(0)
    member = build()
    names = [key for key, _ in member.named_parameters()]
    stacked = [torch.randn(_N_MEMBERS, *one.shape, requires_grad=True) for one in member.parameters()]
    x = torch.randn(_N_MEMBERS, _N_ROWS, _N_INPUTS)
    target = torch.randint(n_classes, (_N_MEMBERS, _N_ROWS))
    weight = torch.rand(_N_MEMBERS, _N_ROWS)

    def of_member(rows: Tensor, labels: Tensor, weights: Tensor, *parameters: Tensor) -> Tensor:
        outputs = torch.func.functional_call(member, dict(zip(names, parameters)), rows)
        return (loss(outputs, labels) * weights).sum() / weights.sum()

    def with_gradients(losses_of: Callable[..., Tensor]) -> Tensor:
        losses = losses_of(x, target, weight, *stacked)
        gradients = torch.autograd.grad(losses.sum(), stacked)
        return torch.cat([one.detach().flatten() for one in (losses, *gradients)])

    fused = partial(with_gradients, partial(fused_losses, name))
    plain = partial(with_gradients, torch.vmap(of_member))
    torch.testing.assert_close(fused(), plain(), atol=1e-4, rtol=1e-4)
    return seconds(fused), seconds(plain)


def checks(device: torch.device) -> dict[str, Callable[[], tuple[float, float]]]:
    if device.type != "cpu":
        return {}
    kernels = vars(import_module("doa_torch.kernels.cpu.members"))
    return {name: partial(_check, name) for name in kernels if name.endswith("_losses")}
