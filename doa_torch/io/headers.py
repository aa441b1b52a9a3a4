"""Find the header of a table that people keep by hand, as text or .xlsx, and what its headings mean."""

import re
import zipfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from doa_torch.errors import InputError
from doa_torch.io.formats.text import MISSING, parse_number, read_text, text_pieces
from doa_torch.io.grid import Grid, cell_at, split_text, text_grids
from doa_torch.io.naming import naming
from doa_torch.io.times import is_time, split_heading, unit_named
from doa_torch.io.workbook import NO_WORKBOOK, workbook_grids

WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")  # the last two are known only to be refused
GLANCE = 200  # rows that are enough to tell what a table is
_LOWEST_HEADER = 50  # among the rows that are not empty

TableSource: TypeAlias = Path | pd.DataFrame


@dataclass(frozen=True)
class ColumnLayout:
    """The columns that a kind of table may have."""

    columns: Mapping[str, Collection[str]]  # each one's other names
    required: Collection[str]
    wanted: Collection[str] = ()  # further ones, as the user calls them
    times: Sequence[str] = ()  # if the first of these is missing, any column of times stands for them
    remedy: str = "Add one."  # for a table that lacks the required ones

    @cached_property
    def name_of(self) -> dict[str, str]:
        return {alias: name for name, aliases in self.columns.items() for alias in (name, *aliases)}


class Header(NamedTuple):
    grid: Grid
    number: int  # of its last row, which may hold units
    headings: list[str]  # as written
    names: list[str | None]  # of the layout's columns, for each heading
    units: dict[str, str]  # of time, by name
    is_guessed: bool  # whether the times are known by their cells alone

    @property
    def preamble(self) -> list[list[str]]:
        return [row for number, row in self.grid.rows.items() if number < self.number]

    def body(self) -> dict[int, list[str]]:
        return {number: row for number, row in self.grid.rows.items() if number > self.number}

    def column(self, place: int) -> dict[int, str]:
        """Its cells, by their row's number."""
        return {number: cell_at(row, place) for number, row in self.grid.rows.items() if number > self.number}


class _Merit(NamedTuple):
    """What speaks for a row being the header, and no line above it such as "Start time,08:12"."""

    holds_only_words: bool
    has_times_below: bool
    names_its_times: bool


def heading_key(heading: str) -> str:
    return re.sub(r"[\W_]+", "_", re.sub(r"[(\[](hz|%|0 ?[-–] ?100)[)\]]", "", heading.lower())).strip("_")


def _wanted_name(heading: str, wanted: Collection[str]) -> str | None:
    """The name that means this heading, whatever its case, punctuation or unit: moaas means "MOAA/S (0-5)"."""
    forms = {re.sub(r"[\W_]", "", text.casefold()) for text in (heading, re.sub(r"[(\[].*", "", heading))}
    return next((name for name in wanted if re.sub(r"[\W_]", "", name.casefold()) in forms), None)


def _name(heading: str, layout: ColumnLayout) -> str | None:
    return (
        _wanted_name(heading, layout.wanted)
        or layout.name_of.get(heading_key(heading))
        or layout.name_of.get(heading_key(split_heading(heading)[0]))
    )


def _is_value(cell: str) -> bool:
    return is_time(cell) or parse_number(cell) is not None


def _is_row_of_units(row: list[str], headings: list[str]) -> bool:
    # A heading that is merged downwards shows again in the row of units.
    cells = [cell for cell, heading in zip_longest(row, headings, fillvalue="") if cell != heading]
    if any(re.search(r"\w\.\w{3}|^[+-]?[\d.,:]+$", cell) for cell in cells):
        return False
    return any(map(unit_named, cells)) or set(cells) <= MISSING


def _with_unit(heading: str, unit: str) -> str:
    if heading and unit_named(unit) and not split_heading(heading)[1]:
        return f"{heading} ({unit.strip('()[]')})"
    return heading


def _first_cells(rows: list[list[str]], place: int) -> list[str]:
    """The first few of a column, apart from notes that have a row to themselves."""
    cells = [cell_at(row, place) for row in rows if sum(map(bool, row)) > 1 or len(row) == 1 == len(rows[0])]
    return [cell for cell in cells if cell.lower() not in MISSING][:3]


def _holds_stamps(rows: list[list[str]], place: int) -> bool:
    """Plain numbers would not do, as any column may hold them."""
    cells = _first_cells(rows, place)
    return bool(cells) and all(is_time(cell) and parse_number(cell) is None for cell in cells)


def _name_times(names: list[str | None], places: Iterable[int], layout: ColumnLayout) -> None:
    """Give the columns at `places` those of the layout's names for times that are still free."""
    for place, name in zip(places, [name for name in layout.times if name not in names]):
        names[place] = name


