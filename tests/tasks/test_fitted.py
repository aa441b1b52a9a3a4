"""A fitted task knows what it was fitted on, and no option of its training is lost."""

from functools import partial

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from torch.optim.lr_scheduler import CosineAnnealingLR, ReduceLROnPlateau
from torch.utils.data import DataLoader

from doa_torch import (
    Classification,
    EEGDataModule,
    InputError,
    Model,
    Notice,
    Regression,
    datasets,
    evaluate,
    load_model,
    nn,
)
from tests.support import fitted, noise, quiet_trainer, simulated, whole

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def data_for(target="index", **options):
    return EEGDataModule(simulated(5), target, **{"features": ["pe", "spectral_edge"]} | options)


def line(**options):
    return Regression(torch.nn.Linear(2, 1), **options)


def weights(task):
    return torch.cat([parameter.detach().flatten() for parameter in task.parameters()])


def rhythms(states):
    """Each state has a frequency of its own."""
    hz = {"awake": 25, "deep": 2, "light": 10}
    time_s = np.arange(125 * 60) / 125
    eeg = np.concatenate([30 * np.sin(2 * np.pi * hz[state] * time_s) for state in states])
    starts = 60 * np.arange(len(states))
    table = pd.DataFrame({"start_s": starts, "end_s": starts + 60, "state_of_mind": states})
    return datasets.InMemory([eeg + noise(len(eeg)) / 10], [table], sfreq=125)


def test_the_fitted_classes_hold_for_data_that_lacks_one():
    options = {"features": ["band_powers"], "kind": "classes", "val": 0}
    task = Classification(nn.MLP, 3, lr=0.1)
    trainer = fitted(
        task, EEGDataModule(rhythms(["awake", "light", "deep"]), "state_of_mind", test=0, **options), 40
    )
    fewer = EEGDataModule(rhythms(["light", "deep"]), "state_of_mind", test=1, **options)
    assert trainer.test(task, fewer, verbose=False)[0]["test/accuracy"] == 1


@pytest.fixture(scope="module")
def trained():
    task = line()
    fitted(task, data_for())
    return task


@pytest.mark.parametrize(
    "change", [{"sfreq": 100}, {"filter": {"low": 2}}, {"length_s": 4}, {"features": ["spectral_edge", "pe"]}]
)
def test_other_inputs_are_refused_by_name(trained, change):
    with pytest.raises(InputError, match=f"other inputs: {next(iter(change))}"):
        quiet_trainer().test(trained, data_for(**change))
    with pytest.raises(InputError, match="other inputs"):
        Model.from_task(trained, data_for(**change))


def test_a_checkpoint_warns_of_a_test_on_its_training_subjects(tmp_path):
    data = data_for()
    fitted(line(), data).save_checkpoint(tmp_path / "task.ckpt")
    again = Regression.load_from_checkpoint(tmp_path / "task.ckpt", module=torch.nn.Linear(2, 1))
    with pytest.warns(Notice, match="training set"):
        quiet_trainer().test(again, data_for(test=data.train_subjects[:1]), verbose=False)


def test_a_model_is_scored_by_its_own_label_settings(tmp_path):
    cuts = [30, 40, 50, 60]
    time_s = np.arange(5, 600, 5)
    table = pd.DataFrame({"time_s": time_s, "bis": np.linspace(90, 20, len(time_s))})
    cases = datasets.InMemory([noise(125 * 600)], [table], sfreq=125)
    data = EEGDataModule(cases, "depth", features=["pe"], labels={"bis_cuts": cuts}, val=0, test=0)
    task = Classification(nn.MLP, 5)
    fitted(task, data)
    Model.from_task(task, data).save(tmp_path / "m.safetensors")
    with pytest.warns(Notice):
        found = evaluate(load_model(tmp_path / "m.safetensors"), cases).predictions.target
    assert sorted(found) == sorted(whole(data.train_dataloader())["y"].tolist())


@pytest.mark.parametrize("high", [30, 35])
def test_a_users_own_filter_costs_the_index_no_rows(high):
    counts = [
        len(whole(data_for(filter=band).train_dataloader())["y"]) for band in ({"low": 0.5, "high": high}, {})
    ]
    assert counts[0] >= 0.97 * counts[1]


def test_a_module_that_would_reload_with_another_dilation_is_refused(tmp_path):
    class Net(torch.nn.Module):
        def __init__(self, dilation=1):
            super().__init__()
            self.conv = torch.nn.Conv1d(1, 1, 3, dilation=dilation)

        def forward(self, x):
            return 50 + self.conv(x).square().mean(-1)  # the index is clamped, whatever the dilation

    data = data_for(features=None)
    task = Regression(Net(dilation=3))
    fitted(task, data)
    with pytest.raises(InputError, match="cannot be rebuilt"):
        Model.from_task(task, data).save(tmp_path / "m.safetensors")


