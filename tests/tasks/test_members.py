import gc
import weakref

import pytest
import torch
from torch.nn.functional import cross_entropy

from doa_torch import Classification, EEGDataModule, cross_validate, protocols
from doa_torch.nn import MLP, BaggedEnsemble, LinearSVM
from doa_torch.targets.outputs import Classes
from doa_torch.tasks.losses import Inputs, Objective
from doa_torch.tasks.own_loader import bootstrap_counts
from doa_torch.training.stacked import StackedBatches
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
    losses = objective.member_losses(
        Inputs(x, bag_weight=weights.expand(3, -1)), [(target, weights.expand(3, -1))]
    )
    (2 * losses).sum().backward()
    for number, member in enumerate(members):
        expected = (
            cross_entropy(member(x[number]), target[number], reduction="none") @ weights / weights.sum()
        )
        (2 * expected).backward()
        torch.testing.assert_close(losses[number], expected)
        for stacked, parameter in zip(stack.parameters(), member.parameters(), strict=True):
            torch.testing.assert_close(stacked.grad[number], parameter.grad)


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


def test_stacked_svms_have_the_hinge_and_its_gradient(form):
    svms = [LinearSVM(5) for _ in range(3)]
    for svm in svms:
        torch.nn.init.normal_(svm.weight)
    x = torch.randn(3, 37, 5)
    target = torch.randint(2, (3, 37))
    weights = torch.rand(3, 37)
    stack = BaggedEnsemble(svms).stacked()
    losses = Objective(stack, Classes("", (0, 1))).member_losses(
        Inputs(x, bag_weight=weights), [(target, weights)]
    )
    losses.sum().backward()
    for number, svm in enumerate(svms):
        expected = (
            (1 - (2 * target[number] - 1) * svm(x[number])).relu() @ weights[number] / weights[number].sum()
        )
        expected.backward()
        torch.testing.assert_close(
            [losses[number], *(value.grad[number] for value in stack.parameters())],
            [expected, svm.weight.grad, svm.bias.grad],
        )
