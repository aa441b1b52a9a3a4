from itertools import groupby

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans

from doa_torch import InputError
from doa_torch import functional as F

ALPHABET = torch.tensor([[0, 0], [1, 1], [2, 3], [4, 5]])


def epochs(values):
    runs = [[abs(value) for value in run] for _, run in groupby(values, lambda value: value >= 0)][1:-1]
    return [(len(run), sum(a > b < c for a, b, c in zip(run, run[1:], run[2:]))) for run in runs]


def matrices(values, alphabet, n_symbols, lag):
    table = alphabet.tolist()
    symbols = [table[min(d, len(table)) - 1][min(s, len(table[0]) - 1)] for d, s in epochs(values)]
    pairs = np.zeros((n_symbols, n_symbols))
    for earlier, later in zip(symbols, symbols[lag:]):
        pairs[earlier, later] += 1
    return np.bincount(symbols, minlength=n_symbols).tolist(), pairs.tolist()


def check(x, alphabet, lag):
    s, a = F.tespar_s_matrix(x, alphabet, 6), F.tespar_a_matrix(x, alphabet, 6, lag)
    for row, found in zip(x.tolist(), zip(s.tolist(), a.tolist())):
        assert found == matrices(row, alphabet, 6, lag)


@given(st.lists(st.integers(-4, 4), min_size=3, max_size=60), st.integers(1, 4), st.integers(1, 2))
def test_any_signal_equals_a_loop(device, values, lag, n_shapes):
    x = torch.tensor([values, values[::-1]], dtype=torch.float32, device=device)
    check(x, ALPHABET[:, :n_shapes], lag)
    assert [pair for pair in zip(*(part.tolist() for part in F.tespar_epochs(x[0]))) if pair[0]] == epochs(
        values
    )


@pytest.mark.parametrize("n_shapes", [1, 2])
@pytest.mark.parametrize("lag", [1, 3])
@pytest.mark.parametrize("n_times", [3, 200, 625])
def test_a_batch_equals_a_loop(n_shapes, lag, n_times, device, form):
    x = (2 * torch.randn(30, n_times + 2).unfold(-1, 3, 1).sum(-1)).round()
    x[3], x[4], x[5], x[6] = 0, -1, -0.0, (-1.0) ** torch.arange(n_times)
    check(x.to(device), ALPHABET[:, :n_shapes], lag)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_long_windows_count_exactly_in_half_precision(dtype, device, form):
    with torch.autocast(device.type, dtype):
        check(torch.randn(1, 100_000).to(device, dtype), ALPHABET[:, :1], 1)


def test_blocks_leave_no_trace(device):
    x = torch.randn(2, 1200, 625, device=device)
    for op in (F.tespar_s_matrix, F.tespar_a_matrix):
        assert torch.equal(op(x, ALPHABET[:, :1], 6)[:, ::97], op(x[:, ::97], ALPHABET[:, :1], 6))


def test_a_result_of_many_megabytes_is_whole(device):
    x = torch.randn(9000, 200, device=device)
    found = F.tespar_a_matrix(x, ALPHABET[:, :1], 32)
    assert found[::499].tolist() == [matrices(row, ALPHABET[:, :1], 32, 1)[1] for row in x[::499].tolist()]


@pytest.mark.parametrize("n_shapes", [1, 2])
def test_a_nan_stays_in_its_row(n_shapes, device, form):
    x = torch.randn(3, 100, device=device)
    clean = F.tespar_a_matrix(x, ALPHABET[:, :n_shapes], 6)
    x[1, -1] = torch.nan
    found = F.tespar_a_matrix(x, ALPHABET[:, :n_shapes], 6)
    assert found[1].isnan().all() and torch.equal(found[::2], clean[::2])


def test_the_histogram_counts_every_epoch(device, form):
    x = torch.randn(4, 302).unfold(-1, 3, 1).sum(-1)
    expected = np.zeros((5, 2))
    for duration, shape in (epoch for row in x.tolist() for epoch in epochs(row)):
        expected[min(duration, 5) - 1, min(shape, 1)] += 1
    assert F.epoch_histogram(x.to(device), 5, 1).tolist() == expected.tolist()


def test_the_alphabet_quantises_as_well_as_k_means():
    durations = np.random.default_rng(0).geometric(0.08, 5000).clip(1, 100)
    alphabet = F.learn_alphabet(torch.tensor(np.bincount(durations - 1, minlength=100))[:, None], 8)[:, 0]
    symbols = alphabet.numpy()[durations - 1]
    error = sum(durations[symbols == s].var() * (symbols == s).sum() for s in range(8))
    assert error <= 1.05 * KMeans(8, n_init=5, random_state=0).fit(durations[:, None]).inertia_
    assert (alphabet.diff() >= 0).all()


def test_spare_symbols_stay_empty():
    assert F.learn_alphabet(torch.tensor([[5], [0], [0], [2], [0]]), 32)[:, 0].tolist() == [0, 0, 1, 1, 1]


def test_the_fixed_alphabet_means_the_same_at_any_rate():
    assert torch.equal(F.fixed_alphabet(500)[3::4], F.fixed_alphabet(125))


@pytest.mark.parametrize("alphabet", [ALPHABET + 1, ALPHABET - 1, ALPHABET[0], ALPHABET.float()])
def test_a_wrong_alphabet_is_refused(alphabet):
    with pytest.raises(InputError, match="alphabet"):
        F.tespar_s_matrix(torch.randn(50), alphabet, 6)
