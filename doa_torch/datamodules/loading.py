"""The one loader. It fetches a page of whole batches at once, in any number of workers and processes."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler, get_worker_info

Batch = dict[str, Any]


class Times(Tensor):
    """Times on their way to a Trainer, which under `bf16-true` casts every float of a batch: 4,000 s to within 16.

    Their first `to` ignores a half precision. It gives a plain tensor, as every other operation on them does.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]  # noqa: SLF001

    def to(self, *args: Any, **kwargs: Any) -> Tensor:
        times = self.as_subclass(Tensor)
        moved = times.to(*args, **kwargs)
        return times.to(moved.device) if moved.dtype in (torch.bfloat16, torch.float16) else moved


def each_tensor(batch: Batch, change: Callable[[Tensor], Tensor]) -> Batch:
    return {
        key: each_tensor(held, change) if isinstance(held, dict) else change(held)
        for key, held in batch.items()
    }


class Batches(Dataset[Any]):
    """The batch of a step depends on the step alone, so a resumed fit sees the same data.

    A subclass defines `fetch`. Steps count on through the passes over the data.

    Args:
        n_rows: How many rows one pass has. It is the length, as Lightning's tuner expects of a data set.
        n_batches: How many batches they make.
        page_batches: How many are fetched at once.
        from_disk: Whether that reads the cache. The next page is then read while this one is in use.
        pins: Whether pages go into pinned memory, for a GPU.
    """

    repeats = False  # whether every pass has the same batches

    def __init__(self, n_rows: int, n_batches: int, page_batches: int, from_disk: bool, pins: bool) -> None:
        self.n_rows = n_rows
        self.n_batches = n_batches
        self.epoch_length = n_batches  # an epoch may have several passes
        self.page_batches = page_batches
        self.from_disk = from_disk
        self.pins = pins
        self.last_step: float = math.inf  # nothing is read ahead for the steps from here on
        self._page: dict[int, Any] = {}
        self._coming: tuple[range, Future[list[Any]]] | None = None

    def __len__(self) -> int:
        return self.n_rows

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_page": {}, "_coming": None}

    def fetch(self, steps: range) -> list[Any]:
        """The batches of some steps of one pass."""
        raise NotImplementedError

    def _rest_of_page(self, step: int) -> range:
        number = step % self.n_batches
        n_left = min(self.n_batches - number, self.page_batches - number % self.page_batches)
        worker = get_worker_info()  # workers take turns, so each reads only its own batches of the page
        return range(step, step + n_left, worker.num_workers if worker else 1)

    def _turn_page(self, step: int) -> None:
        steps = self._rest_of_page(step)
        coming = self._coming
        self._page = {}
        self._coming = None
        if coming and coming[0] == steps:
            batches = coming[1].result()
        else:
            batches = self.fetch(steps)
        self._page = dict(zip(steps, batches))
        has_more = steps.stop < self.last_step and len(steps) < self.n_batches
        if self.from_disk and has_more and not get_worker_info():
            following = self._rest_of_page(steps.stop % self.n_batches if self.repeats else steps.stop)
            reader = ThreadPoolExecutor(1)
            self._coming = following, reader.submit(self.fetch, following)
            reader.shutdown(wait=False)

    def __getitem__(self, step: int) -> Any:
        if self.repeats:
            step %= self.n_batches
        if step not in self._page:
            self._turn_page(step)
        batch = self._page[step] if self.repeats else self._page.pop(step)
        if not isinstance(batch, dict):
            return batch
        if get_worker_info():  # it would send a view's whole page
            return each_tensor(batch, torch.clone)
        return dict(batch)

    def pinned(self, page: Tensor) -> Tensor:
        if self.pins and not get_worker_info():
            return page.pin_memory()
        return page


class Steps(DistributedSampler[int]):
    """The steps of each epoch. Each process takes its own part of every batch, so Lightning must not divide them.

    Args:
        per_epoch: How many steps an epoch has.
        start: The step at which the fit starts or resumes.
        in_order: Whether every epoch is the first, as for validation.
    """

    def __init__(self, per_epoch: int, start: int = 0, in_order: bool = False) -> None:
        self.per_epoch = per_epoch
        self.start = start
        self.in_order = in_order
        self.epoch = start // max(1, per_epoch)
        self.num_replicas = 1
        self.rank = 0
        self.shuffle = False

    def __len__(self) -> int:
        return self.per_epoch

    def __iter__(self) -> Iterator[int]:
        first = 0 if self.in_order else self.epoch * self.per_epoch
        self.epoch += 1  # for a plain loop, which never calls set_epoch
        return iter(range(max(first, self.start), first + self.per_epoch))


class _Loader(DataLoader[Batch]):
    def __len__(self) -> int:
        """Whatever sampler Lightning puts in the place of ours, as it does for `overfit_batches`."""
        return self.dataset.epoch_length  # type: ignore[attr-defined]

    def __iter__(self) -> Any:
        """With nothing to do between the data set and the caller, a DataLoader's own loop takes most of the time."""
        if self.num_workers:
            return map(_with_exact_times, super().__iter__())
        return map(_with_exact_times, map(self.dataset.__getitem__, self.sampler))


def _with_exact_times(batch: Any) -> Any:
    if isinstance(batch, dict):
        batch["time_s"] = batch["time_s"].as_subclass(Times)
    return batch


def _unchanged(batch: Any) -> Any:
    return batch


def loader_of(batches: Batches, steps: Any, num_workers: int = 0) -> DataLoader[Batch]:
    return _Loader(
        batches,
        batch_size=None,
        sampler=steps,
        collate_fn=_unchanged,
        num_workers=num_workers,
        persistent_workers=num_workers > 0,
        pin_memory=batches.pins and num_workers > 0,
        generator=torch.Generator(),  # or starting the workers would draw from the generator that dropout uses
    )


def in_order(batches: Batches, num_workers: int) -> DataLoader[Batch]:
    return loader_of(batches, Steps(batches.n_batches, in_order=True), num_workers)
