"""A command removes and replaces only what it wrote, and its folder holds one whole result."""

import ast
import json
import os
import random
import shutil
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from doa_torch import InputError, Notice, evaluate, load_model, measure_cohort, storage, train
from doa_torch.cli.main import main
from doa_torch.cohort import figures
from doa_torch.datasets import Manifest
from doa_torch.io import output_folder
from doa_torch.io.output_folder import locked_folder
from doa_torch.report import page, score_figures
from tests.release.stored import COMMON, RUNS
from tests.support import ROOT, SCORES_ONLY, TINY, simulated

pytestmark = pytest.mark.slow

RELEASED = sorted((ROOT / "tests/release").glob("format_*"))
MANIFEST = RELEASED[-1] / "manifest.csv"
SMALL = ["data=manifest", f"data.path={MANIFEST}"]
NEVER_IN_THE_WAY = [
    *("checkpoints/best.ckpt", "checkpoints/induction-cross_subject-0-main-0-0-3.safetensors"),
    *(".cache/pip/wheel", ".lock", ".notes.partial", "figures/mine.pdf", "folds/mine.csv", "logs/mine.txt"),
    *("markers.csv", "spectrograms/mine.csv", "notes/provenance.json"),
]
OF_OUR_OWN = [".refused.json", ".doa_torch-lock", ".doa_torch-replacement.json"]


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def fill(folder, names):
    for name in names:
        storage.write_text(folder / name, f"my own {name}\n")
    return {name: (folder / name).read_bytes() for name in names}


@pytest.fixture(scope="module", autouse=True)
def _blank_figures():
    """Drawing would take most of the time, and only the files' names count here."""
    blank = mock.Mock(**{"get_figwidth.return_value": 1, "get_figheight.return_value": 1})
    with (
        mock.patch.object(page, "_rendered", lambda *_: os.urandom(8)),
        mock.patch("doa_torch.report.course_figure._course_figure", return_value=blank),
        mock.patch.multiple(
            score_figures,
            **{name: lambda *_: blank for name in dir(score_figures) if name.endswith("_figure")},
        ),
        mock.patch.multiple(
            figures, **{name: lambda *_: blank for name in dir(figures) if name.endswith("_figure")}
        ),
    ):
        yield


@pytest.fixture(scope="module")
def commands():
    """Each takes a folder, `overwrite`, and whether it gets a bad argument. It returns whether it succeeded."""
    scores = evaluate(load_model(MANIFEST.with_name("pe")), Manifest(MANIFEST))
    study = measure_cohort(Manifest(MANIFEST))

    def line(*words):
        def run(folder, overwrite, is_wrong):
            given = [word.format(folder=folder, overwrite=overwrite) for word in words]
            wrong = "--by=typo" if words[0] == "cohort" else "tasks=[typo]"
            return main([*given, *[wrong] * is_wrong]) == 0

        return run

    def saving(save):
        def run(folder, overwrite, is_wrong):
            with suppress(InputError):
                save(folder, overwrite)
                return True
            return False

        return run

    of_a_run = ["hydra.run.dir={folder}", "overwrite={overwrite}"]
    small = [*SMALL, *RUNS["pe"], "model.steps=5"]
    return {
        "train": line(
            "train", *small, *of_a_run, "keep_fold_models=true", "logger=csv", "checkpoint_every_s=0"
        ),
        "evaluate": line(
            "evaluate", *SMALL, f"pretrained={MANIFEST.with_name('pe')}", *of_a_run, "cache.enabled=false"
        ),
        "sweep": line(
            "train",
            "-m",
            *small,
            "study=null",
            *SCORES_ONLY,
            "hydra.sweep.dir={folder}",
            "overwrite={overwrite}",
        ),
        "cohort": line("cohort", str(MANIFEST), "--out", "{folder}", "--spectrograms"),
        "Results.save": saving(scores.save),
        "CohortResults.save": saving(lambda folder, _: study.save(folder)),
    }


@pytest.fixture(scope="module")
def finished(commands, tmp_path_factory):
    """A folder of each command."""
    folders = {name: tmp_path_factory.mktemp("finished") for name in commands}
    for name, folder in folders.items():
        assert commands[name](folder, False, False)
    return folders


