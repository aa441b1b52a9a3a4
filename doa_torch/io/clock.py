"""From time stamps that are rounded, jitter, come out of order and skip, to a rate and each row's sample."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io import limits
from doa_torch.io.drift import Drift, drift_of
from doa_torch.io.rates import NoRateError, broad_step, fit_packets, lost_before, packets_of, settle_rate

_MIN_PACKET = 4  # rows; shorter stretches that step back are jitter
_MAX_DETOUR_S = 5.0  # a longer step back is a clock that was reset
_KEPT_EVERY = 31  # a prime, so that it does not keep time with packets and hide how their stamps are rounded
_VAGUE_S = 1.5  # stamps further apart than this cannot place a gap well

ReadSamples = Callable[
    [list[int], int, int], np.ndarray
]  # (channels, start, stop) -> (n_chans, stop - start)


class Clock(NamedTuple):
    """Where a file's rows lie in time.

    Stretch k is `lengths[k]` rows from `rows[k]` on, and starts at the sample `samples[k]`.
    """

    sfreq: float
    rows: np.ndarray
    samples: np.ndarray
    lengths: np.ndarray
    drift: Drift | None = None

    @classmethod
    def unbroken(cls, n_rows: int) -> "Clock":
        return cls(0.0, np.zeros(1, int), np.zeros(1, int), np.array([n_rows]))

    @property
    def n_times(self) -> int:
        return int(self.samples[-1] + self.lengths[-1])

    def sample_of(self, rows: np.ndarray) -> np.ndarray:
        order = np.argsort(self.rows)
        stretch = order[(np.searchsorted(self.rows[order], rows, "right") - 1).clip(0)]
        return self.samples[stretch] + rows - self.rows[stretch]

    def spread(self, read_rows: ReadSamples) -> ReadSamples:
        """Turn a reader of the file's rows into a reader of samples, which gives NaN in the gaps."""
        if len(self.rows) == 1 and not self.rows[0] and not self.samples[0]:
            return read_rows

        def read(picks: list[int], start: int, stop: int) -> np.ndarray:
            output = np.full((len(picks), stop - start), np.nan, np.float32)
            lows = self.samples.clip(start)
            highs = (self.samples + self.lengths).clip(max=stop)
            for at in np.flatnonzero(lows < highs):
                shift = self.rows[at] - self.samples[at]
                for low in range(lows[at], highs[at], 2**18):
                    high = min(low + 2**18, highs[at])
                    output[:, low - start : high - start] = read_rows(picks, low + shift, high + shift)
            return output

        return read


def worth_keeping(stamps: np.ndarray) -> np.ndarray:
    """Which stamps are worth keeping: a few, and those beside any uneven step. Hours of them then fit in memory."""
    kept = np.isfinite(stamps)
    if len(stamps) < 4 * _KEPT_EVERY or not kept.all():
        return kept
    steps = np.diff(stamps)
    usual = np.quantile(steps, 0.5, method="lower")
    if np.quantile(steps, 0.45) < 0.1 * np.quantile(steps, 0.8):  # small packets, whose every edge tells
        return kept
    uneven = np.abs(steps - usual) > max(0.55 * usual, 2 * np.quantile(np.abs(steps - usual), 0.8))
    kept[1:-1] = uneven[:-1] | uneven[1:]
    kept[::_KEPT_EVERY] = True
    return kept


def _are_packets(sizes: np.ndarray, is_rounded: bool) -> bool:
    """Whether stretches of so many rows could be packets. Stamps that flicker in rounding cut them anywhere."""
    size = np.quantile(sizes, 0.5, method="lower")
    return bool(size >= _MIN_PACKET and (not is_rounded or np.mean(sizes % size == 0) > 0.9))


