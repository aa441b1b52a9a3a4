"""What one split learns from its training rows: features, scaler, members, and which of them to keep."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from doa_torch.errors import InputError
from doa_torch.nn.ensemble import best_members
from doa_torch.pipeline.predictor import INDEX_CENTRE, INDEX_SCALE, Blueprint, Head, Predictor, Scaler
from doa_torch.training.bags import Bags, ModelSettings, draw_bags
from doa_torch.training.members import Loop, Stack, State, is_stackable, unstack
from doa_torch.training.table import Learnt, Table
from doa_torch.training.tasks import Rows

_SAMPLE_ROWS, _SAMPLE_VALUES = 50_000, 2**24  # at most this much fits a scaler, and ranks members


@dataclass
class Learner:
    """What one split has learnt from its training rows, and from nothing else."""

    table: Table
    rows: Rows
    train: np.ndarray
    blueprint: Blueprint
    settings: ModelSettings
    seed: int
    states: dict[str, State] = field(default_factory=dict)

    @cached_property
    def source(self) -> Table | Learnt:
        if not self.table.holds_windows:
            return self.table
        return self.table.learnt(self.rows.case[self.train], self.rows.window[self.train])

    def locate(self, rows: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entry and window of training rows. A row's place in its bag picks the recording or a varied copy."""
        copies = (rows + places) % self.table.entries.shape[1]
        return self.table.entries[self.rows.case[rows], copies], self.rows.window[rows]

    @cached_property
    def sample(self) -> np.ndarray:
        """Places among the training rows."""
        size = min(_SAMPLE_ROWS, _SAMPLE_VALUES // math.prod(self.table.features.input_shape))
        return np.sort(np.random.default_rng(self.seed).permutation(len(self.train))[:size])

    def sample_inputs(self) -> Tensor:
        return self.source.take(*self.locate(self.train[self.sample], self.sample // 7))

    @cached_property
    def scaler(self) -> Scaler:
        return Scaler(self.table.features.input_shape).fit(self.sample_inputs(), self.settings.scaling)

    def target(self, head: Head) -> Tensor:
        values = torch.from_numpy(
            (self.rows.conscious if head.kind == "probability" else self.rows.target)[self.train]
        )
        return {
            "classes": values.long(),
            "value": (values - INDEX_CENTRE) / INDEX_SCALE,
            "probability": values,
        }[head.kind]

    def bags(self, head: Head) -> Bags:
        generator = torch.Generator().manual_seed(self.seed)
        return draw_bags(
            self.target(head), head.kind == "classes", self.table.entries.shape[1], self.settings, generator
        )

    @torch.no_grad()
    def member_outputs(self, inputs: Tensor) -> Iterator[Tensor]:
        """Every member of the main head on `inputs`, some members at a time: (n_members, n_outputs, n)."""
        head, state, device = self.blueprint.heads["main"], self.states["main"], self.table.device
        template, scaled = self.blueprint.new_member(head), self.scaler(inputs).to(device)
        step = max(1, 2**18 // len(inputs)) if is_stackable(template) else 1
        for start in range(0, self.settings.n_members, step):
            if is_stackable(template):
                yield (
                    Stack({name: value[start : start + step] for name, value in state.items()}, template)
                    .to(device)(scaled)
                    .cpu()
                )
            else:
                one = Loop(unstack(state, partial(self.blueprint.new_member, head), [start]), head.n_outputs)
                yield one.to(device).eval()(scaled[None]).cpu()

    @cached_property
    def best(self) -> list[int]:
        """Members ranked on the training rows that are not in their own bag."""
        if self.settings.keep == 1:
            return list(range(self.settings.n_members))
        head = self.blueprint.heads["main"]
        target, bags = self.target(head)[self.sample], self.bags(head).rows
        places = torch.full((len(self.train),), len(self.sample))
        places[self.sample] = torch.arange(len(self.sample))
        scores, done = [], 0
        for outputs in self.member_outputs(self.sample_inputs()):
            unseen = torch.ones(len(outputs), len(self.sample) + 1).scatter_(
                1, places[bags[done : done + len(outputs)]], 0
            )[:, :-1]
            merit = (
                (classes_of(outputs) == target).float()
                if head.kind == "classes"
                else -(outputs[:, 0] - target).abs()
            )
            scores.append((merit * unseen).sum(-1) / unseen.sum(-1))
            done += len(outputs)
        if (ranked := torch.cat(scores)).isnan().all():
            raise InputError(
                "model.keep ranks members on rows outside their draw, and there are none. "
                "Use model.draw=balanced with more data, or model.keep=1."
            )
        return best_members(ranked.nan_to_num(-math.inf), self.settings.keep)

    def predictor(self) -> Predictor:
        members = {
            name: unstack(
                self.states[name],
                partial(self.blueprint.new_member, head),
                self.best if name == "main" else list(range(self.settings.n_members)),
            )
            for name, head in self.blueprint.heads.items()
        }
        predictor = Predictor(
            replace(self.blueprint, features=self.source.features), copy.deepcopy(self.scaler), members
        )
        predictor.to(self.table.device)
        if self.blueprint.task in ("induction", "recovery"):
            predictor.calibrate(
                self.sample_inputs().to(self.table.device),
                self.target(self.blueprint.heads["main"])[self.sample],
            )
        return predictor


def classes_of(outputs: Tensor) -> Tensor:
    return (outputs[:, 0] > 0).long() if outputs.shape[1] == 1 else outputs.max(1).indices
