import numpy as np
import pytest

from doa_torch import Recording, extract_features
from doa_torch.pipeline.quality import bad_electrodes
from tests.support import noise, patient

EEG = patient(sfreq=250)[0].data[0, 250 * 250 : 250 * 310].double().numpy()
FEATURES = ["pe", "tespar_s", "spectral_edge", "suppression_ratio"]


@pytest.mark.parametrize(
    ("word", "damage"),
    [
        ("flat", lambda x: 0 * x + 3),
        ("clipped", lambda x: (20 * x).clip(-125, 125)),
        ("noisy", lambda x: x + 6 * noise(len(x))),
        ("missing", lambda x: x * np.nan),
        ("amplitude", lambda x: 1000 * x),
    ],
)
def test_a_fault_is_flagged_where_it_is(word, damage):
    eeg = EEG.copy()
    eeg[5000:6000] = damage(eeg[5000:6000])
    table = extract_features(Recording(eeg, 250), FEATURES).set_index("time_s")
    assert table.quality[[22, 24]].tolist() == [word, word]
    assert set(table.quality[[18, 20, 34]]) == {"ok"}
    assert not np.isinf(table.select_dtypes("number")).any(axis=None)
    assert table.suppression_ratio.max() == 0


@pytest.mark.parametrize(
    "added", [1e5, 300 * np.sin(2 * np.pi * 50 * np.arange(len(EEG)) / 250)], ids=["offset", "hum"]
)
def test_an_offset_or_hum_changes_no_scored_feature(added):
    plain, changed = (extract_features(Recording(eeg, 250), FEATURES) for eeg in (EEG, EEG + added))
    scored = changed.quality == "ok"
    assert changed.quality[0] == "settling"
    assert scored.mean() > 0.85
    np.testing.assert_allclose(changed.pe[scored], plain.pe[scored], atol=0.01)
    np.testing.assert_allclose(changed.spectral_edge[scored], plain.spectral_edge[scored], atol=0.5)


def test_bad_electrodes():
    eeg = EEG * np.array([[1], [0], [1.2], [0.01], [0.8], [1]])
    assert set(bad_electrodes(Recording(eeg, 250, list("abcdef"), bads=["f"]))) == set("bdf")
