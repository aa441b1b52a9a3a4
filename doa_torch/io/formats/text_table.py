"""EEG in a text table, as headsets, monitors and spreadsheets export it."""

import re
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.io import limits
from doa_torch.io.clock import Clock, ReadSamples, clock_of_counter, fit_clock, reconcile, worth_keeping
from doa_torch.io.formats.dialects import layout_of
from doa_torch.io.formats.row_store import RowStore
from doa_torch.io.formats.source import Asked, Channel, Source
from doa_torch.io.formats.table_columns import Columns, are_packets, columns_of
from doa_torch.io.formats.table_layout import LINES_TO_STUDY, RATE, TextLayout
from doa_torch.io.formats.table_rows import Block, blocks, holds_numbers, numbers
from doa_torch.io.formats.table_signals import at_own_rates
from doa_torch.io.formats.text import parse_quantity, text_pieces, tidy
from doa_torch.io.formats.time_columns import (
    across_midnight,
    has_two_fields,
    seconds_per_tick,
    seconds_per_unit,
    times_of_day,
)
from doa_torch.io.recording import Annotation
from doa_torch.io.times import start_from
from doa_torch.io.units import parse_unit

_UNIT = re.compile(
    r"(?<![a-z])(?:units?|einheit|(?:values|data|eeg) (?:are |is )?in)\W{0,4}([^\s,;\"]+)", re.IGNORECASE
)
_MAX_GAPLESS_ROWS = 2  # more empty rows than this in a row are missing samples, not spacing


class _GatheredTable:
    """Gathers the blocks: their samples, their markers, and the stamps that tell something."""

    def __init__(self, layout: TextLayout, columns: Columns) -> None:
        self.layout = layout
        self.columns = columns
        self.samples = RowStore(len(columns.signals))
        self.times = RowStore(1, np.float64)
        self.n_filled = np.zeros(len(columns.signals), int)
        self.first_stamp = ""  # as written, if it is a clock's
        self.stamps: list[np.ndarray] = []  # each (3, n): rows, their times, and their counts
        self.marks: list[tuple[int, str]] = []
        self.last_marks: dict[int, object] = {}
        self.owners: list[str] = []  # of packets
        self.is_sparse: bool | None = None  # whether only a few rows have a time
        self.late_texts: set[int] = set()  # columns that were taken for signals while they were empty

    def _column(self, block: Block, number: int | None) -> np.ndarray:
        if number is None or number in self.late_texts:
            return np.full(len(block.cells), np.nan)
        if number == self.columns.time and self.columns.is_clock:
            return times_of_day(block.cells[number])
        return numbers(block, number, self.layout)

    def _spacing(self, block: Block, times: np.ndarray) -> np.ndarray:
        """Which rows are empty only for the eye, and stand for no sample."""
        if self.columns.time is not None or self.columns.counter is not None:
            if self.is_sparse is None:
                self.is_sparse = self.columns.counter is None and np.isnan(times).mean() > 0.75
            if self.is_sparse:
                return np.zeros_like(block.blank)
            return block.blank
        blank = pd.Series(block.blank)
        run_lengths = blank.groupby((~blank).cumsum()).transform("sum")
        spacing = (blank & (run_lengths <= _MAX_GAPLESS_ROWS)).to_numpy()
        if spacing.any():
            notify("its empty rows are skipped. If they are missing samples, write NaN in them.")
        return spacing

    def _add_marks(self, column: pd.Series, number: int, filled: pd.Series, rows: np.ndarray) -> None:
        """A marker that is held over several rows counts once, also across blocks."""
        is_new = (filled & (column != column.shift())).to_numpy().copy()
        is_new[0] &= column.iloc[0] != self.last_marks.get(number)
        self.last_marks[number] = column.iloc[-1]
        for at in np.flatnonzero(is_new):
            self.marks.append((rows[at], re.sub(r"\.0$", "", tidy(str(column.iloc[at])))))

    def add(self, block: Block) -> None:
        columns = self.columns
        for number, n_filled in zip(columns.signals, self.n_filled):
            if not n_filled and not holds_numbers(block.cells[number]):
                self.late_texts.add(number)
        values = np.stack([self._column(block, number) for number in columns.signals], 1)
        times = self._column(block, columns.time)
        counts = self._column(block, columns.counter)
        marked = {
            number: block.cells[number].notna() & ~block.cells[number].isin([0, "0"])
            for number in columns.markers
        }
        # A headband writes an event into a row of its own.
        only_marks = np.isnan(values).all(1) & np.any([filled.to_numpy() for filled in marked.values()], 0)
        kept = ~(self._spacing(block, times) | (only_marks & (columns.time is not None)))
        rows = self.samples.n_rows + kept.cumsum() - kept
        for number, filled in marked.items():
            self._add_marks(block.cells[number], number, filled, rows)
        if columns.channel is not None:
            self.owners += block.cells[columns.channel][kept].astype(str).tolist()
        rows = rows[kept]
        times = times[kept]
        counts = counts[kept]
        wanted = worth_keeping(times) | worth_keeping(counts)
        self.stamps.append(np.stack([rows[wanted], times[wanted], counts[wanted]]))
        self.samples.append(values[kept])
        self.times.append(times)
        self.n_filled += np.isfinite(values[kept]).sum(0)
        if columns.is_clock and not self.first_stamp:
            self.first_stamp = str(next(iter(block.cells[columns.time].dropna()), ""))

    def in_seconds(self, times: np.ndarray, rows: np.ndarray, sfreq: float | None) -> np.ndarray | None:
        """The stamps of these rows, or None if their unit cannot be told."""
        if self.columns.time is None or not len(times):
            return None
        if self.columns.is_clock:
            if has_two_fields(self.first_stamp):
                unit = seconds_per_tick(times, rows, sfreq)
            else:
                unit = 1
            return across_midnight(times * unit) if unit else None
        heading = f"{self.layout.names[self.columns.time]} {self.layout.units[self.columns.time]}"
        unit = seconds_per_unit(heading, times, rows, sfreq)
        return times * unit if unit else None


