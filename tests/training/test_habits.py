"""What a user of Lightning expects of a task, a data module and `cross_validate`."""

import logging
import subprocess
import sys
import warnings
from dataclasses import dataclass
from functools import partial

import lightning as L
import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
import torchmetrics
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from lightning.pytorch.loggers import Logger
from torch.nn.utils import parametrizations

from doa_torch import (
    Classification,
    EEGDataModule,
    InputError,
    Model,
    MultiTask,
    Notice,
    Regression,
    cross_validate,
    hooks,
    index,
    load_model,
    nn,
    protocols,
    train,
)
from doa_torch.index.heads import AT_LEAST, AT_MOST
from doa_torch.tasks.losses import Objective
from doa_torch.training.checkpoints import Resume
from tests.support import (
    LOOPBACK,
    QUICK,
    ROOT,
    TINY,
    fitted,
    overall,
    patient,
    quiet_trainer,
    simulated,
    whole,
)

pytestmark = [pytest.mark.usefixtures("no_page"), pytest.mark.filterwarnings("ignore")]
ONE_FOLD = protocols.CrossSubject(holdout=0.25)
Linear = torch.nn.Linear


def data_for(target="index", n_subjects=4, **options):
    return EEGDataModule(
        simulated(n_subjects), target, **{"features": ["pe", "spectral_edge"], "val": 0} | options
    )


def score_of(results, metric):
    return results.metrics.query("subject == '' and metric == @metric").value.item()


def hooks_called(fit):
    calls = []
    names = ("on_train_epoch_start", "on_train_batch_end", "on_validation_end", "on_train_epoch_end")
    fit(
        {
            "max_steps": 25,
            "callbacks": [
                LambdaCallback(**{name: partial(lambda name, *_: calls.append(name), name) for name in names})
            ],
        }
    )
    return calls


def test_a_callback_sees_the_epochs_that_a_bare_trainer_has():
    data = data_for(val=0.3)
    fold = next(data.folds(ONE_FOLD))
    bare = hooks_called(
        lambda given: quiet_trainer(num_sanity_val_steps=0, **given).fit(Regression(Linear), fold)
    )
    assert hooks_called(partial(cross_validate, Regression(Linear), data, ONE_FOLD)) == bare


def test_a_fit_within_one_epoch_still_validates_for_early_stopping():
    steps = []
    callbacks = [
        EarlyStopping("val/loss", min_delta=99, patience=1),
        LambdaCallback(on_train_end=lambda trainer, _: steps.append(trainer.global_step)),
    ]
    cross_validate(
        Regression(Linear),
        data_for(val=0.3, batch_size=2),
        ONE_FOLD,
        {"max_steps": 100, "callbacks": callbacks},
    )
    assert steps == [10]


def test_the_stacked_fit_says_when_it_is_not_taken():
    with pytest.warns(Notice, match="one by one.*Timer must see one fold alone"):
        callbacks = [L.pytorch.callbacks.Timer()]
        cross_validate(
            Regression(nn.MLP, n_members=2), data_for(), ONE_FOLD, {"max_steps": 1, "callbacks": callbacks}
        )


def test_a_data_module_gives_plain_rows_again_after_a_fit_that_failed():
    data = data_for()
    with pytest.raises(ZeroDivisionError):
        fitted(
            Regression(nn.MLP, n_members=3),
            data,
            callbacks=[LambdaCallback(on_train_batch_end=lambda *_: 1 / 0)],
        )
    assert next(iter(data.train_dataloader()))["x"].shape == (64, 2)


# Nothing is learnt from test patients.


def test_the_folds_of_a_fold_hold_only_its_training_patients():
    outer = next(data_for(n_subjects=6, val=0.2).folds(protocols.CrossSubject(3)))
    for inner in outer.folds(protocols.CrossSubject()):
        assert sorted(inner.train_subjects + inner.val_subjects + inner.test_subjects) == outer.train_subjects


