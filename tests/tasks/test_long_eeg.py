"""Dense labels, several targets, covariates, transforms, balance and pretraining."""

import contextlib
import shutil
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch

from doa_torch import (
    Classification,
    EEGDataModule,
    InputError,
    Model,
    Monitor,
    MultiTask,
    Notice,
    Regression,
    cross_validate,
    datasets,
    evaluate,
    load_model,
    nn,
    protocols,
    train,
    transforms,
)
from tests.support import QUICK, edf_bytes, fitted, patient, quiet_trainer, simulated, whole, without_pages

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_page"), pytest.mark.filterwarnings("ignore")]
FEATURES = ["pe", "spectral_edge"]
GAP = slice(125 * 100, 125 * 110)


def table_of(number):
    bis = patient(number)[1].bis
    table = pd.DataFrame({"time_s": bis.time_s, "bis": bis.values, "dose": bis.time_s / 100})
    table["state"] = np.where(bis.values > 60, "awake", "asleep")
    table.loc[0, ["age", "sex"]] = [20 * number if number < 3 else np.nan, "FM"[number % 2]]
    return table


def study():
    """The second patient has no BIS, and the third no age."""
    eeg = [patient(number)[0].data.clone() for number in (1, 2, 3)]
    eeg[0][:, GAP] = torch.nan
    tables = [table_of(1), table_of(2).drop(columns="bis"), table_of(3)]
    return datasets.InMemory(eeg, tables, ["a", "b", "c"], sfreq=125)


def data_for(target="index", **options):
    return EEGDataModule(study(), target, **{"features": FEATURES, "val": 0, "test": 0} | options)


def every_row(target="index", **options):
    return next(iter(data_for(target, test=1, batch_size=10**4, **options).test_dataloader()))


def weights(task):
    return torch.cat([parameter.detach().flatten() for parameter in task.parameters()])


@pytest.mark.parametrize("memory_mb", [512, 0])
def test_dense_labels_are_those_of_each_window(memory_mb):
    plain = every_row()
    label_at = dict(zip(zip(plain["recording"].tolist(), plain["time_s"].tolist()), plain["y"].tolist()))
    dense = every_row(context=8, dense=True, memory_mb=memory_mb)
    rows = zip(dense["recording"].tolist(), dense["time_s"].tolist())
    expected = [
        [label_at.get((case, end_s - 2 * back), np.nan) for back in range(7, -1, -1)] for case, end_s in rows
    ]
    np.testing.assert_array_equal(dense["y"], expected)


def test_the_mask_is_false_for_padding_and_for_bridged_windows():
    rows = every_row(context=8, dense=True)
    first = rows["recording"] == 0
    end_s = rows["time_s"][first, None] - 2 * torch.arange(7, -1, -1)
    assert not rows["mask"][first][(end_s < 2) | ((end_s > 100) & (end_s <= 110))].any()
    assert rows["mask"][first][end_s > 2].float().mean() > 0.9


def test_no_test_label_reaches_a_dense_training_batch():
    for fold in data_for(context=8, dense=True).folds(protocols.HalfSplit()):
        trained, tested = whole(fold.train_dataloader()), whole(fold.test_dataloader())
        end_s = (
            1000 * trained["recording"][:, None] + trained["time_s"][:, None] - 2 * torch.arange(7, -1, -1)
        )
        assert not torch.isin(
            end_s[trained["y"].isfinite()], 1000 * tested["recording"] + tested["time_s"]
        ).any()


@pytest.mark.parametrize(
    "loss", [None, torch.nn.L1Loss(), lambda found, wanted: (found - wanted).abs().mean()]
)
def test_a_masked_label_moves_no_weight(loss):
    def trained(hidden_label):
        def hide(batch):
            batch["mask"][:, :4] = False
            batch["y"][:, :4] = hidden_label
            return batch

        torch.manual_seed(0)
        task = Regression(nn.TCN(2, hidden=4, n_layers=2), loss=loss, lr=0.05)
        fitted(task, data_for(context=8, dense=True, transform=hide))
        return weights(task)

    assert torch.equal(trained(0), trained(100))


def test_labels_before_the_last_do_move_the_weights():
    found = []
    for dense in (True, False):
        torch.manual_seed(0)
        task = Regression(nn.TCN(2, hidden=4, n_layers=2, dropout=0), lr=0.05)
        fitted(task, data_for(context=8, dense=dense))
        found.append(weights(task))
    assert not torch.allclose(*found, atol=1e-3)


