"""Read one recording's part of a label file. A table for a whole study is divided once, and not for each patient."""

import threading
import zlib
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from doa_torch.errors import InputError, notices_to, notify
from doa_torch.io.formats.text import chosen_encoding, parse_number
from doa_torch.io.headers import ColumnLayout, Header, TableSource, find_headers, only_header
from doa_torch.io.label_layout import MONITORED
from doa_torch.io.label_shares import Share, subject_cells
from doa_torch.io.ledger import Ledger
from doa_torch.io.missing import missing_cells

_MOST_KEPT = 8  # tables


class Part(NamedTuple):
    header: Header
    body: dict[int, list[str]]
    ledger: Ledger  # it has counted the other rows
    missing: dict[str, set[str]]  # for each column of values, the cells that stand for none


def _missing_in(name: str, cells: Iterable[str]) -> set[str]:
    missing = missing_cells(name, cells, holds_states=True)
    if name in MONITORED:  # 99 is a reading, and what lies beyond 100 is missing anyway
        return {cell for cell in missing if parse_number(cell) is None}
    return missing


def _missing(header: Header, layout: ColumnLayout) -> dict[str, set[str]]:
    """A code is known by its whole column, and not by one patient's rows."""
    return {
        name: _missing_in(name, header.column(place).values())
        for place, name in enumerate(header.names)
        if name and name in (*layout.wanted, *MONITORED)
    }


class _DividedSheet:
    """Its rows by subject. Without a column of subjects, all are under the empty name."""

    def __init__(self, header: Header, layout: ColumnLayout, column: str) -> None:
        body = header.body()
        self.missing = _missing(header, layout)
        self.n_rows = len(body)
        self.column = column
        self.header = header._replace(grid=header.grid.down_to(header.number))
        subjects = subject_cells(header, column) if column else dict.fromkeys(body, "")
        numbers: dict[str, list[int]] = {}
        for number, subject in subjects.items():
            numbers.setdefault(subject, []).append(number)
        self.rows = {
            subject: (np.array(own), [tuple(body[number]) for number in own])
            for subject, own in numbers.items()
        }
        self.nameless = [
            number for number, subject in subjects.items() if not subject or sum(map(bool, body[number])) == 1
        ]

    def _body(self, subjects: tuple[str, ...]) -> dict[int, list[str]]:
        found = [self.rows[subject] for subject in subjects if subject in self.rows]
        return dict(
            sorted(pair for numbers, rows in found for pair in zip(numbers.tolist(), map(list, rows)))
        )

    def part(self, subjects: tuple[str, ...]) -> Part:
        if not self.column:
            body = self._body(("",))
            return Part(self.header, body, Ledger(body), self.missing)
        body = self._body(subjects)
        nameless = [number for number in self.nameless if number not in body]
        ledger = Ledger([*body, *nameless], self.n_rows - len(body) - len(nameless))
        for number in nameless:
            ledger.leave_out(number, "for want of a subject or of anything else.")
        place = self.header.headings.index(self.column)
        for number, row in body.items():
            if not any(row[place : place + 1]):
                ledger.remark(number, "the subject is empty, and is taken from the rows above.")
        return Part(self.header, body, ledger, self.missing)


class _SharedFile:
    """Each of its sheets is divided when it is first asked for."""

    def __init__(self, source: TableSource, layout: ColumnLayout) -> None:
        self.layout = layout
        self.notices: list[str] = []
        with notices_to(self.notices.append):
            self.headers = find_headers(source, layout)
        self.sheets: dict[str, _DividedSheet] = {}

    def sheet(self, share: Share) -> _DividedSheet:
        if share.sheet not in self.sheets:
            header = _header_of(share, self.headers)
            self.sheets[share.sheet] = _DividedSheet(header, self.layout, share.column)
            self.headers = [other for other in self.headers if other is not header]
        return self.sheets[share.sheet]


_kept: OrderedDict[Hashable, _SharedFile] = OrderedDict()
_lock = threading.Lock()


def _header_of(share: Share, headers: list[Header]) -> Header:
    if not (meant := [header for header in headers if share.sheet in ("", header.grid.sheet)]):
        raise InputError("it has changed since the data set was made. Start again.")
    return only_header(meant, "labels")


def _shared_sheet(source: TableSource, layout: ColumnLayout, share: Share) -> _DividedSheet:
    """The content is the key, so a file that has changed is read again."""
    content = source.read_bytes() if isinstance(source, Path) else source.to_csv().encode()
    key = (len(content), zlib.crc32(content), chosen_encoding(), tuple(layout.wanted), share.column)
    with _lock:
        if key not in _kept:
            _kept[key] = _SharedFile(source, layout)
        _kept.move_to_end(key)
        file = _kept[key]
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
        for notice in file.notices:
            notify(notice)
        return file.sheet(share)


def read_part(source: TableSource, layout: ColumnLayout, share: Share) -> Part:
    if share.refusal:
        raise InputError(share.refusal)
    if share.column or share.sheet:
        return _shared_sheet(source, layout, share).part(share.cells)
    header = _header_of(share, find_headers(source, layout))
    body = header.body()
    return Part(header, body, Ledger(body), _missing(header, layout))
