"""Sample entropy, approximate entropy and Higuchi's dimension against antropy, and multitaper spectra against MNE."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import antropy
import numpy as np
import torch
from measuring import SFREQ, Cases, best_times, samples, threads
from mne.time_frequency import psd_array_multitaper
from torch import Tensor

from doa_torch import functional as F

WINDOWS = (250, 500, 2000)  # samples
Peer = Callable[[np.ndarray], np.ndarray]


def one_by_one(function: Callable[[np.ndarray], float]) -> Peer:
    return lambda windows: np.array([function(window) for window in windows])


def our_spectra(x: Tensor) -> Tensor:
    return F.multitaper_spectrum(x, SFREQ)[0]


def mne_spectra(x: np.ndarray) -> np.ndarray:
    return psd_array_multitaper(x, SFREQ, bandwidth=2.0, normalization="full", verbose="error")[0]


# Each has as many samples as keep its peer busy for about a third of a second.
MEASURES: dict[str, tuple[Callable[[Tensor], Tensor], Peer, int]] = {
    "Sample entropy": (F.sample_entropy, one_by_one(antropy.sample_entropy), 400_000),
    "Approximate entropy": (F.approximate_entropy, one_by_one(antropy.app_entropy), 100_000),
    "Higuchi's dimension": (F.higuchi_dimension, one_by_one(antropy.higuchi_fd), 10_000_000),
    "Multitaper spectra": (our_spectra, mne_spectra, 2_000_000),
}


def spread_windows(signal: np.ndarray, size: int, n_samples: int) -> np.ndarray:
    """From all over the recordings. Flat ones are left out, as antropy has no value for them."""
    windows = signal[: len(signal) // size * size].reshape(-1, size)
    windows = windows[np.ptp(windows, axis=1) > 0]
    return windows[np.linspace(0, len(windows) - 1, n_samples // size).astype(int)]


def largest_gap(found: np.ndarray, expected: np.ndarray) -> float:
    """For a spectrum, as a share of its peak."""
    scale = expected.max(-1, keepdims=True) if expected.ndim > 1 else 1
    np.testing.assert_allclose(found / scale, expected / scale, atol=2e-5)
    return np.abs((found - expected) / scale)[np.isfinite(expected)].max()


def run(cases: Cases, args: Namespace) -> None:
    signal = samples(cases, 20_000_000)
    print(
        "One thread each, in microseconds for a window. We get float32, and the peers the float64 they work in."
    )
    print(f"{'':<22}{'window':>7}{'ours':>9}{'peer':>10}{'ratio':>8}{'differs by':>12}")
    for name, (ours, peer, n_samples) in MEASURES.items():
        for size in WINDOWS:
            windows = spread_windows(signal, size, n_samples)
            run_ours = partial(ours, torch.from_numpy(windows).to(args.device))
            run_peer = partial(peer, windows.astype(np.float64))
            with threads(1):
                gap = largest_gap(run_ours().cpu().numpy(), run_peer())
                our_us, peer_us = 1e6 * np.array(best_times(run_ours, run_peer, rounds=5)) / len(windows)
            print(
                f"{name:<22}{size:7}{our_us:9.2f}{peer_us:10.1f}{peer_us / our_us:8.1f}{gap:12.0e}",
                flush=True,
            )
