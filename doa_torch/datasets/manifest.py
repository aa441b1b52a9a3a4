"""A data set described by one table, with a row for each recording."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from doa_torch.datasets.dataset import DataSet, PathLike, given
from doa_torch.datasets.listing import Listing, cases_of, study_labels_in
from doa_torch.errors import InputError, keeps_notices, notify, readable
from doa_torch.io.formats.text import decoding, parse_number, parse_quantity
from doa_torch.io.labels import MARKERS, Vocabulary
from doa_torch.io.manifest_layout import MANIFEST_COLUMNS, MANIFEST_LAYOUT
from doa_torch.io.names import as_stored
from doa_torch.io.naming import advising, naming
from doa_torch.io.spreadsheet import Row, in_row, read_rows, unused_headings
from doa_torch.io.times import parse_time, start_from

_LONGEST_NAME = 255


def _names(cell: str) -> list[str]:
    """The channels in a cell. Spaces divide plain sites, as in "Fp1 Fp2", but not a label such as "EEG Fp1"."""
    spaced = re.fullmatch(r"([A-Za-z]{1,3}(\d+|[zZ]) *)+", cell) and not cell.upper().startswith("EEG")
    if spaced:
        return cell.split()
    return [name.strip() for name in re.split("[,;|]", cell) if name.strip()]


def _number(
    row: dict[str, str], column: str, parse: Callable[[str], float | None], remedy: str
) -> float | None:
    if column not in row:
        return None
    value = parse(row[column])
    if not value:
        raise InputError(remedy.format(repr(row[column])))
    return value


def _parse_rate(cell: str) -> float | None:
    return parse_quantity(re.sub("(?i) ?hz$", "", cell))


def _path(folder: Path, cell: str) -> Path:
    return as_stored(folder / Path(cell.replace("\\", "/")).expanduser())


def _label_files(folder: Path, cell: str) -> list[Path]:
    """A semicolon divides them, unless it is part of a file's name."""
    if ";" in cell and len(cell) < _LONGEST_NAME and _path(folder, cell).is_file():
        return [_path(folder, cell)]
    return [_path(folder, name.strip()) for name in cell.split(";") if name.strip()]


def _listing(
    row: Row, units: dict[str, str], folder: Path, words: Vocabulary, defaults: dict[str, Any]
) -> Listing:
    cells = row.cells
    for column in ("path", "subject"):
        if column not in cells:
            raise InputError(f"the {column} is empty. Fill it in.")
    sfreq = _number(cells, "sfreq", _parse_rate, "the rate {} is not a number above 0. Write it in Hz.")
    gain = _number(
        cells, "gain", parse_number, "the gain {} is not a number. Write the microvolts in a count."
    )
    if "start" in cells and not start_from(cells["start"]):
        notify(f"the start {cells['start']!r} is no clock time such as 08:30:00, and is not used.")
    reading = {
        "sfreq": sfreq,
        "unit": cells.get("unit"),
        "channels": _names(cells.get("channels", "")),
        "variable": cells.get("variable"),
        **given(gain=gain, encoding=cells.get("encoding")),
    }
    stated = {key for key, value in reading.items() if value}
    if stated & {"unit", "gain"}:  # each leaves no room for the other
        stated |= {"unit", "gain"}
    reading |= {key: value for key, value in defaults.items() if key not in stated}
    return Listing(
        _path(folder, cells["path"]),
        cells["subject"],
        cells["path"],
        words,
        reading,
        bads=_names(cells.get("bads", "")),
        markers={marker: parse_time(cells[marker], units[marker]) for marker in MARKERS if marker in cells},
        label_files=_label_files(folder, cells.get("labels", "")),
        start=cells.get("start"),
        columns=row.further,
        advice="the manifest's column {}",
    )


def _is_entry(row: Row) -> bool:
    """Whether a row lists a recording, and is not a note, whose words name no file."""
    path = row.cells.get("path", "")
    return bool(re.search(r"\.\w{2,5}$|[/\\]\S*$", path)) or (bool(path) and not re.search("[ :]", path))


def _require_known(headings: Iterable[str]) -> None:
    for heading in headings:
        if close := get_close_matches(
            heading.lower(), MANIFEST_COLUMNS.keys() - {"gain", "start", "encoding"}, 1, 0.8
        ):
            raise InputError(f"the column {heading!r} is unknown. Did you mean {close[0]}?")


def _listings(table: Path, words: Vocabulary, defaults: dict[str, Any]) -> list[Listing]:
    header, rows = read_rows(table, MANIFEST_LAYOUT, "manifest", _is_entry)
    further = unused_headings(header)
    _require_known(further)
    listings = []
    first_rows: dict[Path, int] = {}
    for row in rows:
        with in_row(row.number):
            listing = _listing(row, header.units, table.parent, words, defaults)
            first = first_rows.setdefault(listing.path.resolve(), row.number)
            if first != row.number:
                raise InputError(f"{listing.name} is already in row {first}. List each recording once.")
        listings.append(listing)
    if not listings:
        raise InputError("it lists no recording. Add a row for each.")
    if further:
        notify(
            f"the column(s) {', '.join(further)} are not used as labels. They are kept for groups and covariates."
        )
    return listings


class Manifest(DataSet):
    """The recordings that the table at `path` lists, with the columns path and subject, and others as needed.

    Args:
        path: A CSV, TSV or .xlsx table with a row for each recording.
        markers: Your words for the two markers, as {"induction": ["eyes closed"]}.
        classes: Maps your words to 1 to 5, "conscious", "unconscious" or "artefact".
        encoding: That of all text that is not UTF-8.
        sfreq: The rate in Hz, for the rows that give none.
        unit: The unit, for the rows that give neither a unit nor a gain.
        gain: The microvolts in a count, for the same rows.
        channels: The channels to read, for the rows that name none.
        variable: The array or stream to read, for the rows that name none.
        labels: One label file for all, or several, as for `Folder`. They count beside those that the rows name.

    Example:
        >>> print(Path("manifest.csv").read_text())
        path,subject,induction
        study/p01.edf,p01,0:12
        >>> recording, labels = Manifest("manifest.csv")[0].load()
        >>> labels.markers
        {'induction': 12.0}
    """

    @keeps_notices
    def __init__(
        self,
        path: PathLike,
        *,
        markers: Mapping[str, Any] | None = None,
        classes: Mapping[str, Any] | None = None,
        encoding: str | None = None,
        sfreq: float | None = None,
        unit: str | None = None,
        gain: float | None = None,
        channels: Sequence[str] | None = None,
        variable: str | None = None,
        labels: PathLike | Sequence[PathLike] | None = None,
    ) -> None:
        if path is None:
            raise InputError("data.path is not set. Give the table that lists your recordings.")
        table = Path(str(path)).expanduser()
        defaults = given(
            encoding=encoding, sfreq=sfreq, unit=unit, gain=gain, channels=channels, variable=variable
        )
        with advising("data.{}"), decoding(encoding):
            with naming(table):
                listings = _listings(table, Vocabulary.of(markers, classes), defaults)
            super().__init__(readable(table.name), cases_of(listings, study_labels_in(labels, table.parent)))
