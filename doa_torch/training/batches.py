"""Minibatches for a group of members. Step k's batch depends on k alone, so a resumed fit sees the same data."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

_MAX_REARRANGED = 32  # batches; a longer bag is passed over too seldom to repay a copy


class Batch(NamedTuple):
    step: int
    inputs: Tensor  # (n_members, batch, ...)
    target: Tensor  # (n_members, batch)
    weights: Tensor  # the same; scaled so that a batch stands for the whole bag
    columns: Tensor | None = None  # `inputs` transposed, where a CPU gains by a second copy


class Batches(Dataset[Batch]):
    """A batch is a slice of each member's bag. Inputs are fetched a page of batches at a time.

    `fetch` maps rows (n_members, n) to their inputs (n_members, n, ...). A bag that fits one page is fetched once.
    """

    def __init__(
        self,
        fetch: Callable[[Tensor], Tensor],
        rows: Tensor,
        target: Tensor,
        weights: Tensor,
        batch_size: int,
        page: int,
    ) -> None:
        self.fetch, self.rows, self.batch_size, self.page = fetch, rows, batch_size, page
        self.n_batches = rows.shape[1] // batch_size
        self.target, self.weights = (self._cut(values) for values in (target, weights * self.n_batches))
        self.loaded: tuple[int, Tensor, Tensor | None] | None = None

    def _cut(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, self.batch_size)).transpose(0, 1)

    def __getitem__(self, step: int) -> Batch:
        number = step % self.n_batches
        page, size = number // self.page, self.page * self.batch_size
        if self.loaded is None or self.loaded[0] != page:
            self.loaded = None
            inputs = self._cut(self.fetch(self.rows[:, page * size : (page + 1) * size]))
            columns = None
            if self.n_batches <= min(self.page, _MAX_REARRANGED) and inputs.shape[-1] <= 64:
                inputs = inputs.contiguous()  # narrow products run faster on batches that lie in one piece
                columns = inputs.mT.contiguous() if inputs.is_cpu else None
            self.loaded = page, inputs, columns
        (_, inputs, columns), at = self.loaded, number % self.page
        columns = None if columns is None else columns[at]
        return Batch(step, inputs[at], self.target[number], self.weights[number], columns)


def whole_batches(length: int, batch_size: int) -> tuple[int, int]:
    """A bag's length rounded up to whole batches, and the batch size."""
    batch_size = min(batch_size, length)
    return math.ceil(length / batch_size) * batch_size, batch_size


class MemberData(LightningDataModule):
    def __init__(self, batches: Batches, steps: Sequence[int], workers: int) -> None:
        super().__init__()
        self.batches, self.steps, self.workers = batches, steps, workers

    def train_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(
            self.batches, batch_size=None, sampler=self.steps, num_workers=self.workers, collate_fn=_unchanged
        )


def _unchanged(batch: Any) -> Any:
    return batch
