from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from doa_torch import functional as F
from doa_torch import nn
from scripts.device_check.cases import assert_as_defined, with_signal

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
def test_soft_has_second_derivatives(op, device):
    x = torch.randn(1, 12, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradgradcheck(partial(op, mode="soft", temperature=0.7), x, fast_mode=True)


@each_op
def test_a_temperature_can_be_learnt(op, device):
    x = torch.randn(2, 12, dtype=torch.float64, device=device, requires_grad=True)
    temperature = torch.tensor(0.7, dtype=torch.float64, device=device, requires_grad=True)

    def soft(x, temperature):
        return op(x, mode="soft", temperature=temperature)

    assert torch.equal(soft(x, temperature), soft(x, 0.7))
    assert torch.autograd.gradcheck(soft, (x, temperature), fast_mode=True)
    assert torch.autograd.gradgradcheck(soft, (x, temperature), fast_mode=True)


@each_op
@pytest.mark.parametrize("transform", [lambda soft: soft, torch.vmap], ids=["plain", "vmap"])
def test_backward_keeps_little_but_the_signal(op, transform, device):
    x = torch.randn(4, 500, device=device, requires_grad=True)
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda one: kept.append(one.nbytes), lambda _: None):
        transform(partial(op, mode="soft"))(x)
    assert x.nbytes <= sum(kept) < 1.5 * x.nbytes


def _by_autograd(loss, x):
    leaf = x.clone().requires_grad_()
    loss(leaf).sum().backward()
    return leaf.grad


def _compiled(loss, x):
    torch.compiler.reset()
    return _by_autograd(torch.compile(loss, fullgraph=True, backend="aot_eager"), x)


def _under_autocast(loss, x):
    with torch.autocast(x.device.type, torch.bfloat16):
        return _by_autograd(loss, x)


def _as_a_batch_of_gradients(loss, x):
    leaf = x.clone().requires_grad_()
    losses = loss(leaf)
    each_row = torch.eye(len(x), device=x.device)
    return torch.vmap(lambda row: torch.autograd.grad(losses, leaf, row, retain_graph=True)[0])(each_row).sum(
        0
    )


ROUTES = {
    "vmap": lambda loss, x: _by_autograd(torch.vmap(loss), x),
    "vmap_of_grad": lambda loss, x: torch.vmap(torch.func.grad(loss))(x),
    "forward_mode": lambda loss, x: torch.func.jacfwd(loss)(x).sum(0),
    "batch_of_gradients": _as_a_batch_of_gradients,
    "checkpoint": lambda loss, x: _by_autograd(partial(checkpoint, loss, use_reentrant=False), x),
    "autocast": _under_autocast,
    "compiled": pytest.param(_compiled, marks=pytest.mark.slow),
}


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_every_route_gives_the_definitions_gradient(route, device, monkeypatch):
    def loss(x):
        features = [OPS[name](x, mode="soft").reshape(*x.shape[:-1], -1) for name in ("patterns", "s", "a")]
        return torch.cat(features, -1).sin().sum(-1)

    x = torch.randn(3, 21, device=device)
    found = route(loss, x)
    monkeypatch.setenv("DOA_TORCH_KERNELS", "0")
    torch.testing.assert_close(found, _by_autograd(loss, x))


@each_op
def test_samples_that_are_sure_get_no_gradient_from_rounding(op, device):
    """A low temperature would magnify it."""
    x = torch.randperm(600, device=device) - 299.5
    x[::7] *= 1e-6
    gradient = _by_autograd(lambda x: op(x, mode="soft", temperature=1e-4).sin(), x)
    assert not gradient[x.abs() > 0.1].any()


@each_op
def test_an_overflow_in_the_gradient_stays_visible(op, device):
    """That is how mixed precision learns to scale its loss down."""
    x = torch.tensor([25.0, -25], device=device).repeat(10)  # the last symbol or pattern has no chance
    gradient = _by_autograd(lambda x: op(x, mode="soft").flatten()[-1] * torch.inf, x)
    assert not gradient.isfinite().all()


@each_op
def test_an_empty_batch_has_an_empty_gradient(op, device):
    assert _by_autograd(partial(op, mode="soft"), torch.zeros(0, 20, device=device)).shape == (0, 20)


def test_no_soft_pairs_lie_further_apart_than_the_window(device):
    x = torch.randn(2, 9, device=device)
    soft = partial(OPS["a"], mode="soft", lag=10**6)
    assert not soft(x).any() and not _by_autograd(soft, x).any()


@pytest.mark.parametrize("order", [6, 7])
@pytest.mark.parametrize("name", ["soft_shares", "soft_shares_backward"])
def test_long_soft_patterns_equal_their_definition(name, order, device):
    arguments = with_signal(name, torch.randn(2, 40, device=device), (torch.tensor(0.5), order, 2))
    assert_as_defined(getattr(torch.ops.doa_torch, name), name, *arguments)


@pytest.mark.parametrize(
    "name", ["soft_s_matrix", "soft_s_matrix_backward", "soft_a_matrix", "soft_a_matrix_backward"]
)
def test_a_batch_of_slow_waves_in_threads_equals_the_definition(name, device):
    """The alphabet is the usual one, runs outlast it, and the A matrix takes several blocks."""
    x = F.trailing_mean(90 * torch.randn(40, 251), 90).to(device)
    options = (torch.tensor(1.0), F.fixed_alphabet(64), 32, *[1] * name.startswith("soft_a"))
    torch.set_num_threads(2)
    try:
        assert_as_defined(getattr(torch.ops.doa_torch, name), name, *with_signal(name, x, options))
    finally:
        torch.set_num_threads(1)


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
