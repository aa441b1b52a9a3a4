import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from doa_torch import InputError, load_model, storage, train
from doa_torch.runs.sweep import summarise_sweep, sweep_folder
from doa_torch.training.checkpoints import Resume
from tests.release.stored import COMMON, RUNS
from tests.release.stored_tasks import ROWS, TASKS, data_for, trainer_for

RELEASED = sorted(Path(__file__).parent.glob("format_*"))
MODEL = RELEASED[0] / "pe" / "model.safetensors"
each_release = pytest.mark.parametrize("folder", RELEASED, ids=lambda folder: folder.name)


@each_release
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_model_predicts_as_it_did(folder, name):
    found = load_model(folder / name).predict(folder / "simulated1.edf")
    expected = pd.read_csv(folder / name / "expected.csv")  # later columns come after these
    pd.testing.assert_frame_equal(found.iloc[:, : expected.shape[1]], expected, atol=0.01, check_dtype=False)


@pytest.mark.slow
@each_release
def test_a_stored_checkpoint_resumes_and_stored_results_are_read(folder, tmp_path, monkeypatch, no_page):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "copy"))
    first_steps = []
    monkeypatch.setattr(Resume, "on_fit_start", lambda self, *_: first_steps.append(self.progress.step))
    train("unfinished", *COMMON, *RUNS["pe"])
    resumed, whole = (
        pd.read_csv(f"{name}/predictions.csv").drop(columns="simulated") for name in ("unfinished", "pe")
    )
    pd.testing.assert_frame_equal(resumed, whole, atol=0.01)
    assert first_steps[0] == 15
    with sweep_folder(Path.cwd()) as sweep:
        summary = summarise_sweep(sweep)[0]
    assert (
        summary.query("job == 'index'").value.tolist()
        == pd.read_csv("index/metrics.csv").query("subject.isna()").value.tolist()
    )


def test_a_newer_model_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(storage.FORMAT_VERSIONS, "model", 99)
        storage.save_tensors(
            tmp_path / "model.safetensors", "model", *storage.load_tensors(MODEL, "model")[:2]
        )
    with pytest.raises(InputError, match="format 99.*upgrade"):
        load_model(tmp_path)


@pytest.mark.parametrize(
    "damage",
    [lambda content: content[:-20], lambda content: content[:-1] + b"\x55", lambda _: b""],
    ids=["cut", "flipped", "empty"],
)
def test_a_damaged_model_is_refused(tmp_path, damage):
    (tmp_path / "model.safetensors").write_bytes(damage(MODEL.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        load_model(tmp_path)


def test_a_pickle_is_refused(tmp_path):
    torch.save({"weight": torch.zeros(1)}, tmp_path / "model.safetensors")
    with pytest.raises(InputError, match="pickle is never opened"):
        load_model(tmp_path)


@pytest.mark.parametrize("target", ["this.s", "doa_torch.nn.spectral.BetaRatio", "doa_torch.nn.__class__"])
def test_a_model_cannot_name_code_to_run(tmp_path, target, monkeypatch):
    tensors, values, version = storage.load_tensors(MODEL, "model")
    monkeypatch.setitem(storage.FORMAT_VERSIONS, "model", version)
    values["tasks"]["induction"]["recipe"]["features"]["pe"] = {"_target_": target}
    storage.save_tensors(tmp_path / "model.safetensors", "model", tensors, values)
    with pytest.raises(InputError, match="not part of doa_torch"):
        load_model(tmp_path)
    assert "this" not in sys.modules


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("task_checkpoint_*")), ids=lambda path: path.name
)
@pytest.mark.parametrize("name", TASKS)
def test_a_tasks_checkpoint_predicts_as_it_did_and_resumes(folder, name):
    cls, arguments, target = TASKS[name]
    task = cls.load_from_checkpoint(folder / f"{name}.ckpt", **arguments())
    assert task(ROWS).tolist() == pytest.approx(json.loads((folder / f"{name}.json").read_text()), abs=1e-3)
    trainer = trainer_for(3)
    trainer.fit(cls(**arguments()), data_for(target), ckpt_path=folder / f"{name}.ckpt")
    assert trainer.global_step == 3 * trainer.num_training_batches