def _unit_of(name: str, unit_cell: str, preamble: str) -> str:
    ending = re.search(r"[(\[]([^)\]]*)[)\]]$|[_ /]([^\W\d_]+)$", name)
    stated = _UNIT.search(preamble)
    found = (unit_cell, ending and (ending[1] or ending[2]), stated and stated[1])
    return next((text for text in found if text and parse_unit(text)), "")


def _stated_rate(layout: TextLayout) -> float | None:
    rate = RATE.search(layout.preamble)
    if not rate:
        return None
    value = parse_quantity(rate["value"]) or 0
    is_in_khz = rate["before"] or rate["after"]
    return 1000 * value if is_in_khz else value


def _unpacked(table: _GatheredTable, names: list[str]) -> tuple[list[str], ReadSamples, float]:
    """The channels, a reader of their samples, and how many of those a row stands for."""
    samples = table.samples
    owners = list(dict.fromkeys(table.owners)) or [""]
    n_owners = len(owners)
    size = samples.width
    first = samples.read(range(size), 0, min(samples.n_rows, 1000)).T[::n_owners]
    indexed = table.owners and all(name.endswith("]") for name in names)
    if not (indexed or are_packets(first, names)):
        return names, samples.read, 1
    if table.owners and table.owners != (owners * samples.n_rows)[: samples.n_rows]:
        raise InputError("its rows hold packets of channels that do not take turns. Keep one channel's rows.")

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        rows = samples.read(range(size), start // size * n_owners, -(-stop // size) * n_owners)
        signals = rows.T.reshape(-1, n_owners, size).swapaxes(0, 1)[picks].reshape(len(picks), -1)
        first = start % size
        return signals[:, first : first + stop - start]

    return [f"EEG{n + 1}" for n in range(n_owners)], read, size / n_owners


def _clock(
    table: _GatheredTable, read: ReadSamples, per_row: float, n_rows: int, sfreq: float | None
) -> Clock:
    """The table's clock, whose rate is 0 if no times tell it. `sfreq` is what the file or the user says."""
    rows, times, counts = np.concatenate(table.stamps, 1)
    if per_row != 1:
        rows = rows * per_row // table.samples.width * table.samples.width
    rows = rows.astype(np.int64)
    is_whole = (np.diff(rows, prepend=-1) > 0) & (rows < n_rows)
    has_counter = table.columns.counter is not None and per_row == 1
    stamped = is_whole & np.isfinite(times)
    seconds = table.in_seconds(times[stamped], rows[stamped], sfreq)
    if seconds is None:
        return clock_of_counter(rows[is_whole], n_rows, counts[is_whole] if has_counter else None)
    counter = counts[stamped] if has_counter else None
    return fit_clock(seconds, rows[stamped], n_rows, read, counter, sfreq or table.layout.sfreq)


def _gathered(path: Path) -> _GatheredTable:
    pieces = text_pieces(path)
    head = next(pieces, "")
    while head.count("\n") < LINES_TO_STUDY and (more := next(pieces, "")):
        head += more
    layout = layout_of(path, head.split("\n", LINES_TO_STUDY)[:LINES_TO_STUDY])
    limits.require_channels(len(layout.names))
    rest = blocks(chain([head], pieces), layout)
    first = next(rest, None)
    if not first or not (columns := columns_of(first, layout)).signals:
        raise InputError(
            f"none of its columns ({', '.join(layout.names)[:200]}) holds EEG. Is this the right file?"
        )
    table = _GatheredTable(layout, columns)
    for block in chain([first], rest):
        table.add(block)
    return table


def _row_times(table: _GatheredTable, clock: Clock, sfreq: float) -> np.ndarray:
    """Seconds after the first row. Signals that were joined on their times leave the rows uneven."""
    rows = np.arange(table.times.n_rows)
    stamps = table.times.read([0], 0, len(rows))[0]
    if clock.sfreq and np.isfinite(stamps).all():
        seconds = table.in_seconds(stamps, rows, sfreq)
        if seconds is not None:
            return seconds - seconds[0]
    return clock.sample_of(rows) / sfreq


def _annotations(table: _GatheredTable, clock: Clock, per_row: float, sfreq: float) -> list[Annotation]:
    onsets = clock.sample_of(np.array([row * per_row for row, _ in table.marks], int)) / sfreq
    return [Annotation(float(onset), 0.0, text) for onset, (_, text) in zip(onsets, table.marks)]


def read_table(path: Path, asked: Asked) -> Source:
    table = _gathered(path)
    layout = table.layout
    signals = table.columns.signals
    names, read, per_row = _unpacked(table, [layout.names[number] for number in signals])
    n_rows = table.samples.n_rows
    if per_row != 1:
        n_rows = n_rows // len(names) * table.samples.width
    if not n_rows:
        raise InputError("it holds no samples. Is this the right file?")
    stated = _stated_rate(layout)
    clock = _clock(table, read, per_row, n_rows, asked.sfreq or stated)
    row_rate = clock.sfreq or stated or layout.sfreq
    units = [_unit_of(layout.names[number], layout.units[number], layout.preamble) for number in signals]
    channels = [
        Channel(name or f"EEG{n + 1}", unit, row_rate, clock.n_times, number not in table.late_texts)
        for n, (name, unit, number) in enumerate(zip(names, units, signals))
    ]
    source = Source(channels, clock.spread(read), left_out=table.columns.left_out, drift=clock.drift)
    source.sfreq_origin = "the time column" if clock.sfreq else "its layout"
    if row_rate and per_row == 1:
        source = at_own_rates(
            source, table.samples, table.n_filled, lambda: _row_times(table, clock, row_rate)
        )
    if all(channel.sfreq == row_rate for channel in source.channels):
        if stated:
            reconcile(stated, clock, asked.sfreq is not None)
            source.channels = [channel._replace(sfreq=stated) for channel in source.channels]
            source.sfreq_origin = "a comment in the file"
        marks_rate = asked.sfreq or stated or row_rate
    else:
        marks_rate = row_rate
    source.annotations = _annotations(table, clock, per_row, marks_rate or 1)
    source.start = start_from(table.first_stamp or layout.start)
    if layout.assumed:
        source.assumed.append(layout.assumed)
    if per_row != 1:
        source.assumed.append("each row holds a packet of one channel's samples")
    return source