def test_a_module_with_one_output_is_refused_for_dense_labels():
    with pytest.raises(InputError, match="an output for each window"):
        fitted(Regression(nn.GRU), data_for(context=8, dense=True))


def test_each_target_has_nan_where_it_has_no_label():
    rows = every_row(["index", "state"], kind={"state": "classes"})
    assert rows["y"]["index"][rows["subject"] == 1].isnan().all() and rows["y"]["state"].isfinite().all()
    np.testing.assert_array_equal(rows["y"]["index"][rows["y"]["index"].isfinite()], every_row()["y"])


def test_a_target_with_no_weight_moves_no_weight_of_its_own():
    task = MultiTask(torch.nn.Linear(2, 2), weights={"dose": 0}, optimizer=torch.optim.SGD, lr=0.1)
    before = task.module.weight.detach().clone()
    fitted(task, data_for(["index", "dose"], kind="value"))
    assert (task.module.weight != before).any(1).tolist() == [True, False]


def test_covariates_never_come_from_the_future():
    rows = every_row(covariates=["dose"], context=3)
    end_s = (rows["time_s"][:, None] - 2 * torch.arange(2, -1, -1)).clamp_min(2)
    told = end_s >= 5
    torch.testing.assert_close(rows["covariates"][..., 0][told], (end_s // 5 * 5 / 100).float()[told])


def test_flags_follow_only_where_the_training_data_lacks_a_value():
    options = {
        "covariates": ["age", "sex"],
        "target": "state",
        "kind": "classes",
        "classes": ["asleep", "awake"],
    }
    assert data_for(**options).covariate_columns[:3] == ["age", "sex=m", "age is missing"]
    late = data_for(covariates=["age"], test=["c"])  # its first label of BIS comes before the age
    assert whole(late.test_dataloader())["covariates"][:, 0].unique().tolist() == [20]


@pytest.fixture(scope="module")
def joint():
    targets = ["index", "state", "induction"]
    data = data_for(targets, kind="classes", covariates=["age", "sex", "dose"], context=8, dense=True)
    data = data.view(target=targets[:2], kind="classes", transform=transforms.MaskTime(), balance="subject")
    task = MultiTask(partial(nn.TCN, hidden=8, n_layers=3), n_members=2, lr=0.02, class_weight="balanced")
    return cross_validate(
        task, data, protocols.CrossSubject(), {"max_steps": 30}, refit=True, keep_models=True
    )


TOLD = {"age": 40, "sex": "F", "dose": pd.Series([1.0, 5.0], [0, 50])}


def test_each_target_gets_its_scores_and_its_column(joint):
    overall = joint.metrics.query("subject == ''").set_index(["task", "metric"]).value
    assert overall["state", "accuracy"] > 0.6 and overall["index", "mae"] < overall["index", "baseline_mae"]
    table = joint.model.predict(patient()[0], covariates=TOLD)
    assert set(table.state.dropna()) == {"awake", "asleep"} and table["index"].notna().any()


def test_a_folds_model_predicts_what_was_scored(joint):
    rows = joint.predictions.query("subject == 'c' and task == 'index'")
    told = {"age": None, "sex": ([5], ["M"]), "dose": table_of(3).set_index("time_s").dose}
    table = joint.models[rows["split"].iloc[0]].predict(patient(3)[0], covariates=told).set_index("time_s")
    np.testing.assert_allclose(table["index"][rows.time_s], rows.prediction.astype(float), atol=0.01)


def test_no_output_depends_on_later_eeg_or_later_covariates(joint):
    eeg = patient()[0].data[:, : 125 * 90].clone()
    before = joint.model.predict(eeg, 125, covariates=TOLD)
    eeg[:, 125 * 60 :] *= -2
    after = joint.model.predict(
        eeg, 125, covariates=TOLD | {"dose": pd.Series([1.0, 5.0, 0.0], [0, 50, 60.5])}
    )
    pd.testing.assert_frame_equal(before[:30], after[:30])
    assert not before[30:].equals(after[30:])


def test_the_saved_model_the_call_and_the_monitor_agree(joint, tmp_path):
    joint.model.save(tmp_path / "m.safetensors")
    model = load_model(tmp_path / "m.safetensors")
    eeg = patient()[0].data[:, : 125 * 90]
    expected = joint.model.predict(eeg, 125, covariates=TOLD | {"dose": pd.Series([1.0, 5.0], [0, 50.5])})[
        "index"
    ]
    monitor = Monitor(125, model=model, covariates=TOLD | {"dose": 1})
    live = monitor.push(eeg[:, : 125 * 50]) + monitor.push(eeg[:, 125 * 50 :], covariates={"dose": 5})
    np.testing.assert_allclose([reading.index for reading in live], expected, atol=1e-6)
    called = model(eeg[None], TOLD | {"dose": torch.tensor([[1.0] * 25 + [5.0] * 20])})["index"][0]
    np.testing.assert_allclose(called[expected.notna()], expected.dropna(), atol=0.01)


def test_evaluate_takes_a_joint_models_covariates_from_the_data(joint):
    assert set(evaluate(joint.model, study()).metrics.task) == {"index", "state"}


@pytest.mark.parametrize(
    ("told", "cause"),
    [
        ({"age": 40}, "needs the covariate sex and dose"),
        (TOLD | {"weight": 70}, "no covariate 'weight'"),
        (TOLD | {"sex": "woman"}, "one of f, m"),
        (TOLD | {"age": "old"}, "must be a number"),
    ],
)
def test_covariates_are_asked_for_by_name(joint, told, cause):
    with pytest.raises(InputError, match=cause):
        joint.model.predict(patient()[0], covariates=told)


def test_a_joint_task_in_a_bare_trainer_and_its_checkpoint(tmp_path):
    data = data_for(["index", "state"], kind="classes", covariates=["dose"], test=["c"])
    task = MultiTask(nn.MLP, lr=0.05)
    fitted(task, data, 3).save_checkpoint(tmp_path / "task.ckpt")
    again = MultiTask.load_from_checkpoint(tmp_path / "task.ckpt", module=nn.MLP, weights_only=True)
    (scores,) = quiet_trainer().test(again, data.view(test=1, dataset=study()[2:]), verbose=False)
    expected = evaluate(Model.from_task(task, data), study()[2:]).metrics.query("subject == ''")
    assert scores["test/state/accuracy"] == pytest.approx(expected.query("metric == 'accuracy'").value.item())


def test_unlabelled_batches_hold_every_clean_window_and_no_y():
    rows = every_row(None)
    assert "y" not in rows and 880 <= len(rows["x"]) <= 895


@pytest.mark.parametrize("memory_mb", [512, 0])
@pytest.mark.parametrize(
    ("balance", "key"), [("subject", "subject"), ("class", "y"), ("dataset", "recording")]
)
def test_a_balance_draws_each_equally_often(balance, key, memory_mb):
    cases = simulated(1) + datasets.Simulated(1, seed=1, duration_s=1800, sfreq=125, channels=["Fp1"])
    data = EEGDataModule(cases, "depth", features=["pe"], balance=balance, val=0, test=0, memory_mb=memory_mb)
    loader = data.train_dataloader()
    counts = torch.cat([whole(loader)[key] for _ in range(4)]).unique(return_counts=True)[1]
    assert counts.max() < 1.2 * counts.min()


def test_bags_follow_the_balance():
    seen = []
    data = data_for(
        "state", kind="classes", balance="class", transform=lambda batch: seen.append(batch["y"]) or batch
    )
    fitted(Classification(nn.MLP, n_members=4), data)
    assert torch.cat(seen).float().mean().item() == pytest.approx(0.5, abs=0.03)


def test_a_transform_runs_in_training_only():
    sizes = []
    data = data_for(val=["a"], transform=lambda batch: sizes.append(len(batch["x"])) or batch)
    fitted(Regression(nn.MLP), data)
    assert sum(sizes) == len(whole(data.train_dataloader())["x"])


def power_at(x, cycles):
    return torch.fft.rfft(x).abs()[..., cycles]


@pytest.fixture
def same_rows():
    return 10 * torch.randn(1, 1, 256).repeat(400, 1, 1)


def test_gain_lies_between_half_and_double(same_rows):
    gain = transforms.Gain()({"x": same_rows})["x"].std(-1) / same_rows.std(-1)
    assert 0.5 <= gain.min() < 0.55
    assert 1.9 < gain.max() <= 2


def test_polarity_turns_half_of_the_rows(same_rows):
    assert (transforms.Polarity()({"x": same_rows})["x"] / same_rows).mean().abs() < 0.15


def test_noise_reaches_its_stated_strength(same_rows):
    added = transforms.Noise(2)({"x": same_rows})["x"] - same_rows
    assert added.std(-1).max().item() == pytest.approx(2, rel=0.1)


def test_a_mask_reaches_its_stated_share(same_rows):
    assert (transforms.MaskTime(0.25)({"x": same_rows})["x"] == 0).sum(-1).max() == 64


def test_a_tilt_reaches_its_stated_slope(same_rows):
    tilted = transforms.SpectralTilt(3)({"x": same_rows})["x"]
    gain_at_20 = power_at(tilted, 20) / power_at(same_rows, 20)
    gain_at_40 = power_at(tilted, 40) / power_at(same_rows, 40)
    slope_db = 20 * (gain_at_40 / gain_at_20).log10()
    assert slope_db.abs().max().item() == pytest.approx(3, abs=0.1)


def test_a_transform_of_raw_eeg_refuses_features():
    with pytest.raises(InputError, match="Gain changes raw windows"):
        fitted(Regression(nn.MLP), data_for(transform=transforms.Gain()))


def test_a_frozen_encoder_stays_as_it_is_and_gets_the_batch_as_it_comes():
    encoder = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4))
    before = {name: value.clone() for name, value in encoder.state_dict().items()}
    task = Regression(nn.Probe(encoder, 4))
    fitted(task, data_for())
    torch.testing.assert_close(encoder.state_dict(), before)
    assert torch.equal(task.scaler(torch.ones(1, 2)), torch.ones(1, 2))


