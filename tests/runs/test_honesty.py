"""Nothing is learnt from test data, and the scores on real EEG hold."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from sklearn.svm import SVC

from doa_torch import load_model, train
from doa_torch.datasets import simulator
from tests.support import QUICK, SCORES_ONLY, overall, patient

pytestmark = pytest.mark.slow
DEPTH = [
    "experiment=moca2009",
    *QUICK,
    "windows.length_s=10",
    "model.n_members=12",
    "model.keep=0.25",
    "report=false",
]


def relabel(monkeypatch, change):
    original = simulator.simulate
    monkeypatch.setattr(
        simulator, "simulate", lambda **settings: change(settings["number"], *original(**settings))
    )


def test_a_test_patient_leaves_no_trace_in_the_model(tmp_path, monkeypatch, fits):
    job = [*DEPTH, "protocol=cross_subject", "cache.enabled=false", "refit=false"]
    train(tmp_path / "plain", *job)
    other, labels = patient(9)
    relabel(monkeypatch, lambda number, *own: (other, labels) if number == 2 else own)
    train(tmp_path / "changed", *job)
    states = [
        one.model().state_dict() for one in fits if 1 not in one.fold.windows.rows.subject[one.fold.train]
    ]
    assert len(states) == 2
    torch.testing.assert_close(*states, atol=1e-4, rtol=1e-4)


def test_labels_drawn_per_patient_score_at_chance(tmp_path, monkeypatch):
    def drawn(number, recording, labels):
        state = "5" if np.random.default_rng(0).permutation(30)[number - 1] % 2 else "2"
        return recording, dataclasses.replace(labels, intervals=[simulator.Interval(0, 200, state)])

    relabel(monkeypatch, drawn)
    train(
        tmp_path,
        *DEPTH,
        "data.n_subjects=30",
        "data.duration_s=200",
        "protocol.cross_subject.n_folds=5",
        "cache.enabled=false",
        "refit=false",
    )
    assert overall(tmp_path)["cross_subject", "depth", "balanced_accuracy"] == pytest.approx(0.5, abs=0.15)


def test_one_seed_gives_one_result_and_members_differ(tmp_path):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        train(tmp_path / name, *DEPTH, "protocol=half_split", f"seed={seed}")
    a, b, c = ((tmp_path / name / "predictions.csv").read_text() for name in "abc")
    first, second = load_model(tmp_path / "a").members[:2]
    assert a == b != c and not torch.equal(first.layers[0].weight, second.layers[0].weight)


@pytest.mark.parametrize("channels", ["[Fp1]", "[Fp1,F4,O1,O2]"])
def test_the_svm_reaches_scikit_learns_objective(tmp_path, fits, channels):
    train(
        tmp_path,
        *QUICK[:3],
        f"data.channels={channels}",
        "protocol.bootstrap.n_repeats=3",
        "study=null",
        "report=false",
    )
    for fit in fits:
        fold = fit.fold
        x, target = (
            fit.scaler(fold.table.take(fold.sample_positions)),
            torch.tensor(fold.windows.rows.target[fold.train]).long(),
        )
        weights, ours = len(target) / 2 / target.bincount()[target], fit.model().members[0]
        found, best = (
            ours.loss(x, target, weights).item(),
            SVC(kernel="linear", class_weight="balanced", tol=1e-5).fit(x, target),
        )
        ours.load_state_dict({"weight": torch.tensor(best.coef_), "bias": torch.tensor(best.intercept_)})
        assert found == pytest.approx(ours.loss(x, target, weights).item(), rel=0.01)


def test_blocks_keep_their_distance(tmp_path, fits):
    train(tmp_path, *QUICK, "protocol=blocked", "tasks=[induction]", "study=null", *SCORES_ONLY)
    predictions = pd.read_csv(tmp_path / "predictions.csv")
    assert not predictions.duplicated(["subject", "time_s"]).any()
    for split, tested in predictions.groupby("split"):
        trained = fits[split].fold.windows.rows.time_s[fits[split].fold.train]
        assert np.abs(np.subtract.outer(trained, tested.time_s.to_numpy())).min() >= 22


def test_the_saved_model_computes_what_training_saw(tmp_path, fits):
    train(tmp_path, *DEPTH, "protocol=half_split")
    fold = fits[-1].fold
    own = fold.windows.rows[np.flatnonzero(fold.windows.rows.case == 0)]
    model = fits[-1].model()
    expected = model.output.decode(model.head_outputs(fold.table.take(own.window), model.steady_members()))[
        "depth"
    ]
    assert load_model(tmp_path).predict(patient()[0]).depth[own.window].tolist() == expected.tolist()


def held_out(run, task):
    """A task's predictions for unseen patients, and their overall scores."""
    rows = pd.read_csv(run / "predictions.csv")
    return rows[(rows.protocol == "cross_subject") & (rows.task == task)], overall(run)["cross_subject", task]


