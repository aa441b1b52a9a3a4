"""A function of one window as a feature."""

import antropy
import numpy as np
import pandas as pd
import pytest

from doa_torch import InputError, extract_features
from tests.support import noise

EEG = noise(2, 125 * 20).astype(np.float32)
WINDOWS = EEG.reshape(-1, 250).astype(float)


def measured(function, eeg=EEG):
    return extract_features(eeg, {"mine": function}, sfreq=125, low=None, notch=()).filter(like="mine")


@pytest.mark.parametrize(
    "function",
    [
        antropy.detrended_fluctuation,
        antropy.hjorth_params,
        np.std,
        lambda x: (x > x.mean()).sum(-1),  # it also runs on a batch, but would take the mean of all windows
    ],
)
def test_it_gets_one_window_at_a_time(function):
    expected = np.array([function(window) for window in WINDOWS]).reshape(len(WINDOWS), -1)
    np.testing.assert_allclose(measured(function), expected, rtol=1e-5)


def test_a_window_with_a_gap_is_nan():
    eeg = EEG.copy()
    eeg[0, 300] = np.nan
    assert np.flatnonzero(measured(antropy.katz_fd, eeg).isna()).tolist() == [1]


def test_a_function_that_fails_is_named():
    def broken(x):
        raise RuntimeError("no luck")

    with pytest.raises(InputError, match="broken fails.*no luck"):
        measured(broken)


def test_a_wrapper_has_the_column_that_was_typed(cli, tmp_path):
    source = "import antropy, functools\nsampen = functools.partial(antropy.sample_entropy, order=3)\n"
    (tmp_path / "wrappers.py").write_text(source)
    np.save(tmp_path / "a.npy", EEG)
    assert cli("features a.npy --sfreq 125 --low 0 --notch --out f.csv --features wrappers.sampen").code == 0
    expected = np.array([antropy.sample_entropy(window, order=3) for window in WINDOWS])
    np.testing.assert_allclose(
        pd.read_csv("f.csv").sampen, np.where(np.isinf(expected), np.nan, expected), rtol=1e-5
    )
