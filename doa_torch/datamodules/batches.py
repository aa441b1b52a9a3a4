"""The batches of a fold: of rows that all members share, or of each member's own bag."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from doa_torch.datamodules.bags import Bagging, Bags, BatchedBags, draw_bags
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datamodules.fold import Fold
from doa_torch.datamodules.loading import Batch, Batches
from doa_torch.datamodules.side_by_side import Take, taken
from doa_torch.datamodules.table import MeasuredTable, Table
from doa_torch.targets.heads import Examples, Head
from doa_torch.targets.outputs import Classes, Output
from doa_torch.targets.rows import has_label
from doa_torch.targets.several import Unlabelled

BAG_WEIGHT = "bag_weight"  # a batch's key for the weights that make it stand for the whole bag
_MIN_PAGE_MB = 16
_PAGE_SHARE = 1 / 8  # of the memory, for the rows that are read from the cache together
_GATHERED_MB = 4.0  # of a table in memory; one batch at a time would cost more in calls than in copying
_STRETCHES_IN_A_PAGE = 32
_MAX_VAL_ROWS = 20_000
_VAL_VALUES = 2**20  # inputs, or members' outputs, in one batch of that sample


def _is_on_disk(fold: Fold) -> bool:
    return fold.table.resident is None and fold.windows.table.holds_features


def _rows_in(page_mb: float, fold: Fold) -> float:
    return page_mb * 2**20 / 4 / math.prod(fold.windows.pipeline.input_shape)


def _described(fold: Fold, positions: np.ndarray) -> dict[str, Tensor]:
    """Whose each window is, and when. One that belongs to no recording has -1."""
    layout = fold.table.layout
    entry, window = layout.locate(positions)
    case = layout.case_of_entry[entry]
    subject = np.append(fold.windows.cohort.subject_of_case, -1)[case]
    time_s = fold.windows.recipe.end_s(window)
    if torch.backends.mps.is_available():  # it has no float64
        time_s = time_s.astype(np.float32)
    recording = np.append(fold.windows.cohort.place_in_dataset, -1)[case]
    columns = {"subject": subject, "time_s": time_s, "recording": recording}
    return {name: torch.from_numpy(values) for name, values in columns.items()}


def _context_labels(fold: Fold, examples: Examples) -> np.ndarray | None:
    """For dense labels: (n_positions, context, ...), a view of those in the context that ends at each position.

    It holds these examples' alone, so no label crosses from one side of a split to another.
    """
    context = fold.windows.recipe.context
    if not (context and fold.windows.dense):
        return None
    n_positions = context - 1 + fold.table.layout.offsets[-1]
    labels = np.full((n_positions, *examples.labels.shape[1:]), np.nan, np.float32)
    labels[context - 1 + examples.positions] = examples.labels
    return np.moveaxis(sliding_window_view(labels, context, axis=0), -1, 1)


def _beside_x(
    fold: Fold, head: Head, rows: Examples, varied: np.ndarray, dense_labels: np.ndarray | None
) -> dict[str, Tensor]:
    """The labels, mask and covariates of a page. `varied` are the places of its rows in the copies that they use."""
    layout = fold.table.layout
    labels = rows.labels
    page = _described(fold, rows.positions)
    if context := fold.windows.recipe.context:
        spans, is_real = layout.context_of(varied, context)
        mask = is_real & layout.is_clean[spans]
        page["mask"] = torch.from_numpy(mask)
        if dense_labels is not None:
            labels = dense_labels[rows.positions]
            labels[~mask] = np.nan
    if head.decides and (covariates := fold.covariates_at(rows.positions)) is not None:
        page["covariates"] = covariates
    if isinstance(fold.windows.target, Unlabelled):
        return page
    output = head.output
    has_whole_codes = isinstance(output, Classes) and not any(code % 1 for code in output.codes)
    y = torch.from_numpy(labels)
    if has_whole_codes and dense_labels is None:  # dense labels need NaN for a window that has none
        y = y.long()
    return {"y": y} | page


def _by_target(batch: Batch, output: Output) -> Batch:
    if not output.is_joint:
        return batch
    return batch | {"y": dict(zip(output.parts, batch["y"].unbind(-1)))}


class RowBatches(Batches):
    """Each pass has every one of the rows `places` once, but for a few that even out the processes in training.

    With a balance, a pass has as many rows, drawn by their chances. A table that is not in memory is shuffled page by
    page: random stretches of recordings are mixed together.
    """

    def __init__(
        self, fold: Fold, head: Head, places: np.ndarray, batch_size: int, training: bool, cluster: Cluster
    ) -> None:
        if len(places) and isinstance(fold.table, MeasuredTable):
            fold.table.hold()
        self.fold = fold
        self.training = training
        self.cluster = cluster
        self.stride = batch_size * cluster.size
        labels = head.labels(fold.windows.rows)[places]
        known = has_label(labels)
        self.head = head
        self.positions = fold.windows.positions[places[known]]
        self.labels = labels[known]
        examples = Examples(self.positions, self.labels)
        self.dense_labels = _context_labels(fold, examples)
        self.chances = None
        if training and known.any():
            self.chances = fold.chances(examples, head.output)
        self._order = (-1, np.arange(len(self.positions)))
        page_mb = _GATHERED_MB
        if fold.table.resident is None:
            page_mb = max(_MIN_PAGE_MB, _PAGE_SHARE * min(fold.table.memory_mb, 2**20))
        from_disk = _is_on_disk(fold)
        super().__init__(
            n_rows=len(self.positions),
            n_batches=math.ceil(len(self.positions) / self.stride),
            page_batches=max(1, int(_rows_in(page_mb, fold) / batch_size)),
            from_disk=from_disk,
            pins=from_disk and fold.table.device.type == "cuda",
        )
        if not training:
            self.last_step = self.n_batches

    def _shuffled(self, epoch: int) -> np.ndarray:
        rng = np.random.default_rng([self.fold.seed, epoch])
        n_rows = len(self.positions)
        if self.fold.table.resident is not None:
            order = rng.permutation(n_rows)
        else:
            page = self.page_batches * self.stride
            n_stretches = min(n_rows, math.ceil(n_rows / page * _STRETCHES_IN_A_PAGE))
            stretches = np.array_split(np.arange(n_rows), n_stretches)
            order = np.concatenate([stretches[number] for number in rng.permutation(n_stretches)])
            order = np.concatenate([rng.permutation(order[at : at + page]) for at in range(0, n_rows, page)])
        if self.chances is not None:  # in rising order, so that a stretch still lies in one place
            order = np.sort(rng.choice(n_rows, n_rows, p=self.chances))[order]
        return np.resize(order, math.ceil(n_rows / self.cluster.size) * self.cluster.size)

    def places_of(self, step: int) -> np.ndarray:
        """This process's rows of a step, as places among `positions`."""
        epoch, number = divmod(step, self.n_batches)
        ordered_epoch, order = self._order
        if self.training and ordered_epoch != epoch:
            order = self._shuffled(epoch)
            self._order = epoch, order
        start = number * self.stride
        stop = start + self.stride
        # Batch norm cannot train on one row, so a last batch of one takes a row from the batch before it.
        size = self.cluster.size
        if self.training and self.n_batches > 1 and len(order) % self.stride == size:
            if number == self.n_batches - 1:
                start -= size
            elif number == self.n_batches - 2 and self.stride > 2 * size:
                stop -= size
        return order[start:stop][self.cluster.rank :: size]

    def fetch(self, steps: range) -> list[Batch]:
        epoch = steps.start // self.n_batches
        parts = [self.places_of(step) for step in steps]
        chosen = np.concatenate(parts)
        positions = self.positions[chosen]
        varied = positions
        if self.training:
            varied = self.fold.table.layout.in_copies(positions, positions + epoch)
        page = {"x": self.pinned(self.fold.table.take(varied))}
        page |= _beside_x(
            self.fold, self.head, Examples(positions, self.labels[chosen]), varied, self.dense_labels
        )
        sizes = [len(part) for part in parts]
        pieces = zip(*(values.split_with_sizes(sizes) for values in page.values()))
        return [_by_target(dict(zip(page, piece)), self.head.output) for piece in pieces]


