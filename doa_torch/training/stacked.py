"""The fast path: our SVMs or MLPs of many folds as one stack, in which each learns what it would have learnt alone."""

import math
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import torch
from lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from doa_torch.datamodules.bags import Bags, draw_bags, in_whole_batches
from doa_torch.datamodules.batches import GROUP_VALUES, BagBatches, validation_sample
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.loading import Batch, Batches, in_order
from doa_torch.datamodules.resumable import ResumableData
from doa_torch.ensembles.fitted import FittedEnsemble
from doa_torch.evaluation.curves import Curves, mean_curves
from doa_torch.nn.stack import Stack
from doa_torch.targets.heads import MAIN
from doa_torch.tasks.losses import Inputs, Objective
from doa_torch.tasks.optimising import clip_gradients
from doa_torch.tasks.scores import Scores
from doa_torch.tasks.task import Task
from doa_torch.training.trainers import NO_VALIDATION, Fit, Trainers, collecting_cycles

_MAX_STACKED = 2500  # more would fall out of a CPU's cache, and gain nothing
_SHORT_BAG = 1024


class StackedBatch(NamedTuple):
    """Each member's own rows, ready for the loss."""

    x: Tensor  # (n_members, batch, n_inputs), standardised
    target: Tensor  # (n_members, batch), encoded
    weight: Tensor  # makes the batch stand for all of the training rows


class StackedBatches(BagBatches):
    """They are standardised a page at a time, which is what makes the stack fast.

    Args:
        ensembles: The one that each member belongs to.
        by_input: Whether a batch lies in memory input by input, as the SVM's kernel wants it.
    """

    def __init__(
        self, ensembles: Sequence[FittedEnsemble], head_name: str, bags: Bags, batch_size: int, by_input: bool
    ) -> None:
        first = ensembles[0]
        folds = [ensemble.fold for ensemble in ensembles]
        batch_size = min(batch_size, bags.positions.shape[1])
        super().__init__(folds, first.heads[head_name], bags, batch_size, Cluster(first.fold.table.device))
        self.by_input = by_input
        self.width = self.head.shape[-1]
        scalers = [ensemble.scaler for ensemble in ensembles]
        self.mean = torch.stack([scaler.mean for scaler in scalers])[:, None, : self.width].to(self.device)
        self.gain = torch.stack([scaler.gain for scaler in scalers])[:, None, : self.width].to(self.device)
        outputs = [ensemble.heads[head_name].output for ensemble in ensembles]
        encoded = []
        for output, members in groupby(range(len(outputs)), outputs.__getitem__):
            encoded.append(output.encode(self.bags.labels[:, list(members)]))
        targets = torch.cat(encoded, 1).to(self.device)
        weights = (self.bags.weights * self.n_batches).contiguous().to(self.device)
        self.bags = Bags(self.bags.positions, targets, weights)

    def fetch(self, steps: range) -> list[StackedBatch]:
        positions, targets, weights = self._bags_of(steps)
        x = self._inputs(self._varied(positions.numpy()))[..., : self.width]
        x.sub_(self.mean).mul_(self.gain).nan_to_num_(0, 0, 0)
        if self.by_input:
            x = x.mT.contiguous().mT
        return list(map(StackedBatch, self.pinned(x), targets, weights))


class StackedData(ResumableData):
    def __init__(self, train: StackedBatches, val: Batches, num_workers: int) -> None:
        super().__init__()
        self.train = train
        self.val = val
        self.num_workers = num_workers

    def train_dataloader(self) -> DataLoader[Any]:
        return self._training_loader(self.train, self.num_workers)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        if isinstance(batch, StackedBatch) and batch.x.device == device:  # as from a table that is resident
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def val_dataloader(self) -> DataLoader[Batch] | list[Any]:
        return in_order(self.val, self.num_workers) if len(self.val) else []


class StackedFit(LightningModule):
    """Trains a stack with a task's loss and optimiser. It validates only if all members are of the `first` ensemble."""

    def __init__(self, task: Task, stack: Stack, first: FittedEnsemble, head_name: str) -> None:
        super().__init__()
        self.fit_members = stack
        self.lr = task.lr
        self.optimizer_settings = task.optimizer_settings
        self.head = first.heads[head_name]
        self.is_bounded = first.output.continuous
        # Lightning moves all parts to the CPU at the end, so they are copies.
        self.scaler = deepcopy(first.scaler)
        self.loss = deepcopy(task.loss) if head_name == MAIN else None
        self.own_metrics = task.own_metrics if head_name == MAIN else {}
        self.objective = Objective(stack, self.head.output, {self.head.output.name: self.loss})
        self.scores: Scores | None = None

    def configure_optimizers(self) -> Any:
        return self.optimizer_settings.configured(self, self.lr, is_svm=self.objective.svm is not None)

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        clip_gradients(self, self.fit_members, gradient_clip_val, gradient_clip_algorithm)

    def training_step(self, batch: StackedBatch) -> dict[str, Tensor]:
        inputs = Inputs(batch.x, bag_weight=batch.weight)
        return self.objective.step(inputs, [(batch.target, batch.weight)], n_rows=0, n_processes=1)

    def validation_step(self, batch: Batch) -> None:
        output = self.head.output
        x = self.scaler(batch["x"], self.is_bounded)[..., : self.head.shape[-1]]
        outputs = self.fit_members(x).float()
        self.scores = self.scores or Scores(self.objective, self.own_metrics, self.device)
        self.scores.open(0)
        self.scores.add(
            0, batch, outputs, output.predictions_by_part({MAIN: outputs.mT}), {output.name: batch["y"]}
        )

    def on_validation_epoch_end(self) -> None:
        if self.scores:
            self.scores.log(self, "val")
        self.scores = None


