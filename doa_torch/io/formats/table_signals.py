"""Tables whose rows are a grid of times, on which each signal fills only the rows of its own samples."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from doa_torch.io import limits
from doa_torch.io.clock import Clock, ReadSamples, clock_of_stamps
from doa_torch.io.formats.row_store import RowStore
from doa_torch.io.formats.source import Source

_ROWS_AT_ONCE = 2**17
_MOST_FILLED = 0.9  # a signal with fewer empty cells than that has merely lost some samples
_SAME_RATE = 0.001


def _pieces(cells: RowStore, column: int) -> Iterator[np.ndarray]:
    for start in range(0, cells.n_rows, _ROWS_AT_ONCE):
        yield cells.read([column], start, min(cells.n_rows, start + _ROWS_AT_ONCE))[0]


def _filled_rows(cells: RowStore, column: int) -> np.ndarray:
    return np.flatnonzero(np.concatenate([np.isfinite(piece) for piece in _pieces(cells, column)]))


def _has_own_rate(rows: np.ndarray) -> bool:
    """Whether empty rows come all the time and evenly, as lost samples do not."""
    size = 20
    if len(rows) < 3 * size:
        return False
    low, usual, high = np.quantile(rows[size:] - rows[:-size], (0.1, 0.5, 0.7))
    return bool(size / low < _MOST_FILLED and high - low <= max(1, 0.1 * usual))


def _signal(cells: RowStore, column: int, times: np.ndarray, rates: list[float]) -> tuple[Clock, ReadSamples]:
    """The clock and the samples of a column whose filled rows have these `times`.

    A rate close to one of `rates`, which were found before, becomes that: two electrodes of one amplifier must not
    differ in the last digit.
    """
    values = RowStore(1)
    for piece in _pieces(cells, column):
        values.append(piece[np.isfinite(piece)])
    clock = clock_of_stamps(times, values.read)
    sfreq = next((rate for rate in rates if abs(rate / clock.sfreq - 1) < _SAME_RATE), clock.sfreq)
    clock = clock._replace(sfreq=sfreq, samples=clock.samples + int(times[0] * sfreq + 0.25))
    return clock, clock.spread(values.read)


def at_own_rates(
    grid: Source, cells: RowStore, n_filled: np.ndarray, row_times: Callable[[], np.ndarray]
) -> Source:
    """Give each signal its own rate.

    Args:
        grid: The table, read as if every column had a sample on every row.
        cells: Its rows.
        n_filled: How many numbers each column has.
        row_times: Gives each row's seconds after the first. Most tables never need them.
    """
    channels = list(grid.channels)
    readers: dict[int, ReadSamples] = {}
    rates: list[float] = []
    for column in np.flatnonzero((n_filled > 0) & (n_filled < _MOST_FILLED * cells.n_rows)).tolist():
        rows = _filled_rows(cells, column)
        slowest_eeg_step = max(1, (channels[column].sfreq or 0) / limits.SFREQ_RANGE[0])  # in rows
        if len(rows) < 2 or np.median(np.diff(rows)) > slowest_eeg_step:
            channels[column] = channels[column]._replace(is_eeg=False)
        elif _has_own_rate(rows):
            clock, readers[column] = _signal(cells, column, row_times()[rows], rates)
            rates.append(clock.sfreq)
            channels[column] = channels[column]._replace(sfreq=clock.sfreq, n_times=clock.n_times)
    if not readers:
        return replace(grid, channels=channels)
    for column in np.flatnonzero(n_filled == 0).tolist():
        channels[column] = channels[column]._replace(is_eeg=False)

    def read(picks: list[int], start: int, stop: int) -> np.ndarray:
        output = np.full((len(picks), stop - start), np.nan, np.float32)
        for row, pick in zip(output, picks):
            if (end := min(stop, channels[pick].n_times)) > start:
                if pick in readers:
                    found = readers[pick]([0], start, end)
                else:
                    found = grid.read([pick], start, end)
                row[: end - start] = found[0]
        return output

    return replace(grid, channels=channels, read=read, sfreq_origin="the times of the rows that it fills")
