"""Work on several items at once. torch, NumPy and the kernels release the interpreter while they compute."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from doa_torch.datamodules.heap import trim_heap
from doa_torch.errors import notices_to, notify
from doa_torch.progress import progress_bar

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_JOBS = 8  # by default; more would mostly wait for the interpreter


def side_by_side(
    description: str, work: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Result]:
    """The results in order, each after its notices."""

    def with_notices(item: Item) -> tuple[Result, list[str]]:
        notices: list[str] = []
        with notices_to(notices.append), torch.no_grad():
            return work(item), notices

    n_threads = torch.get_num_threads()
    n_workers = max(1, min(n_jobs or min(n_threads, _MOST_JOBS), len(items)))
    pool = ThreadPoolExecutor(
        n_workers, initializer=torch.set_num_threads, initargs=(max(1, n_threads // n_workers),)
    )
    try:
        with progress_bar(description, len(items)) as advance:
            for result, notices in pool.map(with_notices, items):
                for notice in notices:
                    notify(notice)
                trim_heap()
                advance()
                yield result
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(n_threads)
