"""Which part of a label file is whose. A column of subjects, or a sheet for each, lets one file label a study."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from doa_torch.errors import InputError, notify
from doa_torch.io.formats.text import parse_number
from doa_torch.io.grid import UnsavedFormula
from doa_torch.io.headers import (
    Header,
    TableSource,
    find_headers,
    heading_key,
    listed_sheets,
    naming_table,
    only_header,
)
from doa_torch.io.label_layout import glance_at, label_layout
from doa_torch.io.ledger import rows_named
from doa_torch.io.names import name_key
from doa_torch.io.spreadsheet import unused_headings

_PERSON = "subject|subj|patient|patientin|pat|pt|participant|proband|paciente|paziente|sujet|record|case|fall"
# A column under such a heading tells patients apart, even if it names none that we know.
_OF_SUBJECTS = re.compile(
    rf"({_PERSON})_?(id|no|nr|number|code|name)|(?!record$)({_PERSON})|study_?id|mrn|患者(id)?"
)
# One under these may as well count the rows, so it must name a patient.
_OF_NAMES = re.compile(r"id|pid|code|name|record|recording|file|file_?name|path")


class Owner(NamedTuple):
    """A recording, by all that a table might call it."""

    subject: str
    names: tuple[str, ...] = ()


class Share(NamedTuple):
    """A recording's part of a label file. By default it is all of it."""

    sheet: str = ""
    column: str = ""  # the heading of the subjects
    cells: tuple[str, ...] = ()  # those in it that name this recording
    refusal: str = ""  # why no part can be chosen


def _by_spelling(names: list[tuple[str, Owner]], spell: Callable[[str], str]) -> dict[str, set[Owner]]:
    index: dict[str, set[Owner]] = {}
    for name, owner in names:
        index.setdefault(spell(name), set()).add(owner)
    return index


class Roll:
    """Finds the recordings of a study that a cell or a sheet's title names."""

    def __init__(self, owners: Sequence[Owner]) -> None:
        subjects = [(owner.subject, owner) for owner in owners]
        files = [(name, owner) for owner in owners for name in owner.names]
        # From the closest kind of match to the loosest.
        self.indexes = [
            (spell, _by_spelling(names, spell))
            for spell in (str.casefold, name_key)
            for names in (subjects, files)
        ]

    def named(self, text: str) -> set[Owner]:
        """The recordings that `text` names. The closest match wins, and one that fits two subjects names neither."""
        for spell, index in self.indexes:
            spelling = spell(text)
            if spelling and spelling in index:
                subjects = {name_key(owner.subject) for owner in index[spelling]}
                return index[spelling] if len(subjects) == 1 else set()
        return set()

    def titled(self, sheet: str) -> set[Owner]:
        """The recordings that a sheet's title names, also among other words, as in "BIS p01".

        A number among other words is not taken for a name, as it might count the sheets.
        """
        words = [word for word in re.split(r"[\s_,()]+", sheet) if not word.isdigit()]
        return self.named(sheet) or {owner for word in words for owner in self.named(word)}


def subject_cells(header: Header, column: str) -> dict[int, str]:
    """Each row's subject. Names that stand only above their blocks, as merged cells leave them in CSV, carry down."""
    cells = header.column(header.headings.index(column))
    counts = Counter(filter(None, cells.values()))
    if len(counts) > 1 and max(counts.values()) > 1:
        return cells
    carried = {}
    subject = ""
    for number, cell in cells.items():
        subject = carried[number] = cell or subject
    return carried


def _entries(header: Header, column: str) -> dict[str, list[int]]:
    """The rows of each subject, among those that have a time."""
    times = header.column(header.names.index("start"))
    rows: dict[str, list[int]] = {}
    for number, cell in subject_cells(header, column).items():
        if isinstance(cell, UnsavedFormula):
            raise InputError(
                f"the cell {cell} holds a formula whose result is not stored. Open and save the workbook."
            )
        if cell and cell != column and re.search(r"\d", times[number]):
            rows.setdefault(cell, []).append(number)
    return rows


