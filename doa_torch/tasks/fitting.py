"""Train a task's members for many folds. Ours are stacked, as many folds at once as fit in memory."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, islice

import numpy as np
import torch

from doa_torch.datamodules.bags import Bags, in_whole_batches
from doa_torch.datamodules.batches import GROUP_VALUES, BagBatches, RowBatches
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.loading import Batches
from doa_torch.errors import InputError, notify
from doa_torch.evaluation.curves import Curves, mean_curves
from doa_torch.nn import BaggedEnsemble
from doa_torch.nn.stack import Stack
from doa_torch.targets.heads import MAIN
from doa_torch.tasks.candidates import Candidates
from doa_torch.tasks.classification import Classification
from doa_torch.tasks.loss_inputs import StackedBatches
from doa_torch.tasks.method import Members, copied, template_of
from doa_torch.tasks.regression import Regression
from doa_torch.tasks.trainers import Trainers

_MAX_STACKED = 2500  # more would fall out of a CPU's cache, and gain nothing
_SHORT_BAG = 1024


def _capacity(trainers: Trainers, first: Candidates) -> int:
    """How many members train at once. A short bag stays in memory; a long one costs its positions."""
    if not trainers.is_elementwise:  # the optimiser would couple them
        return 1
    head = first.heads[MAIN]
    length = first.method.bags(first.fold, head, 1, first.reach).positions.shape[1]
    n_held = length if length <= _SHORT_BAG else trainers.batch_size
    n_parameters = sum(parameter.numel() for parameter in template_of(first.members[MAIN]).parameters())
    n_values = n_held * math.prod(head.shape) + 8 * n_parameters + 4 * length
    return min(max(1, GROUP_VALUES // n_values), _MAX_STACKED)


def _is_stacked(trainers: Trainers, first: Candidates, head_name: str) -> bool:
    """A subclass may have a training step of its own, which must get batches as they are documented."""
    members = first.members[head_name]
    has_bags = first.method.draw_for(first.heads[head_name], len(members)) is not None
    is_ours = type(trainers.task) in (Classification, Regression)
    is_plain = not first.fold.covariates and trainers.data.transform is None
    return isinstance(members, Stack) and has_bags and is_ours and is_plain and trainers.is_elementwise


def _untrained(trainers: Trainers, fold: Fold) -> Candidates:
    task = trainers.task
    method = task.fit_method
    if trainers.needs_validation and not len(fold.val):
        raise InputError(
            "A callback or the scheduler watches validation, and a fold has no subject for it. "
            "Set val=0.2, with protocol=cross_subject and at least three patients."
        )
    if method.pretrained:
        output = method.pretrained.output
    else:
        output = task.fitted_output(fold.windows.output, fold.windows.rows.target[fold.train])
    heads = output.heads(fold.windows.pipeline)
    members = {name: method.new_members(fold, name, head) for name, head in heads.items()}
    return Candidates(method, fold, method.new_scaler(fold), output, members, trainers.reach)


def _learning(candidates: Candidates) -> list[str]:
    """The heads that have anything to train."""
    return [
        name
        for name, members in candidates.members.items()
        if any(parameter.requires_grad for parameter in members.parameters())
    ]


def _check(trainers: Trainers, first: Candidates) -> None:
    windows = first.fold.windows
    trainers.task.require_unfitted(first.fold)
    trainers.task.check_loss(first.output)
    if isinstance(first.members[MAIN], Stack) and len(first.heads[MAIN].shape) > 1:
        remedy = "Choose some, or use model=conv."
        if windows.pipeline.layers:
            remedy = "Use model=gru or model=tcn, or no context."
        raise InputError(
            f"Our SVM and MLP take the features of one window, and this run has others. {remedy}"
        )
    advice = windows.target.advice(
        windows.cohort.labels, _learning(first), first.method.pretrained is not None
    )
    if advice and not windows.cohort.data.simulated:
        notify(advice)


def _parts(n_members: int, capacity: int) -> list[slice]:
    size = math.ceil(n_members / math.ceil(n_members / capacity))
    return [slice(start, min(start + size, n_members)) for start in range(0, n_members, size)]


def _fit_stack(
    trainers: Trainers, owners: Sequence[Candidates], head_name: str, stack: Stack, bags: Bags, name: str
) -> Curves:
    """`owners` has each member's fold. Members that nothing steers are independent, so each process trains some."""
    cluster = trainers.cluster
    head = owners[0].heads[head_name]

    def batches_of(mine: slice, sharing: Cluster) -> Batches:
        return StackedBatches(
            [owner.fold for owner in owners[mine]],
            head,
            Bags(*(values[mine] for values in bags)),
            min(trainers.batch_size, bags.positions.shape[1]),
            sharing,
            scalers=[owner.scaler for owner in owners[mine]],
            outputs=[owner.heads[head_name].output for owner in owners[mine]],
            by_input=stack.kernel == "svm_losses",
        )

    if trainers.steers:
        return trainers.fit(stack, owners[0], head_name, batches_of(slice(None), cluster), name, cluster)
    mine = slice(len(stack) * cluster.rank // cluster.size, len(stack) * (cluster.rank + 1) // cluster.size)
    outcome = None
    if mine.start < mine.stop:
        some = Stack(stack.state(mine), stack.template)
        alone = Cluster(cluster.device)
        label = f"{name}-{mine.start}-{mine.stop}"
        curves = trainers.fit(some, owners[0], head_name, batches_of(mine, alone), label, alone)
        outcome = mine, {key: value.cpu() for key, value in some.state().items()}, curves
    outcomes = list(filter(None, cluster.gather(outcome)))
    for theirs, state, _ in outcomes:
        stack.put(state, theirs)
    sizes = [theirs.stop - theirs.start for theirs, _, _ in outcomes]
    return mean_curves([curves for _, _, curves in outcomes], sizes)


def _fit_stacked(
    trainers: Trainers, folds: list[Candidates], head_name: str, name: str, capacity: int
) -> Iterator[Curves]:
    """Folds share a stack if their bags make equally many batches, so each learns what it would have learnt alone."""
    n_members = len(folds[0].members[head_name])
    drawn = [
        (owner, owner.method.bags(owner.fold, owner.heads[head_name], n_members, owner.reach))
        for owner in folds
    ]
    n_done = 0

    def n_batches(owner_and_bags: tuple[Candidates, Bags]) -> int:
        _, its_bags = owner_and_bags
        return math.ceil(its_bags.positions.shape[1] / trainers.batch_size)

    for _, alike in groupby(drawn, n_batches):
        sharing, their_bags = zip(*alike)
        bags = in_whole_batches(their_bags, trainers.batch_size)
        stacks = [owner.members[head_name] for owner in sharing]
        states = [stack.state() for stack in stacks]
        whole = Stack(
            {key: torch.cat([state[key] for state in states]) for key in states[0]}, stacks[0].template
        )
        owners = [owner for owner in sharing for _ in range(n_members)]
        for part in _parts(len(whole), capacity):
            some = Stack(whole.state(part), whole.template)
            some_bags = Bags(*(values[part] for values in bags))
            yield _fit_stack(
                trainers, owners[part], head_name, some, some_bags, f"{name}-{n_done + part.start}"
            )
            whole.put(some.state(), part)
        for number, stack in enumerate(stacks):
            stack.put(whole.state(slice(number * n_members, (number + 1) * n_members)))
        n_done += len(whole)


def _fit_modules(
    trainers: Trainers, owner: Candidates, head_name: str, name: str, capacity: int
) -> Iterator[Curves]:
    """Each may be a large network, so the processes divide every batch."""
    members: Members = owner.members[head_name]
    if isinstance(members, Stack):
        members = owner.members[head_name] = BaggedEnsemble(copied(members)).train()
    head = owner.heads[head_name]
    arguments = (len(members), owner.reach, trainers.batch_size, trainers.cluster)
    whole = owner.method.batches(owner.fold, head, *arguments)
    for part in _parts(len(members), capacity):
        batches = whole
        if isinstance(whole, BagBatches):
            batches = whole.of_members(part)
        assert isinstance(batches, BagBatches | RowBatches)
        yield trainers.fit(members[part], owner, head_name, batches, f"{name}-{part.start}", trainers.cluster)


def _require_finite(candidates: Candidates, name: str) -> None:
    for members in candidates.members.values():
        if not all(value.isfinite().all() for value in members.parameters()):
            raise InputError(f"Training {name} diverged. Lower the learning rate, model.lr.")


def fit_folds(
    trainers: Trainers, folds: Iterable[Fold], name: str
) -> Iterator[tuple[list[Candidates], list[Curves]]]:
    """Some folds at a time: their trained members, and the main head's curves.

    `name` must be unique within a run, as it names the checkpoints and the logs.
    """
    untrained = (_untrained(trainers, fold) for fold in folds)
    first = next(untrained)
    _check(trainers, first)
    capacity = _capacity(trainers, first)
    n_at_once = 1
    if not trainers.steers and all(_is_stacked(trainers, first, head_name) for head_name in first.members):
        n_at_once = max(1, capacity // len(first.members[MAIN]))
    untrained = chain([first], untrained)  # type: ignore[assignment]
    del first
    n_done = 0
    # One fold's validation subjects are another's test subjects, so a fold that has any is fitted alone.
    for validates, alike in groupby(untrained, lambda candidates: bool(np.size(candidates.fold.val))):
        while together := list(islice(alike, 1 if validates else n_at_once)):
            curves = {}
            for head_name in _learning(together[0]):
                label = f"{name}-{n_done}-{head_name}"
                if _is_stacked(trainers, together[0], head_name):
                    curves[head_name] = list(_fit_stacked(trainers, together, head_name, label, capacity))
                else:
                    curves[head_name] = list(_fit_modules(trainers, together[0], head_name, label, capacity))
            for candidates in together:
                _require_finite(candidates, name)
            n_done += len(together)
            yield together, curves.get(MAIN, [])
