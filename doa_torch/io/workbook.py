"""An .xlsx workbook as its owner sees it: the visible sheets, with merged cells, percentages and times.

openpyxl opens the workbook, and we walk each sheet's cells. Its own walk trusts the size that a sheet states, makes
an object for every empty cell within it, and cannot tell an empty cell from a formula without a result.
"""

import io
import re
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import cache
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element, iterparse

from doa_torch.errors import InputError
from doa_torch.io import limits
from doa_torch.io.formats.text import tidy
from doa_torch.io.grid import Grid, UnsavedFormula
from doa_torch.io.times import DAY_S

NO_WORKBOOK = "it is not an .xlsx workbook. Save it as .xlsx or as CSV."
_XML = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_MAX_COLUMNS = 1024  # that hold anything
_FIRST_DATE = 366  # a smaller serial is a time or a length, with whatever date the epoch has
# East Asian versions of Excel number these formats, and do not write them out.
_NUMBERED_FORMATS = dict.fromkeys((*range(27, 37), *range(50, 59)), "h:mm:ss")
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]')

Cells = dict[int, dict[int, str]]  # by row and column


def _time_shown(serial: float, codes: str, epoch: datetime) -> str:
    """A time reads as it would in the CSV file that the spreadsheet writes, but loses nothing to its format."""
    seconds = round(abs(serial) * DAY_S, 3)
    is_length = "[" in codes
    if serial >= _FIRST_DATE and not is_length:
        return (epoch + timedelta(seconds=seconds)).isoformat(" ")
    if not is_length:
        seconds %= DAY_S
    minutes, seconds = divmod(seconds, 60)
    hours, minutes = divmod(int(minutes), 60)
    shown = f"{hours}:{minutes:02}"
    if "am/pm" in codes or "a/p" in codes:
        half = "PM" if hours >= 12 else "AM"
        return f"{(hours - 1) % 12 + 1}:{minutes:02}:{seconds:06.3f} {half}"
    if seconds or "s" in codes or "h" not in codes:
        shown += f":{seconds:06.3f}".removesuffix(".000")
    return f"-{shown}" if serial < 0 else shown


def _number_shown(value: float, codes: str, epoch: datetime) -> str:
    if "%" in codes:
        return f"{100 * value:.14g}%"
    if re.search("[dmhys]", codes) and abs(value) < 2e6:
        return _time_shown(value, codes, epoch)
    return f"{value:.15g}"


class _Workbook:
    def __init__(self, content: bytes) -> None:
        from openpyxl.cell.read_only import ReadOnlyCell  # slow to load, and most tables are text
        from openpyxl.reader.excel import ExcelReader

        self.reader = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that it would lose on saving
            self.reader.read()
        # Programs that cannot calculate store 0 as each result, and ask the spreadsheet to calculate.
        settings = self.reader.archive.read(self.reader.parser.workbook_part_name)
        self.has_placeholders = b'fullCalcOnLoad="1"' in settings

        @cache
        def codes_of(style: int) -> str:
            """A number format without its colours, locale and quoted text."""
            cell = ReadOnlyCell(self.reader.wb.worksheets[0], 1, 1, None, style_id=style)
            number_format = _NUMBERED_FORMATS.get(cell.style_array.numFmtId, cell.number_format)
            return _LITERALS.sub("", number_format.lower()).partition(";")[0].replace("standard", "")

        self.codes_of = codes_of

    def visible_sheets(self) -> Iterator[tuple[str, str]]:
        """Each one's name, and its place in the archive."""
        for sheet, relation in self.reader.parser.find_sheets():
            if sheet.state in (None, "visible") and relation.Type.endswith("/worksheet"):
                yield sheet.name, relation.target

    def shown(self, cell: Element) -> str:
        kind = cell.get("t", "n")
        stored = cell.findtext(f"{_XML}v") or ""
        if cell.find(f"{_XML}f") is not None:
            is_placeholder = self.has_placeholders and stored == "0"
            if is_placeholder or (not stored and kind != "str"):
                return UnsavedFormula(cell.get("r", "?"))
        if kind == "inlineStr":
            parts = [*cell.iterfind(f"{_XML}is/{_XML}t"), *cell.iterfind(f"{_XML}is/{_XML}r/{_XML}t")]
            return tidy("".join(part.text or "" for part in parts))
        if not stored:
            return ""
        if kind == "s":
            return tidy(self.reader.shared_strings[int(stored)])
        if kind == "b":
            return str(stored in ("1", "true"))
        if kind == "n":
            return _number_shown(float(stored), self.codes_of(int(cell.get("s", 0))), self.reader.wb.epoch)
        return tidy(stored)

    def _rows(self, source: Any, merged: list[str]) -> Iterator[tuple[int, dict[int, str], bool]]:
        """The rows that hold anything: number, cells, and whether it is hidden. Merged ranges go into `merged`."""
        from openpyxl.utils import coordinate_to_tuple

        number = 0
        for _, element in iterparse(source):
            if element.tag == f"{_XML}mergeCell":
                merged.append(element.attrib["ref"])
            if element.tag != f"{_XML}row":
                continue
            number = int(element.get("r", number + 1))
            cells = {}
            column = 0
            for cell in element.iterfind(f"{_XML}c"):
                if "r" in cell.attrib:
                    column = coordinate_to_tuple(cell.attrib["r"])[1]
                else:
                    column = column + 1
                if text := self.shown(cell):
                    cells[column] = text
            if cells:
                yield number, cells, element.get("hidden") in ("1", "true")
            element.clear()

    def grid(self, sheet: str, member: str, n_rows: int | None) -> Grid:
        merged: list[str] = []
        with self.reader.archive.open(member) as source:
            found = list(islice(self._rows(source, merged), n_rows))
        cells = {number: row for number, row, _ in sorted(found, key=lambda entry: entry[0])}
        _fill_merged(cells, merged)
        columns = sorted({column for row in cells.values() for column in row})
        if len(columns) > _MAX_COLUMNS:
            raise InputError(
                f"its sheet {sheet!r} has {len(columns):,} columns; the limit is {_MAX_COLUMNS:,}. Remove some."
            )
        rows = {number: [row.get(column, "") for column in columns] for number, row in cells.items()}
        return Grid(rows, sheet, hidden=frozenset(number for number, _, is_hidden in found if is_hidden))


def _fill_merged(cells: Cells, merged: list[str]) -> None:
    """A cell that is merged downwards holds for each of its rows. One merged sideways is a title or a note."""
    from openpyxl.utils import range_boundaries

    numbers = list(cells)
    for reference in merged:
        column, top, _, bottom = range_boundaries(reference)
        if text := cells.get(top, {}).get(column):
            for number in numbers[bisect_right(numbers, top) : bisect_right(numbers, bottom)]:
                cells[number][column] = text


def workbook_grids(content: bytes, n_rows: int | None = None) -> list[Grid]:
    """The cells of each visible sheet. `n_rows` limits how many rows are read of each."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.require_unpacked(20 * sum(member.file_size for member in archive.infolist()))
        if not any(name.endswith(".xml") and name.startswith("xl/") for name in archive.namelist()):
            raise InputError(NO_WORKBOOK)
    workbook = _Workbook(content)
    return [workbook.grid(sheet, member, n_rows) for sheet, member in workbook.visible_sheets()]
