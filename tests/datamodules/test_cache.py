"""Nothing is cached under the hash of a file that it was not computed from."""

import os
from dataclasses import replace

import numpy as np
import pytest

from doa_torch import EEGDataModule, InputError
from doa_torch.datamodules import entries
from doa_torch.datasets import InMemory, Manifest
from tests.support import edf_bytes, noise


def edf(seconds=240, seed=0):
    return edf_bytes([(b"Fp1", b"uV", 125, noise(125 * seconds, seed=seed), 500)])


def data_of(cases, tmp_path):
    return EEGDataModule(cases, None, features=["pe"], val=0, test=0, cache_dir=tmp_path / "cache")


def features(data):
    return data.preparation.windows.table.resident


@pytest.fixture
def recording(tmp_path):
    (tmp_path / "m.csv").write_text("path,subject\na.edf,a\n")
    (tmp_path / "a.edf").write_bytes(edf())
    return tmp_path / "a.edf"


@pytest.mark.parametrize("other", [edf()[:32_000], edf(seed=1), b""], ids=["cut", "swapped", "empty"])
def test_a_file_that_changes_after_the_survey_stops_the_run(recording, tmp_path, other):
    data = data_of(Manifest(tmp_path / "m.csv"), tmp_path)
    assert data.subjects == ["a"]
    before = recording.stat()
    recording.write_bytes(other)
    os.utime(recording, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(InputError, match="a.edf: its files changed"):
        data.setup()
    recording.write_bytes(edf())
    assert len(features(data_of(Manifest(tmp_path / "m.csv"), tmp_path))) == 120


def test_a_file_that_is_put_back_while_it_is_read_stops_the_run(recording, tmp_path, monkeypatch):
    measure = entries.measure

    def meanwhile(*arguments):
        recording.write_bytes(edf(seed=1))
        found = measure(*arguments)
        recording.write_bytes(edf())
        return found

    monkeypatch.setattr(entries, "measure", meanwhile)
    with pytest.raises(InputError, match="its files changed"):
        data_of(Manifest(tmp_path / "m.csv"), tmp_path).setup()


@pytest.mark.parametrize("is_slow_to_open", [False, True])
def test_a_file_that_changes_during_the_survey_leaves_no_entry(recording, tmp_path, is_slow_to_open):
    cases = Manifest(tmp_path / "m.csv")
    (case,) = cases

    def load(columns):
        recording.write_bytes(edf(100))
        return case.load(columns)

    cases.cases = [replace(case, load=load, is_slow_to_open=is_slow_to_open)]
    with pytest.raises(InputError, match="its files changed"):
        data_of(cases, tmp_path).setup()
    assert not list(tmp_path.glob("cache/*/*"))


def test_a_file_that_was_only_touched_is_still_good(recording, tmp_path):
    data = data_of(Manifest(tmp_path / "m.csv"), tmp_path)
    assert data.subjects == ["a"]
    recording.write_bytes(edf())
    assert len(features(data)) == 120


def test_an_array_that_is_changed_in_place_is_refused(tmp_path):
    eeg = noise(1, 125 * 60).astype(np.float32)
    data = data_of(InMemory([eeg], sfreq=125), tmp_path)
    eeg[:] = noise(1, 125 * 60, seed=1)
    with pytest.raises(InputError, match="changed in place"):
        data.setup()


def test_a_recording_counts_though_its_label_file_has_the_same_name(tmp_path):
    (tmp_path / "m.csv").write_text("path,subject,labels,sfreq\neeg/a.csv,a,labels/a.csv,125\n")
    for folder in ("eeg", "labels"):
        (tmp_path / folder).mkdir()
    (tmp_path / "labels/a.csv").write_text("time,bis\n1,90\n")
    for seconds in (20, 40):
        np.savetxt(tmp_path / "eeg/a.csv", noise(125 * seconds), header="Fp1 (uV)", comments="")
        assert len(features(data_of(Manifest(tmp_path / "m.csv"), tmp_path))) == seconds / 2
