"""Fixed folds, outside predictions on a run's rows, and runs that are opened again."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression, Ridge

from doa_torch import (
    EEGDataModule,
    InputError,
    Notice,
    Regression,
    Results,
    compare,
    cross_validate,
    datasets,
    nn,
    protocols,
    score,
)
from tests.support import QUICK, ROOT, SCORES_ONLY, patient, simulated


def run_of(target="index", protocol=None, dataset=None, **options):
    data = EEGDataModule(dataset or simulated(4), target, features=["pe"], **options)
    estimator = LogisticRegression() if data.classes else Ridge(1e-3)
    return cross_validate(estimator, data, protocol or protocols.CrossSubject(2))


def with_words():
    """Subjects and classes that a careless reader of CSV would change."""
    time_s = np.arange(0, 600, 10)
    table = {"time": time_s, "state": np.where(time_s < 200, "-up", "NA1")}
    return datasets.InMemory([patient(number)[0] for number in (1, 2, 3)], [table] * 3, ["007", "NA", "=7"])


def test_fixed_folds_hold_for_another_target_and_window():
    folds = run_of().folds
    assert sorted(np.concatenate(folds)) == ["sim01", "sim02", "sim03", "sim04"]
    assert run_of("depth", protocols.Fixed(folds), length_s=10, split_seed=5).folds == folds


def test_a_patient_in_no_fixed_fold_is_only_trained_on():
    data = EEGDataModule(simulated(3), features=["pe"], val=0)
    with pytest.warns(Notice, match="ghost"):
        (fold,) = data.folds(protocols.Fixed([["sim02", "ghost"]]))
    assert fold.train_subjects == ["sim01", "sim03"] and fold.test_subjects == ["sim02"]


@pytest.mark.parametrize(
    ("folds", "cause"),
    [
        ("runs/a", "list of subjects"),
        (["sim01", "sim02"], "list of subjects"),
        ([["sim01"], ["sim01"]], "several folds"),
        ([["p01"]], "no subject"),
        ([["sim01", "sim02", "sim03", "sim04"]], "every patient"),
    ],
)
def test_wrong_folds_are_refused(folds, cause):
    with pytest.raises(InputError, match=cause):
        run_of(protocol=protocols.Fixed(folds))


@pytest.mark.slow
def test_the_command_line_takes_the_folds_of_a_run(cli, no_page):
    first = run_of(dataset=simulated(3), split_seed=3)
    first.save("first run")
    job = [*QUICK, *SCORES_ONLY, "study=null", "tasks=[induction]", "protocol.fixed.folds=first run"]
    assert cli("train protocol=fixed hydra.run.dir=second", *job).code == 0
    assert Results.load("second").folds == first.folds


def network_run(step_s):
    data = EEGDataModule(simulated(4), features=["pe"], step_s=step_s, val=0, labels={"bis_delay_s": 10})
    return cross_validate(Regression(nn.MLP, lr=0.05), data, protocols.CrossSubject(2), {"max_steps": 20})


OWN = {
    **{f"index_every_{step_s}_s": (lambda step_s=step_s: network_run(step_s)) for step_s in (1, 4, 30)},
    "bootstrap": lambda: run_of("induction", [protocols.Bootstrap(3), protocols.CrossSubject(2)], step_s=1),
    "depth": lambda: run_of("depth", length_s=40),
    "words": lambda: run_of("state", dataset=with_words()),
}


@pytest.mark.parametrize("name", OWN)
def test_a_runs_own_predictions_get_that_runs_scores(name):
    run = OWN[name]()
    dataset = with_words() if name == "words" else simulated(4)
    found = score(run.predictions, dataset, run.parts[0].task, like=run)
    pd.testing.assert_frame_equal(found.predictions.iloc[:, :9], run.predictions.iloc[:, :9])
    both = found.metrics.merge(run.metrics, "left", ["protocol", "task", "subject", "metric"])
    assert set(run.parts[0].headlines[:2]) <= set(both.metric)
    for column in ("value", "ci_low", "ci_high"):
        np.testing.assert_allclose(both[f"{column}_x"], both[f"{column}_y"], atol=0.01)


def test_each_of_a_runs_rows_gets_the_latest_outside_prediction_that_still_holds():
    run = network_run(4)
    time_s = np.arange(0, 300, 3)
    table = pd.DataFrame({"recording": "sim01", "time_s": time_s, "prediction": time_s / 3})
    found = score(table, simulated(4), like=run)
    rows = found.predictions.query("recording == 'sim01'")
    expected = np.minimum(rows.time_s // 3, 99).where(rows.time_s <= 297 + 15)
    np.testing.assert_array_equal(rows.prediction, expected)
    assert found.folds == run.folds and found.predictions.protocol.unique().tolist() == ["cross_subject"]
    assert compare({"ours": run, "theirs": found}).differences.model.unique().tolist() == ["theirs"]


def test_a_saved_run_comes_back_as_it_was(tmp_path, no_page):
    run = run_of("state", dataset=with_words()) + run_of("state", protocols.HalfSplit(), with_words())
    run.save(tmp_path / "run")
    loaded = Results.load(tmp_path / "run")
    loaded.save(tmp_path / "copy")
    for found in (loaded, Results.load(tmp_path / "copy")):
        pd.testing.assert_frame_equal(found.predictions, run.predictions, check_dtype=False)
        pd.testing.assert_frame_equal(found.metrics, run.metrics, atol=1e-6, check_dtype=False)
        assert found.folds == run.folds and repr(found) == repr(run)


def test_a_saved_runs_models_come_back(tmp_path, no_page):
    data = EEGDataModule(simulated(), features=["pe"], val=0)
    options = {"refit": True, "keep_models": True}
    run = cross_validate(Regression(nn.MLP), data, protocols.CrossSubject(), {"max_steps": 2}, **options)
    run.save(tmp_path / "run")
    loaded = Results.load(tmp_path / "run") + run_of("depth", dataset=simulated())
    for found, expected in zip([loaded.model, *loaded.models], [run.model, *run.models], strict=True):
        torch.testing.assert_close(found.state_dict(), expected.state_dict())


def test_a_run_that_was_replaced_since_it_was_loaded_is_not_misread(tmp_path, no_page):
    run_of().save(tmp_path)
    loaded = Results.load(tmp_path)
    run_of(step_s=1).save(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="Load it again"):
        _ = loaded.predictions


@pytest.mark.parametrize("name", ["pe", "depth", "index"])
def test_runs_of_every_release_load_and_compare(name, tmp_path):
    folders = sorted((ROOT / "tests/release").glob(f"format_*/{name}"))
    for folder in folders:
        run = Results.load(folder)
        assert run.metrics.value.tolist() == pd.read_csv(folder / "metrics.csv").value.tolist()
        pd.testing.assert_frame_equal(
            run.predictions, pd.read_csv(folder / "predictions.csv"), check_dtype=False
        )
        assert run.folds and run.model.task == run.parts[0].task
    assert (
        compare({folder.parent.name: folder for folder in folders}).scores.model.nunique() == len(folders) > 3
    )
    without = shutil.copytree(
        folders[0], tmp_path / "without", ignore=shutil.ignore_patterns("predictions.csv")
    )
    assert (compare({"whole": folders[0], "without": without}).differences.difference == 0).all()