class BagBatches(Batches):
    """A batch is a slice of each member's bag. With several members, every entry has a first axis over them.

    Args:
        folds: Each member's fold.
        head: What the members learn.
        bags: Their draws.
        cluster: The processes that divide each batch between them.
        max_batches: How many the fit takes at most.
    """

    repeats = True

    def __init__(
        self, folds: Sequence[Fold], head: Head, bags: BatchedBags, cluster: Cluster, max_batches: float
    ) -> None:
        self.folds = folds
        self.head = head
        self.bags = bags
        self.batch_size = batch_size = bags.batch_size
        self.cluster = cluster
        self.part = slice(cluster.rank % batch_size, None, cluster.size)
        n_batches = int(min(bags.period, max(max_batches, int(bags.counts.max()))))
        first = folds[0]
        self.dense_labels = None
        if first.windows.dense:
            self.dense_labels = _context_labels(first, first.examples(head))
        from_disk = _is_on_disk(first)
        self.device = torch.device("cpu") if from_disk else first.table.device
        page_batches = max(1, int(_rows_in(self._page_mb(n_batches), first) / len(folds) / batch_size))
        super().__init__(
            n_batches * batch_size,
            n_batches,
            page_batches,
            from_disk,
            from_disk and first.table.device.type == "cuda",
        )
        self.last_step = max_batches

    def _fits_a_page(self, n_batches: int) -> bool:
        first = self.folds[0]
        return n_batches * len(self.folds) * self.batch_size <= _rows_in(first.table.working_mb, first)

    def _page_mb(self, n_batches: int) -> float:
        first = self.folds[0]
        if _is_on_disk(first):
            # Each page is a pass over the whole cache, so much of the memory goes to fewer of them. Two are held.
            return max(_MIN_PAGE_MB, min(first.table.memory_mb, 2**20) / 3)
        is_measured_anew = not first.windows.table.holds_features
        if is_measured_anew or self._fits_a_page(n_batches):
            return first.table.working_mb
        return 4 * _GATHERED_MB * first.table.working_scale

    def _bags_of(self, steps: range) -> Bags:
        """Each is (n_steps, n_members, batch)."""
        return Bags(*(values[:, :, self.part] for values in self.bags.at(steps)))

    def _varied(self, positions: np.ndarray) -> np.ndarray:
        turns = positions + np.arange(self.batch_size)[self.part]
        return self.folds[0].table.layout.in_copies(positions, self.head.copy_numbers(turns))

    def _inputs(self, varied: np.ndarray, take: Take = Table.take) -> Tensor:
        return self.head.varied(
            taken(self.folds, varied, take), varied + np.arange(self.batch_size)[self.part]
        )

    def fetch(self, steps: range) -> list[Any]:
        positions, labels, weights = self._bags_of(steps)
        rows = Examples(positions.numpy(), labels.numpy())
        varied = self._varied(rows.positions)
        page = {"x": self.pinned(self._inputs(varied))}
        page |= _beside_x(self.folds[0], self.head, rows, varied, self.dense_labels)
        page[BAG_WEIGHT] = weights
        if len(self.folds) == 1:
            page = {key: values[:, 0] for key, values in page.items()}
        return [_by_target(dict(zip(page, batch)), self.head.output) for batch in zip(*page.values())]


