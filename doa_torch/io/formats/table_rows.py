"""A text table's cells, a block of rows at a time, so that no table is ever whole in memory."""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.io.formats.table_layout import TextLayout, is_comment, is_data, is_value
from doa_torch.io.formats.text import MISSING, narrow, parse_number, split_line, tidy

_NUMERIC = re.compile(r"\(?[+-]?(inf|[.,]?\d[\d.,' ’]*(e[+-]?\d+)?)[)-]? ?(.?V|m?s)?", re.IGNORECASE)
_ROWS_OF_A_HABIT = 50  # so many rows that are written alike were meant to be
_MAX_CELL_LINES = 50  # of one quoted cell


class Block(NamedTuple):
    cells: pd.DataFrame
    lines: np.ndarray  # each row's number in the file
    blank: np.ndarray  # rows of nothing but separators, unlike those that say NaN or ""


def _is_sample(cells: list[str], first_row: list[str]) -> bool:
    """Whether a row holds samples. A row of totals has numbers too, but a word where the others have a time."""
    is_titled = bool(cells) and cells[0].lower() not in MISSING and not re.search(r"\d|inf", cells[0].lower())
    return is_data(cells) and not (is_titled and any(map(is_value, first_row[:1])))


def _without_footer(lines: list[str], first_number: int, separator: str) -> list[str]:
    end = len(lines)
    while end > 1:
        cells = split_line(lines[end - 1], separator)
        if _is_sample(cells, split_line(lines[0], separator)):
            break
        if (any(cells) and all(cell.lower() in MISSING for cell in cells)) or lines[end - 1].count('"') % 2:
            break
        if any(cells) and not is_comment(lines[end - 1]):
            notify(f"line {first_number + end - 1}, after the table, holds no samples and is left out.")
        end -= 1
    return lines[:end]


def _is_cut(line: str, above: list[str], separator: str) -> bool:
    """Whether a last line without a line break lacks something that all the rows above it have."""
    rows = [cells for other in above if is_data(cells := split_line(other, separator))]
    if not rows or not re.match(r'[ "]*[-+\d]', line):
        return False
    cells = split_line(line, separator)
    if len(cells) < min(map(len, rows)):
        return True
    column = [row[len(cells) - 1] for row in rows if len(row) >= len(cells)]
    if len(column) < _ROWS_OF_A_HABIT or not cells[-1] or not all(map(is_value, column)):
        return False
    decimals = [len(re.sub(r"^[^.,]*", "", cell)) for cell in (*column, cells[-1])]
    if not is_value(cells[-1]) or (len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]):
        return True
    # A stamp that lost its last digits falls behind the one before it.
    values = [parse_number(cell) or 0 for cell in (*column, cells[-1])]
    return values[0] < values[-2] > values[-1] and values[:-1] == sorted(values[:-1])


def _whole_rows(text: str, separator: str) -> str:
    """The text without a last row that is cut short, as that of a file which is still being written may be."""
    if text.endswith("\n"):
        return text
    *above, last = text.rsplit("\n", 4 * _ROWS_OF_A_HABIT)
    if not _is_cut(last, above[1:], separator):
        return text
    notify("its last line is cut short, as if it were still being written. The whole rows are read.")
    return text.removesuffix(last)


def _records(lines: list[str]) -> list[str]:
    """Join the lines of each quoted cell that holds line breaks. The lines that it took up become empty."""
    for at in [at for at, line in enumerate(lines) if line.count('"') % 2 and not is_comment(line)]:
        if not lines[at]:  # it has been joined to an earlier line
            continue
        later = range(at + 1, min(len(lines), at + _MAX_CELL_LINES))
        if end := next((n + 1 for n in later if lines[n].count('"') % 2), None):
            lines[at:end] = [" ".join(lines[at:end]), *[""] * (end - at - 1)]
    return lines