def test_cross_validate_inside_a_fold_trains_and_tests_only_its_training_patients():
    outer = next(data_for().folds(ONE_FOLD))
    results = cross_validate(
        Regression(Linear), outer, protocols.CrossSubject(), {"max_steps": 1}, refit=True
    )
    assert sorted(set(results.predictions.subject)) == outer.train_subjects
    assert results.model.origin.n_subjects == 3


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [ONE_FOLD, protocols.CrossSubject(), protocols.HalfSplit()], ids=str)
def test_validate_leaves_the_named_test_patients_untouched(protocol, fits):
    data = data_for(n_subjects=6, test=["sim01", "sim02"])
    cross_validate(Regression(Linear), data, protocol, {"max_steps": 1}, validate=True)
    used = [fit.fold.windows.subjects_of(np.append(fit.fold.train, fit.fold.test)) for fit in fits]
    assert used and not {"sim01", "sim02"} & set().union(*used)


@pytest.mark.slow
@pytest.mark.parametrize(("fixed", "warns"), [("split_seed=null", True), ("split_seed=0", False)])
def test_a_search_over_seeds_says_if_its_jobs_set_other_patients_aside(cli, fixed, warns):
    held_out = ["validate=true", "protocol.cross_subject.holdout=0.3", "model.steps=1"]
    assert ("tuned on the others'" in cli("train -m seed=0,1", *TINY, *held_out, fixed).err) == warns


def test_a_task_that_is_fitted_on_fold_after_fold_warns_of_its_test():
    task = Regression(Linear)
    for fold in data_for().folds(protocols.CrossSubject(2)):
        trainer = fitted(task, fold)
    with pytest.warns(Notice, match="training set"):
        trainer.test(task, fold, verbose=False)


def test_an_error_of_too_few_patients_says_who_was_left_out_and_why():
    class Choosy(hooks.Target):
        def output(self):
            return hooks.Value(self.name)

        def values(self, labels, start_s, end_s):
            return end_s if labels.markers == patient(2)[1].markers else end_s * np.nan

    with pytest.raises(
        InputError, match="3 of 4 patients were left out of mine: sim01, sim03, sim04. For sim01, it has no"
    ):
        cross_validate(Regression(Linear), data_for(Choosy("mine")), protocols.CrossSubject())


# Checkpoints and state dicts.


class Net(torch.nn.Module):
    def __init__(self, dilation=1):
        super().__init__()
        self.conv = torch.nn.Conv1d(1, 1, 1, dilation=dilation)

    def forward(self, x):
        return self.conv(x[:, None]).mean(-1)


def sequence():
    return torch.nn.Sequential(Linear(2, 4), torch.nn.LeakyReLU(0.3), Linear(4, 1))


