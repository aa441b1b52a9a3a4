"""Files as devices write them, against independent readers."""

import edfio
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

from doa_torch import read_recording


@pytest.mark.parametrize(
    ("name", "n_chans", "sfreq"),
    [
        ("Subject00_1.edf", 20, 500),
        ("test.bdf", None, 2048),
        ("test_edf_stim_channel.edf", None, 128),
        ("duplicate_channel_labels.edf", None, None),
        ("short_psg.edf", 2, 100),
        ("test_utf8.edf", 1, None),
    ],
)
def test_edf_equals_edfio(real_data, name, n_chans, sfreq):
    path = real_data / "formats" / name
    recording = read_recording(path)
    theirs = (edfio.read_bdf if name.endswith("bdf") else edfio.read_edf)(path)
    labels = [
        f"{label}#{theirs.labels[: n + 1].count(label)}" if theirs.labels.count(label) > 1 else label
        for n, label in enumerate(theirs.labels)
    ]
    assert len(recording.ch_names) == (n_chans or len(recording.ch_names))
    assert recording.sfreq == (sfreq or recording.sfreq)
    for label, row in zip(recording.ch_names, recording.data):
        signal = theirs.signals[labels.index(label)]
        assert signal.sampling_frequency == recording.sfreq
        assert not any(word in label for word in ("ECG", "EOG", "Status"))
        np.testing.assert_allclose(row, signal.data, rtol=1e-6, atol=1e-4)
    assert [note.text for note in recording.annotations] == [note.text for note in theirs.annotations]


def test_brainvision_equals_mne(real_data):
    recording = read_recording(real_data / "formats" / "test.vhdr")
    raw = mne.io.read_raw(real_data / "formats" / "test.vhdr", verbose="error")
    np.testing.assert_allclose(recording.data[:20], 1e6 * raw.get_data(recording.ch_names[:20]), rtol=1e-6)
    assert recording.sites[0] == "Fp1"


def test_openbci_equals_pandas(real_data):
    recording = read_recording(real_data / "formats" / "openbci.txt")
    expected = pd.read_csv(real_data / "formats" / "openbci.txt", comment="%").filter(like="EXG").T
    assert recording.sfreq == 250
    np.testing.assert_allclose(recording.data, expected, rtol=1e-6)


def test_the_propofol_recording_keeps_its_gaps(real_data):
    (path,) = (real_data / "propofol-loc").glob("*.mat")
    recording = read_recording(path)
    stored = scipy.io.loadmat(path, squeeze_me=True)
    places = np.rint((stored["time"] - stored["time"][0]) * 1024).astype(int)
    expected = np.full(places[-1] + 1, np.nan)
    expected[places] = stored["timedomain"]
    assert recording.sfreq == 1024
    np.testing.assert_allclose(recording.data[0], expected, rtol=1e-6)


def test_a_bis_monitors_export_has_its_rate_and_no_gap(real_data):
    paths = sorted((real_data / "elsewhere").glob("sevo*.tsv"))
    recordings = [read_recording(path, unit="uV") for path in paths]
    assert {recording.sfreq for recording in recordings} == {128}
    assert all(recording.data.isfinite().all() for recording in recordings)
