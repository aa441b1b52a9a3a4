"""Many folds in one stack must give what each would have given alone, in fewer steps."""

from functools import partial

import pandas as pd
import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

from doa_torch import Classification, EEGDataModule, Regression, cross_validate, nn, protocols
from doa_torch.datamodules.cluster import Cluster
from doa_torch.training import stacked
from tests.support import simulated

N_STEPS = 30
MLP = partial(nn.MLP, hidden=[5])
JOBS = {
    "svms": (partial(Classification, nn.LinearSVM, class_weight="balanced", lr=0.2), "induction", 4096),
    "bags_of_unlike_lengths": (partial(Regression, MLP, n_members=3, lr=0.03), "index", 16),
    "chosen_members": (partial(Classification, MLP, 5, n_members=6, keep=0.5, draw="balanced"), "depth", 16),
}


@pytest.fixture
def steps():
    taken = []
    hook = register_optimizer_step_post_hook(lambda *_: taken.append(1))
    yield taken
    hook.remove()


def results_of(job, protocol, **options):
    task, target, batch_size = JOBS[job]
    data = EEGDataModule(simulated(), target, features=["pe", "spectral_edge"], val=0, batch_size=batch_size)
    return cross_validate(task(), data, protocol, {"max_steps": N_STEPS, "accelerator": "cpu"}, **options)


@pytest.mark.parametrize("job", JOBS)
def test_folds_in_one_stack_predict_as_folds_one_by_one(job, steps, monkeypatch):
    protocol = protocols.Bootstrap(3) if job == "svms" else protocols.CrossSubject()
    together = results_of(job, protocol).predictions
    assert len(steps) == N_STEPS
    monkeypatch.setattr("doa_torch.training.fitting._why_not_stacked", lambda *_: "a test")
    tolerance = 0.02 if job == "svms" else 2e-3  # rounding can move a row across its hinge
    pd.testing.assert_frame_equal(together, results_of(job, protocol).predictions, atol=tolerance)
    assert len(steps) == N_STEPS * (1 + together.split.nunique())


def test_the_final_model_joins_the_stack_and_changes_no_fold(steps, monkeypatch):
    joined = results_of("bags_of_unlike_lengths", protocols.CrossSubject(), refit=True)
    assert len(steps) == N_STEPS
    monkeypatch.setattr(stacked, "_MAX_ON_A_CPU", 3)
    apart = results_of("bags_of_unlike_lengths", protocols.CrossSubject(), refit=True)
    assert len(steps) == 5 * N_STEPS
    pd.testing.assert_frame_equal(joined.predictions, apart.predictions, atol=2e-3)
    torch.testing.assert_close(joined.model.state_dict(), apart.model.state_dict(), atol=1e-4, rtol=0)


def test_batches_that_are_recombined_equal_those_that_are_read(monkeypatch):
    compared = []
    recombined = stacked.StackedBatches._recombined

    def comparing(batches, steps):
        compared.append(torch.testing.assert_close(recombined(batches, steps), batches._read(steps)))
        return recombined(batches, steps)

    monkeypatch.setattr(stacked.StackedBatches, "_recombined", comparing)
    task = Regression(MLP, n_members=3)
    data = EEGDataModule(simulated(), "index", features=["pe"], val=0, batch_size=32)
    cross_validate(
        task, data, protocols.CrossSubject(), {"max_steps": N_STEPS, "accelerator": "cpu"}, refit=True
    )
    assert compared


def test_a_table_on_a_device_may_take_a_third_of_its_memory(monkeypatch):
    monkeypatch.setattr(Cluster, "device_memory_mb", lambda _: 3000)
    data = EEGDataModule(simulated(), "index", features=["pe"], memory_mb=1e-4)
    table = data.preparation.windows.table
    assert table.room_mb == pytest.approx(1000) and table.resident is not None
