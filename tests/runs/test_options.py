"""Optimisers, schedulers, losses, callbacks, validation, and models other than the papers'."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch

from doa_torch import Monitor, load_model, train
from doa_torch.datamodules.batches import BagBatches
from doa_torch.training.checkpoints import Resume
from tests.support import QUICK, TINY, overall, patient

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_page")]
MLPS = [*TINY, "model=mlp_ensemble", "model.n_members=3", "model.keep=1", "data.n_subjects=4"]


def weights(folder):
    return torch.cat([parameter.flatten() for parameter in load_model(folder).parameters()])


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    train(folder := tmp_path_factory.mktemp("plain"), *MLPS)
    return weights(folder)


@pytest.mark.parametrize(
    "override",
    [
        "optimizer=sgd",
        "optimizer._target_=torch.optim.Adafactor",
        "optimizer.lr=0.1",
        "scheduler=none",
        "scheduler=one_cycle",
        "loss=hinge",
        "trainer.max_epochs=2",
        "+trainer.gradient_clip_val=1e-9",
        "trainer.precision=bf16-mixed",
    ],
)
def test_no_option_is_ignored(override, plain, tmp_path):
    train(tmp_path, *MLPS, *override.split())
    assert not torch.allclose(weights(tmp_path), plain, atol=1e-3)


def test_the_plateau_scheduler_lowers_the_rate_of_a_run(tmp_path):
    job = [*MLPS, "scheduler=plateau", "scheduler.patience=0", "callbacks=lr_monitor", "logger=csv"]
    train(tmp_path, *job, "+scheduler.threshold=0.9", "+trainer.log_every_n_steps=1")
    (log,) = tmp_path.glob("*/**/metrics.csv")
    rates = pd.read_csv(log).filter(like="lr-")
    assert len(rates.columns) and (rates.min() < rates.max() / 10).all()


def test_a_loss_from_a_config_equals_the_tasks_own(plain, tmp_path):
    train(tmp_path, *MLPS, "loss=cross_entropy")
    torch.testing.assert_close(weights(tmp_path), plain, atol=1e-3, rtol=0)


def test_validation_subjects_come_from_the_training_subjects_and_stop_the_fit(tmp_path, fits):
    train(tmp_path, *MLPS, "callbacks=early_stopping", "callbacks.early_stopping.min_delta=9")
    tested = (
        pd.read_csv(tmp_path / "predictions.csv").groupby("split").subject.first().str[-1].astype(int) - 1
    )
    for fit, subject in zip(fits, tested):
        train_subjects, val_subjects = (
            set(fit.fold.windows.rows.subject[at]) for at in (fit.fold.train, fit.fold.val)
        )
        assert len(val_subjects) == 1 and len(train_subjects | val_subjects | {subject}) == 4


def test_a_steered_fit_resumes_to_the_same_result(tmp_path, monkeypatch):
    job = [
        *MLPS,
        "scheduler=plateau",
        "+scheduler.threshold=0.2",
        "callbacks=early_stopping",
        "checkpoint_every_s=0",
    ]
    train(tmp_path / "whole", *job)

    def stop(self, trainer, *arguments):
        begin(self, trainer, *arguments)
        if self.progress.step == 7 and "final" in self.path.name:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises((SystemExit, KeyboardInterrupt)):
        begin = Resume.on_train_batch_start
        patch.setattr(Resume, "on_train_batch_start", stop)
        train(tmp_path / "cut", *job)
    train(tmp_path / "cut", *job)
    assert torch.equal(weights(tmp_path / "cut"), weights(tmp_path / "whole"))


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("loss=mse", "does not suit"),
        ("callbacks=early_stopping protocol=bootstrap", "no subject for it"),
        ("callbacks=early_stopping callbacks.early_stopping.monitor=val/nothing", "val/nothing"),
        ("callbacks=lr_monitor", "no logger"),
        ("optimizer=sgd +optimizer.momentun=1", "Did you mean momentum"),
        ("freeze=[weight]", "pretrained="),
        ("model.context=3", "model=gru"),
        ("model=conv features=beta_ratio", "would go unused"),
        ("tasks=[inducton]", "A target is induction"),
    ],
)
def test_what_cannot_be_honoured_is_refused(cli, overrides, cause):
    cli("train", *TINY, *overrides.split()).fails_with(cause)


@pytest.mark.parametrize("model", ["gru", "conv"])
def test_a_temporal_model_streams_as_it_predicts_from_past_eeg_alone(model, tmp_path):
    train(tmp_path, *TINY, f"model={model}", "filter=custom", "protocol.cross_subject.holdout=0.3")
    model, eeg = load_model(tmp_path), patient(9)[0].data[0, : 125 * 200].clone()
    eeg[9000:9600] = torch.nan
    table, monitor = model.predict(eeg, 125), Monitor(125, model=model)
    live = pd.DataFrame([row for chunk in eeg.split(777) for row in monitor.push(chunk)])
    np.testing.assert_allclose(live.p_conscious, table.p_conscious, atol=1e-6)
    np.testing.assert_allclose(
        model.predict(eeg[:10_000], 125).p_conscious, table.p_conscious[:40], atol=1e-6
    )
    assert table.p_conscious[:35].mean() > table.p_conscious[60:].mean() + 0.2


BRAINDECODE_LIKE = """
import torch

class Net(torch.nn.Sequential):
    def __init__(self, n_chans=None, n_outputs=None, n_times=None, chs_info=None,
                 input_window_seconds=None, sfreq=None):
        assert (n_chans, n_times, sfreq) == (1, 250, 125)
        super().__init__(torch.nn.Conv1d(n_chans, 4, 9), torch.nn.ReLU(), torch.nn.Dropout(0.1),
                         torch.nn.AvgPool1d(n_times - 8), torch.nn.Conv1d(4, n_outputs, 1))
"""


def test_a_module_with_braindecodes_constructor_needs_one_config_file(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "like_braindecode.py").write_text(BRAINDECODE_LIKE)
    (tmp_path / "conf/model").mkdir(parents=True)
    (tmp_path / "conf/model/net.yaml").write_text(
        "member: {_target_: like_braindecode.Net}\nraw: true\nlr: 0.05\n"
    )
    assert cli("train --config-dir conf model=net hydra.run.dir=run", *TINY).code == 0
    assert overall(tmp_path / "run")["cross_subject", "induction", "auc"] > 0.7
    (tmp_path / "broken.py").write_text("import torch\nimport absent_package\n")
    cli("train model.member._target_=broken.Net", *TINY).fails_with(
        "No module named 'absent_package'", "line 2"
    )


def test_data_sets_join_on_the_command_line(tmp_path):
    parts = [
        word.replace("data.", f"data.{name}.") for name in ("simulated", "simulated2") for word in QUICK[:4]
    ]
    scores = train(tmp_path, "data=simulated+simulated", *parts, "data.simulated2.seed=1", *TINY[4:])
    assert scores.subject.nunique() == 7


def test_validation_costs_a_streamed_fit_no_further_pages(tmp_path, monkeypatch):
    pages = []
    fetch = BagBatches.fetch
    monkeypatch.setattr("doa_torch.datamodules.batches._MIN_PAGE_MB", 0.5)
    monkeypatch.setattr(BagBatches, "fetch", lambda self, steps: pages.append(steps) or fetch(self, steps))
    job = [
        *TINY,
        "model=conv",
        "memory_mb=0",
        "protocol.cross_subject.holdout=0.3",
        "val=0.5",
        "model.steps=20",
    ]
    train(tmp_path, *job)
    assert 4 <= len(pages) <= 2 * 4  # of 8 batches each, in two fits, of which one validates twenty times
