"""Tables of labels: intervals and classes, markers and events, BIS, and columns of the user's own."""

import math
import re
from collections.abc import Collection, Iterable
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np

from doa_torch.errors import InputError, notify
from doa_torch.io.artefacts import as_bad
from doa_torch.io.formats.source import monitor_track
from doa_torch.io.formats.text import parse_number
from doa_torch.io.grid import cell_at
from doa_torch.io.headers import Header, TableSource, naming_table
from doa_torch.io.label_layout import MONITORED, TIMES, label_layout
from doa_torch.io.label_parts import Part, read_part
from doa_torch.io.label_shares import Share
from doa_torch.io.label_times import Entry, spread_over_minutes, timed
from doa_torch.io.labels import Labels, Vocabulary, add_annotation, trusted_bis
from doa_torch.io.ledger import Ledger
from doa_torch.io.naming import naming
from doa_torch.io.recording import Annotation, Recording, Track, with_artefacts
from doa_torch.io.spreadsheet import Row, in_row, read_body, unused_headings
from doa_torch.io.times import is_time

_WHOLE = Share()
_DESCRIBING = {*TIMES, "duration", "rater", "occasion"}  # columns that label nothing by themselves


def _is_entry(row: Row, header: Header) -> bool:
    """Whether a row is an entry, and not a note. One with a number for a label is, even with a wrong time."""
    start = row.cells.get("start", "")
    if is_time(start, header.units["start"]) or (start[:1].isdigit() and " " not in start):
        return True
    has_number = any(parse_number(cell) is not None for cell in row.cells.values())
    return has_number and not re.search("[ :]", start)


def _clean_values(rows: list[Row], part: Part) -> None:
    """Take the per cent signs off numbers, and empty the missing cells."""
    for row in rows:
        for name in row.cells.keys() & part.missing.keys():
            cell = row.cells[name]
            number = cell.removesuffix("%").rstrip()
            if cell in part.missing[name]:
                del row.cells[name]
                part.ledger.remark(row.number, f"{cell} in the column {name} is taken to mean missing.")
            elif number != cell and parse_number(number) is not None:
                row.cells[name] = number


class _Filing:
    """Files the entries of one table into `labels`, and tells the ledger of any that is not used as it is written."""

    def __init__(
        self, labels: Labels, words: Vocabulary, columns: Collection[str], ledger: Ledger, is_bids: bool
    ) -> None:
        self.labels = labels
        self.words = words
        self.columns = columns
        self.ledger = ledger
        self.is_bids = is_bids
        # Each kind's time and value, by the second in which they fall.
        self.monitored: dict[str, dict[int, tuple[float, float]]] = {kind: {} for kind in MONITORED}
        self.marker_rows: dict[str, list[Entry]] = {}

    def class_of(self, row: Row) -> str:
        if "class" in self.columns or "value" in self.columns:  # the column is a target of the user's own
            return ""
        return row.cells.get("class") or row.cells.get("value", "")

    def add(self, entry: Entry, duration_s: float) -> None:
        row = entry.row
        text = self.class_of(row)
        is_early = entry.start_s < 0 and entry.end_s <= 0
        if is_early and not (text and self.words.marker(text)):
            self.ledger.leave_out(row.number, "for lying before the recording's start.")
            return
        if entry.start_s > duration_s + 1:
            self.ledger.leave_out(row.number, f"for lying past the recording's end at {duration_s:g} s.")
        onset_s = max(entry.start_s, 0)  # what began earlier holds from the start
        length_s = max(entry.end_s, 0) - onset_s
        for kind in MONITORED:
            if kind in row.cells and entry.start_s >= 0:
                self._add_monitored(entry, kind)
        for name in self.columns:
            if name in row.cells and not is_early:
                cells = self.labels.columns.setdefault(name, [])
                assert isinstance(cells, list)  # they become arrays only once all files are read
                cells.append(Annotation(onset_s, length_s, row.cells[name]))
        if text:
            self._add_class(entry, Annotation(onset_s, length_s, text))

    def _add_monitored(self, entry: Entry, kind: str) -> None:
        row = entry.row
        value = parse_number(row.cells[kind])
        if value is None:
            raise InputError(
                f"{kind.upper()} {row.cells[kind]!r} is not a number. Correct it, or leave it empty."
            )
        second = math.ceil(entry.start_s - 1e-6)
        if second in self.monitored[kind]:
            if kind == "bis":
                self.ledger.leave_out(row.number, "as an earlier row gives BIS for the same second.")
            return
        self.monitored[kind][second] = (entry.start_s, value)
        if not 0 <= value <= 100:
            self.ledger.remark(
                row.number, f"{kind.upper()} lies outside 0 to 100, and is taken to mean missing."
            )

    def _add_class(self, entry: Entry, annotation: Annotation) -> None:
        row = entry.row
        text = annotation.text
        if marker := self.words.marker(text):
            self.marker_rows.setdefault(marker, []).append(entry)
        elif self.words.state(text) and annotation.duration_s < 1 and not self.is_bids:
            self.ledger.remark(row.number, "a class that lasts under 1 s is only an event. Give it an end.")
        rater = row.cells.get("rater", "")
        occasion = row.cells.get("occasion", "")
        if add_annotation(self.labels, annotation, self.words, rater, occasion) or self.is_bids:
            return
        if not self.columns:
            raise InputError(
                f"{text!r} is not a class. Use 1 to 5, conscious, unconscious or artefact, or map it in data.classes."
            )
        # It may be a target of the user's own in another run.
        self.ledger.remark(
            row.number, f"{text!r} is no class of depth or consciousness, and counts as an event."
        )

    def _close_markers(self) -> None:
        for marker, entries in self.marker_rows.items():
            for entry in entries:
                if max(entry.start_s, 0) != self.labels.markers.get(marker):
                    self.ledger.leave_out(
                        entry.row.number, "as only the first induction and last recovery count."
                    )
                elif entry.start_s < 0:
                    self.ledger.remark(entry.row.number, early_marker(marker, entry.start_s))

    def _track(self, kind: str) -> Track:
        time_s, values = np.array(sorted(self.monitored[kind].values())).T
        return monitor_track(time_s, values, kind)

    def close(self) -> None:
        self._close_markers()
        tracks = {kind: self._track(kind) for kind in MONITORED if self.monitored[kind]}
        if not (bis := trusted_bis(tracks)):
            return
        if np.isnan(bis.values).all() and np.isfinite(tracks["bis"].values).any():
            notify("its SQI is below 50 throughout, so no BIS counts. SQI must run from 0 to 100.")
        self.labels.bis = _joined_bis(self.labels.bis, bis)


