"""Progress bars: on a terminal only, and gone when the work ends."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import DownloadColumn, Progress, TransferSpeedColumn

console = Console(stderr=True, highlight=False, markup=False, emoji=False, soft_wrap=True)


def _is_shown() -> bool:
    leads = all(os.environ.get(name, "0") == "0" for name in ("LOCAL_RANK", "RANK", "SLURM_PROCID"))
    return console.is_terminal and leads


@contextmanager
def progress_bar(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Yield the function that advances the bar by one."""
    if not _is_shown():
        yield lambda: None
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(description, total=total)
        yield lambda: bar.advance(task)


@contextmanager
def byte_progress(description: str, n_bytes: int) -> Iterator[Callable[[float], None]]:
    """Yield the function that advances the bar by some bytes."""
    if not _is_shown():
        yield lambda _: None
        return
    columns = [*Progress.get_default_columns(), DownloadColumn(), TransferSpeedColumn()]
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(description, total=n_bytes)
        yield lambda n_more: bar.advance(task, n_more)