def _cells(lines: list[str], line_numbers: np.ndarray, layout: TextLayout) -> pd.DataFrame:
    separator = layout.separator
    width = len(layout.names)
    try:
        # The first row is as wide as any may be, or pandas would take surplus cells for an index.
        cells = pd.read_csv(
            io.StringIO("\n".join([separator.join(["nan"] * (width + 1)), *lines, ""])),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            decimal=layout.decimal,
            na_values=["-", "-nan(ind)"],
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        wide = next(
            (n for n, line in zip(line_numbers, lines) if len(split_line(line, separator)) > width), None
        )
        if wide:
            cause = f"line {wide} has more than {width} cells"
        else:
            cause = "a quotation mark is never closed"
        raise InputError(f"{cause}. Mend that line.") from error
    if len(cells) != len(lines):
        raise InputError(f"after line {line_numbers[0]}, a quotation mark is never closed. Mend that line.")
    if (extra := np.flatnonzero(cells.pop(width).notna())).size:
        raise InputError(f"line {line_numbers[extra[0]]} has more than {width} cells. Mend that line.")
    return cells


def _with_last_flag(pieces: Iterator[str]) -> Iterator[tuple[str, bool]]:
    """Each piece of text, and whether it is the last. A short one joins the one before, as it may be a footer."""
    text = next(pieces)
    while text:
        following = next(pieces, "")
        while following and len(following) < len(text) / 8:
            text += following
            following = next(pieces, "")
        yield text, not following
        text = following


def _block(lines: list[str], line_numbers: np.ndarray, layout: TextLayout) -> Block:
    cells = _cells(lines, line_numbers, layout)
    blank = cells.isna().all(axis=1).to_numpy().copy()
    blank[blank] = [not lines[row].strip(f" {layout.separator}") for row in np.flatnonzero(blank)]
    return Block(cells, line_numbers, blank)


def blocks(pieces: Iterator[str], layout: TextLayout) -> Iterator[Block]:
    """The rows of samples, without comments and repeated headers. `pieces` are all the text, in whole lines."""
    n_lines_before = 0
    n_skipped = layout.first_line
    header = None
    for piece, is_last in _with_last_flag(pieces):
        text = _whole_rows(piece, layout.separator)
        rewritten = layout.rewrite(text) if layout.rewrite else text
        lines = rewritten.removesuffix("\n").split("\n")
        header = next((line for line in reversed(lines[:n_skipped]) if line.strip()), header)
        first_number = n_lines_before + n_skipped + 1
        n_lines_before += len(lines)
        lines = lines[n_skipped:]
        n_skipped = 0
        if '"' in text:
            lines = _records(lines)
        if is_last and not layout.rewrite:
            lines = _without_footer(lines, first_number, layout.separator)
        may_have_comments = any(mark in text for mark in "#%/")
        kept = [
            row
            for row, line in enumerate(lines)
            if line != header and line.strip(" ") and not (may_have_comments and is_comment(line))
        ]
        if len(kept) < len(lines) and len(layout.names) == 1:
            notify("its empty lines are skipped. If they are missing samples, write NaN in them.")
        if kept:
            yield _block([lines[row] for row in kept], np.array(kept) + first_number, layout)


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant to hold numbers.

    Odd ones, such as (5.0) or 5 uV, count, so that they are refused and their column is not silently left out.
    """
    if column.dtype.kind in "fiu":
        return True
    filled = [cell for cell in column.dropna()[:200].astype(str).map(tidy) if cell.lower() not in MISSING]
    return not filled or sum(bool(_NUMERIC.fullmatch(narrow(cell))) for cell in filled) > len(filled) / 2


def numbers(block: Block, number: int, layout: TextLayout) -> np.ndarray:
    if (column := block.cells[number]).dtype.kind in "fiu":
        return column.to_numpy(np.float64)
    cells = column.fillna("").astype(str).map(tidy)
    values = cells.map(lambda cell: np.nan if cell.lower() in MISSING else parse_number(cell, layout.decimal))
    wrong = np.flatnonzero(values.isna() & ~cells.str.lower().isin(MISSING))
    if wrong.size:
        raise InputError(
            f"line {block.lines[wrong[0]]} has {cells.iloc[wrong[0]][:40]!r} in column "
            f"{layout.names[number] or number + 1!r}, which is not a number "
            f"with the decimal mark {layout.decimal!r}. Correct it, or leave the cell empty."
        )
    return values.to_numpy(np.float64)
