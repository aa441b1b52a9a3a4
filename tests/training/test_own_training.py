"""A subclass with a training step of its own, and any LightningModule."""

import sys

import lightning as L
import numpy as np
import pytest
import torch
from torch.nn import functional as F

from doa_torch import EEGDataModule, InputError, Notice, Regression, cross_validate, load_model, nn, protocols
from doa_torch.report.page import write_page
from tests.support import TINY, fitted, simulated

pytestmark = [pytest.mark.usefixtures("no_page"), pytest.mark.filterwarnings("ignore")]
FOLDS = protocols.CrossSubject(2)


def data_for(target="index", **options):
    return EEGDataModule(simulated(4), target, **{"features": ["pe", "spectral_edge"], "val": 0} | options)


class Shrunk(Regression):
    def __init__(self, module, penalty=0.0, **arguments):
        super().__init__(module, **arguments)
        self.penalty = penalty

    def training_step(self, batch, batch_idx):
        assert isinstance(batch, dict)
        size = sum(parameter.square().sum() for parameter in self.module.parameters())
        return super().training_step(batch, batch_idx)["loss"] + self.penalty * size


def size_of(model):
    return sum(parameter.square().sum() for parameter in model.members.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("n_members", [1, 3])
def test_an_auxiliary_loss_reaches_the_members(n_members):
    plain, shrunk = (
        cross_validate(
            Shrunk(nn.MLP, penalty, n_members=n_members, lr=0.05),
            data_for(),
            FOLDS,
            {"max_steps": 60},
            refit=True,
        )
        for penalty in (0, 10)
    )
    assert size_of(shrunk.model) < 0.01 * size_of(plain.model)


def test_a_subclass_opens_from_its_checkpoint_with_its_own_arguments(tmp_path):
    fitted(Shrunk(nn.MLP, 0.5, lr=0.02), data_for()).save_checkpoint(tmp_path / "task.ckpt")
    again = Shrunk.load_from_checkpoint(tmp_path / "task.ckpt")
    assert (again.penalty, again.lr) == (0.5, 0.02)


OWN_TASK = """
from doa_torch import Classification

class Frozen(Classification):
    def __init__(self, *args, factor=0.0, **kwargs):
        super().__init__(*args, **kwargs)
        self.factor = factor

    def training_step(self, batch, batch_idx):
        return self.factor * super().training_step(batch, batch_idx)["loss"]
"""


@pytest.fixture
def own_task(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "own_task.py").write_text(OWN_TASK)
    yield
    sys.modules.pop("own_task", None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "learns"),
    [("model.task=own_task.Frozen", False), ("++model.task={_target_:own_task.Frozen,factor:1}", True)],
)
def test_model_task_names_a_subclass(cli, own_task, word, learns):
    assert cli("train hydra.run.dir=run", *TINY, word).code == 0
    assert bool(size_of(load_model("run"))) == learns


def test_a_subclass_of_the_wrong_task_is_refused(cli, own_task):
    cli("train model.task=own_task.Frozen", *TINY, "tasks=[index]").fails_with(
        "subclass of doa_torch.Regression"
    )


@pytest.mark.slow
def test_model_class_weight_turns_the_weights_off(cli):
    for weight in ("balanced", "null"):
        assert cli(f"train hydra.run.dir={weight}_run model.class_weight={weight}", *TINY).code == 0
    assert size_of(load_model("balanced_run")) != size_of(load_model("null_run"))


def test_a_subclasss_own_prediction_is_not_ignored_in_silence():
    class Mine(Regression):
        def predict_step(self, batch, batch_idx):
            return 0

    with pytest.warns(Notice, match="not by Mine.predict_step"):
        cross_validate(Mine(nn.MLP), data_for(), FOLDS, {"max_steps": 1})


class Plain(L.LightningModule):
    """`answer` makes a prediction of its outputs."""

    def __init__(self, n_inputs=2, n_outputs=1, answer=lambda outputs: outputs):
        super().__init__()
        self.layers = torch.nn.Sequential(
            torch.nn.BatchNorm1d(n_inputs, momentum=None), torch.nn.Linear(n_inputs, n_outputs)
        )
        self.answer = answer

    def training_step(self, batch):
        outputs = self.layers(batch["x"])
        if outputs.shape[1] == 1:
            return F.l1_loss(outputs[:, 0], batch["y"].float())
        return F.cross_entropy(outputs, batch["y"] - int(outputs.shape[1] == 5))

    def predict_step(self, batch):
        return self.answer(self.layers(batch["x"]))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.5)


