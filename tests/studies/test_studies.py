import dataclasses
import json
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import cohen_kappa_score

from doa_torch import Notice, Recording, train
from doa_torch.datasets import simulator
from doa_torch.evaluation.class_scores import confusion
from doa_torch.io.file_list import matching
from doa_torch.runs.folder import files_of_run
from doa_torch.studies.evoked import Averager
from doa_torch.studies.raters import agreement
from tests.support import QUICK, noise

pytestmark = pytest.mark.slow

SMALL = [*QUICK, "protocol=half_split", "model.n_members=8", "model.keep=0.5"]


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("doa_torch.report.run_page._diagnostics", lambda _: [])

    def run(name, *overrides):
        train(tmp_path, f"experiment=moca2009_{name}", *SMALL, *overrides)
        assert any(tmp_path.glob("figures/*.pdf"))
        declared = [*files_of_run(True), *getattr(import_module(f"doa_torch.studies.{name}"), name).files]
        written = json.loads((tmp_path / "provenance.json").read_text())["files"]
        assert set(written) <= set(matching(tmp_path, declared))
        return lambda table=name: pd.read_csv(tmp_path / f"{table}.csv")

    return run


def test_nicolaou(pe_run):
    course = pd.read_csv(pe_run / "pe_around_markers.csv").query("task == 'induction'")
    assert set(course.region) == {"LF", "RF", "LP"}
    assert course.query("time_s < -20")["mean"].mean() > course.query("time_s > 40")["mean"].mean()
    assert len(pd.read_csv(pe_run / "patient_scores.csv")) == 2 * 2 * 4


def test_a_validation_run_says_that_it_leaves_the_study_out(tmp_path, no_page):
    held_out = ["protocol=cross_subject", "protocol.cross_subject.holdout=0.25", "data.n_subjects=4"]
    with pytest.warns(Notice, match="study is left out"):
        train(tmp_path, *QUICK, "data.channels=[Fp1]", "validate=true", *held_out)
    assert (tmp_path / "metrics.csv").exists()
    assert not (tmp_path / "pe_around_markers.csv").exists()


def test_calibration(study):
    found = study(
        "calibration", "windows.length_s=10", "study.n_symbols=[1,16]", "study.hidden=[[3],[5,5]]"
    )()
    accuracy = found.set_index("setting").median_accuracy
    assert accuracy.index.tolist() == ["3", "5-5", "1", "16"]
    assert accuracy["16"] > accuracy["1"] + 0.1


def test_ablation(study):
    table = study(
        "ablation", "windows.length_s=10", "model.steps=15", "study.candidates=[{lr:1e-9},{lr:0.1}]"
    )
    assert table().matrix.unique().tolist() == ["S", "log S", "A", "log A"]
    assert set(table("ablation_validation").query("chosen").settings) == {"lr=0.1"}


def test_the_band_study_finds_a_planted_band(study, monkeypatch):
    def planted(number, **_):
        """White noise at 4 kHz. Only a tone at 150 or 450 Hz tells the two classes apart."""
        awake = np.arange(4000 * 80) >= 4000 * 40
        eeg = noise(len(awake), seed=number) + 8 * np.sin(
            2 * np.pi * np.where(awake, 450, 150) * np.arange(len(awake)) / 4000
        )
        return Recording(eeg, 4000), simulator.Labels(
            intervals=[simulator.Interval(0, 40, "2"), simulator.Interval(40, 80, "5")]
        )

    monkeypatch.setattr(simulator, "simulate", planted)
    bands = [
        "~study.bands.delta",
        "~study.bands.theta",
        "~study.bands.alpha",
        "+study.bands.beyond=[2500,3000]",
    ]
    with pytest.warns(Notice, match="beyond lies wholly above"):
        found = study("bands", *bands, "windows.length_s=2", "cache.enabled=false", "study.n_members=3")()
    accuracy = found.query("metric == 'accuracy'").set_index(["family", "setting"])["mean"].sort_index()
    alone = accuracy["each band alone"]
    assert found.family.nunique() == 6
    assert alone["high"] > 0.95
    assert alone.drop("high").max() < 0.7
    assert found.query("metric == 'accuracy'").unfiltered_mean.min() > 0.95
    assert accuracy["each band removed"].idxmin() == "high"


def test_events(study):
    found = study("events", "windows.length_s=10")().set_index(["event", "side"]).mean_depth
    assert found["start medication", "before"] > found["incision", "before"] + 1


def test_raters(study):
    table = study("raters", "data.duration_s=1800", "study.n_members=2")
    found = table()
    assert set(table("raters_ks").model) == {"model", "log A", "log S"}
    assert len(table("raters_learnt")) == 2
    assert found.comparison.tolist() == ["self-consistency"] * 2 + ["agreement"] + [
        *np.repeat(["model", "log A", "log S"], 2)
    ]


def test_kappa_equals_scikit_learns():
    first, other = np.random.default_rng(0).integers(5, size=(2, 200))
    second = np.minimum(first, other)
    kappa = agreement(confusion(first, second, range(5)))["kappa"]
    assert kappa == pytest.approx(cohen_kappa_score(first, second))


def test_evoked(study):
    table = study("evoked", "data.n_subjects=2", "data.sfreq=1000", "study.min_trials=300")
    assert table("evoked_segments").n_trials.max() == 910
    assert table("evoked_responses").latency_ms.max() == 109


CLICKS = np.arange(0, 199, 1 / 9.1)
RESPONSE = 4 * np.sin(np.arange(200) * np.pi / 25) * np.hanning(200)
AVERAGER = Averager(0.1, [[0.5, 600], [100, 600]], 25_000, 4, 600, 100, [])


@pytest.fixture(scope="module")
def clicked():
    """Two segments at 2 kHz with a response to each click. Half the trials of the second have a spike."""
    signal = noise(2000 * 200)
    signal[np.rint(CLICKS * 2000).astype(int)[:, None] + np.arange(200)] += RESPONSE
    signal[2000 * 100 :: 400] += 400
    return torch.tensor(signal).float()


@pytest.fixture(scope="module")
def averaged(clicked):
    return AVERAGER(clicked, 2000, CLICKS)


def test_a_planted_response_is_recovered(averaged):
    _, responses = averaged
    assert np.corrcoef(responses[0], RESPONSE)[0, 1] > 0.95


def test_a_segment_with_too_few_clean_trials_has_no_response(averaged):
    table, responses = averaged
    assert table.kept.tolist() == [True, False]
    assert table.n_clean[1] < 600
    assert np.isnan(responses[1]).all()


def test_trials_over_the_limit_in_microvolts_are_rejected(clicked):
    table, _ = dataclasses.replace(AVERAGER, limit_uv=10)(clicked, 2000, CLICKS)
    assert not table.n_clean.any()
