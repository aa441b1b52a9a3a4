"""What Moca et al.'s studies share: one half split, on which each setting is trained and tested."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from doa_torch.errors import InputError
from doa_torch.nn.ensemble import vote_shares
from doa_torch.pipeline.recipe import Spec
from doa_torch.protocols.results import Results
from doa_torch.protocols.splitters import HalfSplit
from doa_torch.training.bags import ModelSettings
from doa_torch.training.learner import Learner
from doa_torch.training.table import Table


class Trial(NamedTuple):
    learner: Learner
    logits: Tensor  # (n_members, n_test, 5)
    target: np.ndarray  # (n_test,)

    @property
    def member_accuracies(self) -> np.ndarray:
        return (self.logits.argmax(-1).numpy() == self.target).mean(-1)

    def vote(self, members: list[int] | slice = slice(None)) -> np.ndarray:
        return vote_shares(self.logits[members]).argmax(-1).numpy()


class Bench:
    def __init__(self, results: Results) -> None:
        self.results, self.lab, self.recipe = results, results.lab, results.table.recipe
        self.rows = results.strictest("depth").rows
        splitter = next((one for one in results.splitters if isinstance(one, HalfSplit)), HalfSplit())
        (self.split,) = self.lab.splits(splitter, "depth", self.rows, self.recipe)

    @property
    def tespar(self) -> Spec:
        for spec in self.recipe.features.values():
            if spec["_target_"] == "doa_torch.nn.Tespar":
                return spec
        raise InputError("This study varies TESPAR. Use features=tespar_s or features=tespar_a.")

    def table(self, **changes: Any) -> Table:
        recipe = replace(self.recipe, **changes)
        return self.results.table if recipe == self.recipe else self.lab.table(recipe)

    def trial(self, table: Table, settings: ModelSettings, name: str) -> Trial:
        learner = self.lab.learner(table, "depth", self.rows, self.split.train, settings, name)
        tested = self.rows[self.split.test]
        outputs = torch.cat(list(learner.member_outputs(learner.source.take(tested.case, tested.window))))
        return Trial(learner, outputs.mT, tested.target.astype(int))