def failing_at(number, owner, name):
    """A context in which the disk is full for one call of that function."""
    function = getattr(owner, name)
    calls = iter(range(10**6))

    def call(*arguments):
        if next(calls) == number:
            raise OSError(28, "No space left on device")
        return function(*arguments)

    return mock.patch.object(owner, name, call)


each_command = pytest.mark.parametrize(
    "name", ["train", "evaluate", "sweep", "cohort", "Results.save", "CohortResults.save"]
)


@each_command
@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("fate", ["goes on", "fails early", "fails in mid-write"])
def test_every_foreign_byte_survives(commands, finished, tmp_path, name, overwrite, fate):
    rng = random.Random(f"{name} {overwrite} {fate}")
    every_name = sorted({file for folder in finished.values() for file in contents(folder)} | set(OF_OUR_OWN))
    of_others = [file for file in every_name if file not in {*contents(finished[name]), *OF_OUR_OWN}]
    choices = [every_name, [rng.choice(every_name), *rng.sample(of_others, 2)]]
    for number, names in enumerate(choices):
        folder = tmp_path / str(number)
        foreign = fill(folder, [*names, *NEVER_IN_THE_WAY])
        with failing_at(rng.randrange(12) if fate == "fails in mid-write" else -1, os, "fsync"):
            commands[name](folder, overwrite, fate == "fails early")
        assert foreign.items() <= contents(folder).items()


@each_command
def test_each_file_in_the_way_is_refused_and_nothing_is_written(commands, finished, tmp_path, name):
    ours = [file for file in contents(finished[name]) if not file.startswith(("0/", "logs/"))]
    if name == "Results.save":  # it draws its figures before it knows their names
        ours = [file for file in ours if not file.startswith("figures/")] + ["figures/patients.pdf"]
    for number, file in enumerate(ours):
        foreign = fill(tmp_path / str(number), [file])
        with mock.patch("doa_torch.datamodules.store.survey_cohort", side_effect=AssertionError(file)):
            assert not commands[name](tmp_path / str(number), True, False), file
        assert contents(tmp_path / str(number)) == foreign


@each_command
def test_a_command_succeeds_and_repeats_beside_foreign_files(commands, finished, tmp_path, name):
    foreign = fill(tmp_path, NEVER_IN_THE_WAY)
    assert commands[name](tmp_path, False, False)
    assert commands[name](tmp_path, True, False)
    found = contents(tmp_path)
    assert foreign.items() <= found.items()
    assert found.keys() - foreign.keys() == contents(finished[name]).keys()


@pytest.mark.parametrize("name", ["train", "evaluate", "cohort"])
def test_a_wrong_argument_leaves_the_old_result(commands, finished, tmp_path, name):
    folder = shutil.copytree(finished[name], tmp_path / "copy")
    assert not commands[name](folder, True, True)
    assert contents(folder) == contents(finished[name])


@pytest.mark.parametrize("name", ["Results.save", "CohortResults.save"])
@pytest.mark.parametrize(("owner", "function"), [(os, "fsync"), (output_folder, "_move")])
@pytest.mark.parametrize("number", [0, 3, 16])
def test_a_failed_save_leaves_the_old_result(commands, finished, tmp_path, name, owner, function, number):
    folder = shutil.copytree(finished[name], tmp_path / "copy")
    with failing_at(number, owner, function):
        was_saved = commands[name](folder, True, False)
    is_old = contents(folder) == contents(finished[name])
    assert is_old != was_saved
    assert contents(folder).keys() == contents(finished[name]).keys()


def test_a_save_that_was_killed_is_undone_by_the_next_command(commands, finished, tmp_path):
    folder = shutil.copytree(finished["CohortResults.save"], tmp_path / "live")
    move = output_folder._move

    def copying(source, target):
        move(source, target)
        if target == folder / "report.html":
            shutil.copytree(folder, tmp_path / "killed")

    with mock.patch.object(output_folder, "_move", copying):
        commands["CohortResults.save"](folder, True, False)
    assert not (tmp_path / "killed/settings.json").exists()
    with locked_folder(tmp_path / "killed", "cohort", (), ""):
        pass
    assert contents(tmp_path / "killed") == contents(finished["CohortResults.save"])


