"""The tasks in a bare Trainer."""

import runpy
import subprocess
import sys
from functools import partial

import lightning as L
import numpy as np
import pytest
import torch
import torchmetrics
from sklearn import metrics

from doa_torch import Classification, EEGDataModule, InputError, Model, Regression, load_model, nn
from tests.support import LOOPBACK, ROOT, fitted, quiet_trainer, simulated, whole

FEATURES = ["pe", "spectral_shape"]
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def data_for(target, **options):
    return EEGDataModule(simulated(5), target, **{"features": FEATURES, "smoothing": 3} | options)


def test_regression_learns_logs_and_predicts_in_the_labels_unit():
    data = data_for("index", step_s=1)
    task = Regression(
        torch.nn.Linear(6, 1), lr=0.05, metrics={"mape": torchmetrics.MeanAbsolutePercentageError()}
    )
    trainer = fitted(task, data, 6)
    (scores,), rows = trainer.test(task, data, verbose=False), whole(trainer.predict(task, data))
    assert scores["test/mae"] == pytest.approx(
        metrics.mean_absolute_error(rows["y"], rows["prediction"]), rel=1e-4
    )
    assert scores["test/mae"] < 0.7 * (rows["y"] - rows["y"].median()).abs().mean() and "test/mape" in scores
    torch.testing.assert_close(task.centre, whole(data.train_dataloader())["y"].mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "n_classes", "module"),
    [
        ("depth", 5, partial(torch.nn.Linear, 6, 5)),
        ("depth", 5, lambda: nn.BaggedEnsemble(nn.MLP(6, 5, 8) for _ in range(4))),
        ("induction", 2, partial(nn.LinearSVM, 6)),
        ("induction", 2, lambda: nn.BaggedEnsemble(torch.nn.Linear(6, 2) for _ in range(2))),
    ],
)
def test_classification_equals_its_saved_model(target, n_classes, module, tmp_path):
    data, task = data_for(target), Classification(module(), n_classes, lr=0.05)
    trainer = fitted(task, data, 6)
    (scores,), rows = trainer.test(task, data, verbose=False), whole(trainer.predict(task, data))
    assert scores["test/balanced_accuracy"] == pytest.approx(
        metrics.balanced_accuracy_score(rows["y"], rows["prediction"])
    )
    assert scores["test/accuracy"] > (0.45 if n_classes == 5 else 0.75)
    Model.from_task(task, data).save(tmp_path / "m.safetensors")
    recording, _ = simulated(5)[data.subjects.index(data.test_subjects[0])].load()
    table = (
        load_model(tmp_path / "m.safetensors", trust=[torch.nn.Linear])
        .predict(recording)
        .set_index("time_s")
        .loc[rows["time_s"].numpy()]
    )
    assert (
        (table.depth if n_classes == 5 else table.p_conscious.round()) == rows["prediction"].numpy()
    ).mean() > 0.93


def test_an_ensembles_members_are_trained_in_place_on_draws_of_their_own():
    ensemble = nn.BaggedEnsemble(nn.LinearSVM(6) for _ in range(3))
    task = Classification(ensemble, lr=0.05)
    fitted(task, data_for("induction"))
    assert task.module is ensemble and len(torch.cat([svm.weight for svm in ensemble]).unique(dim=0)) == 3
    assert len(list(task.parameters())) == 2


def test_the_users_optimiser_scheduler_and_loss_are_used():
    calls = []
    task = Regression(
        torch.nn.Linear(6, 1),
        optimizer=partial(torch.optim.SGD, lr=0.08),
        scheduler=partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5),
        loss=lambda found, wanted: calls.append(found.shape == wanted.shape) or (found - wanted).abs().mean(),
    )
    (optimizer,) = fitted(task, data_for("index"), 3).optimizers
    assert (
        type(optimizer) is torch.optim.SGD
        and optimizer.param_groups[0]["lr"] == 0.01
        and set(calls) == {True}
    )


def test_early_stopping_and_checkpoints_without_pickled_code(tmp_path):
    data, task = data_for("index"), Regression(torch.nn.Linear(6, 1), lr=0.05)
    best = L.pytorch.callbacks.ModelCheckpoint(tmp_path, monitor="val/mae")
    stop = L.pytorch.callbacks.EarlyStopping("val/loss", min_delta=10, patience=1)
    trainer = fitted(task, data, 50, callbacks=[best, stop], enable_checkpointing=True)
    assert trainer.current_epoch == 2 and "state_dict" in torch.load(best.best_model_path, weights_only=True)
    again, rows = (
        Regression.load_from_checkpoint(best.best_model_path, module=torch.nn.Linear(6, 1)),
        whole(data.val_dataloader()),
    )
    assert (again(rows["x"]) - rows["y"]).abs().mean().item() == pytest.approx(
        best.best_model_score.item(), rel=0.01
    )


