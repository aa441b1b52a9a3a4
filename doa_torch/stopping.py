"""A scheduler's request to stop: held until there is a checkpoint, and then obeyed with the status that it expects."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOPPED = 128 + signal.SIGTERM
_REQUEUES = [getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


class Stopped(SystemExit):
    def __init__(self, *_: object) -> None:
        super().__init__(STOPPED)


def _stop(*_: object) -> None:
    raise Stopped


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Unless another handler is there. Submitit's lets SIGTERM pass, and requeues the job on a signal of its own."""
    if not _is_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def leave_signals_to_submitit() -> None:
    """For a worker, whose parent has submitit's handlers. A signal then only brings a checkpoint."""
    for number in (signal.SIGTERM, *_REQUEUES) if "SUBMITIT_FOLDER" in os.environ else ():
        signal.signal(number, lambda *_: None)


class HeldSignals:
    """Keeps stop signals from the handlers that were there when it was made, until `deliver`.

    `hold` also displaces Lightning's handler, which would end the process with status 0.
    """

    def __init__(self) -> None:
        numbers = (signal.SIGTERM, *_REQUEUES) if _is_main_thread() else ()
        self.handlers: dict[int, Any] = {
            n: handler for n in numbers if callable(handler := signal.getsignal(n))
        }
        self.pending: set[int] = set()

    def hold(self) -> None:
        for number in self.handlers:
            signal.signal(number, lambda number, _: self.pending.add(number))

    def deliver(self) -> None:
        for number in list(self.pending):
            self.pending.discard(number)
            self.handlers[number](number, None)

    def release(self) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
        self.deliver()
