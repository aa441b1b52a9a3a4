from functools import partial

import pytest
import torch
from torch.nn.functional import cross_entropy

from doa_torch.nn import MLP
from doa_torch.training.batches import Batches
from doa_torch.training.members import Stack, initial_state, unstack
from doa_torch.training.module import row_losses


@pytest.mark.parametrize("hidden", [(), (1,), (5,), (5, 3), (20,)])
@pytest.mark.parametrize("n_inputs", [1, 32, 100])
@pytest.mark.parametrize("batch_size", [1, 12])
def test_a_stack_has_the_losses_and_gradients_of_its_members(hidden, n_inputs, batch_size):
    new_member, x, target = (
        partial(MLP, n_inputs, 4, hidden),
        torch.randn(50, n_inputs),
        torch.randint(4, (50,)),
    )
    state, rows = initial_state(new_member, 3, 0), torch.randint(50, (3, 2 * batch_size))
    batch = Batches(x.__getitem__, rows, target[rows], torch.ones(rows.shape), batch_size, 2)[1]
    stack, weights = Stack(state, new_member()), torch.rand(batch_size)
    losses = row_losses("classes", stack(batch.inputs, batch.columns), batch.target)
    (losses * weights).sum().backward()
    for number, member in enumerate(unstack(state, new_member, [0, 1, 2])):
        own = rows[number, batch_size:]
        expected = cross_entropy(member(x[own]), target[own], reduction="none")
        (expected * weights).sum().backward()
        torch.testing.assert_close(losses[number], expected)
        for stacked, parameter in zip(stack.values, member.parameters(), strict=True):
            torch.testing.assert_close(stacked.grad[number], parameter.grad)