def test_plain_loaders_are_standardised_too():
    x = 1000 + 50 * torch.randn(512, 2)
    task, loader = (
        Regression(torch.nn.Linear(2, 1), lr=0.05),
        torch.utils.data.DataLoader(list(zip(x, x[:, 0] * 3)), 32),
    )
    quiet_trainer(max_epochs=8).fit(task, loader)
    assert (task(x) - x[:, 0] * 3).abs().mean() < 15


def test_clipping_is_member_by_member():
    def first_member(n_members):
        torch.manual_seed(0)
        ensemble = nn.BaggedEnsemble(nn.MLP(6, 5) for _ in range(n_members))
        task = Classification(ensemble, 5, optimizer=partial(torch.optim.SGD, lr=0.1))
        fitted(task, data_for("depth"), gradient_clip_val=0.01, precision="bf16-mixed")
        return ensemble[0].layers[1].bias.detach()

    torch.testing.assert_close(first_member(2), first_member(6), atol=1e-4, rtol=0)


def test_a_sequential_is_saved_whole_and_a_module_that_lacks_its_arguments_is_refused(tmp_path):
    class Net(torch.nn.Linear):
        def __init__(self, gain=1.0):
            super().__init__(6, 1)
            self.gain = gain

        def forward(self, x):
            return self.gain * super().forward(x)

    data, eeg = data_for("index"), simulated()[0].load()[0].data[None, :, :5000]
    layers = torch.nn.Sequential(
        torch.nn.Linear(6, 3, bias=False), torch.nn.LeakyReLU(0.3), torch.nn.Linear(3, 1)
    )
    for module, arguments in ((layers, None), (Net(0.5), {"gain": 0.5})):
        fitted(task := Regression(module), data)
        (model := Model.from_task(task, data, arguments)).save(tmp_path / "m.safetensors")
        torch.testing.assert_close(
            load_model(tmp_path / "m.safetensors", trust=[type(module)])(eeg), model(eeg)
        )
    with pytest.raises(InputError, match="Net cannot be rebuilt.*arguments="):
        Model.from_task(task, data).save(tmp_path / "m.safetensors")


@pytest.mark.parametrize(
    ("task", "target", "cause"),
    [
        (lambda: Classification(torch.nn.Linear(6, 3), 3), "depth", "n_classes is 3, but the labels have 5"),
        (lambda: Classification(torch.nn.Linear(6, 2)), "index", "Use Regression"),
        (lambda: Regression(torch.nn.Linear(6, 3)), "index", r"must map .* to \(64, 1\)"),
        (lambda: Regression(load_model()), "index", "for_model"),
    ],
)
def test_a_task_that_does_not_fit_its_data(task, target, cause):
    with pytest.raises(InputError, match=cause):
        fitted(task(), data_for(target))


UNDER_DDP = """
import torch
from doa_torch import EEGDataModule, Regression
from doa_torch.metrics import PredictionProbability
from doa_torch.runs.processes import _leave_process_group
from tests.support import quiet_trainer, simulated, whole

data = EEGDataModule(simulated(5), "index", features=["pe"], batch_size=7)
task, trainer = Regression(torch.nn.Linear(1, 1)), quiet_trainer(max_epochs=2, devices=2, strategy="ddp")
trainer.fit(task, data)
(scores,) = trainer.test(task, data, verbose=False)
pk = PredictionProbability()
if trainer.global_rank == 0:
    pk.update(torch.tensor([1.0, 3, 2]), torch.tensor([0, 1, 2]))
assert abs(pk.compute() - 2 / 3) < 1e-6
_leave_process_group()
rows = whole(quiet_trainer().predict(task, data))
assert abs((rows["prediction"] - rows["y"]).abs().mean() - scores["test/mae"]) < 1e-3
"""


@pytest.mark.slow
def test_ddp_scores_each_row_once_and_survives_a_process_without_rows(tmp_path, monkeypatch):
    for name, value in (LOOPBACK | {"PYTHONPATH": str(ROOT)}).items():
        monkeypatch.setenv(name, value)
    (tmp_path / "ddp.py").write_text(UNDER_DDP)
    done = subprocess.run(
        [sys.executable, "ddp.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0 and "Error" not in done.stderr, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "holds"),
    [
        ("own_net", lambda *errors: errors[-1] < 12),
        ("fine_tune", lambda before, after: after < 0.75 * before),
        ("with_infusion", lambda *errors: errors[-1] < 2),
        ("dense_net", lambda index, propofol: index < 60 and propofol > 2),
        ("pretraining", lambda error, coverage: error < 14 and coverage > 0.9),
    ],
    ids=["own_net", "fine_tune", "with_infusion", "dense_net", "pretraining"],
)
def test_the_examples(example, holds, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [example])
    runpy.run_path(ROOT / "docs/examples" / f"{example}.py", run_name="__main__")
    assert holds(*np.array(capsys.readouterr().out.splitlines()[-1].rpartition(":")[2].split(), float))