def packet_order(times: np.ndarray, rows: np.ndarray, step: float) -> list[slice]:
    """Stretches of the stamps, in the order in which they were taken.

    Jitter steps back too. But only swapped packets stop doing so once they are sorted.
    """
    steps = np.diff(times)
    jumps = np.where(steps == 0, 0, steps - np.diff(rows) * step)
    as_stored = [slice(0, len(times))]
    if not (jumps < -_MIN_PACKET * step).any() or jumps.min() < -_MAX_DETOUR_S:
        return as_stored
    jitter = -np.median(jumps[jumps < -step / 2])
    for least in ((_MIN_PACKET - 0.5) * step, 3 * jitter):
        edges = np.array([0, *np.flatnonzero(np.abs(jumps) > least) + 1, len(times)])
        order = np.argsort(times[edges[:-1]], kind="stable")
        moved = order[order != np.arange(len(order))]
        sizes = rows[edges[moved + 1] - 1] - rows[edges[moved]] + 1
        if not moved.size or not _are_packets(sizes, is_rounded=np.mean(steps == 0) > 0.05):
            continue
        parts = [slice(edges[at], edges[at + 1]) for at in order]
        remaining = np.diff(times[np.r_[tuple(parts)]])
        if np.sum(remaining < step - least) <= np.sum(steps < step - least) / 4:
            return parts
    return as_stored


def counted(rows: np.ndarray, counter: np.ndarray | None) -> np.ndarray:
    """Each row's sample according to a counter, which skips lost samples and may wrap around."""
    if counter is None or not np.isfinite(counter).all():
        return rows
    skips = np.diff(counter) - np.diff(rows)
    skips = np.where(skips < 0, skips % (np.ptp(counter) + 1), skips).clip(0, 2**40)
    return rows + np.append(0, skips.cumsum()).astype(np.int64)


def clock_of_stretches(sfreq: float, rows: np.ndarray, samples: np.ndarray, sizes: np.ndarray) -> Clock:
    """The clock on which `sizes` rows from each of `rows` on start at `samples`, all in the order of time.

    Rows before the first of `rows` have no stamp, and are put just before it.
    """
    starts = np.flatnonzero(np.append(True, (np.diff(rows) != sizes[:-1]) | (np.diff(samples) != sizes[:-1])))
    clock = Clock(sfreq, rows[starts], samples[starts] - samples[0], np.add.reduceat(sizes, starts))
    lead = rows[0]  # the rows before the first stamp
    if lead and lead == rows.min():
        clock.rows[0] = 0
        clock.samples[1:] += lead
        clock.lengths[0] += lead
    limits.require_unpacked(4.0 * clock.n_times)
    return clock


def _repeats(
    times: np.ndarray, rows: np.ndarray, step: float, read_rows: ReadSamples, n_rows: int
) -> list[range]:
    """The rows of packets that were stored twice."""
    found = []
    for at in np.flatnonzero((np.diff(times) < -step / 2) & (np.diff(rows) == 1)) + 1:
        row = int(rows[at])
        length = round((times[at - 1] - times[at]) / step) + 1
        if length <= min(row, n_rows - row) and length * step < _MAX_DETOUR_S:
            first, second = np.split(read_rows([0], row - length, row + length)[0], 2)
            if np.array_equal(first, second) and np.ptp(first) > 0:
                found.append(range(row, row + length))
    return found


class _Stamps(NamedTuple):
    """Time stamps, each of which stands for `sizes` rows from its own row on."""

    times: np.ndarray
    rows: np.ndarray
    sizes: np.ndarray
    counts: np.ndarray  # its sample, before the losses that only the times show


