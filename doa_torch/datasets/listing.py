"""A recording in a file, with all that its data set says of it, and how that becomes a case."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

from doa_torch.datasets.dataset import Case, PathLike, given
from doa_torch.errors import InputError, notify, readable
from doa_torch.io.channels import find_channel
from doa_torch.io.formats.companions import companions
from doa_torch.io.formats.text import decoding
from doa_torch.io.label_files import early_marker, read_label_file, with_marked_artefacts
from doa_torch.io.label_shares import Owner, Roll, Share, shares_of
from doa_torch.io.labels import Interval, Labels, Vocabulary, check_labels, collect_labels
from doa_torch.io.names import as_stored
from doa_torch.io.naming import advising, naming
from doa_torch.io.placing import place
from doa_torch.io.reading import open_recording
from doa_torch.io.recording import Recording, with_artefacts
from doa_torch.io.times import Time, start_from


def mark_bads(recording: Recording, bads: Sequence[str]) -> None:
    with naming(recording.name):
        recording.bads += [recording.ch_names[find_channel(bad, recording.ch_names)] for bad in bads]


@dataclass(frozen=True)
class Listing:
    path: Path
    subject: str
    name: str
    words: Vocabulary
    reading: dict[str, Any]  # the arguments of `read_recording`
    bads: list[str] | None = None
    markers: dict[str, Time] | None = None  # they overrule those in the files
    label_files: Sequence[Path] = ()
    throughout: str | None = None  # the class of a recording that has only one
    start: str | None = None  # its clock time
    columns: dict[str, str] = field(default_factory=dict)
    advice: str = "data.{}"  # words a setting in messages
    shares: Sequence[tuple[Path, Share]] = ()  # its parts of its label files

    @property
    def owner(self) -> Owner:
        name = PurePosixPath(self.name.replace("\\", "/"))
        return Owner(self.subject, (self.name, name.name, name.stem, name.parent.name))

    @contextmanager
    def _opened(self) -> Iterator[Recording]:
        with advising(self.advice), decoding(self.reading.get("encoding")):
            recording = open_recording(self.path, **self.reading)
            recording.start = start_from(self.start or "") or recording.start
            mark_bads(recording, self.bads or ())
            yield recording

    def _placed_markers(self, recording: Recording) -> dict[str, float]:
        written = self.markers or {}
        seconds = place(list(written.values()), recording.start, recording.duration_s, drift=recording.drift)
        placed = dict(zip(written, seconds))
        for marker, time_s in placed.items():
            if time_s < 0:
                notify(early_marker(marker, time_s))
        return {marker: max(0.0, time_s) for marker, time_s in placed.items()}

    def load(self, columns: Collection[str] = ()) -> tuple[Recording, Labels]:
        with self._opened() as recording:
            labels = collect_labels(recording, self.words)
            for label_file, share in self.shares:
                read_label_file(label_file, recording, labels, self.words, columns, share)
            with naming(self.path):
                labels.markers |= self._placed_markers(recording)
        if state := self.words.state(self.throughout or ""):
            labels.intervals.append(Interval(0, recording.duration_s, state))
        check_labels(labels, recording)
        return with_artefacts(recording, labels.events), labels

    def open(self) -> Recording:
        with self._opened() as recording:
            return with_marked_artefacts(recording, self.shares, self.words)

    def files(self) -> list[Path]:
        return [*companions(self.path), *dict.fromkeys(path for path, _ in self.shares)]

    def settings(self) -> dict[str, Any]:
        times = {
            marker: time.text if time.elapsed_s is None else time.elapsed_s
            for marker, time in (self.markers or {}).items()
        }
        parts = [list(share) for _, share in self.shares if share != Share()]
        return {
            "format": self.path.suffix.lower(),
            "reading": self.reading,
            "bads": self.bads,
            "markers": times or self.markers,
            "words": vars(self.words),
            **given(throughout=self.throughout, start=self.start, shares=parts),
        }


def study_labels_in(labels: PathLike | Sequence[PathLike] | None, folder: Path) -> list[Path]:
    """The tables that label a whole study. A relative path counts from the working folder, or else from `folder`."""
    found = []
    for name in [labels] if isinstance(labels, str | os.PathLike) else labels or ():
        path = Path(str(name)).expanduser()
        candidates = [candidate for candidate in map(as_stored, (path, folder / path)) if candidate.is_file()]
        if not candidates:
            raise InputError(
                f"data.labels: there is no file {path}. Give the table that labels your recordings."
            )
        found.append(candidates[0])
    return found


def cases_of(listings: Sequence[Listing], study_labels: Sequence[Path] = ()) -> list[Case]:
    """The listings as cases. Each gets its part of its own label files, and of `study_labels`, which are for all."""
    listings = [
        replace(listing, subject=readable(listing.subject), name=readable(listing.name))
        for listing in listings
    ]
    owners = [listing.owner for listing in listings]
    roll = Roll(owners)
    users: dict[Path, list[Owner]] = {}
    for listing in listings:
        for path in listing.label_files:
            users.setdefault(path, []).append(listing.owner)
    shares = {path: shares_of(path, users[path], roll) for path in users if path not in study_labels}
    shares |= {path: shares_of(path, owners, roll, is_for_study=True) for path in study_labels}
    cases = []
    for listing in listings:
        paths = dict.fromkeys([*study_labels, *listing.label_files])
        labelled = replace(
            listing, shares=[(path, share) for path in paths for share in shares[path][listing.owner]]
        )
        cases.append(
            Case(
                labelled.subject,
                labelled.name,
                labelled.load,
                labelled.settings(),
                labelled.files,
                labelled.columns,
                open=labelled.open,
                path=labelled.path,
            )
        )
    return cases
