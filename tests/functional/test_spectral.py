import antropy
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch

from doa_torch import InputError
from doa_torch import functional as F


@pytest.fixture(params=[200, 250, 1000])
def eeg(request, device):
    x = torch.randn(3, request.param, dtype=torch.float64).cumsum(-1)
    return x.to(device), *scipy.signal.welch(x.numpy(), 125, nperseg=min(250, request.param))


def test_band_powers_and_the_beta_ratio_equal_welch(eeg, form):
    x, hz, density = eeg
    bands = [(0.5, 4), (11, 20), (30, 47)]
    expected = np.stack([density[:, (hz >= low) & (hz < high)].sum(-1) * hz[1] for low, high in bands], -1)
    np.testing.assert_allclose(F.band_powers(x, 125, bands).cpu(), expected)
    np.testing.assert_allclose(
        F.band_powers(x, 125, bands, relative=True).cpu(), expected / expected.sum(-1, keepdims=True)
    )
    np.testing.assert_allclose(F.beta_ratio(x, 125).cpu(), np.log10(expected[:, 2] / expected[:, 1]))


def test_edge_and_median_equal_welch(eeg, form):
    x, hz, density = eeg
    inside = (hz >= 0.5) & (hz < 47)
    shares = density[:, inside].cumsum(-1) / density[:, inside].sum(-1, keepdims=True)
    np.testing.assert_allclose(F.spectral_edge(x, 125).cpu(), hz[inside][(shares >= 0.95).argmax(-1)])
    np.testing.assert_allclose(F.median_frequency(x, 125).cpu(), hz[inside][(shares >= 0.5).argmax(-1)])


def test_spectral_entropy_equals_antropy(eeg, form):
    x = eeg[0]
    expected = antropy.spectral_entropy(x.cpu().numpy(), 125, "welch", min(250, x.shape[-1]), normalize=True)
    np.testing.assert_allclose(F.spectral_entropy(x, 125, (0, 63)).cpu(), expected)


def test_a_band_without_frequencies_is_named():
    with pytest.raises(InputError, match="80-600 Hz"):
        F.band_powers(torch.randn(250), 125, [(80, 600)])


def test_suppression_needs_half_a_second_of_live_quiet(device, form):
    x = 30 * (-1.0) ** torch.arange(1000).repeat(3, 1)
    x[0, 100:400] = 4 * torch.rand(300)
    x[1, 100:160] = 4 * torch.rand(60)
    x[2, 100:400] = 0
    assert F.suppression_ratio(x.to(device), 125).tolist() == pytest.approx([0.3, 0, 0])


def test_the_trailing_mean_equals_pandas(device, form):
    x = torch.randn(60, dtype=torch.float64)
    x[5] = x[20:35] = torch.nan
    np.testing.assert_allclose(
        F.trailing_mean(x.to(device), 10).cpu(), pd.Series(x).rolling(10, min_periods=1).mean()
    )


def test_a_region_is_nan_only_where_its_own_channels_are(device, form):
    x = torch.tensor([[1, 2.0], [3, torch.nan], [5, 6]], device=device)
    found = F.region_average(x, torch.tensor([[1, 1, 0], [1, 0, 1]], device=device).bool())
    np.testing.assert_array_equal(found.cpu(), [[2, np.nan], [3, 4]])