TASKS = {
    "sequence": lambda: (Regression(sequence(), lr=0.02), data_for()),
    "class": lambda: (
        Classification(partial(nn.MLP, hidden=[3]), 5, n_members=4, keep=0.5),
        data_for("depth"),
    ),
    "members": lambda: (
        Classification(nn.BaggedEnsemble(nn.LinearSVM(2) for _ in range(3))),
        data_for("induction"),
    ),
    "lambda": lambda: (Regression(lambda n_inputs: Linear(n_inputs, 1), n_members=2), data_for()),
    "targets": lambda: (MultiTask(nn.MLP, losses={"index": torch.nn.L1Loss()}), data_for(["index", "depth"])),
    "model": lambda: (Regression(model := load_model()), EEGDataModule.for_model(model, simulated(2), val=0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_a_checkpoint_opens_with_no_arguments(name, tmp_path):
    task, data = TASKS[name]()
    fitted(task, data).save_checkpoint(tmp_path / "task.ckpt")
    assert "hyper_parameters" in torch.load(tmp_path / "task.ckpt", weights_only=True)
    again = type(task).load_from_checkpoint(tmp_path / "task.ckpt")
    x = whole({"x": batch["x"]} for batch in data.test_dataloader())["x"]
    torch.testing.assert_close(again(x), task(x))
    torch.testing.assert_close(*(Model.from_task(each, data).state_dict() for each in (again, task)))


def test_a_checkpoint_brings_back_the_optimiser_scheduler_loss_and_metrics(tmp_path):
    task = Classification(
        Linear,
        5,
        optimizer=partial(torch.optim.SGD, lr=0.3, momentum=0.9),
        scheduler=partial(torch.optim.lr_scheduler.StepLR, step_size=5),
        loss=torch.nn.CrossEntropyLoss(torch.arange(5.0)),
        metrics={"f1": torchmetrics.F1Score("multiclass", num_classes=5)},
    )
    fitted(task, data_for("depth")).save_checkpoint(tmp_path / "task.ckpt")
    again = Classification.load_from_checkpoint(tmp_path / "task.ckpt")
    trainer = fitted(again, data_for("depth", val=0.3))
    assert again.hparams == task.hparams and again.hparams.lr == 0.3
    assert trainer.optimizers[0].defaults["momentum"] == 0.9 and "val/f1" in trainer.callback_metrics
    assert again.loss.weight.tolist() == [0, 1, 2, 3, 4]


def test_a_users_class_in_a_checkpoint_needs_trust(tmp_path):
    fitted(Regression(Net()), data_for()).save_checkpoint(tmp_path / "task.ckpt")
    with pytest.raises(InputError, match=r"Net.*trust=\["):
        Regression.load_from_checkpoint(tmp_path / "task.ckpt")
    assert isinstance(Regression.load_from_checkpoint(tmp_path / "task.ckpt", trust=[Net]).module, Net)


def test_a_module_that_a_checkpoint_would_build_otherwise_is_refused(tmp_path):
    fitted(Regression(Net(dilation=3)), data_for()).save_checkpoint(tmp_path / "task.ckpt")
    with pytest.raises(InputError, match="cannot be built as it was.*module="):
        Regression.load_from_checkpoint(tmp_path / "task.ckpt", trust=[Net])


@pytest.mark.parametrize("name", ["os.system", "torch.load", "torch.optim.optimizer.deepcopy"])
def test_a_checkpoint_cannot_name_code_to_run(tmp_path, name):
    fitted(Regression(Linear), data_for()).save_checkpoint(tmp_path / "task.ckpt")
    checkpoint = torch.load(tmp_path / "task.ckpt")
    checkpoint["hyper_parameters"]["module"] = {"_target_": name, "_partial_": True}
    torch.save(checkpoint, tmp_path / "task.ckpt")
    with pytest.raises(InputError, match="not part of doa_torch"):
        Regression.load_from_checkpoint(tmp_path / "task.ckpt")


def test_a_state_dict_holds_tensors_alone_and_all_that_was_learnt(tmp_path):
    task, data = TASKS["class"]()
    fitted(task, data)
    safetensors.torch.save_file(task.state_dict(), tmp_path / "state.safetensors")
    again, _ = TASKS["class"]()
    again.load_state_dict(safetensors.torch.load_file(tmp_path / "state.safetensors"))
    assert again.fit_record == task.fit_record
    with pytest.raises(InputError, match="other inputs"):
        quiet_trainer().test(again, data.view(length_s=4))


# Processes.

SPAWNED = """
import sys, torch
from doa_torch import EEGDataModule, InputError, Model, Regression, cross_validate, nn, protocols
from tests.support import quiet_trainer, simulated, whole

if __name__ == "__main__":
    processes = {"devices": 2, "strategy": sys.argv[1], "max_epochs": 8}
    data = EEGDataModule(simulated(4), features=["pe", "spectral_edge"], val=0, batch_size=16)
    task = Regression(nn.MLP, n_members=2, lr=0.05)
    quiet_trainer(**processes).fit(task, data)
    rows = whole(data.test_dataloader())
    assert (task(rows["x"]) - rows["y"]).abs().mean() < 0.7 * (rows["y"] - rows["y"].mean()).abs().mean()
    assert Model.from_task(task, data).origin.n_subjects == 3
    if sys.argv[1] == "ddp_fork":
        results = cross_validate(Regression(nn.MLP, lr=0.05), data, protocols.CrossSubject(holdout=0.25), processes)
        scores = results.metrics.query("subject == ''").set_index("metric").value
        assert scores["mae"] < 0.7 * scores["baseline_mae"]
"""
UNUSED = """
import lightning as L, torch
from lightning.pytorch.strategies import DDPStrategy
from doa_torch import EEGDataModule, Regression, cross_validate, protocols
from tests.support import simulated
from tests.training.test_own_training import Plain

data = EEGDataModule(simulated(), features=["pe"], val=0)
module = torch.nn.Linear(1, 1)
module.unused = torch.nn.Linear(1, 1)
counts = []
for task in (Regression(module), Plain(1, 1)):
    for strategy in ("ddp_find_unused_parameters_true", DDPStrategy(find_unused_parameters=True)):
        arguments = {"accelerator": "cpu", "devices": 2, "strategy": strategy, "max_steps": 3}
        counts.append(len(cross_validate(task, data, protocols.CrossSubject(2), arguments).predictions))
assert counts == 4 * [360], counts
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "word"),
    [(SPAWNED, "ddp_fork"), (SPAWNED, "ddp_spawn"), (UNUSED, "")],
    ids=["fork", "spawn", "unused"],
)
def test_a_strategy_gives_what_one_process_would(script, word, tmp_path, monkeypatch):
    for name, value in (LOOPBACK | {"PYTHONPATH": str(ROOT)}).items():
        monkeypatch.setenv(name, value)
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "script.py", word], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 0, done.stderr[-3000:]


def test_fsdp_is_refused_with_the_reason():
    with pytest.raises(InputError, match="cannot be sharded"):
        cross_validate(Regression(Linear), data_for(), ONE_FOLD, {"strategy": "fsdp"})


# Loggers, and what Lightning prints.


class LikeMlflow(Logger):
    """Its first argument is no folder, and it refuses to change a parameter."""

    made = []  # noqa: RUF012
    name = version = None

    def __init__(self, experiment_name="lightning_logs"):
        super().__init__()
        self.experiment_name, self.metrics, self.parameters, self.statuses = experiment_name, {}, [], []
        self.made.append(self)

    def log_metrics(self, metrics, step=None):
        self.metrics |= metrics

    def log_hyperparams(self, params):
        self.parameters.append(params)

    def finalize(self, status):
        self.statuses.append(status)


def test_a_logger_gets_the_held_out_scores():
    logger = LikeMlflow()
    results = cross_validate(Regression(Linear), data_for(), ONE_FOLD, {"max_steps": 1, "logger": logger})
    assert logger.metrics["test/mae/index-cross_subject"] == score_of(results, "mae")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_a_logger_with_a_place_of_its_own_works_from_the_command_line(cli, tmp_path, command):
    job = [*TINY, "tasks=[induction,recovery]"] if command == "train" else QUICK[:4]
    assert cli(command, *job, f"+logger._target_={__name__}.LikeMlflow", "hydra.run.dir=run").code == 0
    logger = LikeMlflow.made[-1]
    assert (logger.experiment_name, len(logger.parameters), logger.statuses) == (
        "lightning_logs",
        1,
        ["success"],
    )
    (protocol, task, metric), value = next(iter(overall(tmp_path / "run").items()))
    assert logger.metrics[f"test/{metric}/{task}-{protocol}"] == pytest.approx(value, abs=1e-5)


def test_the_profiler_prints_and_the_greetings_do_not(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "handlers", [caplog.handler])
    cross_validate(
        Regression(nn.MLP, n_members=2), data_for(), ONE_FOLD, {"max_steps": 1, "profiler": "simple"}
    )
    assert "Profiler Report" in caplog.text
    assert "GPU available" not in caplog.text


def test_lightnings_warnings_get_through():
    class Forgetful(Regression):
        def training_step(self, batch, batch_idx):
            return None

    with pytest.warns(UserWarning, match="returned `None`"):
        cross_validate(Forgetful(Linear), data_for(), ONE_FOLD, {"max_steps": 1})


# Modules.


@pytest.mark.parametrize("batch_size", [2, 7, "all but one"])
def test_batch_norm_trains_when_the_last_batch_would_have_one_row(batch_size):
    data = data_for()
    for n_subjects in range(4, 9):
        data = data_for(n_subjects=n_subjects, length_s=3)
        n_rows = len(data.train_dataloader().dataset)
        size = n_rows - 1 if batch_size == "all but one" else batch_size
        if n_rows % size == 1:
            break
    data.batch_size = size
    rows = whole(data.train_dataloader())
    assert n_rows % size == 1
    assert len(set(zip(rows["subject"].tolist(), rows["time_s"].tolist()))) == n_rows
    fitted(Regression(torch.nn.Sequential(torch.nn.BatchNorm1d(2), Linear(2, 1))), data)


LAYERS = {
    "weight_norm": lambda: torch.nn.utils.weight_norm(Linear(2, 4)),
    "spectral_norm": lambda: torch.nn.utils.spectral_norm(Linear(2, 4)),
    "new weight_norm": lambda: parametrizations.weight_norm(Linear(2, 4)),
    "new spectral_norm": lambda: parametrizations.spectral_norm(Linear(2, 4)),
    "lazy": lambda: torch.nn.LazyLinear(4),
}


@pytest.mark.slow
@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_that_computes_its_weight_is_trained_saved_and_loaded(layer, tmp_path):
    task = Regression(torch.nn.Sequential(LAYERS[layer](), torch.nn.Tanh(), Linear(4, 1)), lr=0.05)
    results = cross_validate(task, data_for(), ONE_FOLD, {"max_epochs": 8}, refit=True)
    assert score_of(results, "mae") < 0.7 * score_of(results, "baseline_mae")
    averaging = L.pytorch.callbacks.StochasticWeightAveraging(0.01)
    # Under torch 2.6, the state of the averaging's scheduler holds code.
    fitted(task, data_for(), 5, callbacks=[averaging]).save_checkpoint(
        tmp_path / "task.ckpt", weights_only=True
    )
    again = Regression.load_from_checkpoint(tmp_path / "task.ckpt")
    eeg = patient()[0].data[None, :, :2500]
    for model in (results.model, Model.from_task(again, data_for())):
        expected = model(eeg)
        model.save(tmp_path / "m.safetensors")
        torch.testing.assert_close(load_model(tmp_path / "m.safetensors")(eeg), expected)


@pytest.mark.parametrize("with_module", [True, False])
def test_times_and_ids_are_never_cast(with_module):
    data = data_for()
    task = Regression(Linear)
    trainer = fitted(task, data, precision="bf16-true")
    found = whole(trainer.predict(task, data if with_module else data.test_dataloader()))
    expected = whole(data.test_dataloader())
    assert all(torch.equal(found[key], expected[key]) for key in ("time_s", "subject", "recording"))
    assert type(trainer.predict(task, data)[0]["time_s"]) is torch.Tensor


# The index.


@pytest.mark.parametrize("loss", [None, torch.nn.HuberLoss(), torch.nn.MSELoss()], ids=str)
def test_a_bound_that_is_kept_costs_nothing_under_any_loss(loss):
    output = index.design()["target"].output()
    labels = output.encode(torch.tensor([AT_LEAST, AT_MOST]))
    objective = Objective(nn.BaggedEnsemble([Linear(1, 1)]), output, {"index": loss})
    kept, broken = (
        objective.of_target("index", output.encode(torch.tensor([[values]])), (labels, None))
        for values in ([95.0, 20.0], [70.0, 70.0])
    )
    assert kept == 0 < broken


@pytest.mark.slow
@pytest.mark.parametrize(("blocks", "heads"), [("0", ["main", "alarm"]), ("null", ["main"])])
def test_a_key_turns_the_indexs_second_model_off(tmp_path, blocks, heads):
    train(tmp_path, *TINY, "tasks=[index]", "model=gru", "model.steps=1", f"alarm.blocks={blocks}")
    assert list(load_model(tmp_path).heads) == heads


def test_bis_may_be_an_input_to_a_forecast_but_not_to_the_index():
    @dataclass(frozen=True)
    class Coming(hooks.Target):
        def output(self):
            return hooks.Value(self.name)

        def values(self, labels, start_s, end_s):
            return np.interp(end_s + 60, *labels.bis, right=np.nan)

    rows = whole(data_for(Coming("coming"), covariates=["bis"], test=["sim01"]).test_dataloader())
    bis = pd.Series(patient()[1].bis.values, patient()[1].bis.time_s)
    has_bis = rows["time_s"] >= bis.index[0]
    np.testing.assert_allclose(
        rows["covariates"][has_bis, 0], bis.asof(rows["time_s"][has_bis].numpy()), atol=1e-3
    )
    with pytest.raises(InputError, match="would give them away"):
        data_for(covariates=["bis"])


# Resuming.


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 4, 5, 6, 11])
@pytest.mark.parametrize("limit", ["model.steps=14", "trainer.max_epochs=3"])
def test_a_fit_resumes_to_the_same_result_from_any_step(tmp_path, monkeypatch, limit, step):
    job = [
        *(*TINY, "model=tcn", "model.member.dropout=0.2", "model.member.n_layers=2", "model.context=4"),
        *("protocol.cross_subject.holdout=0.3", "val=0.5", "scheduler=plateau", "scheduler.patience=0"),
        *("+scheduler.threshold=0.5", "transforms=gain", "checkpoint_every_s=0", "features=none", limit),
    ]
    begin = Resume.on_train_batch_start

    def stop(self, *arguments):
        begin(self, *arguments)
        if self.progress.step == step and "final" in self.path.name:
            raise KeyboardInterrupt

    train(tmp_path / "whole", *job)
    with monkeypatch.context() as patch, pytest.raises((SystemExit, KeyboardInterrupt)):
        patch.setattr(Resume, "on_train_batch_start", stop)
        train(tmp_path / "cut", *job)
    train(tmp_path / "cut", *job)
    torch.testing.assert_close(
        *(load_model(tmp_path / name).state_dict() for name in ("cut", "whole")), rtol=0, atol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("overrides", ["val=0", "val=0.3 logger=csv", "model=gru callbacks=early_stopping"])
def test_lightning_has_nothing_to_warn_of_in_our_own_runs(tmp_path, overrides):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        train(tmp_path, *TINY, *overrides.split())
    assert [str(warning.message) for warning in caught if warning.category is not Notice] == []


def test_a_trainer_that_is_used_again_forgets_its_data_module():
    trainer = quiet_trainer(max_epochs=1)
    trainer.test(Regression(Linear), data_for(), verbose=False)
    task = Regression(Linear(2, 1))
    x = 1000 + torch.randn(64, 2)
    trainer.fit(task, torch.utils.data.DataLoader(list(zip(x, x[:, 0])), 32))
    assert task.scaler.mean.tolist() == pytest.approx([1000, 1000], abs=1)


def test_validate_refuses_a_loader_with_other_inputs():
    task = Regression(Linear)
    fitted(task, data_for())
    with pytest.raises(InputError, match="other inputs"):
        quiet_trainer().validate(task, data_for(length_s=4, val=0.3).val_dataloader())


def test_a_call_of_a_task_crops_no_window():
    task = Regression(torch.nn.Sequential(torch.nn.AdaptiveMaxPool1d(1), torch.nn.Flatten(), Linear(1, 1)))
    fitted(task, data_for("depth", features=None))
    x = torch.zeros(2, 1, 500)
    x[1, 0, -1] = 10
    assert task(x).diff().abs() > 0


def test_the_folds_share_no_parameter_of_the_loss():
    class Scaled(torch.nn.MSELoss):
        def __init__(self):
            super().__init__()
            self.log_scale = torch.nn.Parameter(torch.zeros(()))

        def forward(self, found, wanted):
            return super().forward(found, wanted) / self.log_scale.exp() + self.log_scale

    with pytest.warns(Notice, match="the loss has parameters"):
        cross_validate(Regression(nn.MLP, n_members=2, loss=Scaled()), data_for(), ONE_FOLD, {"max_steps": 1})


class Saving(Regression):
    def __init__(self, module, folder, when=None):
        super().__init__(module)
        self.save_hyperparameters()


@pytest.mark.parametrize(
    ("when", "options"), [(None, {"trust": [Net]}), (pd.Timedelta(1), {"weights_only": False})]
)
def test_a_subclass_may_save_its_own_hyperparameters(tmp_path, when, options):
    fitted(Saving(Net(), tmp_path, when), data_for()).save_checkpoint(tmp_path / "task.ckpt")
    again = Saving.load_from_checkpoint(tmp_path / "task.ckpt", **options)
    assert (again.hparams.folder, again.hparams.when) == (tmp_path, when)


class Halved(Regression):
    def __init__(self, module, lr=0.2):
        super().__init__(module, lr=lr / 2)


def test_the_rate_is_one_value_on_the_task_and_in_its_checkpoint(tmp_path):
    task = Regression(Linear, lr=0.01)
    task.hparams.lr = 0.02
    assert fitted(task, data_for()).optimizers[0].defaults["lr"] == 0.02
    task.lr = 0.03
    fitted(task, data_for()).save_checkpoint(tmp_path / "task.ckpt")
    assert Regression.load_from_checkpoint(tmp_path / "task.ckpt").lr == 0.03
    fitted(Halved(Linear), data_for()).save_checkpoint(tmp_path / "halved.ckpt")
    assert Halved.load_from_checkpoint(tmp_path / "halved.ckpt").lr == 0.1


def test_a_forward_that_training_passes_by_gets_a_notice():
    class Doubled(Regression):
        def forward(self, x):
            return 2 * super().forward(x)

    with pytest.warns(Notice, match="not Doubled.forward"):
        fitted(Doubled(Linear), data_for())


def test_a_modules_own_hook_sees_the_batches():
    class Counting(Regression):
        n_rows = 0

        def on_after_batch_transfer(self, batch, dataloader_idx):
            self.n_rows += len(batch["x"])
            return batch

    task = Counting(Linear)
    data = data_for()
    fitted(task, data)
    assert task.n_rows == len(data.train_dataloader().dataset)


def test_a_best_checkpoint_says_that_it_replaces_the_average(tmp_path):
    callbacks = [
        L.pytorch.callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=1),
        L.pytorch.callbacks.ModelCheckpoint(tmp_path, monitor="val/loss"),
    ]
    with pytest.warns(Notice, match="not those of StochasticWeightAveraging"):
        cross_validate(
            Regression(Linear), data_for(val=0.3), ONE_FOLD, {"max_epochs": 3, "callbacks": callbacks}
        )


def test_a_validation_interval_longer_than_an_epoch_is_a_short_error():
    with pytest.raises(InputError, match="val_check_interval"):
        cross_validate(
            Regression(Linear), data_for(val=0.3), ONE_FOLD, {"max_epochs": 1, "val_check_interval": 999}
        )


def test_a_task_that_diverged_gives_no_model():
    task = Regression(Linear)
    data = data_for()
    fitted(task, data)
    task.module.weight.data.fill_(torch.nan)
    with pytest.raises(InputError, match="diverged"):
        Model.from_task(task, data)
