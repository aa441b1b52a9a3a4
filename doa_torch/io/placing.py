"""Place written times on a recording. What one cell leaves open, the whole column and the recording settle."""

import re
from collections.abc import Sequence
from datetime import datetime, time

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io.clock_change import clock_change
from doa_torch.io.drift import Drift
from doa_torch.io.times import DAY_S, NO_DATE, SERIALS, Time, from_serial, seconds_of_day

_HOUR_S = 3600
_LONGEST_SERIES_DAYS = 14
_NEAR_S = 2 * _HOUR_S
_EARLY_S = 300  # by which labels may begin before their recording
_HOURLESS = re.compile(r"\d\d:\d\d[.,]\d")  # how a spreadsheet saves a clock time with a fraction of a second


class _WallClock:
    """A recording on the clock on the wall."""

    def __init__(self, start: datetime, duration_s: float, drift: Drift | None) -> None:
        self.start = start
        self.drift = drift
        self.duration_s = duration_s
        self.start_s = seconds_of_day(start)
        self.began = f"{start:%H:%M:%S}"
        self.is_midnight = start.time() == time()  # as files state that have no start

    def since_start(self, written: Time) -> float:
        """In the seconds that the samples count, which the recording's own stamps may run away from."""
        on_the_wall_s = self._on_the_wall(written)
        if self.drift:
            return float(self.drift.place(on_the_wall_s))
        return on_the_wall_s

    def _on_the_wall(self, written: Time) -> float:
        """Without dates, on the day that brings it nearest to the recording."""
        assert written.of_day_s is not None
        since_s = written.of_day_s - self.start_s
        if written.dates and self.start.date() != NO_DATE:
            options = (since_s + DAY_S * (day - self.start.date()).days for day in written.dates)
            return min(options, key=lambda option: abs(option - self.duration_s / 2))
        if self.duration_s > DAY_S:
            raise InputError(
                f"it lasts over a day, so {written.text!r} could be on two. Give dates, there and in its start."
            )
        return since_s - DAY_S * round((since_s - self.duration_s / 2) / DAY_S)

    def since_start_within_hour(self, of_hour_s: float) -> float:
        """For a clock time of which only the minutes and seconds are known."""
        return (of_hour_s - self.start_s + _EARLY_S) % _HOUR_S - _EARLY_S

    def share_within(self, times: Sequence[Time]) -> float:
        return _share_within([self.since_start(written) for written in times], self.duration_s)


def _share_within(seconds: Sequence[float] | np.ndarray, duration_s: float) -> float:
    """The share that lies within the recording."""
    if not len(seconds):
        return 0.0
    return float(np.mean([0 <= value <= duration_s + 1 for value in seconds]))


def _elapsed(times: Sequence[Time]) -> list[float]:
    return [written.elapsed_s or 0 for written in times]


def _replaced(times: list[Time], old: list[Time], new: list[Time]) -> list[Time]:
    """`times`, with `new` in the places of `old`, which are some of them in their order."""
    places = {id(written) for written in old}
    substitutes = iter(new)
    return [next(substitutes) if id(written) in places else written for written in times]


def _with_serials(times: list[Time], clock: _WallClock | None, duration_s: float) -> list[Time]:
    """Read numbers as clock times where they are a spreadsheet's days since 1900, or fractions of a day."""
    numbers = [written for written in times if written.is_number]
    values = np.array(_elapsed(numbers))
    if not (values % 1).any() or np.ptp(values) > _LONGEST_SERIES_DAYS:
        return times
    are_dates = SERIALS[0] < values.min() < SERIALS[1]
    are_fractions = values.min() >= 0 and values.max() < 2 and (values.round(2) != values).any()
    if not are_dates and not are_fractions:
        return times
    stamps = [from_serial(written.text, value) for written, value in zip(numbers, values.tolist())]
    if are_dates:
        is_meant = not _share_within(values, duration_s) or (clock and clock.share_within(stamps))
        return _replaced(times, numbers, stamps) if is_meant else times
    if not clock or duration_s > DAY_S or clock.share_within(stamps) <= 0.5:
        return times
    if len(set(values)) == 1 and clock.is_midnight:
        return times
    notify(f"times such as {numbers[0].text!r} are read as a spreadsheet's fractions of a day.")
    return _replaced(times, numbers, stamps)


