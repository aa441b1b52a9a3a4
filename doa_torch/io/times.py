"""Times as people write them into labels: counted from the recording's start in some unit, or read off a clock."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from typing import NamedTuple

from doa_torch.errors import InputError
from doa_torch.io.formats.text import narrow, parse_number, parse_quantity, tidy

NO_DATE = date.min  # of a start of which only the time of day is known
DAY_S = 86400
_UNITS = {
    "ms": r"ms|m(illi)?se[ck]\w*",
    "s": r"s|secs?|sek|seg|se[ckg][ou]nd\w*|秒",
    "min": r"m|mn|mins?|minut\w*|分",
    "h": r"h|hrs?|hours?|std|stunden?|heures?|horas?",
    "h:m:s": r"hh?\W?mm?\W?ss?(\W[sf0]+)?|h(our|r)?s?:mins?:se?c?s?",
    "h:m": r"hh?[:.]?mm|h:m|h(our|r)?s?:min(ute)?s?",
    "m:s": r"mm?\W?ss(\W[sf0]+)?|m:s|min(ute)?s?:s(ec(ond)?s?)?",
    "clock": r"(wall[ _]?)?clock([ _]?time)?|time[ _]of[ _]day|uhrzeit",
    "elapsed": r"elapsed([ _]?time)?",
}
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
SERIALS = (30_000, 60_000)  # a spreadsheet's numbers for the days of 1982 to 2064
_SERIAL_EPOCH = date(1899, 12, 30)
_DATE = re.compile(r"(\d{1,4})(?:[-/]|\. ?)(\d\d?)(?:[-/]|\. ?)(\d{1,4})\.?[ T,]+")
_NAMED_MONTH = re.compile(
    r"(?:(\d\d?)\W+(?:de )?([^\W\d]{3,10})|([^\W\d]{3,10})\W+(\d\d?))\W+(?:de )?(\d{4}|\d\d)(?![\d:])"
)
_MONTHS = (  # in English, German, French, Spanish, Italian, Portuguese and Dutch
    ("jan", "jän", "ene", "gen"),
    ("feb", "fév", "fev"),
    ("mar", "mär", "mrz", "mrt", "maa"),
    ("apr", "avr", "abr"),
    ("may", "mai", "mag", "mei"),
    ("jun", "juin", "giu"),
    ("jul", "juil", "lug"),
    ("aug", "aoû", "ago"),
    ("sep", "set"),
    ("oct", "okt", "ott", "out"),
    ("nov",),
    ("dec", "dez", "déc", "dic"),
)
_COLONS = re.compile(
    r"(\d{1,5}):([0-5]?\d)(?::([0-5]?\d))?([.,]\d+)? ?(?:([ap])\.? ?m\.?)?", re.IGNORECASE | re.ASCII
)
_ZONE = re.compile(
    r"(\d\d?:[\d:.,]+(?: ?[AP]M)?) ?(Z|UTC|GMT)?(?:([+-])([01]?\d)(?::?([0-5]\d))?)?", re.ASCII
)


class Time(NamedTuple):
    """What a cell can mean."""

    text: str
    elapsed_s: float | None
    of_day_s: float | None = None
    dates: tuple[date, ...] = ()  # two, if day and month could be either way round
    is_bare: bool = False  # mm:ss with nothing to say so
    is_number: bool = False  # seconds with nothing to say so
    utc_offset_s: float | None = None


def unit_named(text: str) -> str:
    """A key of `_UNITS`, or "" if `text` is no unit of time."""
    plain = re.sub(r"^in |[ _](from|since|after)\b.*|\.$", "", narrow(text).lower().strip("()[] "))
    return next((unit for unit, pattern in _UNITS.items() if re.fullmatch(pattern, plain)), "")


def _split_bracketed(name: str, unit: str) -> tuple[str, str]:
    """For a heading that has `unit` in brackets after `name`, which may tell of the unit too."""
    bare, kind = split_heading(name)
    if kind == "elapsed" and ":" in unit:  # so its times are no clock's
        return bare, {"h:m": "h", "h:m:s": "elapsed"}.get(unit, unit)
    if kind and unit in ("clock", "elapsed"):  # the user has added this to settle which it is
        if kind == "h:m" and unit == "elapsed":
            return bare, "h"
        if kind in _SECONDS:
            return bare, kind
        return bare, unit
    if kind == "clock":
        return bare, kind
    return name, unit


def split_heading(heading: str) -> tuple[str, str]:
    """A heading's name, and its unit of time: "Time [ms]" -> ("Time", "ms"), and "minutes" -> ("", "min")."""
    heading = re.sub(r"(?<=[a-z]{3})(?=[A-Z])", "_", narrow(heading).strip())
    if bracket := re.fullmatch(r"(.*?)[ _]*[(\[](.*)[)\]]", heading):
        if unit := unit_named(bracket[2]):
            return _split_bracketed(bracket[1], unit)
        return heading, ""
    if heading.lower() in ("heure", "hora"):  # these mean the time of day more often than hours
        return "", "h:m"
    if heading.lower() not in ("h", "hr", "m") and (unit := unit_named(heading)):
        return "", unit
    for cut in re.finditer(r"[ _,/-]+(in[ _])?", heading):
        name = heading[: cut.start()]
        rest = heading[cut.end() :]
        is_per_time = re.search(r"(per|mg|kg|ml|g|l)$", name.lower())  # as in ml/h
        if rest.lower() != "m" and not is_per_time and (unit := unit_named(rest)):
            return name, unit
    return heading, ""