def write_study(folder):
    for number in (1, 2, 3):
        (folder / f"p{number}.edf").write_bytes(
            edf_bytes([(b"Fp1", b"uV", 125, patient(number)[0].data[0].clip(-799, 799), 800)])
        )
        table_of(number).drop(columns=["age", "sex"]).to_csv(folder / f"p{number}.csv", index=False)
    rows = "".join(f"p{number}.edf,s{number},p{number}.csv,{20 * number}\n" for number in (1, 2, 3))
    (folder / "study.csv").write_text(f"path,subject,labels,Age\n{rows}")


JOINT = (
    "data=manifest data.path=study.csv tasks=[index,state] multitask=true covariates=[age,dose] model=tcn "
    "+targets.state.kind=classes +targets.state.weight=0.5 +targets.index.loss._target_=torch.nn.L1Loss features=none "
    "transforms=[gain,tilt] balance=subject model.context=4 model.member.n_layers=2 model.steps=6 study=null "
    "protocol=cross_subject protocol.cross_subject.holdout=0.3"
)


@pytest.fixture(scope="module")
def joint_study(tmp_path_factory):
    """A study with a `run` that has several targets, covariates, transforms and a balance, from a streamed table."""
    folder = tmp_path_factory.mktemp("joint")
    write_study(folder)
    with contextlib.chdir(folder), without_pages():
        train("run", *JOINT.split(), "memory_mb=0")
    return folder


