"""A sweep lists its data once, and again if it changes."""

import os
from unittest import mock

import pytest

from doa_torch import datasets
from doa_torch.datamodules import cohort
from doa_torch.runs import listings
from tests.support import edf_bytes, patient


def write_recording(path, number):
    eeg = patient(number, duration_s=150)[0].data[0]
    path.write_bytes(edf_bytes([(b"Fp1", b"uV", 125, eeg, 400)], events=[(60, b"induction")]))


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study/ward").mkdir(parents=True)
    for number in (1, 2):
        write_recording(tmp_path / f"study/p{number}.edf", number)
    return tmp_path / "study"


@pytest.fixture
def _files_count_as_old(monkeypatch):
    monkeypatch.setattr(listings, "_TICK_NS", -(10**9))


def is_listed_again(study, change):
    known = listings.Listings()
    arguments = {"root": str(study)}, lambda: datasets.Folder(study)
    first = known.listed(*arguments)
    change(study)
    return known.listed(*arguments) is not first


def rewrite_under_the_old_time(study):
    before = (study / "p1.edf").stat()
    while (study / "p1.edf").stat().st_ctime_ns == before.st_ctime_ns:
        write_recording(study / "p1.edf", 3)
    os.utime(study / "p1.edf", ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.usefixtures("_files_count_as_old")
@pytest.mark.parametrize(
    "change",
    [
        rewrite_under_the_old_time,
        lambda study: write_recording(study / "ward/p3.edf", 3),
        lambda study: (study / "p2.edf").unlink(),
    ],
    ids=["rewritten", "added", "removed"],
)
def test_data_that_has_changed_is_listed_again(study, change):
    assert is_listed_again(study, change)


def test_files_that_are_too_new_for_their_time_stamps_to_tell_are_listed_again(study, monkeypatch):
    monkeypatch.setattr(listings, "_TICK_NS", 3600 * 10**9)
    assert is_listed_again(study, lambda _: None)


@pytest.mark.slow
@pytest.mark.usefixtures("_files_count_as_old")
def test_a_sweep_hashes_and_shows_each_recording_once(cli, study):
    run = "data=folder data.root=study tasks=[induction] protocol=cross_subject study=null model.steps=5"
    run += " report=false refit=false"
    assert cli(f"train {run}").code == 0  # reading a file for the cache hashes it too
    with mock.patch.object(cohort, "sha256_of", wraps=cohort.sha256_of) as hashing:
        done = cli(f"train -m seed=0,1 {run}")
    assert done.code == 0
    assert hashing.call_count == 2
    assert done.err.count("p1.edf: EEG 0 to") == 1
