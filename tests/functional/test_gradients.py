from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from doa_torch import functional as F
from doa_torch import nn

DURATIONS = torch.tensor([[0], [1], [1], [2]])
OPS = {
    "pe": F.permutation_entropy,
    "pe_order_4": partial(F.permutation_entropy, order=4, delay=2),
    "patterns": F.pattern_distribution,
    "s": partial(F.tespar_s_matrix, alphabet=DURATIONS, n_symbols=3),
    "a": partial(F.tespar_a_matrix, alphabet=DURATIONS, n_symbols=3),
    "a_lag_3": partial(F.tespar_a_matrix, alphabet=DURATIONS, n_symbols=3, lag=3),
}
each_op = pytest.mark.parametrize("op", OPS.values(), ids=OPS)


@each_op
def test_soft_passes_gradcheck(op, device):
    x = torch.randn(2, 20, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(partial(op, mode="soft", temperature=0.7), x)


@each_op
def test_soft_tends_to_exact(op, device):
    x = torch.randn(4, 80, dtype=torch.float64, device=device)
    errors = [(op(x, mode="soft", temperature=t) - op(x)).abs().mean() for t in (1, 0.03, 1e-6)]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 1e-6


@each_op
def test_straight_through_is_exact_forward_and_soft_backward(op, device):
    x = torch.randn(2, 40, device=device, requires_grad=True)
    through, soft = op(x, mode="straight_through"), op(x, mode="soft")
    weights = torch.randn_like(soft)
    assert torch.equal(through, op(x))
    (found,), (expected,) = (torch.autograd.grad(y, x, weights) for y in (through, soft))
    torch.testing.assert_close(found, expected)
    assert found.abs().sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["soft", "straight_through"])
@pytest.mark.parametrize(
    "layer",
    [nn.PatternDistribution, nn.PermutationEntropy, partial(nn.Tespar, 16, 8)],
    ids=["patterns", "pe", "tespar"],
)
def test_a_learnable_filter_finds_the_planted_band(layer, mode, device):
    """Four bands are mixed by learnt gains. The classes differ only in the frequency of a rhythm in the third."""
    target = torch.arange(96, device=device) % 2
    tones = torch.tensor([4.0, 14, 22, 50], device=device) + 6 * torch.rand(96, 4, device=device)
    tones[:, 2] = 22 + 12 * target
    x = torch.sin(
        2
        * torch.pi
        * (tones[..., None] * torch.arange(96, device=device) / 125 + torch.rand(96, 4, 1, device=device))
    ).sum(1)
    bank = torch.stack(
        [F.band_filter(x, 125, *band, causal=False) for band in ((2, 11), (13, 20), (21, 40), (46, 60))], -1
    )
    feature, gains = (
        layer(mode=mode, temperature=0.1).to(device),
        torch.zeros(4, device=device, requires_grad=True),
    )
    head = torch.nn.Sequential(torch.nn.LazyBatchNorm1d(), torch.nn.LazyLinear(2)).to(device)

    def loss():
        return torch.nn.functional.cross_entropy(head(feature(bank @ gains.softmax(0)).view(96, -1)), target)

    loss()
    optimizer = torch.optim.Adam([gains, *head.parameters()], 0.1)
    for _ in range(60):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert gains.softmax(0)[2] > 0.4


@each_op
def test_a_soft_step_in_float32_makes_no_float64(op):
    dtypes = set()

    class Noting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            dtypes.add(getattr(result, "dtype", None))
            return result

    x = torch.randn(2, 40, requires_grad=True)
    with Noting():
        op(x, mode="soft").sum().backward()
    assert torch.float32 in dtypes
    assert torch.float64 not in dtypes


@pytest.mark.parametrize("name", ["s", "a_lag_3"])
def test_soft_tespar_of_a_long_window_keeps_its_precision_under_autocast(name):
    x = 20 * torch.randn(2, 12_500)
    with torch.autocast("cpu", torch.bfloat16):
        found = OPS[name](x, mode="soft")
    torch.testing.assert_close(found, OPS[name](x.double(), mode="soft").float(), rtol=1e-4, atol=0)