def loader(n_unlabelled=0):
    x = torch.randn(128, 2, generator=torch.Generator().manual_seed(0))
    y = x[:, 0] + x[:, 1].square()
    y[:n_unlabelled] = torch.nan
    return DataLoader(list(zip(x, y)), 32)


def test_members_on_a_plain_loader_get_draws_of_their_own():
    members = [torch.nn.Linear(2, 1) for _ in range(2)]
    members[1].load_state_dict(members[0].state_dict())
    quiet_trainer(max_epochs=3).fit(Regression(nn.BaggedEnsemble(members), lr=0.05), loader())
    assert not torch.allclose(members[0].weight, members[1].weight, atol=1e-3)


def test_rows_without_a_label_are_skipped():
    task = line()
    quiet_trainer(max_epochs=1).fit(task, loader(n_unlabelled=40))
    assert weights(task).isfinite().all()


def last_rate(trainer):
    return trainer.optimizers[0].param_groups[0]["lr"]


def test_lr_reaches_an_optimiser_class():
    assert last_rate(fitted(line(optimizer=torch.optim.SGD, lr=0.02), data_for())) == 0.02


def test_a_schedule_counts_the_optimisers_steps():
    task = line(scheduler=CosineAnnealingLR, scheduler_interval="step")
    assert last_rate(fitted(task, data_for(batch_size=8), 2, accumulate_grad_batches=4)) == pytest.approx(
        0, abs=1e-9
    )


def test_the_plateau_scheduler_lowers_the_rate():
    task = line(scheduler=partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.9), lr=0.08)
    assert last_rate(fitted(task, data_for(), 3)) == 0.02


@pytest.mark.parametrize("module", [partial(torch.nn.Linear, 2, 1), partial(nn.MLP, 2, 1)])
def test_clipping_limits_a_step(module):
    task = Regression(module(), optimizer=torch.optim.SGD, lr=1)
    before = weights(task)
    fitted(task, data_for(), max_steps=1, gradient_clip_val=0.001)
    assert (weights(task) - before).norm().item() == pytest.approx(0.001, rel=0.01)


def test_a_resumed_fit_equals_an_unbroken_one(tmp_path):
    def new_task():
        torch.manual_seed(0)
        return Regression(torch.nn.Sequential(torch.nn.Dropout(0.2), torch.nn.Linear(2, 1)), lr=0.05)

    unbroken = new_task()
    fitted(unbroken, data_for(), 4)
    fitted(new_task(), data_for(), 2).save_checkpoint(tmp_path / "half.ckpt")
    resumed = new_task()
    quiet_trainer(max_epochs=4).fit(resumed, data_for(), ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(weights(resumed), weights(unbroken))


def test_a_model_keeps_its_mode_through_fine_tuning():
    task = Regression(torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Linear(2, 1)))
    fitted(task, data_for())
    model = Model.from_task(task, data_for())
    fitted(Regression(model), EEGDataModule.for_model(model, simulated(5)))
    assert not any(part.training for part in model.modules())


def test_two_test_loaders_each_get_their_scores(trained):
    data = data_for()
    found = quiet_trainer().test(trained, [data.val_dataloader(), data.test_dataloader()], verbose=False)
    scores = {
        key.replace("_dataloader", "/dataloader"): value for part in found for key, value in part.items()
    }
    assert scores["test/mae/dataloader_idx_0"] != scores["test/mae/dataloader_idx_1"]


def test_a_batch_may_have_the_key_step():
    rows = [{"x": x, "y": y, "step": 7} for x, y in loader().dataset]
    trainer = quiet_trainer(max_epochs=1)
    trainer.fit(line(), DataLoader(rows, 32))
    assert trainer.global_step == 4


def test_a_checkpoint_of_five_classes_opens_with_its_module_alone(tmp_path):
    task = Classification(torch.nn.Linear(2, 5), 5)
    fitted(task, data_for("depth")).save_checkpoint(tmp_path / "task.ckpt")
    again = Classification.load_from_checkpoint(tmp_path / "task.ckpt", module=torch.nn.Linear(2, 5))
    x = whole(data_for("depth").test_dataloader())["x"]
    assert torch.equal(again(x), task(x))


def test_a_task_predicts_after_true_bf16():
    task = line(lr=0.05)
    trainer = fitted(task, data_for(), 3, precision="bf16-true")
    assert whole(trainer.predict(task, data_for()))["prediction"].isfinite().all()
    assert Model.from_task(task, data_for()).predict(simulated()[0].load()[0])["index"].notna().any()


def test_from_task_names_the_cause_for_another_lightning_module():
    with pytest.raises(InputError, match="must be a Classification or a Regression"):
        Model.from_task(L.LightningModule(), data_for())


def test_from_task_takes_a_compiled_module(tmp_path):
    task = Regression(torch.compile(torch.nn.Linear(2, 1), backend="eager"))
    fitted(task, data_for())
    Model.from_task(task, data_for()).save(tmp_path / "m.safetensors")
    assert type(load_model(tmp_path / "m.safetensors", trust=[torch.nn.Linear]).members[0]) is torch.nn.Linear
