"""The processes of a run, and how they share its work."""

import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Self, TypeVar
from weakref import WeakKeyDictionary

import torch

from doa_torch.datamodules.heap import trim_heap
from doa_torch.errors import InputError, notices_to, notify
from doa_torch.progress import progress_bar

T = TypeVar("T")
R = TypeVar("R")
_MAX_WORKERS = 8
_PATIENT_GROUPS = WeakKeyDictionary[Any, Any]()


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def default_workers() -> int:
    cores = _usable_cores()
    wanted = torch.get_num_threads()
    if "TORCHELASTIC_RUN_ID" in os.environ:  # torchrun leaves each process one thread, whatever its share
        wanted = max(wanted, cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    return min(wanted, cores, _MAX_WORKERS)


def _patient_group() -> Any:
    """All processes again, over gloo, which notices a dead peer. It has no limit to speak of, as one process may have
    far more to do than another.
    """
    world = torch.distributed.group.WORLD
    if world not in _PATIENT_GROUPS:
        _PATIENT_GROUPS[world] = torch.distributed.new_group(timeout=timedelta(days=14), backend="gloo")
    return _PATIENT_GROUPS[world]


@dataclass(frozen=True)
class Cluster:
    """This process is `rank` of `size`, and works on `device` with `workers` threads. By default it is alone."""

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    rank: int = 0
    size: int = 1
    workers: int = field(default_factory=default_workers)

    @classmethod
    def of_process_group(cls, device: torch.device, workers: int | None = None) -> Self:
        workers = workers or default_workers()
        if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            return cls(device, workers=workers)
        size = torch.distributed.get_world_size()
        if size > 1:
            _patient_group()  # making it needs all processes at once, and now they are together
        return cls(device, torch.distributed.get_rank(), size, workers)

    def gather(self, value: T) -> list[T]:
        """Every process's value, on every process. It waits for as long as the others work."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        torch.distributed.all_gather_object(values, value, _patient_group())
        return values

    def device_memory_mb(self) -> float:
        """All of it, on the process that has least. It is 0 for a CPU, and for a device that does not tell."""
        if self.device.type == "cpu":
            return 0
        free_and_total = getattr(torch.get_device_module(self.device), "mem_get_info", lambda _: (0, 0))
        return min(self.gather(free_and_total(self.device)[1])) / 2**20

    def share(self, work: Callable[[T], R], items: Sequence[T], description: str) -> list[R]:
        """Do each item once, on some thread of some process. All processes get every result, notice and error."""

        def attempt(item: T) -> tuple[Any, list[str]]:
            notices: list[str] = []
            try:
                if failures:  # the run is lost, so the rest is not worth waiting for
                    return None, notices
                with notices_to(notices.append):
                    return work(item), notices
            except InputError as error:
                failures.append(error)
                return None, notices
            finally:
                trim_heap()
                advance()

        failures: list[InputError] = []
        mine = items[self.rank :: self.size]
        n_threads = torch.get_num_threads()
        workers = min(self.workers, max(1, len(mine)))
        pool = ThreadPoolExecutor(
            workers, initializer=torch.set_num_threads, initargs=(max(1, n_threads // workers),)
        )
        try:
            with progress_bar(description, len(mine)) as advance:
                done = list(pool.map(lambda item: contextvars.copy_context().run(attempt, item), mine))
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(n_threads)

        parts = self.gather((done, failures))
        if errors := [error for _, failed in parts for error in failed]:
            raise errors[0]
        ordered = [parts[number % self.size][0][number // self.size] for number in range(len(items))]
        for notice in dict.fromkeys(notice for _, notices in ordered for notice in notices):
            notify(notice)
        return [result for result, _ in ordered]

    def lead(self, work: Callable[[], R]) -> R:
        """Do `work` in the first process only, and hand its result or its error to all."""
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = work()
            except InputError as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome
