from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from doa_torch.errors import InputError
from doa_torch.metrics import PredictionProbability, prediction_probability


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(0, 9)), min_size=2, max_size=40))
def test_equals_a_count_over_pairs(device, points):
    products = [(a - b) * (s - t) for (a, s), (b, t) in combinations(points, 2) if s != t]
    assume(products)
    expected = sum((p > 0) + (p == 0) / 2 for p in products) / len(products)
    assert prediction_probability(*torch.tensor(points, device=device).T).item() == pytest.approx(expected)


def test_equals_somers_d():
    state = torch.randint(5, (500,))
    indicator = (state + 2 * torch.randn(500)).round()
    assert prediction_probability(indicator, state).item() == pytest.approx(
        (1 + scipy.stats.somersd(state.numpy(), indicator.numpy()).statistic) / 2
    )


def test_a_million_windows_in_batches_equal_the_auc(device):
    state = torch.randint(2, (1_000_000,))
    indicator, metric = state + torch.randn(len(state)), PredictionProbability().to(device)
    for batch in zip(indicator.to(device).chunk(3), state.to(device).chunk(3)):
        metric.update(*batch)
    assert metric.compute().item() == pytest.approx(roc_auc_score(state, indicator))


@pytest.mark.parametrize(
    "kind", [list, np.array, pd.Series, lambda values: np.array(values[::-1], ">u2")[::-1], torch.tensor]
)
def test_takes_arrays_columns_and_lists(kind):
    found = prediction_probability(kind([1, 2, 2, 3, 4, 3]), np.array([0, 0, 1, 1, 1, 0], bool))
    assert found.item() == pytest.approx(7 / 9)


def test_arrays_keep_differences_that_float32_would_lose():
    assert prediction_probability([1.0, 1 + 1e-12], [0, 1]) == 1


def test_a_masked_value_is_missing():
    assert prediction_probability(np.ma.masked_equal([1, 2, -1], -1), [0, 1, 1]).isnan()


def test_text_is_refused():
    with pytest.raises(InputError, match="state must hold numbers"):
        prediction_probability([1, 2], ["awake", "asleep"])
