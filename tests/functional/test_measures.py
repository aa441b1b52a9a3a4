"""Sample and approximate entropy, Higuchi's dimension and multitaper spectra, against antropy and MNE."""

import math
from itertools import accumulate

import antropy
import numpy as np
import pytest
import torch
from mne.time_frequency import psd_array_multitaper

from doa_torch import functional as F
from doa_torch import nn
from doa_torch.errors import InputError
from tests.support import patient

ENTROPIES = [(F.sample_entropy, antropy.sample_entropy), (F.approximate_entropy, antropy.app_entropy)]


def eeg(n_times):
    """Quantised as a recorder does it, with an offset."""
    signal = patient()[0].data[0]
    return (F.windows(signal, n_times, len(signal) // 4)[:4] * 2).round() / 2 + 300


def of_each(reference, x):
    return [reference(window) for window in x.double().numpy()]


@pytest.mark.parametrize(("ours", "reference"), ENTROPIES)
@pytest.mark.parametrize(("n_times", "order", "tolerance"), [(500, 2, 0.2), (126, 2, 0.3), (333, 4, 0.5)])
def test_entropies_equal_antropy(ours, reference, n_times, order, tolerance, form, device):
    x = eeg(n_times)
    expected = of_each(lambda window: reference(window, order, tolerance * window.std()), x)
    np.testing.assert_allclose(ours(x.to(device), order, tolerance).cpu(), expected, atol=1e-6)


@pytest.mark.parametrize(("ours", "reference"), ENTROPIES)
def test_entropies_equal_antropy_beside_a_huge_spike(ours, reference):
    x = torch.randn(2, 600, dtype=torch.float64)
    x[:, 77] = 1e6
    expected = of_each(lambda window: reference(window, 2, 1e-5 * window.std()), x)
    np.testing.assert_allclose(ours(x, 2, 1e-5), expected, atol=1e-12)


@pytest.mark.parametrize("op", [F.sample_entropy, F.approximate_entropy])
def test_a_distance_of_exactly_the_tolerance_is_a_match(op, form):
    assert op(torch.tensor([1.0, 1, -1, 1, -1, -1, -1, 1]), 2, 2.0) == 0


def test_sample_entropy_without_a_match_is_infinite_or_nan_and_its_layer_nan(form):
    x = torch.tensor([[0.0, 5, 10, 0, 5, 20], [0, 10, 20, 30, 40, 50]])
    torch.testing.assert_close(F.sample_entropy(x), torch.tensor([math.inf, math.nan]), equal_nan=True)
    assert nn.SampleEntropy()(x).isnan().all()


@pytest.mark.parametrize("op", [F.sample_entropy, F.approximate_entropy])
@pytest.mark.parametrize("shape", [(1, 3000), (200, 250)])
def test_the_definitions_never_hold_every_pair(op, shape, monkeypatch):
    monkeypatch.setenv("DOA_TORCH_KERNELS", "0")
    x = torch.randn(shape)
    activities = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=activities, profile_memory=True) as profile:
        op(x)
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    n_pairs = x.numel() * shape[1]
    assert 0 < max(accumulate(event.nbytes() for event in events)) < n_pairs / 2


@pytest.mark.parametrize(("n_times", "k_max"), [(500, 10), (20, 10), (2503, 7), (99, 2)])
def test_higuchi_equals_antropy(n_times, k_max, form, device):
    x = eeg(n_times)
    expected = of_each(lambda window: antropy.higuchi_fd(window, k_max), x)
    np.testing.assert_allclose(F.higuchi_dimension(x.to(device), k_max).cpu(), expected, atol=1e-5)


def test_higuchi_of_a_signal_that_repeats_within_k_max_is_nan(form):
    assert F.higuchi_dimension(torch.arange(100) % 4).isnan()


@pytest.mark.parametrize(
    ("n_times", "sfreq", "bandwidth"),
    [(500, 125, 2), (251, 125, 3.3), (125, 125, 1), (3750, 125, 2), (4000, 1000, 1), (16, 20, 15)],
)
def test_the_multitaper_spectrum_equals_mne(n_times, sfreq, bandwidth, form, device):
    x = eeg(n_times)
    expected, expected_hz = psd_array_multitaper(
        x.double().numpy(), sfreq, bandwidth=bandwidth, normalization="full", verbose="error"
    )
    power, hz = F.multitaper_spectrum(x.double().to(device), sfreq, bandwidth)
    np.testing.assert_allclose(hz.cpu(), expected_hz)
    np.testing.assert_allclose(power.cpu(), expected, rtol=1e-6)
    np.testing.assert_allclose(F.multitaper_spectrum(x, sfreq, bandwidth)[0], expected, rtol=2e-3)


def test_tapers_first_made_in_inference_mode_still_pass_gradients():
    x = torch.randn(2, 37, dtype=torch.float64)
    with torch.inference_mode():
        F.multitaper_spectrum(x, 10)
    assert torch.autograd.gradcheck(lambda x: F.multitaper_spectrum(x, 10)[0], x.requires_grad_())


def test_higuchi_has_a_gradient_even_beside_a_constant():
    x = torch.randn(2, 30, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(F.higuchi_dimension, x)
    constant = torch.ones(30, requires_grad=True)
    F.higuchi_dimension(constant).backward()
    assert (constant.grad == 0).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda x: F.sample_entropy(x, order=0), "order must"),
        (lambda x: F.approximate_entropy(x, tolerance=0), "tolerance must"),
        (lambda x: F.sample_entropy(x[:3]), "at least 4 samples"),
        (lambda x: F.higuchi_dimension(x, k_max=1), "k_max must"),
        (lambda x: F.higuchi_dimension(x[:19]), "at least 20 samples"),
        (lambda x: F.multitaper_spectrum(x, 250), "at least 0.5 s"),
        (lambda x: F.multitaper_spectrum(x, 100, 100), "below the rate"),
        (lambda x: F.multitaper_spectrum(x.repeat(5000), 125), "too long"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call(torch.randn(100))
