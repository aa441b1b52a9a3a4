"""Messages about a file: they name it, and give advice that fits how it was opened."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from doa_torch.errors import InputError, notices_to, notify, readable

_FLAG = re.compile(r"--(sfreq|unit|gain|channels|variable|encoding)\b")


@contextmanager
def reworded(reword: Callable[[str], str]) -> Iterator[None]:
    notices: list[str] = []
    try:
        with notices_to(notices.append):
            yield
    except InputError as error:
        raise InputError(reword(str(error))) from error
    finally:
        for notice in dict.fromkeys(notices):
            notify(reword(notice))


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put the file's name before whatever is said of it, or goes wrong with it."""
    shown = readable(name)

    def named(text: str) -> str:
        return text if readable(text).startswith(shown) else f"{shown}: {text}"

    with reworded(named):
        try:
            yield
        except InputError:
            raise
        except MemoryError as error:
            raise InputError(
                "it needs more memory than there is. Split it, or read fewer channels."
            ) from error
        except OSError as error:
            cause = str(error)[:200]
            if error.strerror and error.filename:
                cause = f"{error.strerror}: {error.filename}"
            raise InputError(
                f"it cannot be read ({' '.join(cause.split())}). Check that it is whole and readable."
            ) from error
        except Exception as error:  # other people's parsers fail in every possible way
            cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
            raise InputError(
                f"it cannot be read as its extension says ({cause}). If other programs open it, export it "
                "as EDF or CSV; if not, copy it again."
            ) from error


@contextmanager
def advising(setting: str) -> Iterator[None]:
    """Where there are no flags, advice names `setting` instead, such as "data.{}" for --unit."""
    with reworded(lambda text: _FLAG.sub(lambda flag: setting.format(flag[1]), text)):
        yield
