"""The fast path: our SVMs or MLPs of many folds as one stack, in which each learns what it would have learnt alone."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import torch
from lightning import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from doa_torch.datamodules.bags import Bags, BatchedBags, draw_bags
from doa_torch.datamodules.batches import BagBatches, validation_sample
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.loading import Batch, Batches, in_order
from doa_torch.datamodules.resumable import ResumableData
from doa_torch.datamodules.side_by_side import single_windows
from doa_torch.ensembles.folds import FittedFolds
from doa_torch.evaluation.curves import Curves, mean_curves
from doa_torch.nn import StackedEnsemble
from doa_torch.targets.heads import MAIN
from doa_torch.tasks.losses import Inputs, Objective
from doa_torch.tasks.optimising import clip_gradients
from doa_torch.tasks.scores import Scores
from doa_torch.tasks.task import Task
from doa_torch.training.replay import ReplayedStep
from doa_torch.training.trainers import NO_VALIDATION, Fit, Trainers, collecting_cycles
from doa_torch.users_code import is_users

_MAX_ON_A_CPU = 2500  # more members would fall out of its cache, and gain nothing
_SHORT_BAG = 1024


class StackedBatch(NamedTuple):
    """Each member's own rows, ready for the loss."""

    x: Tensor  # (n_members, batch, n_inputs), standardised
    target: Tensor  # (n_members, batch), encoded
    weight: Tensor  # makes the batch stand for all of the training rows