def _in_local_time(times: list[Time], clock: _WallClock) -> list[Time]:
    """Stamps that state their offset from UTC, on the recording's own clock."""
    zoned = [written for written in times if written.utc_offset_s is not None]
    if not zoned:
        return times

    def shifted(local_s: float) -> list[Time]:
        return [
            stamp._replace(of_day_s=(stamp.of_day_s or 0) + local_s - (stamp.utc_offset_s or 0))
            for stamp in zoned
        ]

    if (stated := clock.start.utcoffset()) is not None:
        return _replaced(times, zoned, shifted(stated.total_seconds()))
    as_written = shifted(zoned[0].utc_offset_s or 0)
    in_utc = shifted(0)
    chosen = max(as_written, in_utc, key=clock.share_within)
    if clock.share_within(in_utc):
        zone = f"the zone of {zoned[0].text!r}" if chosen is as_written else "UTC"
        notify(
            f"the recording states no time zone, and its start at {clock.began} is taken to be in {zone}. If not, "
            "give the start with its offset in a manifest's column start."
        )
    return _replaced(times, zoned, chosen)


def _as_lost_hours(seconds: np.ndarray, clock: _WallClock | None) -> list[np.ndarray]:
    """What minutes and seconds can mean if they have lost their hours, the likeliest reading first."""
    n_hours = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_HOUR_S / 2)
    continued = seconds + _HOUR_S * n_hours
    if not clock:
        return [continued, seconds]
    first_s = clock.since_start_within_hour(seconds[0])
    by_clock = continued - continued[0] + first_s
    if n_hours.any() and abs(first_s) < seconds[0]:
        return [by_clock, continued, seconds]
    return [continued, seconds, by_clock]


def _with_hours(times: list[Time], clock: _WallClock | None, duration_s: float) -> list[Time]:
    """Give times their hours back. A spreadsheet saves 08:52:30.0 as 52:30.0, and so starts anew each hour."""
    bare = [written for written in times if written.is_bare]
    seconds = np.array(_elapsed(bare))
    if not bare or seconds.max() >= _HOUR_S:
        return times
    steps = np.diff(seconds, prepend=seconds[0])
    is_hourless = all(_HOURLESS.fullmatch(written.text) for written in bare)
    options = [seconds]
    if is_hourless:
        options = _as_lost_hours(seconds, clock)
    chosen = max(options, key=lambda option: _share_within(option, duration_s))
    remedy = "If that is wrong, save the times with their hours."
    if (chosen != seconds).any():
        notify(
            f"the times {bare[0].text!r} to {bare[-1].text!r} run backwards or lie outside the recording, as clock "
            f"times do that have lost their hours. They are read as {chosen[0]:g} to {chosen[-1]:g} s. {remedy}"
        )
        restored = [Time(written.text, value) for written, value in zip(bare, chosen.tolist())]
        return _replaced(times, bare, restored)
    if len(backwards := np.flatnonzero(steps < (0 if is_hourless else -_HOUR_S / 2))):
        before, after = bare[backwards[0] - 1 : backwards[0] + 1]
        notify(f"the times run backwards from {before.text!r} to {after.text!r}, and are sorted. {remedy}")
    elif is_hourless and clock and abs(clock.since_start_within_hour(seconds[0])) < seconds[0] - 1:
        notify(
            f"{bare[0].text!r} is read as {seconds[0]:g} s from the start, though it may be a clock time that has "
            f"lost its hour. {remedy}"
        )
    return times


def _without_clock(times: list[Time], duration_s: float) -> list[float]:
    clocked = [written for written in times if written.elapsed_s is None]
    either = [written for written in times if written.of_day_s is not None and not written.is_bare]
    if clocked or (either and not _share_within(_elapsed(either), duration_s)):
        lost = clocked or either
        cause = "are" if clocked else f"lie past its end at {duration_s:g} s, or are"
        raise InputError(
            f"{lost[0].text!r} to {lost[-1].text!r} {cause} clock times, and the recording does not tell when it "
            "began. Give that in a manifest's column start, or count from it."
        )
    return _elapsed(times)


def _are_clock_times(either: list[Time], clock: _WallClock) -> bool:
    """For times such as 8:35:00, which could count from the start as well."""
    by_clock = [clock.since_start(written) for written in either]
    share_by_clock = _share_within(by_clock, clock.duration_s)
    share_if_elapsed = _share_within(_elapsed(either), clock.duration_s)
    if share_by_clock == share_if_elapsed > 0 and not clock.is_midnight:
        raise InputError(
            f"{either[0].text!r} could be {either[0].elapsed_s:g} s from the start, or a clock time, "
            f"{by_clock[0]:g} s after its start at {clock.began}. Add (elapsed) or (clock) to the column's heading."
        )
    if not share_by_clock and not share_if_elapsed:
        return abs(by_clock[0]) < min(2 * _HOUR_S, _elapsed(either)[0])
    return share_by_clock > share_if_elapsed


