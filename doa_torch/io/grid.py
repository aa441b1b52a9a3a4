"""The cells of a text file or a sheet, before anything is known of what they mean."""

import csv
import io
import sys
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from doa_torch.io.formats.text import SEPARATORS, split_line, tidy


class Grid(NamedTuple):
    rows: dict[int, list[str]]  # those that are not empty, by the number that a spreadsheet shows
    sheet: str = ""
    separator: str = ""  # of a text file
    hidden: frozenset[int] = frozenset()  # rows

    def down_to(self, last: int) -> "Grid":
        return self._replace(rows={number: row for number, row in self.rows.items() if number <= last})


class UnsavedFormula(str):
    """Stands for a formula whose result the workbook does not hold. Its text is the cell's address."""


def cell_at(row: list[str], place: int) -> str:
    """A row may end before its last columns, which are then empty."""
    return row[place] if place < len(row) else ""


def _numbered(rows: Iterable[list[str]], n_rows: int | None) -> dict[int, list[str]]:
    filled = ((number, row) for number, row in enumerate(rows, 1) if any(row))
    return dict(islice(filled, n_rows))


def split_text(text: str, separator: str, n_rows: int | None = None) -> Grid:
    """A quoted cell may hold line breaks. A quote that is never closed must not swallow the rows below it."""
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        # A long table repeats its subjects, times and values, and each is then held only once.
        rows = _numbered(([sys.intern(tidy(cell)) for cell in row] for row in reader), n_rows)
    except csv.Error:
        rows = _numbered((split_line(line, separator) for line in text.split("\n")), n_rows)
    return Grid(rows, separator=separator)


def text_grids(text: str, n_rows: int | None = None) -> Iterator[Grid]:
    """One for each separator that the text might have."""
    for separator in SEPARATORS:
        if separator in text[:10_000] or separator == ";":
            yield split_text(text, separator, n_rows)
