import numpy as np
import pytest
import scipy.signal
import torch

from doa_torch.functional.lines import remove_lines

TIMES = np.arange(1000) / 125


def low_passed_noise():
    """Its band above 47 Hz holds next to nothing."""
    noise = 10 * np.random.default_rng(0).standard_normal((40, 2000))
    return scipy.signal.sosfilt(scipy.signal.butter(8, 47, fs=125, output="sos"), noise)[:, 1000:]


@pytest.mark.slow
@pytest.mark.parametrize("kernels", ["0", "1"])
@pytest.mark.parametrize("hz", [3.3, 6, 10.06, 14.9])
def test_a_line_and_two_harmonics_are_taken_out(hz, kernels, monkeypatch):
    monkeypatch.setenv("DOA_TORCH_KERNELS", kernels)
    eeg = low_passed_noise()
    lines = sum(20 * np.sin(2 * np.pi * n * hz * TIMES + n) for n in (1, 2, 3))
    left = remove_lines(torch.tensor(eeg + lines), 250, 125, 2.5).numpy() - eeg[:, -250:]
    assert left.std(-1).max() < 0.2 * lines.std()


def test_eeg_without_a_line_is_barely_touched():
    eeg = torch.tensor(low_passed_noise())
    assert (remove_lines(eeg, 250, 125, 2.5) - eeg[:, -250:]).std() < 0.1 * eeg.std()  # chance peaks
