"""A data set is a list of cases: recordings with a subject and labels."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import chain, count
from pathlib import Path
from typing import Any

from doa_torch.errors import InputError, notify, require_integer, some_of
from doa_torch.io.labels import Labels
from doa_torch.io.missing import is_yes
from doa_torch.io.names import name_key, spelled_alike
from doa_torch.io.recording import Recording

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Case:
    """One recording of one subject. `load` takes the names of the label columns that are wanted as targets."""

    subject: str
    name: str
    load: Callable[..., tuple[Recording, Labels]]
    settings: dict[str, Any]  # with the files' content, all that decides what `load` gives
    files: Callable[[], list[Path]] = list
    columns: dict[str, str] = field(default_factory=dict)  # a manifest's further cells, by their heading
    dataset: str = ""  # the name of the data set that it came from
    open: Callable[[], Recording] | None = None  # gives the recording, whatever is wrong with its labels
    path: Path | None = None  # of the recording, if it is stored
    is_optional: bool = False  # whether a run goes on without it if it cannot be read
    is_slow_to_open: bool = False  # whether that parses the whole file, so that a run keeps its samples

    @property
    def says_simulated(self) -> bool:
        """Whether its table has a column `simulated`, which says so."""
        cells = [cell for heading, cell in self.columns.items() if heading.lower() == "simulated"]
        return any(map(is_yes, cells))

    def recording(self) -> Recording:
        """The recording alone, with the artefacts that its labels mark."""
        return self.open() if self.open else self.load()[0]


class DataSet(Sequence[Case]):
    """Labelled recordings. `subjects` names the people in it, and `len` counts the recordings.

    Each item has `subject`, `name`, and `dataset`, the name of the set that it came from. Its `columns` holds the text
    of a manifest's further columns, by heading. Its `load()` gives the `Recording` and its labels.

    A part of it is a data set: `cases[["p01", "p07"]]` by subject, and `cases[[0, 6]]` or `cases[:3]` by place.
    `a + b` joins two. A subject or recording of `b` whose name is taken gets the set's name before its own. A set
    whose name is taken gets a number after it.

    Args:
        name: What reports call the set.
        cases: Its items, such as some of another set's.
        simulated: Whether any of the EEG is simulated. Scores are then marked.
        credit: Whom to cite for the data.
        left_out: The files that are not in the set, each with the reason.

    Example:
        >>> from doa_torch.datasets import Simulated
        >>> cases = Simulated(4)
        >>> DataSet("odd ones", cases[::2], simulated=True).subjects
        ['sim01', 'sim03']
    """

    notices: Sequence[str] = ()
    """@private Those that were given while it was listed, for the reports that rest on it."""

    def __init__(
        self,
        name: str,
        cases: Sequence[Case],
        simulated: bool = False,
        credit: str = "",
        left_out: dict[str, str] | None = None,
    ) -> None:
        self.name = name
        # Or else one patient would be on both sides of a split.
        subjects = spelled_alike((case.subject for case in cases), "Among the subjects")
        self.cases = [replace(case, subject=subjects[case.subject], dataset=name) for case in cases]
        self.simulated = simulated or any(case.says_simulated for case in cases)
        self.credit = credit
        self.left_out = left_out or {}

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(case.subject for case in self.cases))

    def __len__(self) -> int:
        return len(self.cases)

    def __iter__(self) -> Iterator[Case]:
        return iter(self.cases)

    def __getitem__(self, which: Any) -> Any:
        if hasattr(which, "tolist"):  # an array, a tensor or a Series
            which = which.tolist()
        if isinstance(which, int):
            return self.cases[which]
        part = copy(self)
        if isinstance(which, slice):
            part.cases = self.cases[which]
        else:
            part.cases = [
                self.cases[place] for place in self._places([which] if isinstance(which, str) else which)
            ]
        return part

    def _places(self, wanted: Iterable[str | int]) -> list[int]:
        """Each only once, so that no recording counts twice."""
        wanted = list(wanted)
        if len(wanted) == len(self) and all(isinstance(key, bool) for key in wanted):
            return [place for place, is_wanted in enumerate(wanted) if is_wanted]
        of_subject: dict[str, list[int]] = {}
        for place, case in enumerate(self.cases):
            of_subject.setdefault(case.subject, []).append(place)
        places = []
        for key in wanted:
            if isinstance(key, str):
                subject = key if key in of_subject else _subject_named(key, of_subject)
                if subject is None:
                    raise InputError(
                        f"{self.name} has no subject {key!r}. Choose from: {some_of(of_subject)}."
                    )
                places += of_subject[subject]
            else:
                require_integer("A place in the data set", key, -len(self), len(self) - 1)
                places.append(key % len(self))
        return list(dict.fromkeys(places))

    def __add__(self, other: "DataSet") -> "DataSet":
        if not isinstance(other, DataSet):
            return NotImplemented
        subjects = _distinct(other.subjects, self.subjects, other.name)
        names = _distinct([case.name for case in other], [case.name for case in self], other.name)
        origins = _numbered([case.dataset for case in other], {case.dataset for case in self})
        added = [
            replace(
                case, subject=subjects[case.subject], name=names[case.name], dataset=origins[case.dataset]
            )
            for case in other
        ]
        joined = DataSet(
            f"{self.name} + {other.name}",
            [],
            self.simulated or other.simulated,  # a score that rests partly on simulated EEG is marked too
            " ".join(dict.fromkeys(filter(None, (self.credit, other.credit)))),
            self.left_out | other.left_out,
        )
        joined.cases = [*self, *added]  # the constructor would give them all the joined set's name
        joined.notices = [*self.notices, *other.notices]
        return joined

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name!r}, {len(self)} recordings of {len(self.subjects)} subjects)"
        )


def _subject_named(name: str, subjects: Iterable[str]) -> str | None:
    return next((subject for subject in subjects if name_key(subject) == name_key(name)), None)


def _distinct(names: list[str], taken: Collection[str], set_name: str) -> dict[str, str]:
    """A new name for each of `names`. Those that are taken get the set's name in front."""
    clashing = set(names) & set(taken)
    used = {*names, *taken}
    prefixes = chain([set_name], (f"{set_name} {number}" for number in count(2)))
    prefix = next(prefix for prefix in prefixes if not any(f"{prefix}/{name}" in used for name in clashing))
    return {name: f"{prefix}/{name}" if name in clashing else name for name in names}


