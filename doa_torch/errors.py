"""How doa_torch tells its user that something is wrong, or was decided for them."""

import math
import re
import textwrap
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from importlib import import_module
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")


class InputError(ValueError):
    """A file, argument or setting cannot be used. The message names it, the cause and the remedy."""


class WriteError(InputError):
    """A file cannot be written, which is no fault of any input."""


class NewerFormatError(InputError):
    """A file is sound, and comes from a later release."""


class Notice(UserWarning):
    """Work went on, after a decision that the user should know of."""


_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def notify(message: str) -> None:
    if listener := _listener.get():
        listener(message)
    else:
        warnings.warn(message, Notice, stacklevel=3)


@contextmanager
def notices_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Send this thread's notices to `listener` instead of warning. Warning filters are not thread-safe."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def collected_notices() -> Iterator[list[str]]:
    """Gather the notices for a report and a saved record. Each is also passed on, the first time that it comes."""
    outer = _listener.get()
    notices: list[str] = []
    said = set()

    def pass_on(message: str) -> None:
        if message in said:
            return
        said.add(message)
        notices.append(readable(message))
        if outer:
            outer(message)
        else:
            warnings.warn(message, Notice, stacklevel=4)

    with notices_to(pass_on):
        yield notices


def keeps_notices(work: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Add what is said during the work to the `notices` of its result, or for an `__init__`, of its object."""

    @wraps(work)
    def keeping(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        with collected_notices() as notices:
            result = work(*args, **kwargs)
        made: Any = args[0] if result is None else result
        vars(made)["notices"] = list(dict.fromkeys([*made.notices, *notices]))  # it may be frozen
        return result

    return keeping


def readable(name: object) -> str:
    """A file's name as text that can be shown and stored, though its bytes do not fit the system's encoding."""
    stored = str(name).encode("utf-8", "surrogateescape")
    try:
        return stored.decode("utf-8")
    except UnicodeDecodeError:
        return re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) & 255), str(name))  # as Latin-1


def some_of(names: Iterable[str], width: int = 300) -> str:
    """The names with commas between them, as many whole ones as fit."""
    return textwrap.shorten(", ".join(names), width, placeholder=" and others")


def require_integer(name: str, value: object, low: int, high: int | None = None) -> None:
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):  # type: ignore[operator]
        span = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name} must be a whole number {span}, got {value!r}.")


def require_positive(name: str, value: float, high: float = math.inf) -> None:
    if isinstance(value, bool) or not hasattr(value, "__float__") or not 0 < value < math.inf or value > high:
        limit = "" if high == math.inf else f" and at most {high:g}"
        raise InputError(f"{name} must be a number above 0{limit}, got {value!r}.")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}; got {value!r}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra. "
            f'In your clone of doa_torch, run: pip install ".[{extra}]"'
        ) from error