def _are_hours_and_minutes(bare: list[Time], clock: _WallClock, is_among_elapsed: bool) -> bool:
    """For times such as 8:35, which are clock times if all times fit as those, and else minutes and seconds."""
    # A chart gives whole minutes, so the minute in which the recording starts or ends is part of it.
    by_clock = [clock.since_start(written) + 60 for written in bare]
    share_by_clock = _share_within(by_clock, clock.duration_s + 120)
    share_if_elapsed = _share_within(_elapsed(bare), clock.duration_s)
    # The EEG may have been attached after induction, or taken off before waking.
    is_near = _share_within(np.add(by_clock, _NEAR_S), clock.duration_s + 2 * _NEAR_S) > 0.5
    if clock.is_midnight or not is_near:
        return False
    first = bare[0]
    if not share_if_elapsed and share_by_clock > 0:
        notify(
            f"{first.text!r} is read as a clock time, as minutes and seconds would lie past the recording's end."
        )
        return True
    if share_by_clock >= share_if_elapsed > 0 and not is_among_elapsed:
        notify(
            f"{first.text!r} is read as a clock time. For minutes and seconds, add (mm:ss) to the column's heading."
        )
        return True
    notify(
        f"{first.text!r} is read as minutes and seconds, {first.elapsed_s:g} s. As a clock time it would be "
        f"{clock.since_start(first):g} s after the start at {clock.began}: for that, add (clock) to the column's "
        "heading."
    )
    return False


def _without_clock_change(times: list[Time], placed: list[float], duration_s: float) -> list[float]:
    """For clock times in the order of their rows."""
    change = clock_change(np.array(placed), np.array([written.of_day_s for written in times]), duration_s)
    if change is None:
        return placed
    first_after, jump_s = change
    continued = np.array(placed) - jump_s * (np.arange(len(placed)) >= first_after)
    # The recording's start was read off the clock on one side of the jump.
    chosen = max(continued, continued + jump_s, key=lambda option: _share_within(option, duration_s))
    notify(
        f"the times jump by an hour from {times[first_after - 1].text!r} to {times[first_after].text!r}, as when the "
        "clocks change, and are read as if they had run on. Check any other clock times of that night, or give each "
        "its offset, as in +01:00."
    )
    return chosen.tolist()


def place(
    times: Sequence[Time],
    start: datetime | None,
    duration_s: float,
    drift: Drift | None = None,
) -> list[float]:
    """Seconds from the recording's start. Times that could be elapsed or a clock's are all read the same way.

    Clock times are placed through `drift`.
    """
    clock = _WallClock(start, duration_s, drift) if start else None
    times = _with_serials(list(times), clock, duration_s)
    times = _with_hours(times, clock, duration_s)
    if clock is None:
        return _without_clock(times, duration_s)
    times = _in_local_time(times, clock)
    clocked = [written for written in times if written.elapsed_s is None]
    either = [written for written in times if written.elapsed_s is not None and written.of_day_s is not None]
    by_clock = set(clocked)
    if duration_s <= DAY_S:
        with_hours = [written for written in either if not written.is_bare]
        if with_hours and _are_clock_times(with_hours, clock):
            by_clock.update(with_hours)
        bare = [written for written in either if written.is_bare]
        is_among_elapsed = any(written.of_day_s is None for written in times)
        if bare and _are_hours_and_minutes(bare, clock, is_among_elapsed):
            by_clock.update(bare)
    placed = [
        clock.since_start(written) if written in by_clock else written.elapsed_s or 0 for written in times
    ]
    if all(written in by_clock and written.utc_offset_s is None for written in times):
        placed = _without_clock_change(times, placed, duration_s)
    if clocked and (min(placed) > duration_s or max(placed) < 0):
        raise InputError(
            f"{clocked[0].text!r} to {clocked[-1].text!r} lie outside the recording, which starts at "
            f"{clock.began} and lasts {duration_s:g} s. "
            "Correct the times and dates, or give the true start in a manifest's column start."
        )
    return placed