@pytest.fixture
def in_joint_study(joint_study, tmp_path):
    shutil.copytree(joint_study, tmp_path, dirs_exist_ok=True)


@pytest.mark.usefixtures("in_joint_study")
def test_predict_asks_for_a_covariate_that_it_lacks(cli):
    cli("predict p1.edf --model run --out alone.csv").fails_with("--covariate age=VALUE")


@pytest.mark.usefixtures("in_joint_study")
def test_a_manifests_covariate_wins_over_the_flag(cli, tmp_path):
    assert cli("predict study.csv --model run --out traces --covariate age=90").code == 0
    assert cli("predict study.csv --model run --out again").code == 0
    assert (tmp_path / "traces/p1.csv").read_text() == (tmp_path / "again/p1.csv").read_text()


@pytest.mark.usefixtures("in_joint_study")
def test_a_replay_of_a_joint_model_logs_what_predict_writes(cli):
    told = "--model run --covariate age=20 --covariate dose=2"
    assert cli(f"monitor --replay p1.edf --speed 0 {told} --out live.csv").code == 0
    assert cli(f"predict p1.edf {told} --out alone.csv").code == 0
    pd.testing.assert_frame_equal(pd.read_csv("alone.csv"), pd.read_csv("live.csv"))


@pytest.mark.usefixtures("in_joint_study")
def test_a_joint_model_is_evaluated_on_each_target(cli):
    assert cli("evaluate pretrained=run data=manifest data.path=study.csv hydra.run.dir=frozen").code == 0
    assert set(pd.read_csv("frozen/metrics.csv").task) == {"index", "state"}


