"""A script and the command line give the same numbers, and a user's own parts work in both."""

import logging
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping
from torch.optim.lr_scheduler import CosineAnnealingLR

from doa_torch import (
    Classification,
    EEGDataModule,
    InputError,
    Model,
    Regression,
    cross_validate,
    datasets,
    evaluate,
    index,
    load_model,
    nn,
    protocols,
    score,
    train,
)
from doa_torch.runs.stored_tables import read_metrics
from tests.support import QUICK, TINY, fitted, simulated

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_page"), pytest.mark.filterwarnings("ignore")]
COSINE = {"scheduler": CosineAnnealingLR, "scheduler_interval": "step"}
STEPS = {"max_steps": 40}


def nicolaou():
    data = EEGDataModule(simulated(), "induction", features=["pe"], smoothing=10, batch_size=4096, val=0)
    return Classification(nn.LinearSVM, class_weight="balanced", lr=0.22, weight_decay=0, **COSINE), data


def moca():
    tespar = {"_target_": "doa_torch.nn.Tespar", "learn": True}
    band = {"low": 0.5, "high": 600, "notch": [50, 60]}
    inputs = {"features": {"tespar_s": tespar}, "filter": band, "length_s": 10, "tolerance": 0.25}
    data = EEGDataModule(simulated(), "depth", **inputs, batch_size=40, val=0)
    members = {"n_members": 12, "keep": 0.25, "draw": "balanced", "per_class": 64}
    return Classification(partial(nn.MLP, hidden=[5]), 5, **members, lr=0.03, weight_decay=0, **COSINE), data


def depth_index():
    data = EEGDataModule(simulated(), **index.design() | {"augment_hours": 0.5}, val=0)
    member = partial(nn.MLP, hidden=[48, 32], activation="silu")
    return Regression(member, n_members=2, draw="bootstrap", lr=0.005, weight_decay=0.6, **COSINE), data


@pytest.mark.parametrize(
    ("script", "overrides"),
    [
        (nicolaou, "tasks=[induction] study=null"),
        (moca, "experiment=moca2009 windows.length_s=10 model.n_members=12 model.keep=0.25"),
        (depth_index, "experiment=depth_index augment_hours=0.5 model.n_members=2"),
    ],
)
def test_a_script_predicts_as_the_command_line_does(script, overrides, tmp_path):
    train(tmp_path / "command", *QUICK, "protocol=cross_subject", *overrides.split())
    cross_validate(*script(), protocols.CrossSubject(), STEPS, refit=True).save(tmp_path / "script")
    for table in ("predictions.csv", "metrics.csv"):
        pd.testing.assert_frame_equal(*(pd.read_csv(tmp_path / run / table) for run in ("command", "script")))
    torch.testing.assert_close(*(load_model(tmp_path / run).state_dict() for run in ("command", "script")))


def regression():
    data = EEGDataModule(simulated(4), features=["pe", "spectral_edge"], val=0)
    return Regression(torch.nn.Linear(2, 1), lr=0.05, **COSINE), data


def bagged_regression():
    return Regression(nn.MLP, n_members=6, keep=0.5, lr=0.05), regression()[1]


def covariates():
    cases = simulated(4)
    cases.cases = [replace(case, columns={"age": str(30 + 9 * n)}) for n, case in enumerate(cases)]
    data = EEGDataModule(cases, features=["pe"], covariates=["age"], val=0)
    return Regression(nn.MLP, n_members=2, lr=0.05), data


def dense_labels():
    data = EEGDataModule(simulated(), "depth", features=["pe"], context=8, dense=True, val=0)
    return Classification(partial(nn.TCN, hidden=4, n_layers=3, dropout=0), 5, class_weight="balanced"), data


def with_validation(script):
    task, data = script()
    return task, data.view(val=0.3)


def early_stopping():
    return {"max_epochs": 30, "callbacks": [EarlyStopping("val/loss", min_delta=0.02, patience=2)]}


