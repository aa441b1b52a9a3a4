"""scikit-learn's estimators in `cross_validate`, against scikit-learn's own loop."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import LinearSVC

from doa_torch import EEGDataModule, InputError, Notice, Regression, Results, cross_validate, nn, protocols
from tests.support import QUICK, simulated

FEATURES = ["pe", "spectral_edge"]


def data_of(target, **options):
    return EEGDataModule(simulated(), target, **{"features": FEATURES} | options)


@pytest.mark.parametrize(
    ("target", "last_step"),
    [
        ("index", Ridge()),
        ("induction", LogisticRegression()),
        ("induction", LinearSVC()),
        ("depth", LogisticRegression()),
    ],
    ids=str,
)
def test_it_predicts_as_in_scikit_learns_own_cross_validation(target, last_step):
    estimator = make_pipeline(StandardScaler(), last_step)
    data = data_of(target)
    table = data.table()
    x = table[data.feature_names].to_numpy()
    table["expected"] = cross_val_predict(
        estimator, x, table.label, groups=table.subject, cv=LeaveOneGroupOut()
    )
    results = cross_validate(estimator, data, protocols.CrossSubject())
    both = results.predictions.dropna(subset="prediction").merge(table, "outer", ["recording", "time_s"])
    np.testing.assert_allclose(both.prediction.astype(float), both.expected, atol=0.011)
    assert not hasattr(last_step, "coef_"), "the user's own is left as it is"
    if target == "induction":
        assert results.metrics.query("subject == '' and metric == 'auc'").value.item() > 0.8


def test_it_has_the_folds_of_a_task_and_takes_a_context_side_by_side():
    shapes = set()
    noting = FunctionTransformer(lambda x: shapes.add(x.shape[1:]) or x)
    data = data_of("index", context=3, val=0)
    ours = cross_validate(Regression(nn.GRU), data, protocols.CrossSubject(2), {"max_steps": 1})
    assert cross_validate(make_pipeline(noting, Ridge()), data, protocols.CrossSubject(2)).folds == ours.folds
    assert shapes == {(6,)}


def test_its_chance_follows_the_seed():
    first, again, other = (
        cross_validate(
            ExtraTreesRegressor(2), data_of("index", seed=seed, split_seed=0), protocols.CrossSubject(2)
        )
        for seed in (0, 0, 1)
    )
    assert first.predictions.equals(again.predictions) and not first.predictions.equals(other.predictions)


def test_it_gives_no_model_and_says_so():
    with pytest.warns(Notice, match="no model file"):
        results = cross_validate(Ridge(), data_of("index"), protocols.CrossSubject(), refit=True)
    with pytest.raises(InputError, match="no model file"):
        _ = results.model


@pytest.mark.parametrize(
    ("estimator", "target", "options", "cause"),
    [
        (Ridge(), "induction", {}, "needs a classifier"),
        (LogisticRegression(), "index", {}, "needs a regressor"),
        (Ridge(), "index", {"balance": "subject"}, "cannot take balance"),
        (Ridge(), ["index", "depth"], {}, "several targets"),
        (Ridge(), "index", {"features": None}, "Ridge fails on rows of"),
        (Ridge, "index", {}, "scikit-learn estimator"),
    ],
)
def test_what_it_cannot_do_is_refused(estimator, target, options, cause):
    with pytest.raises(InputError, match=cause):
        cross_validate(estimator, data_of(target, **options), protocols.CrossSubject())


@pytest.mark.slow
@pytest.mark.parametrize(("model", "report"), [("linear", "true"), ("trees", "false")])
def test_the_command_line_has_baselines_for_classes_and_values(cli, tmp_path, model, report):
    job = [*QUICK, "tasks=[induction,index]", "protocol=cross_subject", f"report={report}"]
    done = cli(f"train model={model} hydra.run.dir=run", *job)
    assert done.code == 0 and "no model file" in done.out, done.err
    scores = Results.load("run").metrics.query("subject == ''").set_index(["task", "metric"]).value
    assert (
        scores["induction", "balanced_accuracy"] > 0.8
        and scores["index", "mae"] < scores["index", "baseline_mae"]
    )
    assert (tmp_path / "run/report.html").exists() == (report == "true") and not list(
        tmp_path.rglob("*.safetensors")
    )
    assert "not repeated" in cli(f"train model={model} hydra.run.dir=run", *job).err
    cli("export --model run --seconds 60 --out model.onnx").fails_with("estimator gives none")


@pytest.mark.slow
def test_a_users_network_joins_a_sweep_by_its_name(cli, tmp_path):
    (tmp_path / "one_word.py").write_text(
        "import torch\n\ndef Net(n_inputs, n_outputs):\n    return torch.nn.Linear(n_inputs, n_outputs)\n"
    )
    done = cli("train -m experiment=baselines model=linear,one_word.Net hydra.sweep.dir=sweep", *QUICK)
    assert done.code == 0, done.err
    assert pd.read_csv("sweep/comparison.csv").model.unique().tolist() == [
        "linear",
        "one_word.Net",
    ]
