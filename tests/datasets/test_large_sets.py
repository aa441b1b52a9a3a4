"""Whole runs on made-up VitalDB cases and DOSE-I records."""

from collections import Counter

import mne
import numpy as np
import pandas as pd
import pytest

from doa_torch import EEGDataModule, Notice, train
from doa_torch.datasets import BIDS, DOSEI, VitalDB, vitaldb_case
from doa_torch.targets.marker import Marker
from scripts.benchmarks.made_up_vitaldb import write_case, write_clinical_table
from tests.datasets.test_dose_i import record, write
from tests.datasets.test_vitaldb import operation
from tests.support import patient

pytestmark = pytest.mark.usefixtures("no_page")
QUICK = ["protocol=cross_subject", "study=null", "model.steps=40"]


@pytest.fixture(scope="module")
def operations(tmp_path_factory):
    """The fifth is cut, and the sixth has no EEG."""
    root = tmp_path_factory.mktemp("vitaldb")
    write_clinical_table(root, [71, 72, 71, 73, 74, 75])
    for number in range(1, 7):
        file = operation(number)
        if number == 6:
            file.remove_device("BIS")
        path = write_case(root, number, file)
        if number == 5:
            path.write_bytes(path.read_bytes()[:-999])
    return root


def test_a_bad_case_costs_itself_and_each_file_is_parsed_once(operations, tmp_path, monkeypatch):
    parsed = []
    read_tracks = vitaldb_case.read_tracks
    monkeypatch.setattr(
        vitaldb_case, "read_tracks", lambda path, wanted: parsed.append(path) or read_tracks(path, wanted)
    )
    data = EEGDataModule(VitalDB(operations), "index", features=["pe"], augment_hours=1, cache_dir=tmp_path)
    with pytest.warns(Notice) as notices:
        data.setup("fit")
    assert sorted(parsed) == sorted(operations.rglob("*.vital"))
    left_out = [str(notice.message) for notice in notices if "is left out" in str(notice.message)]
    assert ["cut short" in left_out[0], "no EEG" in left_out[1]] == [True, True]


@pytest.mark.slow
def test_a_drug_is_a_target_and_the_patient_is_the_subject(operations, tmp_path):
    data = ["data=vitaldb", f"data.root={operations}", "data.where='age < 70'"]
    train(
        tmp_path,
        *data,
        "tasks=[propofol_ce]",
        "model=mlp_ensemble",
        "model.n_members=2",
        "model.keep=1",
        *QUICK,
    )
    predictions = pd.read_csv(tmp_path / "predictions.csv")
    assert predictions.groupby("subject").recording.nunique().to_dict() == {71: 2, 72: 1, 73: 1}


@pytest.fixture(scope="module")
def sedations(tmp_path_factory):
    root = tmp_path_factory.mktemp("dose_i")
    for number in range(1, 4):
        recording, labels = patient(number)
        loss_s, return_s = (round(labels.markers[name]) for name in ("induction", "recovery"))
        ratings = {time_s: 5 - 4 * (loss_s < time_s < return_s) for time_s in range(20, 600, 40)}
        table = record(recording.data.expand(2, -1).numpy().round(2), 125, {loss_s: 0, return_s: 1}, ratings)
        write(root, table, number)
    return ["data=dose_i", f"data.root={root}"]


@pytest.mark.slow
def test_nicolaous_method_tells_observed_consciousness(sedations, tmp_path):
    scores = train(tmp_path, *sedations, "tasks=[induction]", *QUICK)
    assert scores.query("subject == '' and metric == 'auc'").value.item() > 0.8


def test_mocas_method_learns_the_ratings(sedations, tmp_path):
    small = ["windows.length_s=20", "model.n_members=8", "model.keep=0.5"]
    scores = train(tmp_path, "experiment=moca2009", *sedations, "tasks=[moaas]", *small, *QUICK)
    assert scores.query("subject == '' and metric == 'accuracy'").value.item() > 0.7


def test_the_shipped_index_is_scored_on_observed_consciousness(sedations, cli):
    outcome = cli("evaluate hydra.run.dir=run", *sedations)
    assert outcome.code == 0, outcome.err
    assert "Labels come from BIS" not in outcome.out + outcome.err
    assert set(pd.read_csv("run/predictions.csv").subject) == {"10-001", "10-002", "10-003"}


def test_a_patient_who_wakes_between_the_markers_counts_as_conscious(tmp_path):
    write(tmp_path, record())
    _, labels = DOSEI(tmp_path)[0].load()
    start_s = np.array([50.0, 70, 99, 110, 140])
    np.testing.assert_array_equal(
        Marker("induction").values(labels, start_s, start_s + 2), [1, 0, np.nan, 1, 0]
    )


def test_info_knows_the_folder_of_vitaldb(operations, cli):
    assert "VitalDB: 6 recording(s) of 5 subject(s)" in cli("info", operations).out


def test_info_knows_the_folder_of_dose_i(tmp_path, cli):
    for number in (1, 2):
        write(tmp_path, record(), number)
    assert cli("info", tmp_path).out.count("induction at") == 2


def test_a_run_on_one_channel_reads_only_that_one(tmp_path, monkeypatch):
    info = mne.create_info(["Cz", "Fp1", "O1"], 125, "eeg")
    eeg = patient(channels=info.ch_names)[0].data / 1e6
    (folder := tmp_path / "sub-1/eeg").mkdir(parents=True)
    mne.io.RawArray(eeg, info, verbose="error").export(folder / "sub-1_task-awake_eeg.vhdr", verbose="error")
    n_read = Counter()
    get_data = mne.io.BaseRaw.get_data

    def counting(raw, picks, start, stop, **options):
        n_read.update(dict.fromkeys(picks, stop - start))
        return get_data(raw, picks, start, stop, **options)

    monkeypatch.setattr(mne.io.BaseRaw, "get_data", counting)
    EEGDataModule(BIDS(tmp_path), "induction", val=0, test=0, cache_dir=tmp_path / "cache").setup("fit")
    assert n_read[1] - n_read[0] == eeg.shape[1]
    assert n_read[0] < eeg.shape[1] / 4  # a look at some seconds tells the bad electrodes


def test_clinical_columns_and_tracks_are_covariates(operations, tmp_path):
    covariates = ["age", "propofol_ce"]
    data = EEGDataModule(
        VitalDB(operations)[:4], "index", features=["pe"], covariates=covariates, cache_dir=tmp_path
    )
    data.setup("fit")
    found = next(iter(data.train_dataloader()))["covariates"]
    assert found.shape[1] == 2
    assert found.isfinite().all()
    assert found[:, 1].std() > 0
