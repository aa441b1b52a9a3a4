"""Where a text table's header and numbers are, and how they are written."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from doa_torch.errors import InputError, notify
from doa_torch.io.formats.text import MISSING, SEPARATORS, last_mark, narrow, parse_number, split_line
from doa_torch.io.grid import cell_at
from doa_torch.io.units import parse_unit

COMMENT_MARKS = ("#", "%", "//")
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|(?:\d\d?[-. ]+[^\W\d]{3,9}\.?|[^\W\d]{3,9} \d\d?,?)[- ]\d{2,4}"
CLOCK = re.compile(rf"(?:(?:{_DATE})[ T]+)?(\d\d?:)?\d\d?:\d\d([.,]\d+)? ?(Z|[AP]M|[+-]\d\d:?\d\d)?")
_BROKEN_CELL = r"#[A-Z/0]+[!?]"  # such as #DIV/0!
LINES_TO_STUDY = 600
RATE = re.compile(
    r"(?<![a-z])(?:sampl\w*[ _]?(?:rate|freq\w*)|s_?rate|sfreq|fs|abtastrate|sampled at|^\W*rate)"
    r"[^\d\n]{0,12}?(?P<before>khz)?[^\d\n]{0,6}(?P<value>\d+(?:[.,]\d+)?) ?(?P<after>khz)?",
    re.IGNORECASE | re.MULTILINE,
)
# It does not match the names "EEG:1" and "Fp1 (125 Hz)".
_STATEMENT = re.compile(r":\s+\d|=\s*\d|:\d\d|^[\d.,]+\s*k?Hz$")


class TextLayout(NamedTuple):
    separator: str
    decimal: str
    first_line: int  # of the numbers
    names: list[str]  # "" where there is no header
    units: list[str]
    preamble: str
    rewrite: Callable[[str], str] | None = None  # brings a known program's lines into this layout
    start: str = ""
    assumed: str = ""
    sfreq: float | None = None  # that of the device, where the layout is known as its own


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(COMMENT_MARKS) and not re.match(
        rf'[ \t"]*(#N/A|{_BROKEN_CELL})', line
    )


def is_value(cell: str) -> bool:
    return parse_number(cell) is not None or bool(CLOCK.fullmatch(cell))


def is_data(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    return values > 0 and values >= sum(cell.lower() not in MISSING for cell in cells) / 2


def _separator(lines: list[str]) -> str:
    """The separator that cuts the last lines into values, and most of them into the same number."""
    body = [line for line in lines if line.strip() and not is_comment(line)][-100:]
    for separator in SEPARATORS:
        rows = [cells for line in body if is_data(cells := split_line(line, separator))]
        split = sum(len(cells) > 1 for cells in rows)
        if split > len(body) / 2 and not (separator == "," and _has_decimal_commas(lines, rows)):
            return separator
    if any(is_value(split_line(line, ";")[0]) for line in body):
        return ";"
    raise InputError(
        "it holds no table of numbers. EEG needs one row for each sample and one column for each channel."
    )


def _has_decimal_commas(lines: list[str], rows: list[list[str]]) -> bool:
    """Whether the commas are decimal marks, in one column or between spaces."""
    if any(re.search(r"\d,\d+ +-?\d+,\d", line) and ", " not in line for line in lines[-20:]):
        return not any(":" in line for line in lines[-20:])
    if not all(
        len(row) <= 2 and re.fullmatch(r"-?\d+(,\d+(e[+-]?\d+)?)?", ",".join(row), re.I) for row in rows
    ):
        return False
    heads = [
        line for line in lines if line.strip() and not is_comment(line) and not is_data(split_line(line, ","))
    ]
    if heads:
        return len(split_line(heads[-1], ",")) == 1
    if any(re.match(r"-0$|0\d", cell) for row in rows for cell in row) or any(len(row) == 1 for row in rows):
        return True
    raise InputError(
        f"a line such as {','.join(rows[0])!r} could be one number with a decimal comma, or two columns. "
        "Add a header line that names the columns."
    )


def _decimal(cells: list[str]) -> str:
    numbers = [cell for cell in cells if ("," in cell or "." in cell) and parse_number(cell) is not None]
    marks = Counter(map(last_mark, numbers))
    return "," if marks[","] > marks["."] else "."


def _is_row_of_units(cells: list[str], width: int) -> bool:
    voltages = sum(bool(parse_unit(cell)) for cell in cells)
    others = all(cell.lower().strip("[]()") in {*MISSING, "s", "ms"} for cell in cells)
    return (others or voltages >= max(1, (width - 1) / 2)) and all(len(cell) < 12 for cell in cells)


def _is_header(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return (
        not any(map(RATE.search, filled))
        and sum(bool(_STATEMENT.search(cell)) for cell in filled) < len(filled) / 2
    )


def _has_only_dashes(row: list[str]) -> bool:
    return any(row) and set(row) <= {"-", "--", ""}


def _padded(cells: list[str], width: int) -> list[str]:
    return [cell_at(cells, place) for place in range(width)]


class _Head:
    """A table's first lines, cut into cells."""

    def __init__(self, lines: list[str]) -> None:
        self.lines = lines
        self.separator = _separator(lines)
        self.rows = [[] if is_comment(line) else split_line(line, self.separator) for line in lines]
        self.data_rows = {number: cells for number, cells in enumerate(self.rows) if is_data(cells)}
        if not self.data_rows:
            raise InputError("it holds no table of numbers. EEG needs one row for each sample.")
        self.width = Counter(map(len, self.data_rows.values())).most_common(1)[0][0]
        self.numeric = {place for place in range(self.width) if self._is_numeric(place)}

    def _is_numeric(self, place: int) -> bool:
        n_values = sum(is_value(cell_at(cells, place)) for cells in self.data_rows.values())
        return n_values > len(self.data_rows) / 2

    def _fits(self, cells: list[str]) -> bool:
        """Whether a row has its numbers where the others do, unlike a line such as "Rate;250" above the table."""
        if len(cells) < min(self.width, max(self.numeric, default=0) + 1):
            return False
        numeric_cells = [cell for place, cell in enumerate(cells) if place in self.numeric]
        return all(is_value(cell) or cell.lower() in MISSING for cell in numeric_cells)

    def _is_broken_sample(self, number: int) -> bool:
        """Whether a row that does not fit was meant as samples. It must then be refused, and not passed over."""
        cells = self.rows[number]
        if len(cells) != self.width or self.width <= 1:
            return False
        if re.search(_BROKEN_CELL, self.lines[number]):
            return True
        if not number:
            return False
        above = self.rows[number - 1]
        is_under_header = len(above) == self.width and not any(map(is_value, above))
        is_mistyped = is_data(cells) and all(re.search(r"\d", cells[place]) for place in self.numeric)
        return is_under_header and is_mistyped

    def first_sample_line(self) -> int:
        rows = self.rows
        fitting = [number for number, cells in self.data_rows.items() if self._fits(cells)]
        first = min(fitting or self.data_rows)
        while first and self._is_broken_sample(first - 1):
            first -= 1
        while first and any(rows[first - 1]) and all(cell.lower() in MISSING for cell in rows[first - 1]):
            first -= 1  # the recording starts with a gap
        if first and self.width > 1 and _has_only_dashes(rows[first]) and is_data(rows[first + 1]):
            first += 1  # a row of no units
        return first

    def _could_name_columns(self, cells: list[str]) -> bool:
        is_wide_enough = len(cells) >= len(self.numeric) and sum(map(bool, cells)) >= len(self.numeric) - 1
        return abs(len(cells) - self.width) <= 1 and is_wide_enough and _is_header(cells)

    def names_and_units(self, first_line: int) -> tuple[list[str], list[str]]:
        """From the lines above `first_line`. Each is empty if no line gives it."""
        lines = [line for line in self.lines[:first_line] if line.strip(f'#%/ "{self.separator}')]
        above = [split_line(line.lstrip("#%/ "), self.separator) for line in lines]
        above = [cells for cells in above if any(cells)]
        units = []
        if len(above) > 1 and _is_row_of_units(above[-1], self.width):
            units = above.pop()
        if headers := list(filter(self._could_name_columns, above[-3:])):
            return [narrow(name) for name in headers[-1]], units
        if above and len(above[-1]) > 1 and _is_header(above[-1]):
            notify(
                f"the line {self.separator.join(above[-1])[:60]!r} does not fit its {self.width} columns, and is "
                "not used as their names."
            )
        return [], units


def find_layout(lines: list[str]) -> TextLayout:
    """The layout of a table that no known program wrote, from its first lines."""
    head = _Head(lines)
    first_line = head.first_sample_line()
    names, units = head.names_and_units(first_line)
    samples = [cell for number, cells in head.data_rows.items() if number >= first_line for cell in cells]
    width = max(head.width, len(names))
    preamble = "\n".join(lines[:first_line])
    return TextLayout(
        head.separator, _decimal(samples), first_line, _padded(names, width), _padded(units, width), preamble
    )