def _guess_times(names: list[str | None], below: list[list[str]], layout: ColumnLayout) -> None:
    """Name the columns of times by their cells, as a heading may be in any language.

    The table must have something to label with, or notes with times in them would pass for labels.
    """
    if below and (any(names) or any(parse_number(cell) is not None for cell in below[0])):
        places = [place for place, name in enumerate(names) if not name and _holds_stamps(below, place)]
        if "class" not in names:  # only a class has an end
            places = places[:1]
        _name_times(names, places, layout)


def _name_times_by_unit(names: list[str | None], headings: list[str], layout: ColumnLayout) -> None:
    """A heading that states a unit of time, such as "Elapsed (min)", names a column of times."""
    places = [
        place for place, heading in enumerate(headings) if not names[place] and split_heading(heading)[1]
    ]
    _name_times(names, places, layout)


def _candidate(grid: Grid, numbers: list[int], layout: ColumnLayout) -> tuple[_Merit, Header] | None:
    """The first of the rows `numbers` as a header, with the others below it."""
    written, *below = (grid.rows[number] for number in numbers)
    headings = written
    last_number = numbers[0]
    if below and _is_row_of_units(below[0], written):
        units = below.pop(0)
        headings = [_with_unit(heading, cell_at(units, place)) for place, heading in enumerate(written)]
        last_number = numbers[1]
    names = [_name(heading, layout) for heading in headings]
    holds_only_words = not any(map(_is_value, written))
    has_times_below = True
    is_guessed = False
    if layout.times:
        if "bis" in names and _holds_stamps(below, names.index("bis")):  # German for "until"
            names[names.index("bis")] = layout.times[-1]
        is_wide = sum(map(bool, headings)) > 1
        if layout.times[0] not in names and is_wide:
            _name_times_by_unit(names, headings, layout)
        if layout.times[0] not in names and is_wide and holds_only_words and grid.separator != " ":
            _guess_times(names, below, layout)
            is_guessed = True
    if not set(layout.required) <= set(names):
        return None
    if layout.times:
        place = names.index(layout.times[0])
        unit = split_heading(headings[place])[1]
        has_times_below = any(is_time(cell, unit) for cell in _first_cells(below, place)[:1])
    if not holds_only_words and not has_times_below:
        return None
    units_of = {name: split_heading(heading)[1] for heading, name in zip(headings, names) if name}
    header = Header(grid, last_number, written, names, units_of, is_guessed)
    return _Merit(holds_only_words, has_times_below, names_its_times=not is_guessed), header


def _best_header(grids: Iterable[Grid], layout: ColumnLayout) -> Header | None:
    """The row that is most likely the header. Of equally likely ones it is the first."""
    found = []
    for grid in grids:
        numbers = list(islice(grid.rows, 2 * _LOWEST_HEADER))
        for place in range(min(len(numbers), _LOWEST_HEADER)):
            if candidate := _candidate(grid, numbers[place : place + _LOWEST_HEADER], layout):
                merit, header = candidate
                if all(merit) or not layout.times:
                    return header
                found.append(candidate)
    if not found:
        return None
    return max(found, key=lambda candidate: candidate[0])[1]


def naming_table(source: TableSource) -> AbstractContextManager[None]:
    """A table in memory has no name of its own, and is named by whoever holds it."""
    return naming(source) if isinstance(source, Path) else nullcontext()


def readings_of(source: TableSource, n_rows: int | None) -> list[Iterable[Grid]]:
    """For each sheet, the ways to divide it into cells."""
    if isinstance(source, pd.DataFrame):
        text = source.to_csv(sep="\t", index=source.index.name is not None, float_format="%.15g")
        return [[split_text(text, "\t")]]
    if not source.is_file():
        raise InputError("there is no such file. Check the path.")
    if zipfile.is_zipfile(source):
        return [[grid] for grid in workbook_grids(source.read_bytes(), n_rows)]
    if source.suffix.lower() in WORKBOOKS:
        raise InputError(NO_WORKBOOK)
    text = next(text_pieces(source), "") if n_rows else read_text(source)
    return [text_grids(text, n_rows)]


def find_headers(source: TableSource, layout: ColumnLayout, n_rows: int | None = None) -> list[Header]:
    """The header of a text file, or of each visible sheet that has one. `n_rows` limits how much is read."""
    headers = [_best_header(grids, layout) for grids in readings_of(source, n_rows)]
    if not any(headers):
        raise InputError(f"no header row names the columns {' and '.join(layout.required)}. {layout.remedy}")
    return [header for header in headers if header]


def listed_sheets(headers: Iterable[Header]) -> str:
    return ", ".join(repr(header.grid.sheet) for header in headers)[:300]


def only_header(headers: list[Header], title: str) -> Header:
    """The one sheet with such a table, or else the one that is named `title`."""
    titled = [header for header in headers if heading_key(header.grid.sheet) == title]
    if len(titled or headers) > 1:
        raise InputError(
            f"its sheets {listed_sheets(headers)} could each be meant. Call one {title!r}, or hide the others."
        )
    return (titled or headers)[0]