@pytest.mark.parametrize(
    ("script", "limits"),
    [
        *((script, lambda: STEPS) for script in (moca, regression, bagged_regression, covariates)),
        (dense_labels, lambda: {"max_epochs": 2}),
        (partial(with_validation, regression), early_stopping),
        (partial(with_validation, bagged_regression), early_stopping),
    ],
    ids="moca regression bagged covariates dense stopping bagged_stopping".split(),
)
def test_a_bare_trainer_on_a_fold_gives_that_folds_model(script, limits):
    task, data = script()
    protocol = protocols.CrossSubject(2)
    results = cross_validate(task, data, protocol, limits(), keep_models=True)
    fold = next(data.folds(protocol))
    fitted(task, fold, **{"max_epochs": -1} | limits())
    torch.testing.assert_close(
        Model.from_task(task, fold).state_dict(), results.models[0].state_dict(), atol=1e-4, rtol=1e-3
    )


def test_evaluate_gives_the_commands_tables(cli, tmp_path):
    assert cli("evaluate hydra.run.dir=command", *QUICK[:4]).code == 0
    evaluate(load_model(), simulated()).save("script")
    pd.testing.assert_frame_equal(read_metrics(tmp_path / "command"), read_metrics(tmp_path / "script"))


def overall_of(results):
    return results.metrics.query("subject == ''").set_index("metric").value


@pytest.mark.parametrize(
    ("script", "metrics"), [(nicolaou, ["balanced_accuracy", "auc"]), (moca, ["accuracy", "pk"])]
)
def test_trainer_test_scores_as_evaluate_does(script, metrics):
    task, data = script()
    data = data.view(test=["sim01"])
    (logged,) = fitted(task, data, 5).test(task, data, verbose=False)
    expected = overall_of(evaluate(Model.from_task(task, data), simulated()[:1]))
    assert [logged[f"test/{name}"] for name in metrics] == pytest.approx(expected[metrics].tolist(), abs=1e-5)


def test_trainer_test_reads_the_index_as_evaluate_does_on_the_same_rows():
    model = load_model()
    data = EEGDataModule.for_model(model, simulated(1), val=0, test=1)
    trainer = fitted(Regression(torch.nn.Linear(1, 1)), EEGDataModule(simulated(), features=["pe"]))
    rows = pd.concat(pd.DataFrame(batch) for batch in trainer.predict(Regression(model), data))
    both = rows.merge(evaluate(model, simulated(1)).predictions.dropna(subset="prediction"), on="time_s")
    assert len(both) > 50
    np.testing.assert_allclose(both.prediction_x, both.prediction_y, atol=0.01)


def test_predictions_from_elsewhere_get_the_same_scores():
    ours = evaluate(load_model(), simulated(2))
    tables = [load_model().predict(case.load()[0]).assign(recording=case.name) for case in simulated(2)]
    theirs = score(pd.concat(tables).rename(columns={"index": "prediction"}), simulated(2))
    metrics = ["mae", "pk", "coverage", "n_alarms"]
    assert overall_of(theirs)[metrics].tolist() == pytest.approx(overall_of(ours)[metrics].tolist(), abs=1e-3)


def constant(times, value):
    return pd.concat(
        pd.DataFrame({"recording": f"sim0{n}", "time_s": times, "prediction": value}) for n in (1, 2, 3)
    )


def test_compare_pairs_on_the_rows_in_common(cli):
    score(constant(np.arange(600), 50), simulated()).save("all")
    score(constant(np.arange(200), 50), simulated()).save("some")
    done = cli("compare all some --out table.csv")
    mae = pd.read_csv("table.csv").set_index("metric").loc["mae"]
    assert (mae.compared_on, mae.n_reference_rows) == ("the rows in common", 360)
    assert mae.n_common_rows == mae.n_run_rows < 130 and mae.difference == 0
    assert "scored 360 rows" in done.err
    assert cli("compare all some --out table.csv").code == cli("compare all some --out page.html").code == 0