def _dates(match: re.Match[str]) -> tuple[date, ...]:
    first, second, third = map(int, match.groups())
    year = third + 2000 if third < 100 else third
    readings = [(year, second, first), (year, first, second)]
    if first > 31:
        readings = [(first, second, third)]
    found = []
    for parts in readings:
        with suppress(ValueError):
            found.append(date(*parts))
    return tuple(dict.fromkeys(found))


def _month(name: str) -> int | None:
    """Its number, in any of the languages of `_MONTHS`."""
    return next((number for number, stems in enumerate(_MONTHS, 1) if name.lower().startswith(stems)), None)


def _in_digits(text: str) -> str:
    """A date in any usual form becomes 2026-3-14: 14-Mar-2026, "Saturday, March 14, 2026" or 2026年3月14日."""
    text = re.sub(r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?", r"\1-\2-\3 ", text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6", text)
    without_weekday = re.sub(r"^[^\W\d]+\.?,? ", "", text)
    for form in (text, without_weekday):
        named = _NAMED_MONTH.match(form)
        if named and (month := _month(named[2] or named[3])):
            year = int(named[5])
            if len(named[5]) == 2:
                year += 2000
            return f"{year}-{month}-{named[1] or named[4]}{form[named.end() :]}"
    if _DATE.match(without_weekday):
        return without_weekday
    return text


def dates_in(cell: str) -> tuple[date, ...]:
    """What a cell that starts with a date can mean."""
    dated = _DATE.match(_in_digits(f"{narrow(cell)} "))
    return _dates(dated) if dated else ()


def _with_plain_colons(text: str, is_clock: bool) -> str:
    """A time of day as 8:15:00 pm, however a locale writes it."""
    text = re.sub(r"^(\d\d?)[時时시] ?(\d\d?)[分분] ?(\d\d?)[秒초]$", r"\1:\2:\3", text)
    text = re.sub(r"^(午前|上午|오전) ?(.*)", r"\2 am", text)
    text = re.sub(r"^(午後|下午|오후) ?(.*)", r"\2 pm", text)
    text = re.sub(r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text)
    if is_clock:  # 0835, 8.35 and 8h35
        text = re.sub(r"^(\d\d?)[.h]?(\d\d)$", r"\1:\2", text)
    return re.sub(r"(?i)^(\d\d?) ?(?=[ap]\.? ?m)", r"\1:00", text)


def _split_zone(text: str, is_dated: bool) -> tuple[str, float | None]:
    """A time, and its offset from UTC in seconds. Without a date, 08:15-08:30 would be a span."""
    zone = _ZONE.fullmatch(text)
    if not zone or not (zone[2] or zone[3]) or (zone[3] == "-" and not is_dated):
        return text, None
    offset_s = 3600 * int(zone[4] or 0) + 60 * int(zone[5] or 0)
    if zone[3] == "-":
        offset_s = -offset_s
    return zone[1], offset_s


