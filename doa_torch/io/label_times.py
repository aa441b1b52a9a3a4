"""When each row of a label table begins and ends, in seconds from the recording's start."""

import re
from collections import Counter
from collections.abc import Collection
from datetime import datetime
from itertools import groupby
from statistics import median_high
from typing import NamedTuple

from doa_torch.errors import InputError, notify
from doa_torch.io.headers import Header, heading_key
from doa_torch.io.label_layout import TIMES
from doa_torch.io.ledger import Ledger
from doa_torch.io.placing import place
from doa_torch.io.recording import Recording
from doa_torch.io.spreadsheet import Row, in_row
from doa_torch.io.times import DAY_S, Time, dates_in, from_serial, parse_time, start_from

_DATE_HEADINGS = ("date", "day", "datum", "fecha", "data", "дата", "日期", "日付")
_START_LINE = re.compile(
    r"(?i)(?:recording |eeg )?(?:start(?:ed)?|beginn?)(?:[ _]?(?:time|zeit|at))?\W+(\d.*)"
)


class Entry(NamedTuple):
    row: Row
    start_s: float
    end_s: float
    is_whole_minute: bool  # by a clock, or in a unit that may hide the seconds


def _stated_start(header: Header) -> datetime | None:
    """The start that a line above the header states, such as "Start time,08:12"."""
    lines = [_START_LINE.match(" ".join(filter(None, row)).lstrip("# ")) for row in header.preamble]
    return next(filter(None, (start_from(line[1]) for line in lines if line)), None)


def _start(header: Header, recording: Recording, times: Collection[Time]) -> datetime | None:
    stated = _stated_start(header)
    has_clock_times = any(time.of_day_s is not None for time in times)
    if stated and not recording.start and has_clock_times:
        notify(f"the recording states no start, so that above the header is taken for it, {stated:%H:%M:%S}.")
        return stated
    if stated and recording.start and not has_clock_times and f"{stated:%H%M}" != f"{recording.start:%H%M}":
        notify(
            f"it states the start {stated:%H:%M:%S}, but its times are counted from that of the recording, "
            f"{recording.start:%H:%M:%S}. If they count from the other, write clock times."
        )
    return recording.start


def _add_dates(times: dict[tuple[int, str], Time], rows: list[Row], start: datetime | None) -> None:
    """Give clock times the date in their row, if there is a column of dates.

    It is not used if it lacks the recording's own date, which may have been changed to hide the patient.
    """
    heading = next((heading for heading in rows[0].further if heading_key(heading) in _DATE_HEADINGS), "")
    dates = {row.number: dates_in(row.further[heading]) for row in rows if heading}
    if not start or len(set(dates.values())) < 2 or not any(start.date() in days for days in dates.values()):
        return
    for (number, key), time in times.items():
        if time.of_day_s is None or time.dates or not dates[number]:
            continue
        of_day_s = time.of_day_s
        if of_day_s < (times[number, "start"].of_day_s or 0):  # an end after midnight
            of_day_s += DAY_S
        times[number, key] = Time(time.text, None, of_day_s, dates[number])


def _parsed(row: Row, units: dict[str, str], is_bids: bool) -> tuple[dict[str, Time], float]:
    """A row's start and any end, and its length."""
    length = Time("", 0)
    if "duration" in row.cells:
        length = parse_time(row.cells["duration"], units["duration"])
    if length.elapsed_s is None:
        raise InputError(f"{length.text!r} is a clock time, not a duration. Name the column end.")
    usual_unit = "s" if is_bids else ""
    times = {
        key: parse_time(row.cells.get(key, ""), units[key] or usual_unit, signed=is_bids)
        for key in TIMES
        if key in row.cells or key == "start"
    }
    return times, length.elapsed_s


def timed(
    rows: list[Row], header: Header, recording: Recording, ledger: Ledger, is_bids: bool
) -> list[Entry]:
    """Each row with its start and end in seconds.

    A row with a wrong time is refused. In BIDS, whose files users cannot mend, it is left out.
    """
    times: dict[tuple[int, str], Time] = {}
    lengths_s: dict[int, float] = {}
    for row in rows:
        try:
            with in_row(row.number):
                found, lengths_s[row.number] = _parsed(row, header.units, is_bids)
            times |= {(row.number, key): time for key, time in found.items()}
        except InputError:
            if not is_bids:
                raise
            ledger.leave_out(row.number, "for an onset or a duration that is no time.")
    if not times:
        return []
    start = _start(header, recording, times.values())
    _add_dates(times, rows, start)
    seconds = place(list(times.values()), start, recording.duration_s, recording.drift)
    placed = dict(zip(times, seconds))
    entries = []
    for row in (row for row in rows if row.number in lengths_s):
        start_s = placed[row.number, "start"]
        end_s = placed.get((row.number, "end"), start_s + lengths_s[row.number])
        if end_s >= start_s:
            is_whole_minute = _is_whole_minute(times[row.number, "start"], start_s, header.units["start"])
            entries.append(Entry(row, start_s, end_s, is_whole_minute))
        elif is_bids:
            ledger.leave_out(row.number, "for an end before the start.")
        else:
            raise InputError(f"row {row.number}: it ends before it starts. Correct the times.")
    return entries


def _is_whole_minute(time: Time, placed_s: float, unit: str) -> bool:
    if placed_s == time.elapsed_s:
        return unit in ("min", "h", "h:m") and placed_s % 60 == 0
    if time.is_number:  # a spreadsheet's serial
        time = from_serial(time.text, time.elapsed_s or 0)
    return time.of_day_s is not None and time.of_day_s % 60 == 0


def _has_several_a_minute(series: list[Entry], column: str) -> bool:
    counts = Counter(
        (entry.start_s, entry.row.cells.get("rater"), entry.row.cells.get("occasion"))
        for entry in series
        if column in entry.row.cells
    )
    return bool(counts) and median_high(counts.values()) > 1


def spread_over_minutes(entries: list[Entry], columns: Collection[str], ledger: Ledger) -> list[Entry]:
    """Give back their seconds to the values of `columns`, where a spreadsheet has cut the stamps to minutes."""
    series = [
        entry
        for entry in entries
        if entry.start_s == entry.end_s
        and ("class" not in entry.row.cells or entry.row.cells.keys() & columns)
    ]
    is_cut = all(entry.is_whole_minute for entry in series)
    if not is_cut or not any(_has_several_a_minute(series, column) for column in columns):
        return entries
    if series[0].start_s > series[-1].start_s:  # the newest come first
        series.reverse()
    series.sort(key=lambda entry: entry.start_s)
    minutes = [list(group) for _, group in groupby(series, key=lambda entry: entry.start_s)]
    if len(minutes) > 2:
        usual = median_high(map(len, minutes[1:-1]))
    else:
        usual = max(map(len, minutes))
    moved = {}
    for minute in minutes:
        n_places = len(minute)
        if minute is minutes[0] or minute is minutes[-1]:  # the series starts or ends within it
            n_places = max(usual, len(minute))
        first = 0
        if minute is minutes[0]:  # it lacks its first values
            first = n_places - len(minute)
        for place_in_minute, entry in enumerate(minute, first):
            time_s = entry.start_s + 60 * place_in_minute / n_places
            moved[entry.row.number] = entry._replace(start_s=time_s, end_s=time_s)
            ledger.remark(
                entry.row.number,
                "several share each whole minute, and are spread evenly over it. Save the times with their seconds.",
            )
    return [moved.get(entry.row.number, entry) for entry in entries]