def test_any_module_is_scored_on_what_a_bare_trainer_would_predict(tmp_path):
    module = Plain()
    results = cross_validate(module, data_for(), FOLDS, {"max_epochs": 3})
    fold = next(data_for().folds(FOLDS))
    expected = torch.cat(fitted(module, fold, 3).predict(module, fold))[:, 0]
    np.testing.assert_allclose(
        results.predictions.query("split == 0").prediction.dropna(), expected, atol=0.006
    )


@pytest.mark.slow
def test_its_results_are_saved_with_a_report(tmp_path, monkeypatch):
    monkeypatch.setattr("doa_torch.report.run_page.write_page", write_page)
    cross_validate(Plain(), data_for(), FOLDS, {"max_epochs": 1}).save(tmp_path)
    assert "Plain" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "n_outputs", "answers"),
    [
        (
            "depth",
            5,
            [
                lambda x: x,
                lambda x: x.softmax(-1),
                lambda x: x.argmax(-1) + 1,
                lambda x: {"prediction": x.argmax(-1) + 1},
            ],
        ),
        ("induction", 2, [lambda x: x, lambda x: x.softmax(-1)[:, 1], lambda x: x.argmax(-1)]),
    ],
)
def test_classes_may_come_as_logits_probabilities_or_labels(target, n_outputs, answers):
    found = []
    for answer in answers:
        torch.manual_seed(0)
        found.append(
            cross_validate(
                Plain(2, n_outputs, answer), data_for(target), FOLDS, {"max_epochs": 2}
            ).predictions
        )
    assert all(table.prediction.equals(found[0].prediction) for table in found)
    assert (found[0].prediction == found[0].target).mean() > 1.2 / n_outputs


def test_several_targets_come_as_a_dict():
    class Both(Plain):
        def training_step(self, batch):
            return self.layers(batch["x"]).sum()

        def predict_step(self, batch):
            return {"index": batch["y"]["index"].nan_to_num(), "depth": batch["y"]["depth"].nan_to_num(1)}

    rows = cross_validate(Both(), data_for(["index", "depth"]), FOLDS, {"max_steps": 1}).predictions.dropna(
        subset="prediction"
    )
    assert set(rows.task) == {"index", "depth"}
    np.testing.assert_allclose(rows.prediction.astype(float), rows.target.astype(float), atol=0.01)


@pytest.mark.parametrize(
    ("make", "options", "cause"),
    [
        (L.LightningModule, {}, "has no predict_step"),
        (lambda: torch.nn.Linear(2, 1), {}, "Give a plain module to"),
        (Plain, {"refit": True}, "give a Model, which must know"),
        (lambda: Plain(answer=lambda x: x.mean()), {}, "one row for each"),
        (lambda: Plain(answer=lambda x: {"y_hat": x}), {}, "the keys .'y_hat'."),
        (lambda: Plain(answer=lambda x: x / 0), {}, "NaN or infinity"),
    ],
)
def test_a_module_that_cannot_be_scored_is_refused_with_the_reason(make, options, cause):
    with pytest.raises(InputError, match=cause):
        cross_validate(make(), data_for(), FOLDS, {"max_steps": 1}, **options)


def test_a_module_that_has_been_fitted_is_refused():
    module = Plain()
    fitted(module, data_for())
    with pytest.raises(InputError, match="has been fitted"):
        cross_validate(module, data_for(), FOLDS)


def test_the_trainers_arguments_are_passed_on():
    seen = []

    class Noting(Plain):
        def on_train_end(self):
            seen.append((self.global_step, self.dtype, self.trainer.gradient_clip_val))

    arguments = {"max_epochs": 2, "limit_train_batches": 1, "precision": "64-true", "gradient_clip_val": 0.5}
    cross_validate(Noting(), data_for(), FOLDS, arguments)
    assert seen == 2 * [(2, torch.float64, 0.5)]