def _numbered(names: list[str], taken: set[str]) -> dict[str, str]:
    """A new name for each data set. Those that are taken get a number, as two manifests often share a name."""
    renamed = {name: name for name in names}
    for name in sorted(taken & set(names)):
        used = taken | set(renamed.values())
        renamed[name] = next(f"{name} {number}" for number in count(2) if f"{name} {number}" not in used)
    return renamed


def join(**parts: Callable[[], DataSet]) -> DataSet:
    """What `data=ntuh+eegmat` builds."""
    if not parts or not all(map(callable, parts.values())):
        raise InputError(
            "Joined data sets each have keys of their own. Write data=ntuh+eegmat data.ntuh.root=DIR "
            "data.eegmat.root=DIR."
        )
    return reduce(DataSet.__add__, (build() for build in parts.values()))


def require_folder(root: object, holding: str) -> Path:
    if root is None:
        raise InputError(f"data.root is not set. Give the folder that holds {holding}.")
    folder = Path(str(root)).expanduser()
    if not folder.is_dir():
        raise InputError(f"data.root: there is no folder {folder}. Give the folder that holds {holding}.")
    return folder


def numbered_files(root: PathLike, stem: str, suffix: str, holding: str) -> list[tuple[int, Path]]:
    """A public set's files, each with the number that the pattern `stem` finds in its name."""
    folder = require_folder(root, holding)
    matches = {
        path: re.fullmatch(stem, path.stem, re.IGNORECASE)
        for path in folder.iterdir()
        if path.suffix.lower() == suffix
    }
    if not any(matches.values()):
        raise InputError(f"data.root: {folder} holds none of {holding}. Leave it out to download them.")
    if strays := sorted(path.name for path, match in matches.items() if not match):
        notify(f"{folder}: {', '.join(strays)} are not named like {holding}, and are left out.")
    return sorted((int(match[1]), path) for path, match in matches.items() if match)


def large_sets_case(
    subject: str,
    path: Path,
    load: Callable[..., tuple[Recording, Labels]],
    channels: Sequence[str] | None,
    columns: dict[str, str],
) -> Case:
    """One file among hundreds, which a run can do without. `load` takes the path, the channels and the columns."""
    if channels is not None:
        channels = [channels] if isinstance(channels, str) else list(channels)
    return Case(
        subject,
        path.name,
        partial(load, path, channels),
        {"format": path.suffix, "channels": channels},
        partial(list, [path]),
        columns,
        path=path,
        is_optional=True,
        is_slow_to_open=True,
    )


def given(**settings: Any) -> dict[str, Any]:
    """The settings that are set. Leaving the others out keeps the fingerprints of runs stored before they existed."""
    return {key: value for key, value in settings.items() if value}