def validation_places(fold: Fold, head: Head) -> np.ndarray:
    """The main head may make up further labels, and is validated on the real ones where there are any."""
    rows = fold.windows.rows[fold.val]
    is_labelled = has_label(head.labels(rows))
    is_real = is_labelled & rows.learnable
    if head.output.name == fold.windows.output.name and is_real.any():
        return fold.val[is_real]
    return fold.val[is_labelled]


def validation_sample(fold: Fold, head: Head, n_members: int, cluster: Cluster) -> RowBatches:
    """For a fit that validates many times within an epoch: evenly spread rows, in large batches."""
    places = validation_places(fold, head)
    places = places[:: math.ceil(len(places) / _MAX_VAL_ROWS) or 1]
    batch_size = max(16, _VAL_VALUES // max(n_members, math.prod(head.shape)))
    return RowBatches(fold, head, places, batch_size, training=False, cluster=cluster)


def fold_behind(loader: Any) -> Fold | None:
    """If it is one of an `EEGDataModule`'s."""
    batches = getattr(loader, "dataset", None)
    if isinstance(batches, BagBatches):
        return batches.folds[0]
    if isinstance(batches, RowBatches):
        return batches.fold
    return None


@dataclass(frozen=True, eq=False)
class Request:
    """The training batches that a task asks of a data module.

    Attributes:
        fold: The data module's, with the covariates laid out as the task knows them.
        head: Whose labels and examples they hold.
        bagging: How members draw their bags, or None for passes over all rows.
        max_batches: How many the fit takes at most.
    """

    fold: Fold
    head: Head
    bagging: Bagging | None = None
    max_batches: float = math.inf

    def batches(self, batch_size: int, cluster: Cluster) -> Batches:
        if self.bagging:
            bags = draw_bags(self.fold, self.head, self.bagging, self.max_batches * batch_size)
            folds = [self.fold] * self.bagging.n_members
            return BagBatches(folds, self.head, BatchedBags.of([bags], batch_size), cluster, self.max_batches)
        batches = RowBatches(
            self.fold, self.head, self.fold.train, batch_size, training=True, cluster=cluster
        )
        batches.last_step = self.max_batches
        return batches
