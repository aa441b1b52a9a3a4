"""Train the members of many splits together, in groups that fit in memory."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from doa_torch.errors import InputError
from doa_torch.nn import LinearSVM
from doa_torch.pipeline.predictor import Blueprint, Head
from doa_torch.storage import digest
from doa_torch.training.bags import Bags, ModelSettings, stretched
from doa_torch.training.batches import Batches, whole_batches
from doa_torch.training.engine import Engine, Group
from doa_torch.training.learner import Learner
from doa_torch.training.members import initial_state, is_stackable
from doa_torch.training.table import Table
from doa_torch.training.tasks import Rows

_GROUP_VALUES = 2**26  # inputs and parameters of one group
_PAGE_VALUES = 2**22  # if the table is in memory; a page from disk is as large as a group


def seed_of(*parts: object) -> int:
    return int(digest(parts)[:12], 16)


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


def group_capacity(bag_length: int, batch_size: int, n_inputs: int, n_parameters: int) -> int:
    """How many members train at once. A short bag stays in memory; a long one costs its row numbers."""
    held = bag_length if bag_length <= 1024 else batch_size
    fitting = _GROUP_VALUES // (held * n_inputs + 8 * n_parameters + 4 * bag_length)
    return min(max(1, fitting), 2500)  # more would fall out of a CPU's cache, and gain nothing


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
    length = min(len(trains[0]) * table.entries.shape[1], settings.steps * settings.batch_size)
    if head.kind == "classes" and settings.draw == "balanced":
        sizes = np.unique(rows.target[trains[0]], return_counts=True)[1]
        length = min(length, len(sizes) * (settings.per_class or sizes.min()))
    capacity = group_capacity(length, settings.batch_size, math.prod(head.shape), n_parameters)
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
