"""Artefacts that a user marks, and the way to MNE, where they are marked."""

import datetime

import mne
import numpy as np
import pytest
import torch

from doa_torch import EEGDataModule, Recording, datasets, extract_features, load_model, read_recording
from tests.support import noise, patient

EEG = patient()[0].data[:, 125 * 300 : 125 * 400]


def marked(*annotations):
    raw = mne.io.RawArray(EEG / 1e6, mne.create_info(["Fp1"], 125, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*annotations)))


def times_of(table, word):
    return table.time_s[table.quality == word].tolist()


def test_features_tell_an_artefact_from_lost_samples():
    table = extract_features(marked((20, 4, "BAD_cautery"), (24, 4, "BAD_ACQ_SKIP")), ["pe"])
    assert times_of(table, "artefact") == [22, 24]
    assert times_of(table, "missing") == [26, 28]
    assert table.pe[table.quality == "artefact"].isna().all()


def test_predict_names_an_artefact():
    table = load_model().predict(marked((40.5, 3, "bad_blink")))
    assert times_of(table, "artefact") == [41, 42, 43, 44, 45]
    assert not times_of(table, "missing")


def test_what_an_artefact_holds_changes_no_reading():
    spoilt = EEG.clone()
    spoilt[:, 125 * 40 : 125 * 50] += torch.from_numpy(noise(1250))
    recordings = [Recording(eeg, 125, annotations=[(40, 10, "BAD_")]) for eeg in (EEG, spoilt)]
    assert load_model().predict(recordings[0]).equals(load_model().predict(recordings[1]))
    assert spoilt.isfinite().all()


@pytest.mark.parametrize(
    ("word", "classes"), [("artefact", {}), ("Artifact", {}), ("knife", {"knife": "artefact"})]
)
def test_rows_of_the_class_artefact_are_not_trained_on(word, classes):
    table = {"start": [0, 50, 20], "end": [50, 100, 30], "class": [5, 2, word]}
    cases = datasets.InMemory([EEG], [table], sfreq=125, classes=classes)
    data = EEGDataModule(cases, target="depth", features=["pe"], val=0, test=0)
    data.setup("fit")
    ends_s = set(torch.cat([batch["time_s"] for batch in data.train_dataloader()]).tolist())
    assert {18, 20, 44} <= ends_s
    assert not ends_s & {22, 24, 26, 28, 30}


@pytest.fixture
def annotated_raw():
    annotations = [(1, 0, "LOC"), (2, 1.5, "BAD_move"), (5, 1, "artefact")]
    return Recording(noise(2, 1000), 100, ["Fp1", "F7"], bads=["F7"], annotations=annotations).to_mne()


def test_to_mne_gives_all_samples_in_volts(annotated_raw):
    np.testing.assert_allclose(annotated_raw.get_data(), noise(2, 1000) / 1e6, rtol=1e-6)


def test_to_mne_keeps_bad_channels(annotated_raw):
    assert annotated_raw.info["bads"] == ["F7"]


def test_to_mne_keeps_annotations_and_calls_artefacts_bad(annotated_raw):
    assert annotated_raw.annotations.description.tolist() == ["LOC", "BAD_move", "BAD_artefact"]
    assert annotated_raw.annotations.onset.tolist() == [1, 2, 5]


def test_to_mne_has_the_samples_under_the_artefacts_of_a_file():
    raw = read_recording(marked((20, 4, "BAD_cautery"))).to_mne()
    np.testing.assert_allclose(raw.get_data(), EEG / 1e6, rtol=1e-5)


def test_a_gap_and_the_start_survive_an_export_from_mne(tmp_path):
    eeg = noise(1, 1000)
    eeg[:, 300:450] = np.nan
    recording = Recording(eeg, 100, ["Fp1"])
    recording.start = datetime.datetime(2026, 3, 14, 8, 15)
    recording.to_mne().export(tmp_path / "a.edf", verbose="error")
    again = read_recording(tmp_path / "a.edf")
    np.testing.assert_allclose(again.data, eeg, atol=0.01)
    assert again.start == recording.start