@pytest.mark.parametrize(
    ("metric", "reference"),
    [
        ("accuracy", metrics.accuracy_score),
        ("balanced_accuracy", metrics.balanced_accuracy_score),
        ("within_one", lambda target, prediction: (target - prediction).abs().le(1).mean()),
    ],
)
def test_a_score_of_depth_equals_its_reference(depth_run, metric, reference):
    rows, scores = held_out(depth_run, "depth")
    assert scores[metric] == pytest.approx(reference(rows.target, rows.prediction), abs=1e-5)


def test_sensitivity_is_the_mean_of_each_patients_recall(pe_run):
    rows, scores = held_out(pe_run, "recovery")
    recalls = [metrics.recall_score(part.target, part.prediction) for _, part in rows.groupby("subject")]
    assert scores["sensitivity"] == pytest.approx(np.mean(recalls), abs=1e-5)


def test_the_auc_equals_scikit_learns(pe_run):
    rows, scores = held_out(pe_run, "recovery")
    assert scores["auc"] == pytest.approx(metrics.roc_auc_score(rows.target, rows.p_conscious), abs=1e-3)


def test_the_index_is_scored_on_every_label(tmp_path):
    train(
        tmp_path,
        "experiment=depth_index_robustness",
        *QUICK,
        "data.duration_s=900",
        "augment_hours=1",
        *SCORES_ONLY,
    )
    rows, scores = pd.read_csv(tmp_path / "predictions.csv"), overall(tmp_path)["cross_subject", "index"]
    assert rows.query("subject == 'sim01'").target.tolist() == patient(duration_s=900)[1].bis.values.tolist()
    assert scores["mae"] == pytest.approx((rows.prediction - rows.target).abs().mean(), abs=0.01)
    assert scores["pearson_r"] == pytest.approx(rows.prediction.corr(rows.target), abs=1e-3)
    assert (
        scores["coverage"] == pytest.approx(rows.prediction.notna().mean(), abs=1e-5)
        and scores["mae"] < scores["baseline_mae"]
    )


def test_the_pe_paper_on_real_eeg(tmp_path, real_data):
    train(tmp_path, "data=ntuh", f"data.root={real_data / 'ntuh'}", *SCORES_ONLY)
    found = overall(tmp_path).xs("balanced_accuracy", level="metric").tolist()
    assert all(score >= floor for score, floor in zip(found, [0.94, 0.83, 0.92, 0.75], strict=True))


def test_the_tespar_paper_on_real_eeg(tmp_path, real_data):
    train(
        tmp_path,
        "experiment=moca2009",
        "data=ntuh",
        f"data.root={real_data / 'ntuh'}",
        "protocol=half_split",
        *SCORES_ONLY,
    )
    found = overall(tmp_path)["half_split", "depth"]
    assert found["accuracy"] >= 0.73 and found["within_one"] >= 0.93