def _in_order(
    times: np.ndarray, rows: np.ndarray, n_rows: int, read_rows: ReadSamples, counter: np.ndarray | None
) -> _Stamps:
    """The stamps without packets that were stored twice, and with swapped packets put back."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) != 0)
    lengths = np.diff(rows[firsts])
    slopes = np.diff(times[firsts]) / lengths
    step = max(1e-9, np.quantile(slopes, 0.5, weights=lengths, method="inverted_cdf"))
    kept = np.arange(len(rows))
    if repeats := _repeats(times, rows, step, read_rows, n_rows):
        edges = np.array([[repeat.start, repeat.stop] for repeat in repeats]).ravel()
        extra = np.setdiff1d(edges[edges < n_rows], rows)
        after = np.searchsorted(rows, extra)
        times = np.insert(times, after, times[after - 1] + (extra - rows[after - 1]) * step)
        rows = np.insert(rows, after, extra)
        counter = None
        kept = np.flatnonzero(np.searchsorted(edges, rows, "right") % 2 == 0)
    sizes = np.diff(rows, append=n_rows)
    parts = packet_order(times[kept], sizes[kept].cumsum() - sizes[kept], step)
    kept = np.concatenate([kept[part] for part in parts])
    sizes = sizes[kept]
    if counter is not None:
        counter = counter[kept]
    counts = counted(sizes.cumsum() - sizes, counter)
    return _Stamps(times[kept], rows[kept], sizes, counts)


def _onward(stamps: _Stamps, step: float) -> np.ndarray:
    """The times, refused if they run backwards by more than jitter and rounding can explain."""
    steps = np.diff(stamps.times)
    is_rounded = (steps == 0).mean() > 0.3
    rounding = np.median(steps[steps > 0]) if is_rounded else 0
    back = np.flatnonzero(steps < -max(0.5, 4 * step, 1.01 * rounding))
    if back.size or step <= 0:
        row = stamps.rows[back[0] + 1] + 1 if back.size else 2
        raise InputError(f"its time runs backwards at sample {row}. Sort it by time, or split it there.")
    if is_rounded:
        return np.maximum.accumulate(stamps.times)
    return stamps.times


def fit_clock(
    times: np.ndarray,
    rows: np.ndarray,
    n_rows: int,
    read_rows: ReadSamples,
    counter: np.ndarray | None = None,
    expected: float | None = None,
) -> Clock:
    """Find the rate, and each row's sample.

    Args:
        times: The stamps of some rows, in seconds, as `worth_keeping` picks them.
        rows: Those rows.
        n_rows: How many rows there are in all.
        read_rows: Reads the rows' samples, by which a packet that was stored twice is known.
        counter: A counter's values on those rows, if there is one.
        expected: The rate that the file, its format or the user gives, if any.

    Raises:
        NoRateError: The stamps do not tell the rate, and none is expected.
    """
    try:
        return _fitted(times, rows, n_rows, read_rows, counter, expected)
    except NoRateError:
        if not expected:
            raise
        notify("its times do not tell a rate that EEG could have, and are not used.")
        return clock_of_counter(rows, n_rows, counter)


def clock_of_counter(rows: np.ndarray, n_rows: int, counter: np.ndarray | None) -> Clock:
    """The clock of a table without times. Its rate is 0, as only times could tell it."""
    if counter is None:
        return Clock.unbroken(n_rows)
    return clock_of_stretches(0, rows, counted(rows, counter), np.diff(rows, append=n_rows))


def _fitted(
    times: np.ndarray,
    rows: np.ndarray,
    n_rows: int,
    read_rows: ReadSamples,
    counter: np.ndarray | None,
    expected: float | None,
) -> Clock:
    if len(times) < 2 or not times[-1] > times[0]:
        raise NoRateError("its times do not advance. Sort it by time, or give the rate with --sfreq.")
    limits.require_duration(float(np.ptp(times)))
    stamps = _in_order(times - times[0], rows, n_rows, read_rows, counter)
    step = broad_step(stamps.times, stamps.counts)
    packets = packets_of(_onward(stamps, step), stamps.counts, step)
    fit = fit_packets(packets, step, expected)
    sfreq = settle_rate(packets, fit, expected)
    lost = np.zeros(len(stamps.times), np.int64)
    lost[packets.firsts] = lost_before(packets, fit, sfreq)
    if lost.any() and packets.usual_interval > _VAGUE_S and packets.usual_size > 1:
        notify(
            f"its times step by {packets.usual_interval:g} s, so each gap may lie that far from its true place."
        )
    samples = stamps.counts + lost.cumsum()
    clock = clock_of_stretches(sfreq, stamps.rows, samples, stamps.sizes)
    # The first packet may have begun long after the time to which its stamp was rounded.
    firsts = packets.firsts
    if packets.sizes[0] < packets.usual_size:
        firsts = firsts[1:]
    lead = clock.sample_of(stamps.rows[:1])
    return clock._replace(drift=drift_of(stamps.times[firsts], (samples[firsts] + lead) / sfreq))


def clock_of_stamps(stamps: np.ndarray, read_rows: ReadSamples, expected: float | None = None) -> Clock:
    """As `fit_clock`, for a file with a stamp on every row."""
    rows = np.flatnonzero(worth_keeping(stamps))
    return fit_clock(stamps[rows], rows, len(stamps), read_rows, expected=expected)


def reconcile(stated: float | None, clock: Clock, overruled: bool) -> float:
    """The rate, where a file may both state one and have time stamps."""
    if stated and clock.sfreq and abs(stated / clock.sfreq - 1) > 0.02 and not overruled:
        raise InputError(
            f"it states a rate of {stated:g} Hz, but its times give {clock.sfreq:g} Hz. "
            "Say which is right with --sfreq."
        )
    return stated or clock.sfreq