def _subject_column(header: Header, roll: Roll) -> str:
    """The heading of the column that names the most of the study's recordings, if any is such a column."""
    merits = {}
    for heading, place in unused_headings(header).items():
        is_of_subjects = bool(_OF_SUBJECTS.fullmatch(heading_key(heading)))
        filled = list(filter(None, header.column(place).values()))
        cells = set(filled)
        counts_rows = len(cells) == len(filled) and all(cell.isdigit() for cell in cells)
        if not is_of_subjects and (counts_rows or not _OF_NAMES.fullmatch(heading_key(heading))):
            cells = {cell for cell in cells if parse_number(cell) is None}  # a dose of 2 is not subject 2
        n_named = sum(bool(roll.named(cell)) for cell in cells)
        if is_of_subjects or n_named:
            merits[heading] = (n_named, is_of_subjects)
    return max(merits, key=merits.__getitem__, default="")


class _Sheet:
    def __init__(self, header: Header, roll: Roll) -> None:
        self.header = header
        self.titled = roll.titled(header.grid.sheet)
        self.column = _subject_column(header, roll)
        self.entries = _entries(header, self.column) if self.column else {}
        self.named = {cell: roll.named(cell) for cell in self.entries}

    def cells_of(self, owner: Owner) -> tuple[str, ...]:
        return tuple(cell for cell, named in self.named.items() if owner in named)


def _hold_different_things(sheets: list[_Sheet]) -> bool:
    """As BIS, events and drugs do. Sheets with the same columns may be other patients', or drafts."""
    return len({frozenset(sheet.header.headings) for sheet in sheets}) == len(sheets)


def _sheets_of(owner: Owner, sheets: list[_Sheet], is_private: bool) -> list[_Sheet]:
    """All that are about the recording, unless one of those is called labels."""
    headers = [sheet.header for sheet in sheets]
    naming_it = [sheet for sheet in sheets if sheet.cells_of(owner)]
    meant = [sheet for sheet in sheets if owner in sheet.titled or (sheet in naming_it and not sheet.titled)]
    meant = meant or naming_it
    if not meant and any(sheet.titled for sheet in sheets) and not (is_private and len(sheets) == 1):
        raise InputError(
            f"none of its sheets ({listed_sheets(headers)}) is named {owner.subject!r}. Add one."
        )
    if not meant and (is_private or all(sheet.column for sheet in sheets)):
        meant = sheets
    is_called_labels = any(heading_key(sheet.header.grid.sheet) == "labels" for sheet in meant)
    if meant and _hold_different_things(meant) and not is_called_labels:
        return meant
    chosen = only_header([sheet.header for sheet in meant] or headers, "labels")
    return [sheet for sheet in sheets if sheet.header is chosen]


def _share(owner: Owner, sheet: _Sheet, has_others: bool, is_private: bool, is_for_study: bool) -> Share:
    """A recording's part of a sheet. `is_private` says that the file was given for this subject alone."""
    title = sheet.header.grid.sheet if has_others else ""
    is_private = is_private or owner in sheet.titled
    cells = sheet.cells_of(owner)
    names_anyone = any(sheet.named.values())
    if not sheet.entries and is_for_study and not is_private:
        raise InputError("it has no column of subjects, and no sheet for each. Add a column named subject.")
    # A patient's own file may call them something else, such as their number in the hospital.
    if not sheet.entries or (is_private and len(sheet.entries) == 1 and (cells or not names_anyone)):
        if sheet.entries and not cells:
            notify(
                f"its column {sheet.column} names only {next(iter(sheet.entries))!r}, taken to be {owner.subject}."
            )
        return Share(title)
    if not cells and (is_private or not names_anyone):
        listed = ", ".join(map(repr, list(sheet.entries)[:8]))
        raise InputError(
            f"its column {sheet.column} names {listed}, but not {owner.subject!r}. Spell them alike."
        )
    return Share(title, sheet.column, cells)