def _joined_bis(known: Track | None, added: Track) -> Track:
    """The BIS of a recording that may have some already, as when a monitor was started again."""
    if not known or not len(known.time_s):
        return added
    is_outside = (known.time_s < added.time_s[0]) | (known.time_s > added.time_s[-1])
    if not is_outside.all():
        notify("its BIS takes the place of the track that the recording already has.")
        return added
    time_s, values = np.concatenate([known, added], axis=1)
    order = np.argsort(time_s)
    return Track(time_s[order], values[order])


def early_marker(marker: str, time_s: float) -> str:
    return (
        f"the {marker} lies {-time_s:g} s before the recording's start, and is set to 0 s. Check both clocks."
    )


def _filled(rows: list[Row], ledger: Ledger) -> list[Row]:
    """The rows that have a cell in a known column. Forms such as REDCap's export others too."""
    for row in rows:
        if not row.cells:
            ledger.leave_out(row.number, "for holding no time and no label.")
    return [row for row in rows if row.cells]


def _holds_label(row: Row, unused: list[str]) -> bool:
    """Whether a row labels anything. An unused column counts, as another run may have it as its target."""
    return bool(row.cells.keys() - _DESCRIBING) or any(row.further[heading] for heading in unused)


def _describe_columns(header: Header, unused: list[str], columns: Collection[str]) -> None:
    if not unused and not set(header.names) & {"class", "bis", *columns}:
        raise InputError("it has no labels. Give it a column named class or bis, or one of your own.")
    if header.is_guessed:
        guessed = [
            f"{heading} as the {name}"
            for heading, name in zip(header.headings, header.names)
            if name in TIMES
        ]
        notify(f"by the times in them, it reads the column {' and '.join(guessed)}.")
    if unused:
        notify(f"the column(s) {', '.join(unused)[:300]} are not used.")


def read_label_file(
    source: TableSource,
    recording: Recording,
    labels: Labels,
    words: Vocabulary,
    columns: Collection[str] = (),
    share: Share = _WHOLE,
    is_bids: bool = False,
) -> None:
    """Add the rows of a table's `share` to `labels`. `columns` are the user's own targets.

    In BIDS, odd rows are left out instead of being refused.
    """
    layout = label_layout(columns, is_bids)
    with naming_table(source):
        part = read_part(source, layout, share)
        header, body, ledger, _ = part
        with naming(f"sheet {share.sheet!r}") if share.sheet else nullcontext():
            unused = [heading for heading in unused_headings(header) if heading != share.column]
            if not is_bids:
                _describe_columns(header, unused, columns)
            rows = _filled(read_body(header, layout, body, ledger, partial(_is_entry, header=header)), ledger)
            _clean_values(rows, part)
            entries = timed(rows, header, recording, ledger, is_bids)
            filing = _Filing(labels, words, columns, ledger, is_bids)
            for entry in spread_over_minutes(entries, {*columns, *MONITORED}, ledger):
                if _holds_label(entry.row, unused):
                    with in_row(entry.row.number):
                        filing.add(entry, recording.duration_s)
                else:
                    ledger.leave_out(entry.row.number, "for holding no label.")
            filing.close()
            labels.row_counts.update(ledger.close())
    labels.unused_columns += unused


def _artefacts(
    path: Path, recording: Recording, words: Vocabulary, share: Share, is_bids: bool
) -> list[Annotation]:
    layout = label_layout()
    with naming(path):
        header, body, ledger, _ = read_part(path, layout, share)
        if "class" not in header.names:
            return []
        classes = {cell_at(row, header.names.index("class")) for row in body.values()}
        if not any(map(words.is_artefact, classes)):
            return []
        rows = read_body(header, layout, body, ledger, partial(_is_entry, header=header))
        entries = timed([row for row in rows if "start" in row.cells], header, recording, ledger, is_bids)
    return [
        Annotation(entry.start_s, entry.end_s - entry.start_s, as_bad(text))
        for entry in entries
        if words.is_artefact(text := entry.row.cells.get("class", ""))
    ]


def with_marked_artefacts(
    recording: Recording, shares: Iterable[tuple[Path, Share]], words: Vocabulary, is_bids: bool = False
) -> Recording:
    """The recording with the artefacts that its label files mark, for a command that needs no other labels.

    A label file that cannot be read only gives a notice.
    """
    artefacts = []
    for path, share in shares:
        try:
            artefacts += _artefacts(path, recording, words, share, is_bids)
        except InputError as error:
            notify(f"{error} Until then, {recording.name} is read without any artefacts that it marks.")
    return with_artefacts(recording, artefacts)
