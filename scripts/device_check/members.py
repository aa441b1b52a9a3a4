"""The kernels for the losses of many small members, against each member as a module of its own under autograd."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from doa_torch import nn
from doa_torch.functional.members import find_step

from .sides import seconds

_C = 0.7
# Members, rows and inputs. They lie on either side of the kernels' tiles, and the last is timed.
SIZES = ((3, 1, 1), (2, 300, 70), (2500, 40, 32))


def _svm(scores: Tensor, target: Tensor, weight: Tensor, w: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    summed = (1 - (2 * target - 1) * scores).relu() @ weight
    return w.square().sum() / 2 + _C * summed, summed / weight.sum()


def _mlp(logits: Tensor, target: Tensor, weight: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
    loss = cross_entropy(logits, target, reduction="none") @ weight / weight.sum()
    return loss, loss


# For each kernel: a member, its number of classes, what it minimises with its mean loss, and the op's further numbers.
_CASES: dict[str, tuple[Any, ...]] = {
    "svm_losses": (nn.LinearSVM, 2, _svm, [_C]),
    "mlp_losses": (partial(nn.MLP, n_outputs=3, hidden=[5], activation="sigmoid"), 3, _mlp, []),
}


def arguments_of(name: str, n_members: int, n_rows: int, n_inputs: int, device: Any = "cpu") -> list[Any]:
    build, n_classes, _, numbers = _CASES[name]
    generator = torch.Generator().manual_seed(0)
    random = partial(torch.randn, n_members, generator=generator)
    target = torch.randint(n_classes, (n_members, n_rows), generator=generator)
    parameters = [random(*parameter.shape) / 3 for parameter in build(n_inputs).parameters()]
    tensors = [random(n_rows, n_inputs), target, random(n_rows).abs(), *parameters]
    return [tensor.to(device) for tensor in tensors] + numbers


def _by_autograd(name: str, x: Tensor, target: Tensor, weight: Tensor, *others: Any) -> list[Tensor]:
    build, _, objective, _ = _CASES[name]
    member = build(x.shape[-1])
    names = [key for key, _ in member.named_parameters()]

    def of_member(parameters: list[Tensor], rows: Tensor, labels: Tensor, weights: Tensor) -> Any:
        outputs = torch.func.functional_call(member, dict(zip(names, parameters)), rows)
        return objective(outputs, labels, weights, *parameters)

    differentiated = torch.vmap(torch.func.grad_and_value(of_member, has_aux=True))
    gradients, losses = differentiated(list(others[: len(names)]), x, target, weight)
    return [*losses, *gradients]


def assert_as_autograd(
    op: Callable[..., list[Tensor]], name: str, size: tuple[int, ...], device: Any
) -> None:
    found = [result.cpu() for result in op(*arguments_of(name, *size, device))]
    torch.testing.assert_close(found, _by_autograd(name, *arguments_of(name, *size)), atol=2e-4, rtol=1e-4)


def _check(name: str, device: torch.device) -> tuple[float, float]:
    op = find_step(name, torch.ones(1, device=device))
    assert op, "It has no kernel."
    for size in SIZES:
        assert_as_autograd(op, name, size, device)
    there = arguments_of(name, *SIZES[-1], device)
    here = arguments_of(name, *SIZES[-1])
    reference = partial(_by_autograd, name) if device.type == "cpu" else op
    return seconds(lambda: op(*there)[0]), seconds(lambda: reference(*here)[0])


def checks(device: torch.device) -> dict[str, Callable[[], tuple[float, float]]]:
    names = list(_CASES) if device.type == "cpu" else ["svm_losses"]
    return {name: partial(_check, name, device) for name in names}
