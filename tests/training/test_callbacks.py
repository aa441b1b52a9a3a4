"""Each of Lightning's own callbacks and tuners has its documented effect, or is refused with the reason."""

import inspect
import logging
from datetime import timedelta
from functools import partial

import lightning as L
import pandas as pd
import pytest
import torch
from lightning.pytorch import callbacks as C
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner

from doa_torch import EEGDataModule, InputError, Model, Notice, Regression, cross_validate, nn, protocols
from tests.support import quiet_trainer, simulated

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
ONE_FOLD = protocols.CrossSubject(holdout=0.25)
CALLBACKS = [name for name in C.__all__ if inspect.isclass(getattr(C, name))]
CHECKS = {}


@pytest.fixture(scope="module")
def data():
    return EEGDataModule(simulated(4), features=["pe", "spectral_edge"], val=0.3, batch_size=32)


def network(n_inputs=2, n_outputs=1):
    return torch.nn.Sequential(torch.nn.Linear(n_inputs, 4), torch.nn.Tanh(), torch.nn.Linear(4, n_outputs))


MODULES = {"class": lambda: {"module": network}, "bagged": lambda: {"module": nn.MLP, "n_members": 3}}


def weights(members):
    return torch.cat([parameter.detach().flatten() for parameter in members.parameters()])


class Spy(L.Callback):
    """Every copy of it notes into the same lists."""

    def __init__(self):
        self.at_epoch_starts, self.after_steps, self.sizes, self.rates, self.scores = [], [], [], [], []

    def __deepcopy__(self, memo):
        return self

    def on_train_epoch_start(self, trainer, task):
        self.at_epoch_starts.append(weights(task.module))

    def on_train_batch_end(self, trainer, task, outputs, batch, batch_idx):
        self.after_steps.append(weights(task.module))
        self.sizes.append(batch["time_s"].shape[-1])
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])
        self.global_step = trainer.global_step

    def on_validation_end(self, trainer, task):
        self.scores.append((float(trainer.callback_metrics["val/mae"]), weights(task.module)))


class Route:
    """One fit of a task, in a bare Trainer or in `cross_validate`. It gives the weights that would be scored."""

    def __init__(self, is_bare, module, data, folder):
        self.is_bare, self.module, self.data, self.folder = is_bare, module, data, folder

    def __call__(self, callback, task_class=Regression, predicts=False, **arguments):
        self.spy = Spy()
        task = task_class(**MODULES[self.module](), lr=0.05)
        arguments = {"max_epochs": 5, "logger": False, "default_root_dir": self.folder} | arguments
        arguments["callbacks"] = [callback, self.spy]
        if not self.is_bare:
            return weights(
                cross_validate(task, self.data, ONE_FOLD, arguments, keep_models=True).models[0].members
            )
        fold = next(self.data.folds(ONE_FOLD))
        quiet = {
            "enable_checkpointing": isinstance(callback, C.Checkpoint),
            "enable_progress_bar": isinstance(callback, C.ProgressBar),
            "enable_model_summary": isinstance(callback, C.ModelSummary),
        }
        trainer = L.Trainer(accelerator="cpu", num_sanity_val_steps=0, **quiet, **arguments)
        trainer.fit(task, fold)
        if predicts:
            trainer.predict(task, fold)
        if best := getattr(callback, "best_model_path", None):
            task = task_class.load_from_checkpoint(best, trust=[network])
        return weights(Model.from_task(task, fold).members)

    def logged(self, callback):
        self(callback, logger=CSVLogger(self.folder), log_every_n_steps=1, max_epochs=2)
        return " ".join(pd.read_csv(next(self.folder.rglob("metrics.csv"))).columns)


def check(*names):
    return lambda function: CHECKS.update(dict.fromkeys(names, function))


@pytest.mark.parametrize("name", CALLBACKS)
@pytest.mark.parametrize("is_bare", [True, False], ids=["bare", "cross_validate"])
@pytest.mark.parametrize("module", MODULES)
def test_a_callback_has_its_effect(name, is_bare, module, data, tmp_path, monkeypatch, request):
    if name in ("LearningRateFinder", "ThroughputMonitor") and L.__version__ == "2.5.0":
        pytest.skip("Lightning 2.5.0 fails this with a plain LightningModule too")
    monkeypatch.chdir(tmp_path)
    assert name in CHECKS, "Lightning has a new callback. Give it a check."
    fixtures = list(inspect.signature(CHECKS[name]).parameters)[2:]
    CHECKS[name](
        getattr(C, name), Route(is_bare, module, data, tmp_path), *map(request.getfixturevalue, fixtures)
    )


@check("Callback", "Checkpoint", "ProgressBar")
def _(base, fit):
    epochs = []

    class Mine(base):
        def on_train_epoch_end(self, trainer, task):
            epochs.append(trainer.current_epoch)

    fit(Mine(), max_epochs=3)
    assert epochs == [0, 1, 2]