@pytest.mark.parametrize(
    ("name", "table"), [("train", "metrics"), ("sweep", "summary"), ("cohort", "summary")]
)
def test_an_edited_table_is_the_users(commands, finished, tmp_path, capsys, name, table):
    path = shutil.copytree(finished[name], tmp_path / "copy") / f"{table}.csv"
    edited = pd.read_csv(path)
    edited.insert(3, "mine", 1)
    edited.to_csv(path, index=False)
    assert not commands[name](path.parent, True, False)
    assert f"{table}.csv is in the way: it has changed" in capsys.readouterr().err
    assert "mine" in pd.read_csv(path)


@each_command
def test_two_commands_cannot_write_one_folder(commands, tmp_path, monkeypatch, name):
    monkeypatch.setattr(output_folder, "_PATIENCE_S", 0)
    with locked_folder(tmp_path, "cohort", (), ""):
        assert not commands[name](tmp_path, True, False)
    assert not contents(tmp_path)


def test_a_study_takes_the_place_of_all_of_the_old_one(commands, finished, tmp_path):
    folder = shutil.copytree(finished["cohort"], tmp_path / "copy")
    assert commands["CohortResults.save"](folder, False, False)
    assert not (folder / "spectrograms").exists()


def test_spectrograms_from_a_script_outlive_the_save(tmp_path):
    for _ in range(2):
        measure_cohort(simulated(1), spectrograms=tmp_path / "spectrograms").save(tmp_path)
    assert (tmp_path / "spectrograms/sim01.csv").exists()


def test_a_sweep_that_overwrites_leaves_older_jobs_out_of_its_summary(cli):
    for seeds in ("0,1", "5"):
        assert (
            cli(f"train -m seed={seeds} hydra.sweep.dir=sweep overwrite=true", *TINY, *SCORES_ONLY).code == 0
        )
    assert set(pd.read_csv("sweep/summary.csv").job) == {0}


