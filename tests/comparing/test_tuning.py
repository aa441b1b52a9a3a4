"""Inner folds, and the choice among runs by them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from doa_torch import (
    EEGDataModule,
    InputError,
    Notice,
    Regression,
    Results,
    cross_validate,
    datasets,
    nn,
    protocols,
    select,
)
from tests.support import QUICK, SCORES_ONLY, simulated

OUTER = protocols.CrossSubject(3)
INNER = protocols.CrossSubject(2)
FEATURES = ("pe", "spectral_edge")


@cache
def loaded():
    return [case.load() for case in simulated(6)]


def cases(misled=()):
    """The BIS of the `misled` patients is turned upside down."""
    tables = [
        {
            "time": labels.bis.time_s,
            "bis": 100 - labels.bis.values if f"p{number}" in misled else labels.bis.values,
        }
        for number, (_, labels) in enumerate(loaded())
    ]
    return datasets.InMemory([recording for recording, _ in loaded()], tables, [f"p{n}" for n in range(6)])


def candidates(dataset, protocol=OUTER, **options):
    return {
        feature: cross_validate(
            Ridge(1e-3), EEGDataModule(dataset, features=[feature], **options), protocol, inner=INNER
        )
        for feature in FEATURES
    }


@pytest.fixture(scope="module")
def runs():
    return candidates(cases())


def inner_errors(run):
    return run.further_tables["inner_scores.csv"].query("metric == 'mae'").value.to_numpy()


def test_inner_scores_are_those_of_a_cross_validation_inside_each_fold(runs):
    folds = EEGDataModule(cases(), features=["pe"], val=0).folds(OUTER)
    inside = [
        cross_validate(Ridge(1e-3), fold, INNER).metrics.query("subject == '' and metric == 'mae'")
        for fold in folds
    ]
    np.testing.assert_allclose(inner_errors(runs["pe"]), pd.concat(inside).value, rtol=1e-5)


@pytest.mark.parametrize(("metric", "sign"), [(None, 1), ("pearson_r", -1)])
def test_each_fold_takes_the_predictions_of_the_run_that_won_its_inner_folds(runs, metric, sign):
    tuned = select(runs, metric)
    wanted = f"metric == {metric or 'mae'!r}"
    losses = [sign * run.further_tables["inner_scores.csv"].query(wanted).value for run in runs.values()]
    assert tuned.choices.choice.tolist() == [FEATURES[number] for number in np.argmin(losses, 0)]
    expected = pd.concat(
        runs[name].predictions.query(f"split == {split}") for split, name in enumerate(tuned.choices.choice)
    )
    pd.testing.assert_frame_equal(tuned.predictions, expected.reset_index(drop=True))
    error = tuned.metrics.query("subject == '' and metric == 'mae'").value.item()
    assert error == pytest.approx((expected.prediction - expected.target).abs().mean())


def test_no_outer_test_label_can_change_a_choice(runs):
    folds = runs["pe"].folds
    for number, fold in enumerate(folds):
        misled = candidates(cases(fold))
        assert misled["pe"].folds == folds
        for name in FEATURES:
            is_unchanged = inner_errors(misled[name]) == inner_errors(runs[name])
            assert is_unchanged.tolist() == [other == number for other in range(len(folds))]
        assert select(misled).choices.choice[number] == select(runs).choices.choice[number]


def test_inner_folds_change_no_score_of_a_run_and_a_single_choice_keeps_them():
    data = EEGDataModule(cases(), features=["pe"], val=0)
    task = Regression(nn.MLP, n_members=2, lr=0.05)
    plain, nested = (
        cross_validate(task, data, OUTER, {"max_steps": 30}, inner=inner) for inner in (None, INNER)
    )
    pd.testing.assert_frame_equal(plain.metrics, nested.metrics)
    shown = "subject == '' and metric in ('mae', 'coverage', 'recoveries_alarmed', 'false_alarms_per_hour')"
    found = select({"only": nested}).metrics.query(shown)
    assert len(found) == 4
    pd.testing.assert_frame_equal(found, plain.metrics.query(shown).set_axis(found.index), atol=1e-3)


def test_folds_are_matched_by_their_patients_and_not_by_their_numbers(runs):
    turned = candidates(cases(), protocols.Fixed(runs["pe"].folds[::-1]))
    mixed = select({"pe": runs["pe"], "spectral_edge": turned["spectral_edge"]})
    pd.testing.assert_frame_equal(mixed.predictions, select(runs).predictions)


def test_saved_runs_choose_alike_and_the_choice_can_be_saved(runs, tmp_path, no_page):
    for name, run in runs.items():
        run.save(tmp_path / name)
    select({name: tmp_path / name for name in runs}).save(tmp_path / "tuned")
    pd.testing.assert_frame_equal(Results.load(tmp_path / "tuned").choices, select(runs).choices)


def test_runs_that_cannot_be_chosen_among_are_refused(runs):
    plain = cross_validate(Ridge(), EEGDataModule(cases(), features=["pe"]), OUTER)
    with pytest.raises(InputError, match="no scores of inner folds"):
        select(runs | {"plain": plain})
    with pytest.raises(InputError, match="different folds"):
        select(runs | {"other": candidates(cases(), split_seed=1)["pe"]})
    with pytest.raises(InputError, match="Choose from: mae"):
        select(runs, "accuracy")


def test_a_protocol_with_a_patient_on_both_sides_gets_no_inner_folds():
    with pytest.warns(Notice, match="no inner folds"):
        assert "inner_scores.csv" not in candidates(cases(), protocols.HalfSplit())["pe"].further_tables


@pytest.mark.slow
def test_a_sweep_pools_its_seeds_and_gains_a_tuned_row(cli):
    job = [*QUICK, *SCORES_ONLY, "tasks=[index]", "protocol=cross_subject", "study=null", "inner_folds=2"]
    done = cli(
        "train -m model=linear model.estimator.values.alpha=1e6,1 seed=0,1 hydra.sweep.dir=sweep", *job
    )
    assert done.code == 0, done.err
    table = pd.read_csv("sweep/comparison.csv").query("metric == 'mae'").set_index("model")
    worse, better = (f"model.estimator.values.alpha={alpha}" for alpha in ("1000000.0", "1"))
    assert table.n_seeds.to_dict() == {worse: 2, better: 2, "tuned": 2}
    assert table.value["tuned"] == pytest.approx(table.value[better], abs=1e-3)
    assert pd.read_csv("sweep/summary.csv").job.nunique() == 4
    again = cli("compare sweep --out runs.csv")
    assert again.out.partition("That file")[0] == done.out.partition("Summary")[0]
    runs = pd.read_csv("runs.csv")
    assert runs.run.unique().tolist() == [1, 2, 3] and runs.columns[-2:].tolist() == ["simulated", "p_holm"]


def test_inner_folds_with_a_patient_on_both_sides_are_refused():
    data = EEGDataModule(cases(), "index", features=["pe"], val=0)
    with pytest.raises(InputError, match="both sides"):
        cross_validate(Ridge(), data, OUTER, inner=protocols.Blocked())


def test_validation_folds_cannot_become_given_folds():
    data = EEGDataModule(cases(), "index", features=["pe"], val=0)
    results = cross_validate(Ridge(), data, protocols.CrossSubject(holdout=0.2), validate=True)
    with pytest.raises(InputError, match="would train on the test patients"):
        protocols.Fixed(results.folds)
