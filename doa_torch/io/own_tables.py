"""Know the tables that our commands write, which are neither recordings nor labels, though they have times."""

import csv
from pathlib import Path

_READINGS = ["time_s", "index", "p_conscious", "quality", "alarm"]
_LAST_READINGS = (["armed", "uncertain"], ["armed"], ["technical_alarm"])  # today, and in earlier releases
_EVENTS = ("event", "event_")  # the monitor's log may end with one of these
_OTHER_BEGINNINGS = (
    ["recording", "channel", "site", "sfreq", "time_s", "quality"],
    ["protocol", "task"],
    ["task", "metric", "run"],
    ["model", "protocol", "task", "metric"],
    ["subject", "recording", "time_s", "quality", "db_0"],
    ["subject", "recording", "time_s", "from_induction_s", "from_recovery_s"],
)
# Those of a cohort study. A user's own tables may well begin alike, so these are known by their ends too.
_SUMMARY_ENDS = (["subject", "recording", "phase"], ["channel", "sfreq"])
_WHOLE_HEADERS = (
    "subject,recording,phase,hz,db",
    "subject,recording,start_s,end_s",
    "subject,recording,left_out,reason",
    "phase,group,minus,hz,db,ci_low,ci_high,n_subjects",
    "label,measure,direction,pk,ci_low,ci_high,n_subjects,n_windows,simulated",
    "label,measure,minus,difference,ci_low,ci_high,simulated",
    "phase,measure,group,minus,difference,ci_low,ci_high,n_subjects,n_minus,simulated",
    "group,phase,listed,excluded,failed,without_phase,too_little_clean,analysed,n_subjects",
)


def _header(path: Path) -> tuple[list[str], str]:
    """The cells of the first line, and their separator. A spreadsheet may have saved the table again."""
    try:
        with path.open("rb") as file:
            line = file.readline(2**16).decode("utf-8-sig", "replace").strip()
    except OSError:
        line = ""
    separator = max(",;\t", key=line.count)
    return [cell.strip('"') for cell in line.split(separator)], separator


def _after_readings(headings: list[str]) -> list[str]:
    for last in _LAST_READINGS:
        for stop in range(len(last), len(headings) + 1):
            if headings[stop - len(last) : stop] == last:
                return headings[stop:]
    return []


def is_own_table(path: Path) -> bool:
    """Whether one of our commands wrote the table. Readings to which the user has added a column do not count."""
    if not path.is_file():
        return False
    headings, _ = _header(path)
    if headings[: len(_READINGS)] == _READINGS:
        return all(heading in _EVENTS for heading in _after_readings(headings))
    is_summary = (headings[:3], headings[-2:]) == _SUMMARY_ENDS and "suppressed_s" in headings
    if is_summary or ",".join(headings) in _WHOLE_HEADERS:
        return True
    return any(headings[: len(beginning)] == beginning for beginning in _OTHER_BEGINNINGS)


def has_marked_events(path: Path) -> bool:
    """Whether one of our tables is a monitor's log in which someone has marked an event."""
    headings, separator = _header(path)
    if not _after_readings(headings) or headings[-1] not in _EVENTS:
        return False
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        rows = csv.reader((line.replace("\0", "") for line in file), delimiter=separator)
        next(rows)
        return any(any(row[len(headings) - 1 :]) for row in rows)
