import gc
import weakref

import pytest
import torch
from torch.nn.functional import cross_entropy

from doa_torch import Classification, EEGDataModule, cross_validate, protocols
from doa_torch.functional.members import svm_losses
from doa_torch.nn import MLP, BaggedEnsemble, LinearSVM
from doa_torch.targets.outputs import Classes
from doa_torch.tasks.losses import Inputs, Objective
from doa_torch.tasks.own_loader import bootstrap_counts
from doa_torch.training.stacked import StackedBatches
from scripts.device_check import members as device_check
from tests.support import simulated


@pytest.mark.parametrize("hidden", [(), (1,), (5,), (5, 3), (20,)])
@pytest.mark.parametrize("n_inputs", [1, 32, 100])
@pytest.mark.parametrize("batch_size", [1, 14])
def test_a_stack_has_the_losses_and_gradients_of_its_members(hidden, n_inputs, batch_size):
    members = [MLP(n_inputs, 4, hidden) for _ in range(3)]
    x = torch.randn(3, batch_size, n_inputs)
    target = torch.randint(4, (3, batch_size))
    weights = torch.rand(batch_size)
    stack = BaggedEnsemble(members).stacked()
    objective = Objective(stack, Classes("", range(4)))
    each = weights.expand(3, -1)
    step = objective.step(Inputs(x, bag_weight=each), [(target, each)], n_rows=0, n_processes=1)
    (2 * step["loss"]).backward()
    losses = []
    for number, member in enumerate(members):
        rows = cross_entropy(member(x[number]), target[number], reduction="none")
        losses.append(rows @ weights / weights.sum())
        (2 * losses[-1]).backward()
        for stacked, parameter in zip(stack.parameters(), member.parameters(), strict=True):
            torch.testing.assert_close(stacked.grad[number], parameter.grad)
    torch.testing.assert_close(step, {"loss": sum(losses), "mean_loss": sum(losses) / 3})


@pytest.mark.parametrize("size", device_check.SIZES[:2], ids=str)
def test_the_svms_kernel_and_its_definition_equal_autograd(size, device):
    for op in (torch.ops.doa_torch.svm_losses, svm_losses):
        device_check.assert_as_autograd(op, "svm_losses", size, device)


def test_a_finished_fit_holds_no_batches(monkeypatch):
    made = weakref.WeakSet()
    fetch = StackedBatches.fetch
    monkeypatch.setattr(StackedBatches, "fetch", lambda self, steps: made.add(self) or fetch(self, steps))
    data = EEGDataModule(simulated(), "induction", features=["pe"], val=0)
    gc.disable()
    try:
        cross_validate(Classification(MLP, n_members=2), data, protocols.CrossSubject(), {"max_steps": 2})
        assert not made
    finally:
        gc.enable()


def test_hashed_draws_look_like_independent_bootstraps():
    counts = bootstrap_counts(torch.randn(20_000, 3), 5)
    torch.testing.assert_close(counts.cov(), torch.eye(5), atol=0.05, rtol=0)
    assert counts.mean().item() == pytest.approx(1, abs=0.02)


def test_stacked_svms_have_libsvms_objective_and_its_gradient(form):
    svms = [LinearSVM(5, C=0.3) for _ in range(3)]
    for svm in svms:
        torch.nn.init.normal_(svm.weight)
    x = torch.randn(3, 37, 5)
    target = torch.randint(2, (3, 37))
    weights = torch.rand(3, 37)
    stack = BaggedEnsemble(svms).stacked()
    objective = Objective(stack, Classes("", (0, 1)))
    loss = objective.step(Inputs(x, bag_weight=weights), [(target, weights)], n_rows=0, n_processes=2)["loss"]
    loss.backward()
    expected = 0
    for number, svm in enumerate(svms):
        hinges = (1 - (2 * target[number] - 1) * svm(x[number])).relu()
        expected += svm.weight.square().sum() / 2 + 0.3 * 2 * hinges @ weights[number]
    expected.backward()
    gradients = [torch.stack([getattr(svm, name).grad for svm in svms]) for name in ("weight", "bias")]
    torch.testing.assert_close([loss, *(value.grad for value in stack.parameters())], [expected, *gradients])
