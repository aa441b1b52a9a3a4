"""A folder of annotated recordings, one subject each."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from doa_torch.datasets.dataset import DataSet, PathLike, given, require_folder
from doa_torch.datasets.listing import Listing, cases_of, study_labels_in
from doa_torch.errors import InputError, keeps_notices, readable
from doa_torch.io.folders import (
    MNE_FOLDERS,
    SUFFIXES,
    is_one_recording,
    is_table,
    recordings_below,
    unpacked_name,
)
from doa_torch.io.formats.text import decoding
from doa_torch.io.headers import WORKBOOKS
from doa_torch.io.label_layout import label_stems, why_no_label_file
from doa_torch.io.labels import Vocabulary
from doa_torch.io.manifest_layout import is_manifest
from doa_torch.io.names import composed
from doa_torch.io.naming import advising
from doa_torch.io.own_tables import is_own_table


def _may_be_eeg(table: Path) -> bool:
    return not table.stem.casefold().endswith("labels") and not is_own_table(table) and not is_manifest(table)


def _find_recordings(top: Path, study_labels: list[Path]) -> tuple[list[Path], list[Path]]:
    """The recordings below a folder, and the other tables. Text counts as EEG only where there is no other format."""
    if is_one_recording(top):
        return [top], []
    found = recordings_below(top)
    found += [
        path
        for folder in {top, *(path.parent for path in found)}
        for path in folder.iterdir()
        if path.suffix.lower() in WORKBOOKS and not path.name.startswith((".", "~$"))
    ]
    given_as_labels = {path.resolve() for path in study_labels}
    found = [path for path in found if path.resolve() not in given_as_labels]
    tables = {path for path in found if is_table(path) or path.suffix.lower() in WORKBOOKS}
    recordings = [path for path in found if path not in tables or path.suffix.lower() == ".gz"]
    recordings = recordings or [path for path in found if is_table(path) and _may_be_eeg(path)]
    if not recordings:
        raise InputError(f"{top} holds no recording. Known extensions: {' '.join(SUFFIXES)}.")
    return recordings, sorted(tables - set(recordings))


def bare_name(path: Path, name: Path) -> Path:
    """A recording's `name` without its endings."""
    if path.is_dir() and path.suffix.lower() not in MNE_FOLDERS:
        return name
    return unpacked_name(name).with_suffix("")


def _label_files(recordings: list[Path], tables: list[Path]) -> tuple[dict[Path, Path], dict[Path, str]]:
    """Each recording's label file, and why each of the other tables is none."""
    by_stem: dict[Path, list[Path]] = {}
    for table in tables:
        by_stem.setdefault(table.parent / composed(table.stem).casefold(), []).append(table)
    chosen: dict[Path, Path] = {}
    reasons = dict.fromkeys(
        tables,
        "a table beside the recordings; list it in a manifest if it is EEG, or give labels as data.labels",
    )
    for recording in recordings:
        for stem in label_stems(bare_name(recording, recording).name):
            for table in by_stem.get(recording.parent / stem, ()):
                if cause := why_no_label_file(table):
                    reasons[table] = f"it is no label file, as {cause}"
                elif chosen.setdefault(recording, table) != table:
                    reasons[table] = (
                        f"{readable(chosen[recording].name)} labels that recording; a manifest can list both"
                    )
    used = set(chosen.values())
    return chosen, {table: reason for table, reason in reasons.items() if table not in used}


class Folder(DataSet):
    """The recordings below `root`, one subject each, labelled by their annotations and BIS tracks.

    A monitor's folder of one case counts as one recording. A table p01.csv, p01_labels.csv or p01_labels.xlsx beside
    p01.edf is its label file.

    Args:
        root: The folder.
        labels: One label file for all, or several, with a column of subjects or a sheet for each. A relative path
            counts from the working folder, or else from `root`.
        markers: Your words for the two markers, as {"induction": ["eyes closed"]}.
        classes: Maps your words to 1 to 5, "conscious", "unconscious" or "artefact".
        sfreq: The rate in Hz, where the files cannot tell.
        unit: uV, mV, V or nV, where the files cannot tell.
        channels: Labels or 10-20 sites. By default, all EEG channels.
        variable: The array of a MATLAB or .npz file, or the stream of XDF.
        gain: The microvolts in a count, for raw counts.
        encoding: That of all text that is not UTF-8.

    Example:
        >>> cases = Folder("study", markers={"induction": ["eyes closed"]})
        >>> cases.subjects
        ['p01', 'p02']
    """

    @keeps_notices
    def __init__(
        self,
        root: PathLike,
        *,
        labels: PathLike | Sequence[PathLike] | None = None,
        markers: Mapping[str, Any] | None = None,
        classes: Mapping[str, Any] | None = None,
        sfreq: float | None = None,
        unit: str | None = None,
        channels: Sequence[str] | None = None,
        variable: str | None = None,
        gain: float | None = None,
        encoding: str | None = None,
    ) -> None:
        top = require_folder(root, "your recordings")
        study_labels = study_labels_in(labels, top)
        words = Vocabulary.of(markers, classes)
        reading = {"sfreq": sfreq, "unit": unit, "channels": channels, "variable": variable}
        reading |= given(gain=gain, encoding=encoding)
        with advising("data.{}"), decoding(encoding):
            recordings, tables = _find_recordings(top, study_labels)
            label_files, reasons = _label_files(recordings, tables)
            listings = []
            for path in recordings:
                name = Path(top.resolve().name) if path == top else path.relative_to(top)
                subject = bare_name(path, name).as_posix()
                own = [label_files[path]] if path in label_files else []
                listings.append(Listing(path, subject, name.as_posix(), words, reading, label_files=own))
            cases = cases_of(listings, study_labels)
        left_out = {readable(table.relative_to(top)): reason for table, reason in reasons.items()}
        super().__init__(readable(top.resolve().name), cases, left_out=left_out)
