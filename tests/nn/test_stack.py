"""A stack against the list that it came from, and the list against a plain loop over its members."""

from functools import partial

import numpy as np
import pytest
import torch
from lightning import LightningModule
from torch.nn.utils import prune

from doa_torch import InputError, nn
from tests.support import quiet_trainer


def with_batch_norm():
    return torch.nn.Sequential(torch.nn.Linear(6, 4), torch.nn.BatchNorm1d(4), torch.nn.Linear(4, 3))


def svm():
    member = nn.LinearSVM(6)
    torch.nn.init.normal_(member.weight)
    return member


# A member, and the shape of one of its rows.
KINDS = {
    "svm": (svm, (6,)),
    "mlp": (partial(nn.MLP, 6, 3, [5, 4]), (6,)),
    "batch_norm": (with_batch_norm, (6,)),
    "gru": (partial(nn.GRU, 6, 3), (5, 6)),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def ensemble_and_rows(kind, device, *leading):
    build, shape = KINDS[kind]
    return nn.BaggedEnsemble(build() for _ in range(4)).to(device), torch.randn(
        *leading, *shape, device=device
    )


def close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)


@each_kind
def test_a_stack_gives_the_outputs_and_votes_of_its_members(kind, device):
    ensemble, x = ensemble_and_rows(kind, device, 9)
    stacked = ensemble.eval().stacked()
    close(stacked.outputs(x), torch.stack([member(x) for member in ensemble]))
    close(stacked(x), ensemble(x))
    assert torch.equal(stacked.predict(x), ensemble.predict(x))


@each_kind
def test_each_member_learns_from_its_own_rows_what_it_would_alone(kind, device):
    ensemble, x = ensemble_and_rows(kind, device, 4, 9)
    stacked = ensemble.stacked()
    optimizer = torch.optim.SGD([*stacked.parameters(), *ensemble.parameters()], lr=0.05, momentum=0.9)
    for _ in range(3):
        optimizer.zero_grad()
        alone = torch.stack([member(rows) for member, rows in zip(ensemble, x)])
        (stacked.outputs(x, own_rows=True).sin().sum() + alone.sin().sum()).backward()
        optimizer.step()
    close(stacked.unstacked().state_dict(), ensemble.state_dict())


@each_kind
def test_a_stacks_state_dict_loads_into_another(kind, device):
    ensemble, x = ensemble_and_rows(kind, device, 9)
    other = ensemble_and_rows(kind, device, 9)[0].stacked().eval()
    other.load_state_dict(ensemble.stacked().state_dict())
    close(other.outputs(x), ensemble.eval().outputs(x))


def test_each_member_of_a_stack_drops_out_in_its_own_way():
    ensemble = nn.BaggedEnsemble(
        torch.nn.Sequential(torch.nn.Linear(100, 100), torch.nn.Dropout()) for _ in range(2)
    )
    first, second = ensemble.stacked().outputs(torch.ones(1, 100))
    assert not torch.equal(first == 0, second == 0)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        (lambda: [], "no members"),
        (lambda: [nn.MLP(6, 3, [5]), nn.MLP(6, 3, [4])], "member 1"),
        (lambda: [nn.MLP(6, activation="sigmoid"), nn.MLP(6, activation="silu")], "activation"),
        (lambda: [torch.nn.LazyLinear(2)], "lazy"),
        (lambda: [torch.nn.Linear(2, 2)] * 2, "share parameters"),
    ],
)
def test_members_that_a_stack_would_change_are_refused(members, words):
    with pytest.raises(InputError, match=words):
        nn.BaggedEnsemble(members()).stacked()


class Picking(torch.nn.Linear):
    def __init__(self, pick):
        super().__init__(2, 3)
        self._pick = pick

    def forward(self, x):
        return super().forward(self._pick(x) if callable(self._pick) else x[..., self._pick])


PICKS = {
    "array": lambda k: np.array([k, k + 1]),
    "list": lambda k: list(np.arange(k, k + 2)),
    "slice": lambda k: slice(k, k + 2),
    "partial": lambda k: partial(torch.narrow, dim=-1, start=k, length=2),
    "closure": lambda k: lambda x: x[..., k : k + 2],
}


@pytest.mark.parametrize("pick", PICKS.values(), ids=PICKS)
def test_any_setting_is_compared_by_its_value(pick):
    alike = nn.BaggedEnsemble(Picking(pick(2)) for _ in range(2))
    x = torch.randn(9, 6)
    close(alike.stacked().outputs(x), alike.outputs(x))
    with pytest.raises(InputError, match="differ in _pick"):
        nn.BaggedEnsemble(Picking(pick(k)) for k in (0, 2)).stacked()


def test_pruned_members_stack():
    ensemble = nn.BaggedEnsemble(
        prune.l1_unstructured(torch.nn.Linear(6, 3), "weight", 0.5) for _ in range(2)
    )
    x = torch.randn(9, 6)
    close(ensemble.stacked().outputs(x), ensemble.outputs(x))


def test_a_layer_in_eval_mode_stays_so():
    ensemble, x = ensemble_and_rows("batch_norm", "cpu", 9)
    for member in ensemble:
        member[1].eval()
    stacked = ensemble.stacked()
    close(stacked.outputs(x), ensemble.outputs(x))
    assert [part.training for part in stacked.unstacked()[0]] == [True, False, True]


@pytest.mark.filterwarnings("ignore")
def test_a_stack_trains_on_after_lightning_has_validated():
    class Holding(LightningModule):
        def __init__(self):
            super().__init__()
            self.stacked = nn.BaggedEnsemble(with_batch_norm() for _ in range(2)).stacked()

        def training_step(self, x):
            return self.stacked.outputs(x).sum()

        def validation_step(self, x):
            self.stacked(x)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    module = Holding()
    loader = torch.utils.data.DataLoader(torch.randn(12, 6), 4)
    quiet_trainer(max_epochs=2).fit(module, loader, loader)
    assert module.stacked.unstacked()[0][1].num_batches_tracked == 6


def test_rows_for_another_number_of_members_are_refused():
    stacked = nn.BaggedEnsemble(nn.MLP(6) for _ in range(4)).stacked()
    with pytest.raises(InputError, match=r"\(4, batch"):
        stacked.outputs(torch.zeros(3, 9, 6), own_rows=True)


def test_the_list_votes_without_calling_its_members_and_as_a_loop_would(monkeypatch):
    ensemble = nn.BaggedEnsemble(nn.MLP(6, 3) for _ in range(2100))
    x = torch.randn(150, 6)  # several blocks of rows
    choices = torch.stack([member(x).argmax(-1) for member in ensemble])
    monkeypatch.setattr(nn.MLP, "forward", None)
    close(ensemble(x), torch.nn.functional.one_hot(choices, 3).float().mean(0))


def test_a_members_hook_is_not_passed_by():
    ensemble = nn.BaggedEnsemble(nn.MLP(6, 3) for _ in range(2))
    ensemble[0].register_forward_hook(lambda _, __, logits: logits + 100)
    prune.l1_unstructured(ensemble[1].layers[0], "weight", 0.5)
    x = torch.randn(9, 6)
    close(ensemble.outputs(x), torch.stack([member(x) for member in ensemble]))