class StackedBatches(BagBatches):
    """They are standardised a page at a time, which is what makes the stack fast.

    Args:
        members: Which of the head's members they are for.
        bags: Those members' draws, with encoded labels.
    """

    def __init__(
        self, fitted: FittedFolds, head_name: str, members: slice, bags: BatchedBags, max_batches: float
    ) -> None:
        numbers = [member // fitted.n_members(head_name) for member in range(members.start, members.stop)]
        folds = [fitted.folds[number] for number in numbers]
        head = fitted.heads[numbers[0]][head_name]
        super().__init__(folds, head, bags, Cluster(folds[0].table.device), max_batches)
        # The SVM's kernel wants a batch to lie in memory input by input.
        self.by_input = fitted.stack(head_name).layers.kernel == "svm_losses" and self.device.type == "cpu"
        self.width = head.shape[-1]
        # A user's head gets all the features to vary, even if it learns only from the first.
        self.gathered_width = None if is_users(type(head)) else self.width
        self.mean = self._of_members(fitted.scaler.mean.view(len(fitted), 1, -1), numbers)
        self.gain = self._of_members(fitted.scaler.gain.view(len(fitted), 1, -1), numbers)
        self.longest = int(bags.counts.max())
        # Each member cycles through a few batches of its own, so they are read once and indexed for each step.
        self.recombines = (
            self.longest < self.n_batches and not self.from_disk and self._fits_a_page(self.longest)
        )
        if self.recombines:
            self.page_batches = min(self.page_batches, self.longest)

    def _of_members(self, of_folds: Tensor, numbers: list[int]) -> Tensor:
        index = torch.tensor(numbers).to(self.device, non_blocking=True)
        return of_folds[..., : self.width].to(self.device).index_select(0, index)

    def _read(self, steps: range) -> StackedBatch:
        """With a first axis over the steps."""
        positions, targets, weights = self._bags_of(steps)
        take = single_windows(self.gathered_width)
        x = self._inputs(self._varied(positions.numpy()), take)[..., : self.width]
        x.sub_(self.mean).mul_(self.gain).nan_to_num_(0, 0, 0)
        targets = targets.to(self.device, non_blocking=True)
        weights = weights.to(self.device, non_blocking=True)
        return StackedBatch(x, targets, weights)

    @cached_property
    def _whole_bags(self) -> StackedBatch:
        return self._read(range(self.longest))

    def _recombined(self, steps: range) -> StackedBatch:
        n_members = len(self.folds)
        turns = torch.tensor(steps)[:, None] % self.bags.counts
        index = (turns * n_members + torch.arange(n_members)).flatten().to(self.device, non_blocking=True)
        chosen = (values.flatten(0, 1).index_select(0, index) for values in self._whole_bags)
        return StackedBatch._make(values.unflatten(0, turns.shape) for values in chosen)

    def fetch(self, steps: range) -> list[StackedBatch]:
        x, targets, weights = self._recombined(steps) if self.recombines else self._read(steps)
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
    """Trains a stack with a task's loss and optimiser. It validates only if `fitted` is one fold."""

    def __init__(self, task: Task, stack: StackedEnsemble, fitted: FittedFolds, head_name: str) -> None:
        super().__init__()
        self.fit_members = stack
        self.lr = task.lr
        self.optimizer_settings = task.optimizer_settings
        self.head = fitted.heads[0][head_name]
        self.is_bounded = fitted.outputs[0].continuous
        # Lightning moves all parts to the CPU at the end, so they are copies.
        self.scaler = deepcopy(fitted.scaler)
        self.loss = deepcopy(task.loss) if head_name == MAIN else None
        self.own_metrics = task.own_metrics if head_name == MAIN else {}
        self.objective = Objective(stack, self.head.output, {self.head.output.name: self.loss})
        self.scores: Scores | None = None
        self.replayed: ReplayedStep | None = None

    def configure_optimizers(self) -> Any:
        return self.optimizer_settings.configured(self, self.lr, is_svm=self.objective.svm is not None)

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        clip_gradients(self, self.fit_members, gradient_clip_val, gradient_clip_algorithm)

    def _step(self, x: Tensor, target: Tensor, weight: Tensor) -> dict[str, Tensor]:
        return self.objective.step(Inputs(x, bag_weight=weight), [(target, weight)], n_rows=0, n_processes=1)

    def _is_worth_recording(self, batch: StackedBatch) -> bool:
        """A user's code might wait for the GPU, and an SVM's step is one kernel anyway."""
        is_ours = self.loss is None and not is_users(type(self.head.output))
        is_plain = not (torch.is_autocast_enabled() or torch.is_anomaly_enabled())
        return batch.x.is_cuda and is_ours and is_plain and not self.objective.svm

    def training_step(self, batch: StackedBatch) -> dict[str, Tensor]:
        if self.replayed is None and self._is_worth_recording(batch):
            self.replayed = ReplayedStep(self._step, list(self.fit_members.parameters()), batch)
        return (self.replayed or self._step)(*batch)

    def on_train_end(self) -> None:
        self.replayed = None

    def validation_step(self, batch: Batch) -> None:
        output = self.head.output
        x = self.scaler(batch["x"], self.is_bounded)[..., : self.head.shape[-1]]
        outputs = self.fit_members.layers.transposed_outputs(x).float()
        self.scores = self.scores or Scores(self.objective, self.own_metrics, self.device)
        self.scores.open(0)
        self.scores.add(
            0, batch, outputs, output.predictions_by_part({MAIN: outputs.mT}), {output.name: batch["y"]}
        )

    def on_validation_epoch_end(self) -> None:
        if self.scores:
            self.scores.log(self, "val")
        self.scores = None


def _parts(members: slice, capacity: int) -> list[slice]:
    n_members = members.stop - members.start
    size = math.ceil(n_members / math.ceil(n_members / capacity))
    return [
        slice(start, min(start + size, members.stop)) for start in range(members.start, members.stop, size)
    ]


def _drawn(fitted: FittedFolds, number: int, head_name: str, n_members: int) -> Bags:
    """For the first members of a fold, with encoded labels."""
    fold = fitted.folds[number]
    head = fitted.heads[number][head_name]
    bagging = fitted.settings.bagging(fold, head, fitted.n_members(head_name))
    assert bagging
    bags = draw_bags(fold, head, replace(bagging, n_members=n_members), fitted.max_rows)
    return bags._replace(labels=head.output.encode(bags.labels))


class StackedTraining:
    """Fits the folds of one task, whose members are stacks. `first` holds one of those folds.

    Attributes:
        capacity: How many members train at once.
        counts_steps_only: Whether nothing depends on epochs. Bags of any lengths may then share a stack.
        has_full_batches: Whether the first fold's bags fill a batch, so that a longer bag would not pad them.
    """

    def __init__(
        self, task: Task, trainers: Trainers, batch_size: int, num_workers: int, first: FittedFolds
    ) -> None:
        self.task = task
        self.trainers = trainers
        self.batch_size = batch_size
        self.num_workers = num_workers
        # An earlier release kept such folds apart, and its checkpoints hold its stacks.
        resumes_earlier = trainers.checkpoints and trainers.checkpoints.are_of_earlier_release()
        counts_steps = trainers.counts_steps_only and not task.optimizer_settings.follows_epochs
        self.counts_steps_only = counts_steps and not resumes_earlier
        length = _drawn(first, 0, MAIN, n_members=1).positions.shape[1]
        self.has_full_batches = length >= batch_size
        # A short bag stays in memory, and a long one costs its positions.
        n_held = length if length <= _SHORT_BAG else batch_size
        n_weights = sum(parameter.numel() for parameter in first.stack(MAIN).template.parameters())
        n_values = n_held * math.prod(first.heads[0][MAIN].shape) + 8 * n_weights + 4 * length
        table = first.folds[0].table
        self.capacity = max(1, int(table.working_mb * 2**20 / 4 / n_values))
        if table.device.type == "cpu":
            self.capacity = min(self.capacity, _MAX_ON_A_CPU)

    @collecting_cycles()
    def _fit_alone(
        self, fitted: FittedFolds, head_name: str, members: slice, bags: BatchedBags, name: str
    ) -> tuple[dict[str, Tensor], Curves]:
        """The trained weights of these members."""
        trainers = self.trainers
        alone = Cluster(trainers.cluster.device)
        stack = fitted.stack(head_name).part(members)
        train = StackedBatches(fitted, head_name, members, bags, trainers.max_batches)
        val = validation_sample(train.folds[0], train.head, len(stack), alone)
        # Lightning takes longer to end an epoch than we take for a step.
        if self.counts_steps_only and not len(val):
            train.epoch_length = int(trainers.max_batches)
        arguments = trainers.by_steps if len(val) else NO_VALIDATION
        module = StackedFit(self.task, stack, fitted, head_name)
        data = StackedData(train, val, self.num_workers)
        curves = trainers.fit(Fit(module, data, name, None, alone, deepcopy(trainers.callbacks), arguments))
        return stack.cpu().state(), curves

    def _fit_shared(
        self, fitted: FittedFolds, head_name: str, members: slice, bags: BatchedBags, name: str
    ) -> Curves:
        """The members are independent, so each process trains its share."""
        cluster = self.trainers.cluster
        n_members = members.stop - members.start
        bounds = [n_members * rank // cluster.size for rank in range(cluster.size + 1)]
        start, stop = bounds[cluster.rank : cluster.rank + 2]
        outcome = None
        if start < stop:
            mine = slice(members.start + start, members.start + stop)
            its_bags = bags.of_members(slice(start, stop))
            outcome = self._fit_alone(fitted, head_name, mine, its_bags, f"{name}-{start}-{stop}")
        states, curves = zip(*filter(None, cluster.gather(outcome)))
        for key, values in fitted.stack(head_name).state(members).items():
            values.copy_(torch.cat([state[key] for state in states]))
        return mean_curves(curves, [stop - start for start, stop in pairwise(bounds) if start < stop])

    def _stacks(self, fitted: FittedFolds, head_name: str) -> Iterator[tuple[slice, BatchedBags]]:
        """The members that can train together, with their bags."""

        def n_batches(bags: Bags) -> int:
            return 0 if self.counts_steps_only else math.ceil(bags.positions.shape[1] / self.batch_size)

        n_members = fitted.n_members(head_name)
        drawn = (_drawn(fitted, number, head_name, n_members) for number in range(len(fitted)))
        start = 0
        for _, alike in groupby(drawn, n_batches):
            bags = BatchedBags.of(list(alike), self.batch_size)
            stop = start + len(bags.counts)
            for part in _parts(slice(start, stop), self.capacity):
                yield part, bags.of_members(slice(part.start - start, part.stop - start))
            start = stop

    def fit(self, fitted: FittedFolds, head_name: str, name: str) -> list[Curves]:
        """Train one head of each fold in place."""
        return [
            self._fit_shared(fitted, head_name, members, bags, f"{name}-{members.start}")
            for members, bags in self._stacks(fitted, head_name)
        ]