def _with_colons(text: str, unit: str) -> Time | None:
    """A time such as 8:35, 8:35:10 or 2026-3-14 8:35 pm, or None if `text` is no such thing."""
    rest = text
    dates: tuple[date, ...] = ()
    if dated := _DATE.match(_in_digits(text)):
        rest = dated.string[dated.end() :]
        if not (dates := _dates(dated)):
            return None
    if rest.lower().endswith(" uhr"):
        rest = rest[:-4]
        unit = "clock"
    rest, utc_offset_s = _split_zone(rest, bool(dates))
    match = _COLONS.fullmatch(_with_plain_colons(rest, bool(dates) or unit in ("h:m", "clock")))
    if not match:
        return None
    first = int(match[1])
    second = int(match[2])
    third, decimals, half = match.group(3, 4, 5)
    fraction = float((decimals or "0").replace(",", "."))
    hours = first
    if half:
        hours %= 12
        if half.lower() == "p":
            hours += 12
    with_hours_s = 3600 * hours + 60 * second + int(third or 0) + fraction
    of_day_s = None
    if first < 24 and (third or not decimals):  # 8:35.5 has minutes and seconds
        of_day_s = with_hours_s
    if dates or half or unit == "clock" or utc_offset_s is not None:  # only a clock's time has these
        if of_day_s is None:
            return None
        return Time(text, None, of_day_s, dates, utc_offset_s=utc_offset_s)
    if third or unit in ("h:m", "h"):
        if unit in ("", "h:m", "h:m:s"):
            return Time(text, with_hours_s, of_day_s)
        return Time(text, with_hours_s)
    with_minutes_s = 60 * first + second + fraction
    if unit in ("", "h:m:s"):
        return Time(text, with_minutes_s, of_day_s, is_bare=True)
    return Time(text, with_minutes_s)


def from_serial(text: str, days: float) -> Time:
    """A spreadsheet's number for a moment: days since 1900, or the fraction of a day alone."""
    seconds = days % 1 * DAY_S
    # Its digits are cut short, which must not move a value into the second before.
    n_decimals = len(re.split("[.,]", text)[-1])
    is_whole = abs(seconds - round(seconds)) <= max(1e-3, DAY_S * 10.0**-n_decimals)
    dates = (_SERIAL_EPOCH + timedelta(int(days)),) if days > SERIALS[0] else ()
    return Time(text, None, round(seconds, 0 if is_whole else 3), dates)


def _as_number(text: str, unit: str) -> Time | None:
    number = re.fullmatch(r"(.*\d) ?([^\W\d]*)\.?", text)
    if not number:
        return None
    meant = unit_named(number[2]) if number[2] else unit
    if meant in ("h:m", "clock") and not number[2]:
        days = parse_number(text) or 0
        if 0 < days < 1 or SERIALS[0] < days < SERIALS[1]:
            return from_serial(text, days)
        return None
    if number[2] and meant not in _SECONDS:
        return None
    value = parse_quantity(number[1])
    if value is None:
        return None
    return Time(text, value * _SECONDS.get(meant, 1), is_number=meant in ("", "h:m:s"))


def parse_time(cell: str, unit: str = "", signed: bool = False) -> Time:
    """Read a cell as a time.

    Args:
        cell: The text. A unit of its own, as in `5 min`, overrules the column's.
        unit: The column's unit. Without any, a number counts seconds.
        signed: Whether the time may be negative.
    """
    if not (text := narrow(tidy(cell))):
        raise InputError("it has no time. Fill that in, or remove the row.")
    is_plain = text.isdigit() and unit not in ("h:m", "clock")
    found = None
    if not is_plain:
        found = _with_colons(text, unit)
    found = found or _as_number(text, unit)
    earliest_s = -1e9 if signed else 0
    if found is None or not earliest_s <= (found.elapsed_s or 0) < 1e9:
        raise InputError(
            f"{cell!r} is not a time. Write seconds, mm:ss or hh:mm:ss from the start of the recording, or a clock "
            "time as 13:05:00."
        )
    return found


def is_time(cell: str, unit: str = "") -> bool:
    with suppress(InputError):
        return bool(parse_time(cell, unit, signed=True))
    return False


def seconds_of_day(moment: datetime) -> float:
    return 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6


def start_from(text: str) -> datetime | None:
    """A recording's start, with its offset from UTC if it has one. The date counts only if it reads in one way."""
    if not is_time(text, "clock"):
        return None
    found = parse_time(text, "clock", signed=True)
    if found.of_day_s is None:
        return None
    day = found.dates[0] if len(found.dates) == 1 else NO_DATE
    zone = None
    if found.utc_offset_s is not None:
        zone = timezone(timedelta(seconds=found.utc_offset_s))
    return datetime.combine(day, time(), zone) + timedelta(seconds=found.of_day_s)
