"""The one rule for when two spellings are one name: of a subject, a group, a phase, an event or a class."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from doa_torch.errors import notify, some_of

# Signs and decimal marks stay, so that A+ is not A-, and 0.5 is not 0.05.
_PARTS = re.compile(r"(?:(?<![^\s(])[-.])?\d+(?:[.,]\d+)?|[^\d\s_.,:/#()'-]+|-$")


def name_key(name: object) -> str:
    """Without case, punctuation and leading zeros, so that P-01 is p1. 1_1 still differs from 11."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().strip().removesuffix(".0")
    parts = [re.sub(r"^0+(?=\d)", "", part) for part in _PARTS.findall(text)]
    return " ".join(parts) or text


def first_spellings(names: Iterable[str]) -> dict[str, str]:
    """For each name, the way in which it was first written."""
    firsts: dict[str, str] = {}
    return {name: firsts.setdefault(name_key(name), name) for name in dict.fromkeys(names)}


def spelled_alike(names: Iterable[str], where: str) -> dict[str, str]:
    """As `first_spellings`, with a notice of any that differ. `where` is as in "among the subjects"."""
    spellings = first_spellings(names)
    if others := [f"{name!r} is taken for {first!r}" for name, first in spellings.items() if name != first]:
        notify(f"{where}, {some_of(others)}. If they are not the same, give them names that differ by more.")
    return spellings


def composed(text: str) -> str:
    """macOS stores an accent in a file's name apart from its letter, and a table does not."""
    return unicodedata.normalize("NFC", text)


def as_stored(path: Path) -> Path:
    """The path as the disk spells its accents."""
    if str(path).isascii() or path.exists():
        return path
    folder = as_stored(path.parent) if path.parent != path else path
    entries = folder.iterdir() if folder.is_dir() else ()
    return next(
        (entry for entry in entries if composed(entry.name) == composed(path.name)), folder / path.name
    )
