"""What a fit must do on any device. `--device cuda` runs these on a GPU, with those that need one."""

import threading
from functools import partial

import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from torch.utils.data import DataLoader

from doa_torch import Classification, EEGDataModule, Regression, cross_validate, load_model, nn, protocols
from doa_torch.datamodules import measuring
from doa_torch.targets.copies import Signal
from doa_torch.training.stacked import StackedFit
from tests.support import fitted, patient, quiet_trainer, simulated


@pytest.fixture
def gpu(device):
    if device.type != "cuda":
        pytest.skip("it needs --device cuda")
    return device


def dropping(n_inputs, n_outputs):
    layers = [torch.nn.Linear(n_inputs, 16), torch.nn.Dropout(), torch.nn.Linear(16, n_outputs)]
    return torch.nn.Sequential(*layers)


def predictions(task, device, features=("pe", "spectral_edge"), target="index", cache_dir=None, **trainer):
    data = EEGDataModule(simulated(), target, features=list(features), val=0, cache_dir=cache_dir)
    trainer = {"accelerator": device.type, "devices": 1, "max_steps": 12} | trainer
    return cross_validate(task, data, protocols.CrossSubject(), trainer).predictions


def test_cross_validate_leaves_the_users_generators_as_they_were(device):
    def drawn():
        return [torch.rand(3), torch.rand(3, device=device)]

    torch.manual_seed(5)
    expected = drawn()
    torch.manual_seed(5)
    predictions(Regression(dropping), device)
    torch.testing.assert_close(drawn(), expected)


def test_a_fit_with_dropout_resumes_to_the_same_weights(device, tmp_path):
    data = EEGDataModule(simulated(), "index", features=["pe"], val=0)
    options = {"accelerator": device.type, "devices": 1}
    saving = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    whole = Regression(dropping)
    fitted(whole, data, 2, callbacks=[saving], enable_checkpointing=True, **options)
    resumed = Regression(dropping)
    quiet_trainer(max_epochs=2, **options).fit(resumed, datamodule=data, ckpt_path=tmp_path / "epoch=0.ckpt")
    torch.testing.assert_close(list(resumed.parameters()), list(whole.parameters()))


def test_deterministic_holds_while_features_are_computed_and_then_ends(device, tmp_path, monkeypatch):
    flags = []
    push = measuring.Stream.push

    def noting(*arguments):
        flags.append(torch.are_deterministic_algorithms_enabled())
        return push(*arguments)

    monkeypatch.setattr(measuring.Stream, "push", noting)
    features = ["weighted_pe", "spectral_edge", "tespar_s"]
    first, second = (
        predictions(Regression(dropping), device, features, cache_dir=tmp_path / name, deterministic=True)
        for name in "ab"
    )
    assert flags and all(flags)
    assert not torch.are_deterministic_algorithms_enabled()
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_a_signal_is_read_outside_the_devices_turn(device, monkeypatch):
    turn = threading.Lock()
    monkeypatch.setattr(measuring, "_turn_on", lambda _: turn)
    monkeypatch.setattr(measuring, "_piece_size", lambda *_: 5000)
    held = []

    def pieces():
        for piece in patient()[0].data.split(5000, -1):
            held.append(turn.locked())
            yield piece

    pipeline = load_model().pipeline.to(device)
    measuring.measure(pipeline, [Signal(pieces(), 125, torch.ones(1, 1, dtype=torch.bool))], device)
    assert len(held) > 2 and not any(held)


def root_mean_square(found, wanted, reduction="mean"):
    return torch.nn.functional.mse_loss(found, wanted, reduction=reduction).sqrt()


@pytest.mark.parametrize(
    "loss",
    [None, torch.nn.MSELoss(), torch.nn.MSELoss(reduction="sum"), root_mean_square],
    ids=["ours", "mean", "sum", "own"],
)
def test_rows_of_a_users_loader_without_a_label_do_not_count(device, loss):
    x = torch.randn(32, 3)
    y = x[:, 0].clone()
    y[::2] = torch.nan
    losses = []
    noting = LambdaCallback(on_train_batch_end=lambda _, __, outputs, *___: losses.append(outputs["loss"]))
    task = Regression(torch.nn.Linear(3, 1), loss=loss, optimizer=partial(torch.optim.SGD, lr=1e-12))
    trainer = quiet_trainer(max_epochs=1, accelerator=device.type, devices=1, callbacks=[noting])
    trainer.fit(task, DataLoader([(x, y), (x[1::2], y[1::2]), (x[::2], y[::2])], batch_size=None))
    assert losses[0].item() == pytest.approx(losses[1].item(), rel=1e-5) and losses[0] > 0
    assert losses[2] == 0
    if loss:
        in_scale = [task.fit_output.encode(values) for values in (task(x[1::2]), y[1::2])]
        assert losses[0].item() == pytest.approx(loss(*in_scale).item(), rel=1e-4)


def test_no_step_on_a_users_loader_waits_for_the_gpu(gpu):
    x = torch.randn(64, 3)
    y = x[:, 0].where(x[:, 1] > -1, torch.nan)
    watching = LambdaCallback(
        on_train_batch_start=lambda *arguments: torch.cuda.set_sync_debug_mode(2 * (arguments[-1] > 0)),
        on_train_batch_end=lambda *_: torch.cuda.set_sync_debug_mode(0),
    )
    trainer = quiet_trainer(max_epochs=1, accelerator="cuda", devices=1, callbacks=[watching])
    try:
        trainer.fit(Regression(torch.nn.Linear(3, 1)), DataLoader(list(zip(x, y)), 16))
    finally:
        torch.cuda.set_sync_debug_mode(0)
    assert trainer.global_step == 4


@pytest.mark.parametrize("trainer", [{}, {"accumulate_grad_batches": 3}, {"gradient_clip_val": 0.1}], ids=str)
@pytest.mark.parametrize(("kind", "target"), [(Regression, "index"), (Classification, "induction")])
def test_a_replayed_step_trains_as_a_plain_one(gpu, kind, target, trainer, monkeypatch):
    replays = []
    replay = torch.cuda.CUDAGraph.replay
    monkeypatch.setattr(torch.cuda.CUDAGraph, "replay", lambda graph: replays.append(replay(graph)))
    task = kind(partial(nn.MLP, hidden=[9, 4]), n_members=3, lr=0.05)
    found = predictions(task, gpu, target=target, **trainer)
    assert len(replays) >= 12
    monkeypatch.setattr(StackedFit, "_is_worth_recording", lambda *_: False)
    pd.testing.assert_frame_equal(found, predictions(task, gpu, target=target, **trainer), atol=1e-4)
