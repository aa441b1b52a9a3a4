"""A table as a page shows it: as text, under headings in words, and in blocks that fit a sheet of paper."""

from typing import Any, NamedTuple

import pandas as pd

from doa_torch.report.words import in_words

MAX_ROWS = 1200
_PAPER_WIDTH = 112  # characters across A4
_PHONE_WIDTH = 48
_PADDING = 2
_LONGEST_UNBROKEN = 28  # a longer cell is a sentence or a path, and wraps
_MOST_KEYS = 3


class Cell(NamedTuple):
    text: str

    @property
    def wraps(self) -> bool:
        return len(self.text) > _LONGEST_UNBROKEN


class Block(NamedTuple):
    headings: list[str]
    rows: list[list[Cell]]
    is_wider_than_a_phone: bool
    n_rows: int  # of the whole table, of which `rows` may be the first


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, float):
        return f"{cell:.3f}"
    return str(cell)


def _width(heading: str, cells: pd.Series) -> int:
    longest = max(map(len, [*cells, *heading.split(), ""]))
    return min(longest, _LONGEST_UNBROKEN) + _PADDING


def _n_keys(texts: pd.DataFrame, widths: list[int]) -> int:
    """How many of the first columns tell the rows apart, and so stand in each block."""
    n_keys = 1
    while n_keys < _MOST_KEYS and texts.iloc[:, :n_keys].duplicated().any():
        if sum(widths[: n_keys + 1]) > _PAPER_WIDTH - _LONGEST_UNBROKEN - _PADDING:
            break
        n_keys += 1
    return n_keys


def blocks_of(table: pd.DataFrame) -> list[Block]:
    if table.empty:
        return []
    headings = list(map(in_words, table.columns))
    texts = pd.DataFrame([list(map(_text, row)) for row in table.head(MAX_ROWS).itertuples(index=False)])
    widths = [_width(heading, texts[place]) for place, heading in enumerate(headings)]
    keys = list(range(min(len(widths), _n_keys(texts, widths))))
    parts = [list(keys)]
    for place in range(len(keys), len(widths)):
        if sum(widths[own] for own in [*parts[-1], place]) > _PAPER_WIDTH:
            parts.append(list(keys))
        parts[-1].append(place)
    return [
        Block(
            [headings[place] for place in places],
            [list(map(Cell, row)) for row in texts[places].itertuples(index=False)],
            sum(widths[place] for place in places) > _PHONE_WIDTH,
            len(table),
        )
        for places in parts
    ]