def test_compare_names_a_damaged_table(cli, tmp_path):
    for name in "ab":
        score(constant(np.arange(600), 50), simulated()).save(name)
    (tmp_path / "b/metrics.csv").write_text("")
    cli("compare a b --out page.html").fails_with("metrics.csv is damaged")


def test_cross_group_leaves_out_one_data_set_and_scores_each():
    task, data = nicolaou()
    results = cross_validate(
        task, data.view(dataset=simulated(2) + simulated(3, seed=1)), protocols.CrossGroup(), STEPS
    )
    assert results.predictions.groupby("split").subject.nunique().tolist() == [2, 3]
    of_groups = results.metrics.query("group != '' and metric == 'accuracy'").value
    right = results.predictions.eval("target == prediction").groupby(results.predictions["split"]).mean()
    assert of_groups.tolist() == pytest.approx(right.tolist())


def test_a_protocol_with_a_row_on_both_sides_is_refused():
    class Leaky(protocols.Protocol):
        def split(self, rows, rng):
            yield rows.time_s <= 300, rows.time_s >= 200

    with pytest.raises(InputError, match="rows on both sides"):
        cross_validate(*nicolaou(), Leaky())


def test_split_seed_keeps_the_folds_while_seed_varies_the_training():
    task, data = moca()
    a, b, c = (
        cross_validate(task, data.view(**seeds), protocols.HalfSplit(), STEPS).predictions
        for seeds in ({"seed": 1}, {"seed": 2, "split_seed": 1}, {"seed": 2})
    )
    assert (
        a.time_s.equals(b.time_s) and not a.prediction.equals(b.prediction) and not a.time_s.equals(c.time_s)
    )


def test_each_folds_model_is_kept_on_request(tmp_path):
    train(tmp_path, *TINY, "keep_fold_models=true")
    assert [load_model(path).origin.n_subjects for path in (tmp_path / "folds").iterdir()] == [2, 2, 2]


def test_each_fold_logs_a_series_of_its_own_and_the_settings(tmp_path):
    train(tmp_path, *TINY, "logger=csv", "val=0.3")
    (log,) = tmp_path.glob("*/**/metrics.csv")
    assert sum("val/loss" in name for name in pd.read_csv(log)) == 3
    assert "seed: 0" in log.with_name("hparams.yaml").read_text()


def test_train_leaves_lightnings_log_level_alone(tmp_path):
    logging.getLogger("lightning.pytorch").setLevel(logging.INFO)
    train(tmp_path, *TINY)
    assert logging.getLogger("lightning.pytorch").level == logging.INFO


OWN_PARTS = """
from pathlib import Path
import numpy as np, pandas as pd, torch
from doa_torch import Recording, datasets, protocols

class Arrays(datasets.Custom):
    def __init__(self, root):
        self.root = root
        super().__init__(["a", "b"], columns=[{"site": "north"}, {"site": "south"}], simulated=True)
    def files(self, name):
        return [Path(self.root, f"{name}.npy")]
    def read(self, name):
        labels = pd.DataFrame({"time_s": np.arange(5, 600, 5), "bis": np.linspace(90, 30, 119)})
        return Recording(np.load(self.files(name)[0]), 125), labels

class Southward(protocols.Protocol):
    def split(self, rows, rng):
        yield rows.site == "north", rows.site == "south"

class Net(torch.nn.Linear):
    def __init__(self, n_inputs, n_outputs):
        super().__init__(n_inputs, n_outputs)
"""
OWN_JOB = (
    "train --config-dir conf data=arrays protocol=southward model=net tasks=[index] study=null model.steps=5 "
    "+metrics.mape._target_=torchmetrics.MeanAbsolutePercentageError"
)


@pytest.fixture
def own_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "own_parts.py").write_text(OWN_PARTS)
    configs = {
        "data/arrays": "_target_: own_parts.Arrays\nroot: .",
        "protocol/southward": "southward: {_target_: own_parts.Southward}",
        "model/net": "member: {_target_: own_parts.Net}",
    }
    for name, text in configs.items():
        (tmp_path / "conf" / name).parent.mkdir(parents=True)
        (tmp_path / "conf" / f"{name}.yaml").write_text(text)
    for name, case in zip("ab", simulated(2)):
        np.save(tmp_path / name, case.load()[0].data.numpy())
    yield tmp_path / "own_parts.py"
    sys.modules.pop("own_parts", None)


