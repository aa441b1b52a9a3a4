import mne
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from doa_torch import FeatureTransformer, Notice, Recording, extract_features
from doa_torch import functional as F
from tests.support import patient

EEG = patient(channels=["Fp1", "O2"])[0].data[:, : 125 * 240].numpy()
RAW = mne.io.RawArray(EEG.astype(float) / 1e6, mne.create_info(["Fp1", "O2"], 125, "eeg"), verbose="error")
EPOCHS = mne.make_fixed_length_epochs(RAW, 2, verbose="error")


def test_a_path_a_raw_an_array_and_a_recording_give_one_table(tmp_path):
    RAW.save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    expected = extract_features(Recording(EEG, 125)).loc[:, "time_s":]
    for source in (RAW, tmp_path / "a_raw.fif", EEG):
        pd.testing.assert_frame_equal(extract_features(source, sfreq=125).loc[:, "time_s":], expected)
    assert expected.query("quality == 'settling'").pe.isna().all()
    assert expected.quality[0] == "settling"


def test_epochs_and_features_of_the_users_own():
    class Range(torch.nn.Module):
        output_names = ("low", "high")

        def forward(self, x):
            return torch.stack(x.aminmax(dim=-1), -1)

    def peak(x):
        return np.abs(x.numpy()).max(-1)

    table = extract_features(EPOCHS, ["pe", Range(), peak])
    windows = F.windows(torch.tensor(EEG), 250).transpose(0, 1)
    assert table.epoch.tolist() == np.repeat(range(120), 2).tolist()
    np.testing.assert_allclose(table.pe, F.permutation_entropy(windows).flatten(), atol=1e-6)
    np.testing.assert_allclose(table.peak, table[["range_low", "range_high"]].abs().max(axis=1))


def test_the_transformer_in_a_cross_validated_pipeline():
    steps = make_pipeline(
        FeatureTransformer(["pe", "tespar_s"], 125, learn=True), StandardScaler(), LogisticRegression()
    )
    for X in (EPOCHS.get_data(verbose="error"), EPOCHS.copy().load_data()):
        assert cross_val_score(steps, X, np.arange(120) < 42, cv=3).mean() > 0.85
    found = FeatureTransformer(["pe", "beta_ratio"]).set_output(transform="pandas").fit_transform(EPOCHS)
    np.testing.assert_allclose(found.ch1_pe, extract_features(EPOCHS, ["pe"]).pe[1::2], atol=1e-6)
    with pytest.warns(Notice, match="Set unit"):
        FeatureTransformer(sfreq=125).fit(EEG[None])