def test_a_probe_from_the_command_line_needs_no_other_file_afterwards(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    encoder = torch.nn.Linear(1, 4)
    safetensors.torch.save_file(encoder.state_dict(), tmp_path / "encoder.safetensors")
    member = "_target_=torch.nn.Linear", "out_features=4"
    overrides = [f"++model.member.encoder.{key}" for key in member] + [
        "model.member.n_features=4",
        "model.raw=false",
    ]
    overrides += [
        f"model.encoder_weights={tmp_path / 'encoder.safetensors'}",
        "tasks=[induction]",
        "study=null",
    ]
    train(tmp_path / "run", *QUICK, "model=probe", "protocol=cross_subject", *overrides)
    (tmp_path / "encoder.safetensors").unlink()
    assert torch.equal(
        load_model(tmp_path / "run", trust=[torch.nn.Linear]).members[0].encoder.weight, encoder.weight
    )


def test_a_learnt_band_finds_the_band_that_tells():
    noise = nn.BandFilter(125, 20, 28)(torch.randn(64, 250))
    x = torch.randn(64, 250) + 3 * noise
    band = nn.LearntBandFilter(125, 6, 50)
    optimizer = torch.optim.Adam(band.parameters(), 0.05)
    for _ in range(100):
        optimizer.zero_grad()
        (band(x)[:, 62:] - 3 * noise[:, 31:-31]).square().mean().backward()
        optimizer.step()
    assert band.edges.tolist() == pytest.approx([20, 28], abs=3)


def test_soft_entropy_passes_gradients_to_the_edges():
    band = nn.LearntBandFilter(125)
    nn.PermutationEntropy(mode="soft")(band(torch.randn(4, 250))).sum().backward()
    assert band.logits.grad.abs().min() > 0


def test_a_view_of_a_fold_keeps_its_split_or_is_refused():
    for fold in data_for().folds(protocols.CrossSubject()):
        assert fold.view(balance="subject").test_subjects == fold.test_subjects
    with pytest.raises(InputError, match="split would be lost"):
        fold.view(length_s=4)


@pytest.mark.parametrize(
    ("target", "covariate"), [("index", "BIS"), ("depth", "bis"), (["index", "dose"], "dose")]
)
def test_a_source_of_the_labels_is_no_covariate(target, covariate):
    with pytest.raises(InputError, match="would give them away"):
        data_for(target, covariates=[covariate])


def test_numbers_can_be_declared_a_category():
    assert (
        data_for(["index", "state"], kind="classes", covariates=["age:category"]).covariate_columns[0]
        == "age=40"
    )


def test_a_test_leaves_another_data_modules_covariates_as_they_were():
    task = Regression(nn.MLP)
    fitted(task, data_for(covariates=["dose"]))
    other = data_for(covariates=["dose"], test=["a"])
    before = other.preparation.fold.covariates
    quiet_trainer().test(task, other, verbose=False)
    assert other.preparation.fold.covariates is before


def test_a_compiled_member_learns_what_a_plain_one_does(monkeypatch):
    graphs = []
    monkeypatch.setattr(
        torch, "compile", partial(torch.compile, backend=lambda graph, _: graphs.append(graph) or graph)
    )
    found = []
    for compiles in (False, True):
        torch.manual_seed(0)
        task = Regression(nn.TCN(2, hidden=4, n_layers=2, dropout=0), compile=compiles)
        fitted(task, data_for(context=4, dense=True))
        found.append(weights(task))
        assert bool(graphs) == compiles
    torch.testing.assert_close(*found)


def test_a_code_in_the_manifest_is_a_missing_value(tmp_path):
    write_study(tmp_path)
    (tmp_path / "study.csv").write_text((tmp_path / "study.csv").read_text().replace(",60", ",-999"))
    data = EEGDataModule(
        datasets.Manifest(tmp_path / "study.csv"), features=["pe"], covariates=["age"], val=0, test=0
    )
    assert whole(data.train_dataloader())["covariates"][:, 0].unique().tolist() == pytest.approx(
        [20, 30, 40], abs=0.5
    )


def test_a_covariate_far_from_the_training_data_brings_a_warning(joint):
    with pytest.warns(Notice, match="age is 700, far from the training data"):
        joint.model.predict(patient()[0], covariates=TOLD | {"age": 700})
