"""Columns of the user's own, from training to predict; and models that are scored or tuned on other data."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

from doa_torch import Notice, load_model, train
from doa_torch.evaluation.paired import paired_difference
from tests.support import ROOT, edf_bytes, overall, patient, without_pages

pytestmark = pytest.mark.slow

OLD_INDEX = ROOT / "tests/release/format_1/index"


def write_study(folder, numbers, shift=0):
    folder.mkdir()
    for number in numbers:
        recording, labels = patient(number)
        (folder / f"p{number}.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 125, recording.data[0], 400)]))
        bis = np.interp(labels.bis.time_s + 30, *labels.bis)
        columns = {
            "time": labels.bis.time_s,
            "bis": np.clip(labels.bis.values + shift, 0, 100),
            "propofol (ug/ml)": (100 - bis) / 20,
            "MOAA/S": np.digitize(bis, [45, 65, 85]) * 2 - 1,
            "mood": np.where(bis > 70, "=calm, awake", "asleep"),
        }
        pd.DataFrame(columns).to_csv(folder / f"p{number}.csv", index=False)
    return ["data=folder", f"data.root={folder}"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("own") / "study", [1, 2, 3])


class ColumnRun(NamedTuple):
    folder: Path
    task: str
    kind: str
    metric: str
    floor: float


@pytest.fixture(
    scope="module",
    params=[
        ("propofol", "value", "svm", "pearson_r", 0.65),
        ("moaas", "ordinal", "index_head", "pk", 0.75),
        ("mood", "classes", "svm", "balanced_accuracy", 0.75),
    ],
    ids=["value", "ordinal", "classes"],
)
def column_run(request, study, tmp_path_factory):
    task, kind, model, metric, floor = request.param
    folder = tmp_path_factory.mktemp(task)
    column = [f"tasks=[{task}]", f"+targets.{task}.kind={kind}"]
    method = [f"model={model}", "features=spectral_shape", "model.steps=60"]
    train(folder, "protocol=[blocked,cross_subject]", "val=0.3", *column, *method, *study)
    return ColumnRun(folder, task, kind, metric, floor)


@pytest.fixture
def first_recording(study):
    return f"{study[1].removeprefix('data.root=')}/p1.edf"


def test_a_column_is_learnt(column_run):
    scores = overall(column_run.folder)["cross_subject", column_run.task]
    assert scores[column_run.metric] > column_run.floor


def test_a_columns_run_has_a_validation_curve(column_run):
    assert pd.read_csv(column_run.folder / "validation_curves.csv").val_loss.notna().sum() == 20


def test_a_column_is_predicted_in_the_labels_own_terms_and_drawn(cli, column_run, first_recording):
    assert cli("predict --out p.csv --report p.html --model", column_run.folder, first_recording).code == 0
    predicted = pd.read_csv("p.csv")[column_run.task]
    if column_run.kind == "value":
        assert predicted.between(-1, 6).all()
    else:
        assert set(predicted) <= set(pd.read_csv(column_run.folder / "predictions.csv").target)
        assert predicted.nunique() > 1


def test_a_replay_logs_the_column_that_predict_writes(cli, column_run, first_recording):
    assert cli("predict --out p.csv --model", column_run.folder, first_recording).code == 0
    assert (
        cli("monitor --out m.csv --speed 0 --model", column_run.folder, "--replay", first_recording).code == 0
    )
    assert Path("p.csv").read_text() == Path("m.csv").read_text()


def test_a_columns_model_can_be_evaluated(cli, column_run, study, tmp_path):
    assert cli("evaluate hydra.run.dir=scored", f"pretrained={column_run.folder}", *study).code == 0
    scores = overall(tmp_path / "scored")["external", column_run.task]
    assert scores[column_run.metric] > column_run.floor


@pytest.fixture(scope="module")
def shifted(study, tmp_path_factory):
    """A folder with a run `first`, which is scored as `frozen` and fine-tuned as `tuned` where BIS reads 15 lower."""
    top = tmp_path_factory.mktemp("shifted")
    other = write_study(top / "other", [4, 5, 6, 7], shift=-15)
    small = ["augment_hours=0", "model.steps=150", "model.n_members=2", "protocol=half_split"]
    pretrained = f"pretrained={top / 'first'}"
    with without_pages():
        train(top / "first", "experiment=depth_index", *small, *study)
        train(top / "frozen", pretrained, "protocol=external", "augment_hours=0", *other)
        train(top / "tuned", pretrained, "freeze=[layers.0,alarm,awake]", "model.steps=100", *other)
    return top


def test_new_patients_bring_no_warning_of_overlap(shifted):
    assert json.loads((shifted / "frozen/provenance.json").read_text())["warnings"] == []


def test_a_few_patients_correct_a_shift(shifted):
    before = overall(shifted / "frozen")["external", "index", "mae"]
    after = overall(shifted / "tuned")["cross_subject", "index", "mae"]
    assert after < 0.7 * before


def test_fine_tuning_keeps_the_second_opinion_and_its_marks_are_scored(shifted):
    first, tuned = (load_model(shifted / run).output.second_opinion for run in ("first", "tuned"))
    assert len(first) == 4 and tuned == first
    marks = pd.read_csv(shifted / "frozen/predictions.csv").uncertain
    assert overall(shifted / "frozen")["external", "index", "uncertain"] == pytest.approx(
        marks.mean(), abs=1e-5
    )


def test_fine_tuning_changes_only_what_is_not_frozen(shifted):
    old = load_model(shifted / "first").state_dict()
    new = load_model(shifted / "tuned").state_dict()
    changed = [name.split(".") for name in old if not torch.equal(old[name], new[name])]
    heads_and_layers = {(parts[1], parts[4]) for parts in changed}
    assert heads_and_layers == {("main", "1"), ("main", "2")}


def mean_error_of_patients(folder):
    return pd.read_csv(folder / "metrics.csv").query("metric == 'mae'").dropna(subset="subject").value.mean()


def test_compare_shows_the_mean_paired_difference(cli, shifted):
    code, out, _ = cli("compare --out both.html", shifted / "frozen", shifted / "tuned")
    difference = mean_error_of_patients(shifted / "tuned") - mean_error_of_patients(shifted / "frozen")
    assert code == 0
    assert f"{difference:.2f} [" in out
    assert "Paired differences" in Path("both.html").read_text()


def test_compare_refuses_a_folder_without_a_run(cli, shifted):
    cli("compare --out x.html", shifted / "frozen", "nowhere").fails_with("no finished run")


@pytest.mark.usefixtures("no_page")
def test_a_model_knows_its_training_recordings_under_other_names(cli, shifted, tmp_path):
    copy = shutil.copytree(shifted / "other", tmp_path / "other")
    (copy / "p4.edf").rename(copy / "renamed.edf")
    (copy / "p4.csv").rename(copy / "renamed.csv")
    scored = cli("evaluate data=folder data.root=other", f"pretrained={shifted / 'tuned'}")
    assert "4 of the 4 recordings were in the model's training set" in scored.out


@pytest.mark.usefixtures("no_page")
def test_evaluate_gives_the_readings_of_predict_and_cannot_vouch_for_an_older_file(study, tmp_path):
    with pytest.warns(Notice, match="cannot tell"):
        train(tmp_path, f"pretrained={OLD_INDEX}", "protocol=external", *study)
    rows = pd.read_csv(tmp_path / "predictions.csv").query("subject == 'p1'")
    table = load_model(OLD_INDEX).predict(f"{study[1].removeprefix('data.root=')}/p1.edf").set_index("time_s")
    np.testing.assert_allclose(rows.prediction, table["index"][rows.time_s], atol=0.011)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("train pretrained=shipped windows.length_s=4", "in the pretrained model"),
        ("train pretrained=shipped features=beta_ratio", "in the pretrained model"),
        ("train pretrained=shipped tasks=[depth]", "task must be one of index"),
        ("train pretrained=shipped freeze=[body]", "no part 'body'"),
        ("evaluate model.steps=5", "only scores"),
        ("evaluate protocol=blocked", "takes no protocol"),
    ],
)
def test_what_a_pretrained_model_decides_is_not_overridden_silently(cli, study, line, cause):
    cli(line, *study).fails_with(cause)


def test_a_paired_difference_equals_scipys():
    one, other = np.random.default_rng(0).normal([[0], [0.5]], 1, (2, 40))
    mean, low, high, p_value = paired_difference(one, other)
    expected = scipy.stats.bootstrap(
        [other - one], np.mean, method="percentile", random_state=0
    ).confidence_interval
    assert (mean, low, high) == pytest.approx(((other - one).mean(), *expected), abs=0.07)
    assert p_value == pytest.approx(scipy.stats.wilcoxon(other, one).pvalue)