def test_a_users_data_set_protocol_and_metric_work_from_the_command_line(cli, own_parts, tmp_path):
    assert cli(OWN_JOB, "hydra.run.dir=run").code == 0
    rows = pd.read_csv("run/predictions.csv").dropna(subset="prediction")
    found = read_metrics(tmp_path / "run").query("subject == '' and metric == 'mape'").value.item()
    assert set(rows.subject) == {"b"} and set(rows.protocol) == {"southward"}
    assert found == pytest.approx((rows.prediction / rows.target - 1).abs().mean(), abs=1e-3)


def test_a_sweep_started_again_names_the_code_that_has_changed(cli, own_parts):
    assert cli(OWN_JOB, "-m", "seed=0,1", "hydra.sweep.dir=sweep").code == 0
    own_parts.write_text(OWN_PARTS + "\nGAIN = 2\n")
    done = cli(OWN_JOB, "-m", "seed=0,1", "hydra.sweep.dir=sweep")
    assert done.code == 1 and "the code of own_parts." in done.err
    assert pd.read_csv("sweep/summary.csv").status.tolist() == ["failed", "failed"]


def test_a_custom_data_set_is_read_again_when_its_file_changes(tmp_path):
    class Scaled(datasets.Custom):
        def files(self, name):
            return [tmp_path / "gain"]

        def read(self, name):
            recording = simulated(1)[0].load()[0]
            recording.data = recording.data * float((tmp_path / "gain").read_text())
            return recording, pd.DataFrame({"time_s": [100, 200], "bis": [50, 40]})

    spreads = []
    for gain in ("1", "0.5"):
        (tmp_path / "gain").write_text(gain)
        spreads.append(next(iter(EEGDataModule(Scaled(["a"]), val=0, test=1).test_dataloader()))["x"].std())
    assert float(spreads[1]) == pytest.approx(float(spreads[0]) / 2, rel=0.01)


def test_a_users_metric_gets_an_interval():
    found = cross_validate(
        *nicolaou(), protocols.CrossSubject(), STEPS, metrics=[torchmetrics.F1Score("binary")]
    )
    (f1,) = found.metrics.query("subject == '' and metric == 'BinaryF1Score'").itertuples()
    assert f1.ci_low < f1.value < f1.ci_high


def test_compare_pairs_the_same_values_of_bis_at_other_steps(cli):
    data = EEGDataModule(simulated(), features=["pe"], val=0)
    cross_validate(Regression(nn.MLP), data, protocols.CrossSubject(), {"max_steps": 2}).save("ours")
    score(constant(np.arange(600), 50), simulated()).save("theirs")
    cli("compare ours theirs --out table.csv")
    first = pd.read_csv("table.csv").iloc[0]
    assert first.n_common_rows == first.n_reference_rows > 300


def test_score_refuses_an_index_outside_its_scale():
    with pytest.raises(InputError, match="holds -1. Give NaN"):
        score(constant(np.arange(600), -1), simulated())


def test_cross_group_takes_two_spellings_for_one_site():
    rows = pd.DataFrame(
        {"subject": list("abc"), "recording": list("abc"), "site": ["south", "north", "South "]}
    )
    assert [test.tolist() for _, test in protocols.CrossGroup("site").split(rows, None)] == [
        [1, 0, 1],
        [0, 1, 0],
    ]


def test_saving_a_model_replaces_a_model_and_never_labels(tmp_path):
    for _ in range(2):
        load_model().save(tmp_path / "m.safetensors")
    (tmp_path / "labels.csv").write_text("time,bis\n5,40\n")
    with pytest.raises(InputError, match="labels.csv"):
        load_model().save(tmp_path / "labels.csv")
