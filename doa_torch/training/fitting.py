"""From splits to predictors: fit what each split learns, train all their members together, keep the best."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from doa_torch.errors import InputError
from doa_torch.nn import LinearSVM
from doa_torch.nn.ensemble import best_members
from doa_torch.pipeline.predictor import INDEX_CENTRE, INDEX_SCALE, Blueprint, Head, Predictor, Scaler
from doa_torch.storage import digest
from doa_torch.training.bags import Bags, ModelSettings, draw_bags, stretched
from doa_torch.training.batches import Batches, whole_batches
from doa_torch.training.engine import Engine, Group
from doa_torch.training.members import Loop, Stack, State, initial_state, is_stackable, unstack
from doa_torch.training.table import Learnt, Table
from doa_torch.training.tasks import Rows

_SAMPLE_ROWS, _SAMPLE_VALUES = 50_000, 2**24  # at most this much fits a scaler, and ranks members
_GROUP_VALUES = 2**26  # inputs and parameters of one group
_PAGE_VALUES = 2**22  # if the table is in memory; a page from disk is as large as a group


def seed_of(*parts: object) -> int:
    return int(digest(parts)[:12], 16)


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
                "model.keep ranks members on rows outside their draw, and there are none. Use model.draw=balanced."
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


def _batches(
    owners: list[Learner], bags: Bags, target: Tensor, head: Head, batch_size: int, mine: slice
) -> Batches:
    """`owners` has each member's learner. `bags.rows` holds places among all the task's rows here."""
    owners, rows = owners[mine], bags.rows[mine]
    width = head.shape[0]
    mean, gain = (
        torch.stack([getattr(owner.scaler, name)[:width] for owner in owners])[:, None]
        for name in ("mean", "gain")
    )
    sources = [
        list(members) for _, members in groupby(range(len(owners)), lambda member: id(owners[member].source))
    ]

    def fetch(places: Tensor) -> Tensor:
        parts = []
        for members in sources:
            owner, wanted = owners[members[0]], places[members[0] : members[-1] + 1].numpy()
            turns = (np.arange(wanted.shape[1]) % batch_size + np.zeros_like(wanted)).ravel()
            parts.append(
                owner.source.take(*owner.locate(wanted.ravel(), turns))[:, :width].unflatten(0, wanted.shape)
            )
        return (torch.cat(parts) if len(parts) > 1 else parts[0]).sub_(mean).mul_(gain).nan_to_num_(0, 0, 0)

    table = owners[0].table
    per_batch = len(owners) * batch_size * math.prod(table.features.input_shape)
    fits = per_batch * (rows.shape[1] // batch_size) <= _GROUP_VALUES
    budget = (
        _PAGE_VALUES if table.resident is not None and not table.holds_windows and not fits else _GROUP_VALUES
    )
    page = 1 if len(head.shape) > 1 else max(1, budget // per_batch)
    return Batches(fetch, rows, target[mine], bags.weights[mine], batch_size, page)


def _train(engine: Engine, learners: list[Learner], name: str, head_name: str, capacity: int) -> Tensor:
    first = learners[0]
    settings, head = first.settings, first.blueprint.heads[head_name]
    new_member = partial(first.blueprint.new_member, head)
    drawn = [learner.bags(head) for learner in learners]
    length, batch_size = whole_batches(max(bags.rows.shape[1] for bags in drawn), settings.batch_size)
    drawn = [stretched(bags, length) for bags in drawn]
    rows = torch.cat([torch.from_numpy(learner.train)[bags.rows] for learner, bags in zip(learners, drawn)])
    target = torch.cat([learner.target(head)[bags.rows] for learner, bags in zip(learners, drawn)])
    weights = torch.cat([bags.weights for bags in drawn])
    del drawn
    owners = [learner for learner in learners for _ in range(settings.n_members)]
    initial = initial_state(new_member, len(owners), seed_of(first.seed, head_name))

    states, curves = [], []
    size = math.ceil(len(owners) / math.ceil(len(owners) / capacity))
    for start in range(0, len(owners), size):
        part = slice(start, start + size)
        batches = partial(
            _batches, owners[part], Bags(rows[part], weights[part]), target[part], head, batch_size
        )
        state = {key: value[part] for key, value in initial.items()}
        group = Group(
            f"{name}-{head_name}-{start}",
            state,
            new_member,
            head.kind,
            head.n_outputs,
            batches,
            first.seed,
            len(head.shape) > 1,
        )
        state, curve = engine.fit(group, settings)
        states.append(state)
        curves.append(curve)
    trained = {key: torch.cat([state[key] for state in states]).split(settings.n_members) for key in initial}
    for number, learner in enumerate(learners):
        learner.states[head_name] = {key: parts[number] for key, parts in trained.items()}
    return torch.stack(curves).mean(0)


def fit_learners(
    engine: Engine,
    table: Table,
    rows: Rows,
    trains: Sequence[np.ndarray],
    blueprint: Blueprint,
    settings: ModelSettings,
    name: str,
    seed: int,
) -> Iterator[tuple[list[Learner], Tensor]]:
    """Trained learners for as many splits at a time as fit in memory, each time with their mean training curve."""
    head = blueprint.heads["main"]
    template = blueprint.new_member(head)
    if isinstance(template, LinearSVM) and head.kind != "classes":
        raise InputError("An SVM gives classes, not an index. Use model=index_head.")
    if is_stackable(template) and len(head.shape) > 1:
        raise InputError(
            "features=none hands raw windows to the model, and our SVM and MLP need features. Choose some."
        )
    if not (n_parameters := sum(parameter.numel() for parameter in template.parameters())):
        raise InputError("model.member has no parameters to train.")
    # A short bag stays in memory whole; a long one is paged, and costs its row numbers.
    length = min(len(trains[0]) * table.entries.shape[1], settings.steps * settings.batch_size)
    if head.kind == "classes" and settings.draw == "balanced":
        sizes = np.unique(rows.target[trains[0]], return_counts=True)[1]
        length = min(length, len(sizes) * (settings.per_class or sizes.min()))
    held = length if length <= 1024 else settings.batch_size
    capacity = max(1, _GROUP_VALUES // (held * math.prod(head.shape) + 8 * n_parameters + 4 * length))
    capacity = min(capacity, 2500)  # more would fall out of a CPU's cache, and gain nothing
    step = max(1, capacity // settings.n_members)
    for start in range(0, len(trains), step):
        learners = [
            Learner(table, rows, train[rows.usable[train]], blueprint, settings, seed_of(seed, number))
            for number, train in enumerate(trains[start : start + step], start)
        ]
        curves = [
            _train(engine, learners, f"{name}-{start}", head_name, capacity) for head_name in blueprint.heads
        ]
        yield learners, curves[0]
