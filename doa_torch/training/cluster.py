"""The processes of a run, and how they share its work."""

import atexit
import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from lightning import Fabric

from doa_torch.errors import InputError, notices_to, notify, require_choice, require_integer
from doa_torch.progress import progress_bar
from doa_torch.training.heap import trim_heap

T = TypeVar("T")
R = TypeVar("R")
_LAUNCH_KEYS = ("accelerator", "devices", "num_nodes", "strategy")


@atexit.register
def _leave_process_group() -> None:
    """Lightning does this for NCCL only. A gloo thread that outlives Python aborts a finished process."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


class Cluster:
    """`trainer` holds the arguments of a Lightning Trainer. Fabric starts the processes that it asks for."""

    def __init__(self, trainer: dict[str, Any], workers: int | None = None) -> None:
        self.trainer = trainer
        require_choice("trainer.strategy", trainer.get("strategy", "auto"), ("auto", "ddp"))
        accelerator = trainer.get("accelerator", "auto")
        if accelerator in ("gpu", "cuda") and not torch.cuda.is_available():
            raise InputError(
                f"trainer.accelerator={accelerator} needs a CUDA GPU, and torch finds none. "
                "Use trainer.accelerator=cpu."
            )
        if accelerator == "auto" and torch.backends.mps.is_available():
            self.trainer = trainer | {"accelerator": "cpu"}  # the filters need float64, which MPS lacks
        if str(trainer.get("precision")).startswith("16") and not torch.cuda.is_available():
            raise InputError(
                "trainer.precision=16-mixed needs a CUDA GPU, and torch finds none. Use bf16-mixed."
            )
        require_choice(
            "trainer.precision",
            str(trainer.get("precision", "32-true")),
            ("32-true", "32", "16-mixed", "bf16-mixed"),
        )
        try:
            self.fabric = Fabric(**{key: self.trainer[key] for key in _LAUNCH_KEYS if key in self.trainer})
            self.fabric.launch()
        except (ValueError, TypeError) as error:
            raise InputError(f"trainer: {error}") from error
        self.rank, self.size, self.device = (
            self.fabric.global_rank,
            self.fabric.world_size,
            self.fabric.device,
        )
        self.workers = min(torch.get_num_threads(), os.cpu_count() or 1, 8) if workers is None else workers
        require_integer("workers", self.workers, 1)

    def gather(self, value: T) -> list[T]:
        """Every process's value, on every process."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        torch.distributed.all_gather_object(values, value)
        return values

    def share(self, work: Callable[[T], R], items: Sequence[T], description: str) -> list[R]:
        """Do each item once, on some thread of some process. All processes get every result, notice and error."""

        def attempt(item: T) -> tuple[Any, list[str]]:
            notices: list[str] = []
            try:
                with notices_to(notices.append):
                    return (None if failures else work(item)), notices
            except InputError as error:
                failures.append(error)
                return None, notices
            finally:
                trim_heap()
                advance()

        failures: list[InputError] = []
        mine, n_threads = items[self.rank :: self.size], torch.get_num_threads()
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
