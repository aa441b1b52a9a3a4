"""What each column of a text table is for, as its name and its first rows show."""

import re
from dataclasses import dataclass, field

import numpy as np

from doa_torch.io.electrodes import sites_of
from doa_torch.io.formats.table_layout import CLOCK, TextLayout
from doa_torch.io.formats.table_rows import Block, holds_numbers, numbers
from doa_torch.io.formats.time_columns import (
    counts_rows,
    is_clock_like,
    is_counter_name,
    is_time_name,
    unix_unit,
)

_MARKER = re.compile(r"mark|event|annot|comment|note|^elements$", re.IGNORECASE)
_CHANNEL = re.compile(r"ch(an(nel)?)?", re.IGNORECASE)
_MIN_PACKET = 4


@dataclass
class Columns:
    """The numbers of a table's columns, by what they are for."""

    signals: list[int] = field(default_factory=list)
    markers: list[int] = field(default_factory=list)
    time: int | None = None
    is_clock: bool = False  # whether the times are written as 08:30:00
    counter: int | None = None
    channel: int | None = None  # it tells whose packet a row holds
    left_out: dict[str, str] = field(default_factory=dict)


def _enter(block: Block, number: int, layout: TextLayout, found: Columns) -> str:
    """Enter a column in `found`. Returns why it is left out, where the user is to be told."""
    name = layout.names[number]
    column = block.cells[number]
    width = len(layout.names)
    if _MARKER.search(name):
        found.markers.append(number)
        return "markers"
    values = numbers(block, number, layout) if holds_numbers(column) else None
    if _CHANNEL.fullmatch(name) and width > _MIN_PACKET and column.nunique() <= 8:
        found.channel = number
        return ""
    first = next(iter(column.dropna().astype(str).str.strip()), "")
    if values is None:
        if not CLOCK.fullmatch(first):
            return "text"
        if found.time is None:
            found.time = number
            found.is_clock = True
        return "a clock"
    if not name and not first:
        return ""
    known = values[np.isfinite(values)]
    is_unnamed = not name and width > 1 and len(known) > 1
    is_leading = is_unnamed and number < 2
    if is_counter_name(name) or (is_leading and counts_rows(known)):
        if found.counter is None and counts_rows(known):
            found.counter = number
        return "a counter"
    if is_time_name(name) or (is_leading and is_clock_like(known)) or (is_unnamed and unix_unit(known)):
        if found.time is None:
            found.time = number
        return "a clock"
    found.signals.append(number)
    return ""


def columns_of(block: Block, layout: TextLayout) -> Columns:
    found = Columns()
    for number, name in enumerate(layout.names):
        if reason := _enter(block, number, layout, found):
            found.left_out[name or f"column {number + 1}"] = reason
    return found


def are_packets(rows: np.ndarray, names: list[str]) -> bool:
    """Whether each of the rows (n_rows, n_columns) goes on where the last one ended, as one channel's samples do."""
    if (
        min(rows.shape) < _MIN_PACKET
        or any(sites_of(names))
        or len({re.sub(r"\d+", "", name) for name in names}) > 1
    ):
        return False
    within, across, down = (
        np.abs(np.nan_to_num(steps, posinf=0, neginf=0)).mean()
        for steps in (np.diff(rows), rows[1:, 0] - rows[:-1, -1], np.diff(rows, axis=0))
    )
    return bool(max(within, across) < 0.8 * down and within / 1.5 < across < 1.5 * within)