@check("LambdaCallback")
def _(cls, fit):
    calls = []
    fit(
        cls(on_train_end=lambda *_: calls.append("end"), on_predict_end=lambda *_: calls.append("predicted")),
        predicts=True,
    )
    assert calls == ["end", "predicted"]


@check("EarlyStopping")
def _(cls, fit):
    fit(cls("val/loss", min_delta=99, patience=2), max_epochs=9)
    assert len(fit.spy.at_epoch_starts) == 3


@check("ModelCheckpoint")
def _(cls, fit):
    found = fit(cls(fit.folder, monitor="val/mae", mode="max"))  # the worst is surely not the last
    _, expected = max(fit.spy.scores, key=lambda pair: pair[0])
    assert torch.equal(found, expected)
    assert not torch.equal(found, fit.spy.after_steps[-1])


@check("OnExceptionCheckpoint")
def _(cls, fit):
    class Failing(Regression):
        def on_train_epoch_end(self):
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fit(cls(fit.folder), Failing)
    assert (
        torch.load(next(fit.folder.glob("*.ckpt")), weights_only=True)["global_step"] == fit.spy.global_step
    )


@check("StochasticWeightAveraging")
def _(cls, fit):
    found = fit(cls(swa_lrs=0.05, swa_epoch_start=3))
    torch.testing.assert_close(found, torch.stack(fit.spy.at_epoch_starts[2:]).mean(0))


@check("WeightAveraging")
def _(cls, fit):
    torch.testing.assert_close(fit(cls()), torch.stack(fit.spy.after_steps).mean(0))


@check("EMAWeightAveraging")
def _(cls, fit):
    found = fit(cls(decay=0.9))
    expected, *later = fit.spy.after_steps
    for step in later:
        expected = 0.9 * expected + 0.1 * step
    torch.testing.assert_close(found, expected)


@check("ModelPruning")
def _(cls, fit):
    assert (
        fit(cls("l1_unstructured", amount=0.3, parameter_names=["weight"]), max_epochs=2) == 0
    ).float().mean() > 0.2


@check("GradientAccumulationScheduler")
def _(cls, fit):
    fit(cls({1: 1000}), max_epochs=3)
    assert fit.spy.global_step == len(fit.spy.after_steps) // 3 + 2


@check("Timer")
def _(cls, fit):
    fit(cls(timedelta(microseconds=1)), max_epochs=1000)
    assert len(fit.spy.after_steps) <= 1


@check("BatchSizeFinder")
def _(cls, fit):
    fit(cls(init_val=2, max_trials=2, steps_per_trial=1), max_epochs=1)
    assert fit.spy.sizes[0] in (4, 8)  # Lightning's versions differ in whether the last doubling stays


@check("LearningRateFinder")
def _(cls, fit):
    fit(cls(min_lr=1e-4, max_lr=1e-2, num_training_steps=25), max_epochs=5)
    assert 1e-4 <= fit.spy.rates[-1] <= 1e-2


@check("LearningRateMonitor")
def _(cls, fit):
    assert "lr-AdamW" in fit.logged(cls())


@check("DeviceStatsMonitor")
def _(cls, fit, monkeypatch):
    monkeypatch.setattr("lightning.pytorch.callbacks.device_stats_monitor._PSUTIL_AVAILABLE", True)
    monkeypatch.setattr("lightning.pytorch.accelerators.cpu.get_cpu_stats", lambda: {"cpu_percent": 1.0})
    assert "cpu_percent" in fit.logged(cls(cpu_stats=True))


@check("ThroughputMonitor")
def _(cls, fit):
    assert "train/samples" in fit.logged(cls(batch_size_fn=lambda batch: len(batch["x"])))


@check("TQDMProgressBar", "RichProgressBar")
def _(cls, fit, capsys):
    fit(cls(leave=True), max_epochs=2)
    assert "Epoch 1" in "".join(capsys.readouterr())


@check("ModelSummary", "RichModelSummary")
def _(cls, fit, capsys, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    fit(cls(), max_epochs=1)
    assert "Trainable params" in "".join(capsys.readouterr()) + caplog.text


@check("BasePredictionWriter")
def _(cls, fit):
    written = []

    class Writer(cls):
        def write_on_batch_end(self, trainer, task, prediction, *_):
            written.extend(prediction["prediction"])

    fit(Writer(), predicts=True, max_epochs=1)
    assert len(written) == len(next(fit.data.folds(ONE_FOLD)).test_dataloader().dataset)


@check("SpikeDetection")
def _(cls, fit):
    class Spiking(Regression):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx)["loss"] + 1000 * (batch_idx == 3)

    with pytest.raises(RuntimeError, match="spike"):
        fit(cls(window=2, warmup=1, atol=100, rtol=None), Spiking)


