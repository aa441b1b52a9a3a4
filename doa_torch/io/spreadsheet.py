"""The rows below the header of a table that people keep by hand: a manifest, or labels."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from doa_torch.errors import InputError
from doa_torch.io.formats.text import MISSING
from doa_torch.io.grid import UnsavedFormula, cell_at
from doa_torch.io.headers import ColumnLayout, Header, find_headers, only_header
from doa_torch.io.ledger import Ledger

_SUMMARY = re.compile(r"(totals?|sum|summe|gesamt|mean|average|median|count|max|min)\W*", re.IGNORECASE)
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([.,])\d{3}")  # or a number with three decimals
_DECIMAL = re.compile(r"-?[\d.]*?\d([.,])\d+ ?%?")


class Row(NamedTuple):
    number: int  # as a spreadsheet shows it
    cells: dict[str, str]  # the filled ones, by the layout's name for their column
    further: dict[str, str]  # all those of the other columns, by their heading


@contextmanager
def in_row(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"row {number}: {error}") from error


def unused_headings(header: Header) -> dict[str, int]:
    """The headings that mean none of the layout's columns, each with its place."""
    return {heading: at for at, heading in enumerate(header.headings) if heading and not header.names[at]}


def _is_filled(name: str, cell: str, layout: ColumnLayout) -> bool:
    is_word = (name == "subject" and bool(cell)) or (name in layout.wanted and cell.lower() == "none")
    return is_word or cell.lower() not in MISSING


def _settle_decimal_marks(rows: list[Row], separator: str) -> None:
    """Read 2.580 and 2,580 as the table's other numbers suggest, and refuse them where that stays in doubt."""
    numbers = [
        (row, name, cell) for row in rows for name, cell in row.cells.items() if _DECIMAL.fullmatch(cell)
    ]
    doubtful = [(row, name, cell) for row, name, cell in numbers if _THOUSANDS.fullmatch(cell)]
    marks = {re.findall("[.,]", cell)[-1] for _, _, cell in numbers if not _THOUSANDS.fullmatch(cell)}
    has_commas = any("," in cell for _, _, cell in numbers)
    for row, name, cell in doubtful:
        if "." in cell and separator and (has_commas or (separator == ";" and "." not in marks)):
            company = "decimal commas" if has_commas else "semicolons"
            raise InputError(
                f"row {row.number}: among {company}, {cell!r} could have a thousands point or a decimal point. "
                f"Write {cell.replace('.', '')} or {cell.replace('.', ',')}0."
            )
        if marks == {","}:
            row.cells[name] = cell.replace(",", ".")


def _require_whole(row: Row, written: list[str], header: Header) -> None:
    if any(written[len(header.names) :]):
        raise InputError(
            f"row {row.number} has more cells than the header. Quote cells that hold a separator."
        )
    for cell in row.cells.values():
        if isinstance(cell, UnsavedFormula):
            raise InputError(
                f"the cell {cell} holds a formula whose result is not stored. Open the workbook in a spreadsheet "
                "program, and save it again."
            )


def read_body(
    header: Header,
    layout: ColumnLayout,
    body: dict[int, list[str]],
    ledger: Ledger,
    is_entry: Callable[[Row], bool] = lambda _: True,
) -> list[Row]:
    """The rows of `body`, without comments and repeated headers. Last rows that are no entries are closing notes."""
    if twice := [name for name in (*layout.columns, *layout.wanted) if header.names.count(name) > 1]:
        raise InputError(f"two columns give the {twice[0]}. Remove or rename one.")
    unused = unused_headings(header)
    rows = []
    for number, written in body.items():
        if written == header.headings:
            ledger.leave_out(number, "as a repeat of the header.")
        elif written[0].startswith("#") and sum(map(bool, written)) == 1:
            ledger.leave_out(number, "as a comment.")
        else:
            cells = {name: cell for name, cell in zip(header.names, written) if name}
            filled = {name: cell for name, cell in cells.items() if _is_filled(name, cell, layout)}
            rows.append(
                Row(number, filled, {heading: cell_at(written, at) for heading, at in unused.items()})
            )
    while rows:
        if _SUMMARY.fullmatch(next(filter(None, body[rows[-1].number]))):
            ledger.leave_out(rows.pop().number, "as it sums up the others.")
        elif len(rows) > 1 and not is_entry(rows[-1]):
            ledger.leave_out(rows.pop().number, "as a note below the table.")
        else:
            break
    for row in rows:
        _require_whole(row, body[row.number], header)
        if row.number in header.grid.hidden:
            ledger.remark(
                row.number, "hidden in the sheet, but read like the others. Delete what is not meant."
            )
    _settle_decimal_marks(rows, header.grid.separator)
    return rows


def read_rows(
    path: Path, layout: ColumnLayout, title: str = "", is_entry: Callable[[Row], bool] = lambda _: True
) -> tuple[Header, list[Row]]:
    """A file's one table. Among several sheets, it is that named `title`."""
    header = only_header(find_headers(path, layout), title)
    body = header.body()
    ledger = Ledger(body)
    rows = read_body(header, layout, body, ledger, is_entry)
    ledger.close()
    return header, rows