def test_an_unfinished_run_resumes_without_its_list(tmp_path):
    job = [*TINY, *SCORES_ONLY, "model.steps=5", "checkpoint_every_s=0"]
    with (
        mock.patch("doa_torch.runs.run._save", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        train(tmp_path, *job)
    (tmp_path / ".doa_torch-run.json").unlink()
    with pytest.warns(Notice, match="Resuming"):
        train(tmp_path, *job)


def test_the_spectrograms_of_an_earlier_release_go_with_their_study(commands, finished, tmp_path):
    folder = shutil.copytree(
        finished["cohort"], tmp_path / "copy", ignore=shutil.ignore_patterns(".doa_torch-*")
    )
    assert commands["CohortResults.save"](folder, False, False)
    assert not (folder / "spectrograms").exists()


@pytest.mark.parametrize("again", ["overwrite=false", "overwrite=true"])
def test_a_replacement_that_was_stopped_resumes_and_the_old_run_lasts_until_then(tmp_path, again):
    old = train(tmp_path, *TINY)
    job = [*TINY, *SCORES_ONLY, "model.steps=5", "filter=beta", "checkpoint_every_s=0"]
    with (
        mock.patch("doa_torch.runs.run._save", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        train(tmp_path, *job, "overwrite=true")
    assert train(tmp_path, *TINY).equals(old)
    with pytest.warns(Notice, match="Resuming"):
        assert not train(tmp_path, *job, again).equals(old)
    assert not (tmp_path / "checkpoints").exists()


def test_an_evaluation_does_not_replace_the_run_that_it_scores(cli, finished, tmp_path):
    shutil.copytree(finished["train"], tmp_path / "run")
    cli("evaluate pretrained=run hydra.run.dir=run overwrite=true", *TINY[:4]).fails_with("holds the model")


def test_a_list_cannot_name_files_outside_its_folder(commands, finished, tmp_path):
    path = shutil.copytree(finished["Results.save"], tmp_path / "copy") / ".doa_torch-run.json"
    foreign = fill(tmp_path, ["mine.txt"])
    listed = json.loads(path.read_text())
    listed["files"]["../mine.txt"] = storage.sha256_of(tmp_path / "mine.txt")
    path.write_text(json.dumps(listed))
    assert not commands["Results.save"](path.parent, True, False)
    assert foreign.items() <= contents(tmp_path).items()


@pytest.mark.parametrize("release", RELEASED, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["pe", "unfinished"])
def test_a_run_of_an_earlier_release_is_overwritten(tmp_path, monkeypatch, release, name):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    foreign = fill(Path(name), ["checkpoints/mine.safetensors", ".cache/mine"])
    train(name, *COMMON, *RUNS["pe"], "filter=beta", "model.steps=5", *SCORES_ONLY, "overwrite=true")
    assert foreign.items() <= contents(Path(name)).items()
    assert [path.name for path in Path(name, "checkpoints").iterdir()] == ["mine.safetensors"]


@pytest.mark.parametrize("name", ["sweep", "cohort"])
def test_a_folder_from_before_there_were_lists_is_written_again(commands, finished, tmp_path, name):
    since_then = (".doa_torch-*", "comparison.csv", "flow.csv", "group_differences.csv", "kept_*")
    folder = shutil.copytree(finished[name], tmp_path / "copy", ignore=shutil.ignore_patterns(*since_then))
    assert commands[name](folder, True, False)
    assert contents(folder).keys() == contents(finished[name]).keys()


def test_a_damaged_checkpoint_starts_its_fit_again(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED[-1], tmp_path / "copy"))
    (checkpoint,) = Path("unfinished/checkpoints").iterdir()
    checkpoint.write_bytes(checkpoint.read_bytes()[:-20])
    with pytest.warns(Notice, match="damaged, so that fit starts again"):
        train("unfinished", *COMMON, *RUNS["pe"], *SCORES_ONLY)
    resumed, whole = (pd.read_csv(f"{name}/predictions.csv").prediction for name in ("unfinished", "pe"))
    pd.testing.assert_series_equal(resumed, whole)


def test_whatever_else_removes_a_file_says_why_it_may():
    unexplained = []
    for path in (ROOT / "doa_torch").rglob("*.py"):
        if path.name in ("output_folder.py", "storage.py"):
            continue
        lines = path.read_text().splitlines()
        for node in ast.walk(ast.parse("\n".join(lines))):
            if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
                continue
            moves = (
                node.func.attr == "replace" and len(node.args) == 1 and "path" in ast.unparse(node).lower()
            )
            removes = node.func.attr in ("unlink", "rmtree", "rmdir")
            if (moves or removes) and "#" not in "".join(lines[node.lineno - 2 : node.end_lineno]):
                unexplained.append(f"{path.name}:{node.lineno}")
    assert not unexplained


@pytest.mark.parametrize(
    ("line", "limit"),
    [
        ("train model=mlp_ensemble model.member.hidden=1000000", "65,536"),
        ("train model=mlp_ensemble model.member.hidden=[60000,60000]", "2,000,000,000"),
        ("train model=mlp_ensemble model.member.hidden=[9000,9000] model.n_members=1000", "2,000,000,000"),
        ("train model=gru model.member.hidden=60000", "2,000,000,000"),
        ("train model=tcn model.member.hidden=1000000", "65,536"),
        ("train model=conv model.member.n_filters=1000000", "65,536"),
        ("train model.n_members=100000000", "100,000"),
        ("train model.batch_size=1000000000", "16,777,216"),
        ("train model.steps=1000000000000", "100,000,000"),
        ("train trainer.max_epochs=1000000000", "1,000,000"),
        ("train protocol.bootstrap.n_repeats=100000000", "10,000"),
        ("train data.n_subjects=100000000", "100,000"),
        ("train workers=100000", "1,024"),
        (f"cohort {MANIFEST} --out study --features tespar_a", "limit is 500"),
    ],
)
def test_a_size_past_its_limit_is_refused_before_any_work(cli, line, limit):
    with mock.patch("doa_torch.datamodules.store.survey_cohort", side_effect=AssertionError):
        cli(line).fails_with(limit)