def _report_unclaimed(sheets: list[_Sheet], by_owner: dict[Owner, list[Share]]) -> None:
    """Tell of rows and sheets that no recording gets, as a slip in a name may be the cause."""
    shares = [share for own in by_owner.values() for share in own]
    for sheet in sheets:
        strangers = [cell for cell, named in sheet.named.items() if not named]
        if strangers and any(share.column == sheet.column for share in shares):
            numbers = [number for cell in strangers for number in sheet.entries[cell]]
            where = f"sheet {sheet.header.grid.sheet!r}, " if len(sheets) > 1 else ""
            listed = ", ".join(map(repr, strangers))[:200]
            notify(f"{where}{rows_named(numbers)}: left out, as the data set has no subject {listed}.")
    if lacking := [
        owner.subject
        for owner, own in by_owner.items()
        if all(share.column and not share.cells for share in own)
    ]:
        notify(f"it has no row for {', '.join(dict.fromkeys(lacking))[:300]}.")
    claimed = {share.sheet for share in shares}
    spare = [sheet.header for sheet in sheets if not sheet.titled and sheet.header.grid.sheet not in claimed]
    if spare and any(claimed):
        notify(f"the sheet(s) {listed_sheets(spare)} label no recording of the data set, and are not used.")


def _is_undivided(source: TableSource, roll: Roll) -> bool:
    """Whether the first rows already show that the file is one patient's, as most are."""
    first, *others = glance_at(source)
    return not others and not roll.titled(first.grid.sheet) and not _subject_column(first, roll)


def _require_same_for_all(header: Header) -> None:
    """Refuse a shared file that seems to hold several patients' rows under names that we do not know.

    A protocol's fixed times may label several subjects, but then no time comes again under another name.
    """
    times = [cell for cell in header.column(header.names.index("start")).values() if cell]
    for heading, place in unused_headings(header).items():
        names = set(header.column(place).values()) - {""}
        if _OF_NAMES.fullmatch(heading_key(heading)) and len(names) > 1 and len(set(times)) < len(times):
            raise InputError(
                f"several subjects share it, but its column {heading} names none of them. Spell them alike, or "
                "remove that column."
            )
    if unused_headings(header):
        notify(
            "all who share it get all its rows. If one of its columns tells them apart, call that subject."
        )


def shares_of(
    source: TableSource, users: Sequence[Owner], roll: Roll, is_for_study: bool = False
) -> dict[Owner, list[Share]]:
    """The parts of the file for each recording that it was given for. Unless `is_for_study`, all may get it whole."""
    is_private = len({owner.subject for owner in users}) == 1 and not is_for_study
    shares = {}
    try:
        if is_private and _is_undivided(source, roll):
            return {owner: [Share()] for owner in users}
        with naming_table(source):
            sheets = [_Sheet(header, roll) for header in find_headers(source, label_layout())]
            has_others = len(sheets) > 1
            sheets = [
                sheet for sheet in sheets if heading_key(sheet.header.grid.sheet) != "manifest"
            ] or sheets
            is_shared_whole = len(sheets) == 1 and not sheets[0].column and not sheets[0].titled
            if is_shared_whole and not is_private and not is_for_study:
                _require_same_for_all(sheets[0].header)
    except InputError as error:
        return {owner: [Share(refusal=str(error))] for owner in users}
    with naming_table(source):
        for owner in users:
            try:
                meant = _sheets_of(owner, sheets, is_private)
                shares[owner] = [
                    _share(owner, sheet, has_others, is_private, is_for_study) for sheet in meant
                ]
            except InputError as error:
                shares[owner] = [Share(refusal=str(error))]
        _report_unclaimed(sheets, shares)
    return shares
