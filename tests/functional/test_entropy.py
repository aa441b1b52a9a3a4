import math
from collections import Counter
from itertools import permutations

import antropy
import neurokit2
import numpy as np
import ordpy
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from doa_torch import InputError
from doa_torch import functional as F

ORDERS = range(2, 8)
BANDT_POMPE = [4, 7, 9, 10, 6, 11, 3]


def patterns(values, order, delay):
    spans = [values[at : at + order * delay : delay] for at in range(len(values) - (order - 1) * delay)]
    return [tuple(np.argsort(np.argsort(span, kind="stable")).tolist()) for span in spans]


def bits(items):
    return -sum(n / len(items) * math.log2(n / len(items)) for n in Counter(items).values())


@pytest.mark.parametrize(
    ("values", "order", "delay", "expected"),
    [
        (BANDT_POMPE, 2, 1, 0.918296),
        (BANDT_POMPE, 3, 1, 1.521928),
        (BANDT_POMPE, 3, 2, 1.584963),
        ([1, 1, 1, 2, 2, 1, 1, 0], 3, 1, 1.459148),
    ],
)
def test_published_values(values, order, delay, expected, device, form):
    assert F.permutation_entropy(
        torch.tensor(values, device=device), order, delay, False
    ).item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("delay", [1, 3])
def test_equals_antropy_and_ordpy_with_ties(order, delay, device, form):
    x = (3 * torch.randn(3, 300, dtype=torch.float64)).round()
    ours = F.permutation_entropy(x.to(device), order, delay).tolist()
    assert ours == pytest.approx(
        [antropy.perm_entropy(row, order, delay, normalize=True) for row in x.numpy()]
    )
    assert ours == pytest.approx([ordpy.permutation_entropy(row, dx=order, taux=delay) for row in x.numpy()])


@given(
    st.lists(st.integers(-3, 3), min_size=19, max_size=70),
    st.sampled_from(ORDERS),
    st.integers(1, 3),
    st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.int16, torch.int64]),
)
def test_equals_a_stable_sort(device, values, order, delay, dtype):
    ours = F.permutation_entropy(torch.tensor(values, dtype=dtype, device=device), order, delay, False)
    assert ours.item() == pytest.approx(bits(patterns(values, order, delay)), abs=1e-5)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("fault", [math.nan, math.inf])
@pytest.mark.parametrize("place", [0, 3, 6])
def test_a_broken_row_is_nan_and_alone(order, fault, place, device, form):
    x = torch.randn(3, 7, device=device)
    clean = F.permutation_entropy(x, order)
    x[1, place] = fault
    found = F.permutation_entropy(x, order)
    assert found[1].isnan() and torch.equal(found[::2], clean[::2])


@pytest.mark.parametrize("order", ORDERS)
def test_a_ramp_and_a_constant_give_positive_zero(order, device, form):
    found = F.permutation_entropy(torch.stack([torch.arange(20.0), torch.ones(20)]).to(device), order)
    assert found.tolist() == [0, 0] and not found.signbit().any()


def test_the_shortest_window():
    with pytest.raises(InputError, match="too short.*at least 5"):
        F.permutation_entropy(torch.randn(4), 3, 2)
    values = [5, 1, 4, 8, 2, 9, 7, 0, 3, 6]
    counts = Counter(patterns(values, 3, 2))
    assert counts.total() == 6
    assert F.pattern_distribution(torch.tensor(values), 3, 2).tolist() == pytest.approx(
        [counts[p] / 6 for p in permutations(range(3))]
    )


@pytest.mark.parametrize(
    "arguments",
    [{"order": 1}, {"order": 8}, {"order": 3.0}, {"delay": 0}, {"mode": "fuzzy"}, {"temperature": 0}],
)
def test_a_wrong_argument_is_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        F.permutation_entropy(torch.randn(50), **arguments)


@pytest.mark.parametrize(
    ("size", "step", "delay"), [(512, 51, 1), (500, 100, 3), (250, 1, 1), (6000, 700, 2)]
)
def test_overlapping_views_equal_their_copies(size, step, delay, device):
    signal = (3 * torch.randn(2, size + 400 * step, device=device)).round()
    signal[1, 7 * step] = torch.nan
    views = F.windows(signal, size, step)
    torch.testing.assert_close(
        F.permutation_entropy(views, 3, delay),
        F.permutation_entropy(views.contiguous(), 3, delay),
        equal_nan=True,
    )


@pytest.mark.parametrize(("n_times", "delay"), [(3, 1), (7, 3), (13, 5), (250, 2), (2041, 1), (5000, 7)])
def test_large_batches_at_order_3_equal_a_stable_sort(n_times, delay, device, form):
    x = torch.randint(4, (1_200_000 // n_times, n_times)).float()
    x[0], x[-2, n_times // 2] = -torch.arange(n_times), torch.nan
    found = F.permutation_entropy(x.to(device), 3, delay, False)
    assert found.isnan().nonzero().tolist() == [[len(x) - 2]]
    for row in (0, 1, 100, -1):
        assert found[row].item() == pytest.approx(bits(patterns(x[row].tolist(), 3, delay)), abs=1e-5)


@pytest.mark.parametrize("order", ORDERS)
def test_blocks_leave_no_trace(order, device):
    x = torch.randn(3, 1500, 513, device=device).round(decimals=1)
    torch.testing.assert_close(
        F.permutation_entropy(x, order)[:, ::211], F.permutation_entropy(x[:, ::211], order)
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("order", [3, 4])
def test_long_windows_count_exactly_in_half_precision(dtype, order, device, form):
    x = torch.randint(-50, 50, (300_000,))
    with torch.autocast(device.type, dtype):
        found = F.permutation_entropy(x.to(device, dtype), order)
    assert found.item() == pytest.approx(
        antropy.perm_entropy(x.double().numpy(), order, normalize=True), abs=1e-6
    )


@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_the_distribution_is_in_lexicographic_order(order, device, form):
    x = torch.randint(5, (400,))
    counts = Counter(patterns(x.tolist(), order, 2))
    assert F.pattern_distribution(x.to(device), order, 2).tolist() == pytest.approx(
        [counts[p] / counts.total() for p in permutations(range(order))]
    )


@pytest.mark.parametrize("order", [3, 5])
def test_weighted_equals_ordpy(order, device, form):
    x = torch.randn(400, dtype=torch.float64)
    assert F.weighted_permutation_entropy(x.to(device) + 1e5, order, 2).item() == pytest.approx(
        ordpy.weighted_permutation_entropy(x.numpy(), dx=order, taux=2)
    )


def test_multiscale_equals_neurokit(device, form):
    x = torch.randn(600, dtype=torch.float64)
    expected = [
        neurokit2.entropy_permutation(neurokit2.complexity_coarsegraining(x.numpy(), scale))[0]
        for scale in (1, 2, 5)
    ]
    assert F.multiscale_permutation_entropy(x.to(device), (1, 2, 5)).tolist() == pytest.approx(expected)


def test_composite_equals_a_loop(device, form):
    values = (2 * torch.randn(300, dtype=torch.float64)).tolist()

    def motifs(delay):
        gaps = [np.diff(sorted(values[at : at + 3 * delay : delay])).min() for at in range(300 - 2 * delay)]
        return ["tie" if gap < 0.5 else pattern for gap, pattern in zip(gaps, patterns(values, 3, delay))]

    found = F.composite_permutation_entropy(torch.tensor(values, device=device))
    assert found.item() == pytest.approx((bits(motifs(1)) + bits(motifs(2))) / math.log2(49))
