"""The columns of a label file, and how to know one."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from doa_torch.errors import InputError, notices_to
from doa_torch.io.headers import GLANCE, ColumnLayout, Header, TableSource, find_headers, naming_table
from doa_torch.io.limits import SFREQ_RANGE
from doa_torch.io.names import composed
from doa_torch.io.own_tables import is_own_table
from doa_torch.io.times import SERIALS, is_time, parse_time

TIMES = ("start", "end")
MONITORED = ("bis", "sqi")
_COLUMNS = {
    "start": (
        *("onset", "begin", "from", "start_time", "time", "timestamp", "time_stamp", "date_time", "datetime"),
        *("zeit", "beginn", "von", "temps", "début", "tiempo"),
        *("inicio", "tempo", "tijd", "tid", "czas", "время"),
        *("时间", "時間", "時刻", "시간"),
    ),
    "end": ("stop", "offset", "to", "end_time", "stop_time", "finish", "finish_time", "until", "ende", "fin"),
    "duration": ("length", "dauer", "durée", "duración"),
    "class": ("label", "state", "depth", "trial_type", "event", "description"),
    "bis": ("bis_bis",),
    "sqi": ("bis_sqi",),
    "rater": (),
    "occasion": (),
}


def label_layout(wanted: Collection[str] = (), is_bids: bool = False) -> ColumnLayout:
    """`wanted` are the user's own targets. In BIDS, `value` stands in for a missing class."""
    columns = dict(_COLUMNS)
    if is_bids:
        columns["value"] = ()
    return ColumnLayout(columns, ["start"], wanted, TIMES, "Add one. Call the column of times start or time.")


def label_stems(recording_stem: str) -> tuple[str, str]:
    """What the label file beside a recording may be called, in lower case and without its ending."""
    stem = composed(recording_stem).casefold()
    return stem, f"{stem}_labels"


def glance_at(source: TableSource) -> list[Header]:
    """The headers of a label file, each with its first rows."""
    with notices_to(lambda _: None), naming_table(source):
        return find_headers(source, label_layout(), GLANCE)


def _is_as_dense_as_eeg(header: Header) -> bool:
    """Whether its rows follow as closely as samples of EEG, which may have a column of events or BIS too."""
    if all(name for name, heading in zip(header.names, header.headings) if heading):
        return False
    unit = header.units["start"]
    cells = header.column(header.names.index("start")).values()
    times = [parse_time(cell, unit, signed=True) for cell in cells if is_time(cell, unit)]
    seconds = [time.elapsed_s or time.of_day_s or 0 for time in times]
    if not seconds or (SERIALS[0] < seconds[0] < SERIALS[1] and times[0].is_number):
        return False
    return 0 < np.ptp(seconds) < (len(seconds) - 1) / SFREQ_RANGE[0] / 2


def why_no_label_file(path: Path) -> str:
    """Why a table is no label file, as notes, our own output or a copy of the EEG are not. "" if it is one."""
    if is_own_table(path):
        return "doa-torch wrote it"
    try:
        headers = [header for header in glance_at(path) if header.body()]
    except InputError as error:
        return str(error).removeprefix(f"{path}: ")
    if not headers:
        return "it has no rows"
    if all(map(_is_as_dense_as_eeg, headers)):
        return "its rows lie as close as samples of EEG"
    return ""