def _parts(n_members: int, capacity: int) -> list[slice]:
    size = math.ceil(n_members / math.ceil(n_members / capacity))
    return [slice(start, min(start + size, n_members)) for start in range(0, n_members, size)]


class StackedTraining:
    """Fits the ensembles of one task, whose members are stacks. `first` is one of them.

    Attributes:
        capacity: How many members train at once.
    """

    def __init__(
        self, task: Task, trainers: Trainers, batch_size: int, num_workers: int, first: FittedEnsemble
    ) -> None:
        self.task = task
        self.trainers = trainers
        self.batch_size = batch_size
        self.num_workers = num_workers
        # A short bag stays in memory, and a long one costs its positions.
        length = self._bags(first, MAIN, n_members=1).positions.shape[1]
        n_held = length if length <= _SHORT_BAG else batch_size
        stack: Any = first.members[MAIN]
        n_weights = sum(parameter.numel() for parameter in stack.template.parameters())
        n_values = n_held * math.prod(first.heads[MAIN].shape) + 8 * n_weights + 4 * length
        self.capacity = min(max(1, GROUP_VALUES // n_values), _MAX_STACKED)

    def _bags(self, ensemble: FittedEnsemble, head_name: str, n_members: int) -> Bags:
        head = ensemble.heads[head_name]
        bagging = ensemble.settings.bagging(ensemble.fold, head, len(ensemble.members[head_name]))
        assert bagging
        return draw_bags(ensemble.fold, head, replace(bagging, n_members=n_members), ensemble.max_rows)

    @collecting_cycles()
    def _fit_alone(
        self, stack: Stack, ensembles: Sequence[FittedEnsemble], head_name: str, bags: Bags, name: str
    ) -> Curves:
        trainers = self.trainers
        first = ensembles[0]
        alone = Cluster(trainers.cluster.device)
        train = StackedBatches(
            ensembles, head_name, bags, self.batch_size, by_input=stack.kernel == "svm_losses"
        )
        train.last_step = trainers.max_batches
        val = validation_sample(first.fold, first.heads[head_name], len(stack), alone)
        arguments = trainers.by_steps if len(val) else NO_VALIDATION
        module = StackedFit(self.task, stack, first, head_name)
        data = StackedData(train, val, self.num_workers)
        return trainers.fit(Fit(module, data, name, None, alone, deepcopy(trainers.callbacks), arguments))

    def _fit_stack(
        self, stack: Stack, ensembles: Sequence[FittedEnsemble], head_name: str, bags: Bags, name: str
    ) -> Curves:
        """The members are independent, so each process trains its share. `ensembles` has each member's."""
        cluster = self.trainers.cluster
        mine = slice(
            len(stack) * cluster.rank // cluster.size, len(stack) * (cluster.rank + 1) // cluster.size
        )
        outcome = None
        if mine.start < mine.stop:
            share = Stack(stack.state(mine), stack.template)
            its_bags = Bags(*(values[mine] for values in bags))
            curves = self._fit_alone(
                share, ensembles[mine], head_name, its_bags, f"{name}-{mine.start}-{mine.stop}"
            )
            outcome = mine, {key: value.cpu() for key, value in share.state().items()}, curves
        outcomes = list(filter(None, cluster.gather(outcome)))
        for theirs, state, _ in outcomes:
            stack.put(state, theirs)
        sizes = [theirs.stop - theirs.start for theirs, _, _ in outcomes]
        return mean_curves([curves for _, _, curves in outcomes], sizes)

    def fit(self, ensembles: list[FittedEnsemble], head_name: str, name: str) -> Iterator[Curves]:
        """Train one head of each in place. Folds share a stack only if their bags make equally many batches."""
        n_members = len(ensembles[0].members[head_name])
        drawn = [(ensemble, self._bags(ensemble, head_name, n_members)) for ensemble in ensembles]
        n_done = 0

        def n_batches(ensemble_and_bags: tuple[FittedEnsemble, Bags]) -> int:
            _, its_bags = ensemble_and_bags
            return math.ceil(its_bags.positions.shape[1] / self.batch_size)

        for _, alike in groupby(drawn, n_batches):
            sharing, their_bags = zip(*alike)
            bags = in_whole_batches(their_bags, self.batch_size)
            stacks = [ensemble.members[head_name] for ensemble in sharing]
            states = [stack.state() for stack in stacks]
            whole = Stack(
                {key: torch.cat([state[key] for state in states]) for key in states[0]}, stacks[0].template
            )
            of_members = [ensemble for ensemble in sharing for _ in range(n_members)]
            for part in _parts(len(whole), self.capacity):
                some = Stack(whole.state(part), whole.template)
                some_bags = Bags(*(values[part] for values in bags))
                yield self._fit_stack(
                    some, of_members[part], head_name, some_bags, f"{name}-{n_done + part.start}"
                )
                whole.put(some.state(), part)
            for number, stack in enumerate(stacks):
                stack.put(whole.state(slice(number * n_members, (number + 1) * n_members)))
            n_done += len(whole)