def first_layer(task):
    return next(part for part in task.module.modules() if isinstance(part, torch.nn.Linear))


def thaws_in_the_third_epoch(fit):
    first, _, third, fourth, _ = (at_start[:8] for at_start in fit.spy.at_epoch_starts)
    return torch.equal(first, third) and not torch.equal(third, fourth)


@check("BaseFinetuning")
def _(cls, fit):
    class Thaw(cls):
        def freeze_before_training(self, task):
            self.freeze(first_layer(task))

        def finetune_function(self, task, epoch, optimizer):
            if epoch == 2:
                self.unfreeze_and_add_param_group(first_layer(task), optimizer)

    fit(Thaw())
    assert thaws_in_the_third_epoch(fit)


@check("BackboneFinetuning")
def _(cls, fit):
    class WithBackbone(Regression):
        backbone = property(first_layer)

    with pytest.raises(InputError, match="needs task.backbone"):
        fit(cls(2))
    fit(cls(2), WithBackbone)
    assert thaws_in_the_third_epoch(fit)


def test_every_tuner_has_a_test():
    assert {name for name in vars(Tuner) if not name.startswith("_")} == {"lr_find", "scale_batch_size"}


def tuner(folder):
    return Tuner(L.Trainer(logger=False, enable_progress_bar=False, max_epochs=9, default_root_dir=folder))


@pytest.mark.parametrize("module", MODULES)
def test_each_trial_of_scale_batch_size_has_its_own(module, data, tmp_path):
    sizes = []

    class Noting(Regression):
        def on_train_batch_start(self, batch, batch_idx):
            sizes.append(batch["time_s"].shape[-1])

    view = data.view(batch_size=2)
    tuner(tmp_path).scale_batch_size(
        Noting(**MODULES[module]()), datamodule=view, steps_per_trial=1, max_trials=6
    )
    assert sizes == [2, 4, 8, 16, 32, 64]
    assert view.batch_size >= 64


@pytest.mark.parametrize("optimizer", [None, "partial"])
def test_the_rate_that_lr_find_suggests_is_trained_with(optimizer, data, tmp_path):
    task = Regression(network, optimizer=optimizer and partial(torch.optim.SGD, lr=0.5))
    tuning = tuner(tmp_path)
    suggestion = tuning.lr_find(task, datamodule=data, min_lr=1e-4, max_lr=1e-2, num_training=25).suggestion()
    trainer = quiet_trainer(max_epochs=1)
    trainer.fit(task, data)
    assert trainer.optimizers[0].param_groups[0]["lr"] == task.hparams.lr == suggestion


def averaging(data, steps, **arguments):
    callback = C.StochasticWeightAveraging(swa_lrs=0.01, **arguments)
    task = Regression(nn.MLP, n_members=2, lr=0.05)
    return cross_validate(task, data.view(val=0), ONE_FOLD, {"max_steps": steps, "callbacks": [callback]})


def test_averaging_in_a_fit_that_counts_in_steps_gives_trained_weights(data):
    scores = averaging(data, 200).metrics.query("subject == ''").set_index("metric").value
    assert scores["mae"] < 0.7 * scores["baseline_mae"]


@pytest.mark.parametrize(("steps", "start"), [(3, 0.8), (40, 1000)])
def test_averaging_that_would_give_the_starting_weights_is_refused(data, steps, start):
    with pytest.raises(InputError, match="has averaged no trained weights"):
        averaging(data, steps, swa_epoch_start=start)


def test_averaging_that_an_early_stop_cuts_off_brings_a_notice(data):
    callbacks = [C.StochasticWeightAveraging(0.01), C.EarlyStopping("val/loss", min_delta=99, patience=1)]
    with pytest.warns(Notice, match="left the weights as they were"):
        cross_validate(Regression(network), data, ONE_FOLD, {"max_epochs": 20, "callbacks": callbacks})


def test_each_folds_checkpoints_name_it(data, tmp_path):
    callback = C.ModelCheckpoint(tmp_path, monitor="val/mae", save_last=True)
    cross_validate(
        Regression(network), data, protocols.CrossSubject(2), {"max_epochs": 2, "callbacks": [callback]}
    )
    names = sorted(path.name.partition("-main-")[0] for path in tmp_path.iterdir())
    assert names == 2 * ["index-cross_subject-0"] + 2 * ["index-cross_subject-1"]


def test_a_callback_that_names_a_layer_works_on_each_folds_copy(data):
    module = network()
    pruning = C.ModelPruning("l1_unstructured", parameters_to_prune=[(module[0], "weight")], amount=0.5)
    results = cross_validate(
        Regression(module), data, ONE_FOLD, {"max_epochs": 1, "callbacks": [pruning]}, keep_models=True
    )
    assert (results.models[0].members[0][0].weight == 0).sum() == 4
    assert (module[0].weight != 0).all()
