"""Whole runs on a pretend device, in a process of their own."""

import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.strategies import SingleDeviceStrategy

from doa_torch import EEGDataModule, Regression, load_model, train
from doa_torch.index import copies
from doa_torch.report import run_page
from doa_torch.training.checkpoints import Resume
from tests.support import QUICK, ROOT, TINY, fitted, patient, simulated
from tests.tasks.test_long_eeg import JOINT, write_study

pytestmark = pytest.mark.slow

RUNS = {
    "pe": [*TINY, "data.channels=[Fp1,F3,O1]"],
    "depth": ["experiment=moca2009", *QUICK, "windows.length_s=10", "model.n_members=20", "model.keep=0.25"],
    "index": ["experiment=depth_index", *QUICK, "augment_hours=0", "model.n_members=2"],
    "streamed": [*TINY, "memory_mb=0"],
}
BRIEF = [*TINY, "protocol.cross_subject.holdout=0.3", "model.steps=4", "model.batch_size=8"]
# Between them, these have every option of the groups model, optimizer, scheduler, loss, callbacks and transforms.
OPTIONS = [
    "val=0.5 callbacks=early_stopping scheduler=plateau optimizer=sgd",
    "model=gru optimizer=adam scheduler=step loss=cross_entropy callbacks=lr_monitor logger=csv",
    "model=conv optimizer=rmsprop scheduler=one_cycle loss=hinge transforms=[gain,polarity,tilt,noise,mask_time]",
    "model=tcn model.context=8 tasks=[index] loss=huber scheduler=none balance=subject val=0.5",
    "model=index_head tasks=[index] loss=mse model.n_members=2 model.keep=0.5 +trainer.gradient_clip_val=1",
    "model=probe model.raw=false ++model.member.encoder._target_=torch.nn.Tanh model.member.n_features=1 tasks=[index] "
    "loss=l1",
]


def _on_the_device(folder):
    from tests.kernels import pretend

    waits = []  # at the end of each step of the fit under way
    end_step, begin = Resume.on_train_batch_end, Resume.on_train_start

    def noting(*arguments):
        end_step(*arguments)
        waits.append(pretend.counts["waits"])
        assert len(set(waits)) == 1, "a training step has waited for the host"

    Resume.on_train_batch_end, Resume.on_train_start = (
        noting,
        lambda *arguments: (waits.clear(), begin(*arguments)),
    )
    copies._MADE_UP_HOURS = 0.1  # of 21 signals, which plain torch measures slowly
    run_page.write_page = lambda path, *_, **__: path.touch() or []
    for name, job in RUNS.items():
        pretend.uploads.clear()
        found, expected = (
            train(f"{folder}/{name}-{device}", *job, f"trainer.accelerator={device}")
            for device in ("pretend", "cpu")
        )
        np.testing.assert_allclose(
            *(table.query("subject == ''").value for table in (found, expected)), atol=0.05, rtol=0.02
        )
        assert len(waits) > 1
        if name == "depth":  # the EEG goes up once to be filtered, and its table of windows once
            table_bytes = 3 * 600 * 125 * 4
            assert pretend.uploads.count(table_bytes) == 1 and sum(pretend.uploads) < 3.5 * table_bytes, sum(
                pretend.uploads
            )

    Resume.on_train_batch_end = end_step  # validation and a user's own loss may wait
    for number, options in enumerate(OPTIONS):
        assert (
            train(f"{folder}/{number}", *BRIEF, *options.split(), "trainer.accelerator=pretend")
            .value.notna()
            .all()
        )
    write_study(Path(folder))
    with chdir(folder):
        assert len(train("joint", *JOINT.split(), "trainer.accelerator=pretend"))

    eeg = patient()[0].data[:, : 125 * 90]
    found, expected = (load_model().to(device).predict(eeg, 125) for device in (pretend.DEVICE, "cpu"))
    np.testing.assert_allclose(found["index"], expected["index"], atol=0.01)
    data = EEGDataModule(simulated(), "index", features=["pe"], val=0)
    fitted(
        Regression(torch.nn.Linear(1, 1)),
        data,
        accelerator="pretend",
        strategy=SingleDeviceStrategy(pretend.DEVICE),
    )
    assert next(iter(data.train_dataloader()))["x"].device == pretend.DEVICE


@pytest.mark.skipif(
    torch.__version__ < "2.10", reason="the pretend device needs a backend set up from Python"
)
def test_runs_and_predict_work_on_another_device_and_keep_it_fed(tmp_path, monkeypatch):
    monkeypatch.setenv("DOA_TORCH_CACHE", str(tmp_path / "cache"))  # a warm one would spare uploads
    code = f"from tests.kernels.test_device import _on_the_device; _on_the_device({str(tmp_path)!r})"
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
