import weakref
from functools import partial

import pytest
import torch

from doa_torch.nn import MLP
from doa_torch.training.bags import ModelSettings
from doa_torch.training.batches import Batches
from doa_torch.training.cluster import Cluster
from doa_torch.training.engine import Engine, Group
from doa_torch.training.members import initial_state


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("new_member", [partial(MLP, 4, 2, (3,)), partial(torch.nn.Linear, 4, 2)])
def test_a_finished_group_holds_no_memory(new_member, tmp_path):
    x, target, rows, made = torch.randn(20, 4), torch.randint(2, (20,)), torch.randint(20, (3, 8)), []

    def batches(mine):
        own = Batches(x.__getitem__, rows[mine], target[rows[mine]], torch.ones(rows[mine].shape), 4, 2)
        made.append(weakref.ref(own))
        return own

    group = Group("group", initial_state(new_member, 3, 0), new_member, "classes", 2, batches, 0)
    settings = ModelSettings({}, 3, 1, "all", None, "each", 5, 4, 0.1, 0)
    Engine(Cluster({"accelerator": "cpu", "devices": 1}), tmp_path).fit(group, settings)
    assert [reference() for reference in made] == [None]
