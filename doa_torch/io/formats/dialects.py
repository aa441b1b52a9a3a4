"""Tables whose layout is known from the program that wrote them, and could not be told from their rows."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from doa_torch.io.formats.table_layout import TextLayout, find_layout
from doa_torch.io.formats.text import parse_number, split_line

VITALDB_HEADER = re.compile(r"Time(,[\w-]+/[\w-]+)+")
VSCAPTURE_ENDING = "waveexport.csv"

# The value has the computer's decimal mark, which may be the separator. Philips rows also have the monitor's ticks.
_STAMP = r"(?:[\d./-]+ )?\d\d?[:.]\d\d[:.]\d\d(?:\.\d+)?(?: [AP]M)?"
_VALUE = r"(-|-?\d+)(?:[.,](\d+(?:E-?\d+)?))?,?$"
_GE = re.compile(rf"^({_STAMP}),{_VALUE}", re.MULTILINE)
_PHILIPS = re.compile(rf"^({_STAMP}),(\d+),(?:{_STAMP},)?{_VALUE}", re.MULTILINE)
# Its second column adds up steps that were rounded to 8 ms, so it runs 2.4% fast and is not used.
_BIS_VISTA = re.compile(rf"^({_STAMP}),\d+(?:\.\d+)?,(-|-?\d+(?:\.\d+)?),$", re.MULTILINE)
_OF_PHILIPS = "VSCapture's Philips layout. Values are microvolts only if calibration was chosen at capture"
_TICKS_PER_S = 8000
_BIS_HZ = 128.0
# The columns of EEG, by the table's width, for the boards that have other columns than a counter, a time and a marker.
# Where two boards share a width, the surplus channels are known by their behaviour.
_BRAINFLOW_EEG = {
    8: range(1, 5),  # Muse, BrainBit and Explore
    12: range(1, 9),  # Crown and Explore
    13: range(1, 9),  # Knight
    14: range(1, 9),  # ANT Neuro, as are 22, 34, 38, 62, 70 and 94
    15: range(1, 5),  # Ganglion
    19: range(8),  # Unicorn
    22: range(1, 17),
    24: range(1, 9),  # Cyton
    25: range(1, 9),  # Ganglion over Wi-Fi, and NTL
    27: range(1, 24),  # OB3000
    29: range(9, 25),  # Galea
    32: range(1, 17),  # Cyton with Daisy
    34: range(1, 25),
    36: range(1, 33),  # Explore+
    38: range(1, 33),
    62: range(1, 33),
    70: range(1, 65),
    94: range(1, 65),
}
_BRAINFLOW_COUNTER = {19: 15}  # the other boards have it first


def _value(match: re.Match[str]) -> str:
    *_, whole, fraction = match.groups()
    return f"{whole}.{fraction}" if fraction else whole


def _rewriting(row: re.Pattern[str], rewritten: str | Callable[[re.Match[str]], str]) -> Callable[[str], str]:
    """A function that rewrites each `row`. It also empties rows of only commas, as a spreadsheet saves them."""
    return lambda text: re.sub(r"(?m)^,+$", "", row.sub(rewritten, text))


def _plain(
    names: list[str], first_line: int = 0, separator: str = ",", preamble: str = "unit: uV", **more: object
) -> TextLayout:
    return TextLayout(separator, ".", first_line, names, [""] * len(names), preamble, **more)  # type: ignore[arg-type]


def _vscapture(path: Path, rows: list[str]) -> TextLayout | None:
    name = path.name.removesuffix(".gz")
    is_named = name.lower().endswith(VSCAPTURE_ENDING)
    if not is_named and not all(row.endswith(",") for row in rows):
        return None
    label = "EEG"
    if is_named:
        label = name[: -len(VSCAPTURE_ENDING)] or label
    has_ticks = all(
        _PHILIPS.fullmatch(row) and (len(row.split(",")[1]) > 4 or row.count(":") == 4) for row in rows
    )
    if has_ticks:
        return _plain(
            ["Time (s)", label],
            rewrite=_rewriting(_PHILIPS, lambda row: f"{int(row[2]) / _TICKS_PER_S},{_value(row)}"),
            preamble="",
            start=rows[0].split(",")[0],
            assumed=_OF_PHILIPS,
        )
    if is_named and all(map(_BIS_VISTA.fullmatch, rows)) and any("." in row.split(",")[1] for row in rows):
        return _plain(
            ["Time", label],
            rewrite=_rewriting(_BIS_VISTA, r"\1,\2"),
            preamble="",
            sfreq=_BIS_HZ,
            assumed="VSCapture's BIS layout. Values are microvolts only if calibration was chosen at capture",
        )
    if all(map(_GE.fullmatch, rows)) and (is_named or any(row.count(",") == 2 for row in rows)):
        layout = _plain(["Time", label], rewrite=_rewriting(_GE, lambda row: f"{row[1]},{_value(row)}"))
        if name.upper().startswith("NOM_"):  # Philips names its waves so, and older captures have no ticks
            return layout._replace(preamble="", assumed=_OF_PHILIPS)
        return layout._replace(
            assumed="VSCapture's GE layout, in microvolts; the step of EEG_BIS is unconfirmed"
        )
    return None


def _brainflow(layout: TextLayout, rows: list[str]) -> TextLayout | None:
    """BrainFlow's layout, if the rows have it: no header, a counter, and at the end a Unix time and a marker."""
    cells = [split_line(row.rstrip(f" {layout.separator}"), layout.separator) for row in rows[:50]]
    width = len(cells[0])
    if any(layout.names) or not 4 <= width <= len(layout.names) or any(len(row) != width for row in cells):
        return None
    counter = _BRAINFLOW_COUNTER.get(width, 0)
    values = np.array(
        [[parse_number(row[at], layout.decimal) for at in (counter, -2, -1)] for row in cells], float
    )
    counts, times, markers = values.T
    if (counts % 1 > 0).any() or not 1e9 < times[0] < 1e10 or np.mean(markers == 0) < 0.5:
        return None
    names = [f"aux {column}" for column in range(width - 2)]
    names[counter] = "counter"
    for number, column in enumerate(_BRAINFLOW_EEG.get(width, range(1, width - 2)), 1):
        names[column] = f"EEG{number}"
    return layout._replace(
        names=[*names, "timestamp", "marker", *layout.names[width:]],
        assumed=f"BrainFlow's layout of {width} columns",
    )


def layout_of(path: Path, lines: list[str]) -> TextLayout:
    """A table's layout, from its first lines."""
    if VITALDB_HEADER.fullmatch(lines[0].strip()):
        return _plain(["Time (s)", *lines[0].strip().split(",")[1:]], 1, rewrite=str)
    # The last line may have been cut short.
    rows = [line for line in lines[:-1] if line.strip()] or [""]
    if known := _vscapture(path, rows):
        return known
    layout = find_layout(lines)
    is_bis_monitor = [f"ch[{number}]" for number in range(16)] == layout.names[2:18]
    if is_bis_monitor:
        return layout._replace(sfreq=_BIS_HZ)
    samples = [line for line in lines[layout.first_line : -1] if line.strip(f" {layout.separator}")]
    return _brainflow(layout, samples or [""]) or layout
