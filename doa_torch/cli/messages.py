"""Notices and errors as single lines on standard error."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from doa_torch.errors import InputError, notices_to, readable

_MAX_NOTICES = 60


@dataclass
class Exit:
    code: int = 0


def printable(text: str) -> str:
    """A label from a file must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", readable(text))


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def plain_notices() -> Iterator[None]:
    said: set[str] = set()

    def once(message: str) -> None:
        if message not in said:
            said.add(message)
            if len(said) <= _MAX_NOTICES or "left out" in message:
                say(f"note: {message}")
            elif len(said) == _MAX_NOTICES + 1:
                say("note: further notes are not shown. `doa-torch info` gives those of a recording.")

    with notices_to(once):
        yield


@contextmanager
def plain_messages() -> Iterator[Exit]:
    outcome = Exit()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the locale lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with plain_notices():
            yield outcome
    except InputError as error:
        say(f"error: {error}")
        outcome.code = 1
    except OSError as error:
        if error.filename is None:  # then it is not about a path that the user gave
            raise
        say(f"error: {error.filename}: {error.strerror}. Check the path, and that you may use it.")
        outcome.code = 1
    except KeyboardInterrupt:
        say("Stopped.")
        outcome.code = 130
