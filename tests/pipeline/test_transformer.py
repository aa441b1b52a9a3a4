"""A fitted FeatureTransformer, given other epochs."""

import mne
import numpy as np
import pytest

from doa_torch import FeatureTransformer, InputError


def epochs(sfreq=125):
    rhythms = 2e-5 * np.sin(2 * np.pi * np.array([[25], [10]]) * np.arange(500) / sfreq)
    return mne.EpochsArray(
        np.stack([rhythms] * 3), mne.create_info(["Fp1", "O1"], sfreq, "eeg"), verbose=False
    )


@pytest.fixture
def transformer():
    return FeatureTransformer(["median_frequency"]).fit(epochs())


def test_channels_are_matched_by_name(transformer):
    found = transformer.transform(epochs().reorder_channels(["O1", "Fp1"]))
    np.testing.assert_allclose(found[0], [25, 10], atol=0.5)


def test_another_rate_is_refused(transformer):
    with pytest.raises(InputError, match="250 Hz, and fit saw 125"):
        transformer.transform(epochs(250))


def test_a_channel_that_has_gone_bad_is_refused(transformer):
    spoilt = epochs()
    spoilt.info["bads"] = ["O1"]
    with pytest.raises(InputError, match="O1, which in X is missing or marked as bad"):
        transformer.transform(spoilt)
