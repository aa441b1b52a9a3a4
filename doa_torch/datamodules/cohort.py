"""A first look at every recording, so that a bad file is found before any long work."""

import hashlib
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from doa_torch.datamodules.cache import Cache, Entry
from doa_torch.datamodules.cluster import Cluster
from doa_torch.datasets.dataset import Case, DataSet
from doa_torch.errors import InputError, WriteError, keeps_notices, notices_to, notify, require_choice
from doa_torch.io.cells import Cells
from doa_torch.io.labels import Interval, Labels
from doa_torch.io.naming import naming
from doa_torch.io.recording import Annotation, Recording, Track
from doa_torch.pipeline.montage import membership
from doa_torch.pipeline.quality import bad_electrodes, sample_seconds
from doa_torch.storage import digest, sha256_of

_OF_CELLS = ("onset_s", "duration_s", "codes")


@dataclass(frozen=True)
class Survey:
    checksums: dict[str, str]  # SHA-256 by file name
    key: str  # stands for the case's content and settings
    digests: list[str]  # by which a model knows the recording again, whatever its name and labels
    other_labels: Labels  # without BIS
    # Its times and values are compressed, as they would take 16 bytes for each second of a cohort.
    packed_bis: bytes
    sfreq: float
    duration_s: float
    ch_names: list[str]
    sites: list[str]
    bads: dict[str, str]

    @property
    def labels(self) -> Labels:
        if not self.packed_bis:
            return self.other_labels
        time_s, values = np.frombuffer(bytearray(zlib.decompress(self.packed_bis))).reshape(2, -1)
        return replace(self.other_labels, bis=Track(time_s, values))

    @property
    def frontal_channels(self) -> list[int]:
        return [
            n
            for n, site in enumerate(self.sites)
            if site in ("Fp1", "Fp2", "F7", "F8") and self.ch_names[n] not in self.bads
        ]

    def membership(self, regions: dict[str, list[str]] | None) -> torch.Tensor:
        return membership(regions, self.ch_names, self.sites, self.bads)


@dataclass(frozen=True, eq=False)
class Cohort:
    data: DataSet
    cases: list[Case]
    surveys: list[Survey]
    left_out: dict[str, str]
    columns: list[str]  # of the label files, which were read as targets
    cache: Cache
    notices: list[str] = field(default_factory=list)

    @cached_property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(case.subject for case in self.cases))

    @property
    def labels(self) -> list[Labels]:
        return [survey.labels for survey in self.surveys]

    def recording(self, number: int) -> Recording:
        """A case's EEG. That of a file which is slow to open comes from the cache."""
        case = self.cases[number]
        survey = self.surveys[number]

        def load() -> Recording:
            with notices_to(lambda _: None):  # the survey has passed them on
                return case.load(self.columns)[0]

        def checked_samples() -> Entry:
            with _unchanged(case, survey.checksums):
                return {"eeg": load().data}, {}

        if not case.is_slow_to_open:
            return load()
        tensors, _ = self.cache.get(["samples", survey.key], checked_samples)
        return Recording(tensors["eeg"], survey.sfreq, survey.ch_names, name=case.name)

    def unchanged(self, number: int) -> AbstractContextManager[None]:
        """A context for all work on a case's `recording` whose result is cached. Most files are read lazily."""
        if self.cases[number].is_slow_to_open:  # its samples were checked on their way into the cache
            return nullcontext()
        return _unchanged(self.cases[number], self.surveys[number].checksums)

    def digests(self, cases: Iterable[int]) -> dict[str, list[str]]:
        """By the recordings' names."""
        return {self.cases[case].name: self.surveys[case].digests for case in cases}

    @cached_property
    def place_in_dataset(self) -> np.ndarray:
        """Of each case. Those that could not be read leave gaps."""
        places = {id(case): place for place, case in enumerate(self.data.cases)}
        return np.array([places[id(case)] for case in self.cases])

    @cached_property
    def subject_of_case(self) -> np.ndarray:
        numbers = {name: number for number, name in enumerate(self.subjects)}
        return np.array([numbers[case.subject] for case in self.cases])


def _checksums(files: Iterable[Path], known: dict[Path, str] | None = None) -> dict[str, str]:
    """By name, which a recording and its label file may share. Those that `known` lacks are added to it."""
    if known is None:
        known = {}
    checksums: dict[str, str] = {}
    for number, path in enumerate(dict.fromkeys(filter(Path.is_file, files))):
        name = f"{path.name} ({number + 1})" if path.name in checksums else path.name
        if path not in known:
            known[path] = sha256_of(path)
        checksums[name] = known[path]
    return checksums


def _stamps(files: Iterable[Path]) -> list[tuple[int, ...]]:
    found = [path.stat() for path in files if path.is_file()]
    return [(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in found]


@contextmanager
def _unchanged(case: Case, checksums: dict[str, str]) -> Iterator[None]:
    """Fail unless the block has read the files that were hashed, so that nothing else is cached under their hash.

    The hash finds a file that differs now. The time stamps find one that changed and was put back meanwhile.
    """

    def check() -> None:
        with naming(case.name):
            files = case.files()
            if _checksums(files) != checksums or _stamps(files) != before:
                raise InputError(
                    "its files changed while they were being read. Wait until they are whole, and start again."
                )

    with naming(case.name):
        before = _stamps(case.files())
    try:
        yield
    except Exception:
        check()  # a change would be the cause of the failure
        raise
    check()


def _digests(recording: Recording) -> list[str]:
    """Of the first few lively channels' ups and downs, which neither a copy's format nor its unit changes much."""
    rises = sample_seconds(recording, 4, min(60, recording.duration_s)).diff().flatten(1) > 0
    order = np.argsort([site not in ("Fp1", "Fp2") for site in recording.sites], kind="stable")
    lively = [channel for channel in rises[order.tolist()].numpy() if channel.sum() > 16]
    return [hashlib.sha256(channel.tobytes()).hexdigest()[:16] for channel in lively[:2]]


def _look(case: Case, columns: list[str], cache: Cache, key: str, checksums: dict[str, str]) -> Entry:
    notices: list[str] = []
    with _unchanged(case, checksums), notices_to(notices.append):
        recording, labels = case.load(columns)
        samples = recording.data if case.is_slow_to_open else None
        bads = bad_electrodes(recording)
        digests = _digests(recording)
    if samples is not None:
        cache.get(["samples", key], lambda: ({"eeg": samples}, {}))
    if len(bads) == len(recording.ch_names):
        raise InputError(f"{recording.name}: every channel is marked as bad. Keep at least one.")
    values = {name: getattr(recording, name) for name in ("sfreq", "duration_s", "ch_names", "sites")}
    values["bads"] = bads
    values["digests"] = digests
    values["notices"] = [notice.removeprefix(f"{recording.name}: ") for notice in notices]
    tracks, values["labels"] = _stored(labels)
    return tracks, values


def _stored(labels: Labels) -> Entry:
    """What has a value for every second goes into tensors."""
    columns = {name: Cells.of(cells) for name, cells in labels.columns.items()}
    values = {name: getattr(labels, name) for name in ("markers", "intervals", "events", "unused_columns")}
    values["words"] = {name: cells.words for name, cells in columns.items()}
    arrays = {f"{part}/{name}": getattr(cells, part) for name, cells in columns.items() for part in _OF_CELLS}
    if labels.bis:
        arrays["bis"] = np.frombuffer(zlib.compress(np.array(labels.bis, float).tobytes(), 1), np.uint8)
    return {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}, values


def _restored(tensors: dict[str, Tensor], values: dict[str, Any]) -> Labels:
    """All except for BIS."""
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    columns: dict[str, Sequence[Annotation]] = {}
    for name, words in values["words"].items():
        onset_s, duration_s, codes = (arrays[f"{part}/{name}"] for part in _OF_CELLS)
        columns[name] = Cells(onset_s, duration_s, codes, words)
    return Labels(
        values["markers"],
        [Interval(*interval) for interval in values["intervals"]],
        [Annotation(*event) for event in values["events"]],
        None,
        columns,
        values["unused_columns"],
    )


def _survey(case: Case, columns: list[str], cache: Cache, known: dict[Path, str] | None) -> Survey:
    with naming(case.name):
        checksums = _checksums(case.files(), known)
    key = digest([list(checksums.values()), case.settings])
    tracks, values = cache.get(["survey", key, columns], lambda: _look(case, columns, cache, key, checksums))
    for notice in values.pop("notices"):
        notify(f"{case.name}: {notice}")
    bis = tracks["bis"].numpy().tobytes() if "bis" in tracks else b""
    labels = _restored(tracks, values.pop("labels"))
    return Survey(checksums, key, other_labels=labels, packed_bis=bis, **values)


def _require_same_cases(data: DataSet, cluster: Cluster) -> None:
    """Work is shared out by position, so a case that one machine lacks would shift all the others."""
    names = cluster.gather([case.name for case in data.cases])
    if any(listed != names[0] for listed in names):
        counts = ", ".join(str(len(listed)) for listed in names)
        raise InputError(
            f"The processes found different recordings of {data.name}: they have {counts}. "
            "Give every machine the same files, or download the set first."
        )


def _warn_of_twins(surveyed: list[tuple[Case, Survey]]) -> None:
    """One recording under two subjects' names would defeat a split by subject."""
    first_with: dict[str, Case] = {}
    for case, survey in surveyed:
        if not survey.digests:
            continue
        first = first_with.setdefault(survey.digests[0], case)
        if first.subject != case.subject:
            notify(
                f"{case.name} and {first.name} begin with the same EEG, so one person may be on both sides of a split. "
                "Leave one out, or give both the same subject."
            )


@keeps_notices
def survey_cohort(
    data: DataSet,
    columns: list[str],
    cache: Cache,
    cluster: Cluster,
    on_bad_file: str,
    checksums: dict[Path, str] | None = None,
) -> Cohort:
    require_choice("on_bad_file", on_bad_file, ("stop", "skip"))

    def attempt(case: Case) -> Survey | str:
        try:
            return _survey(case, columns, cache, checksums)
        except WriteError:
            raise
        except InputError as error:
            if on_bad_file == "stop" and not case.is_optional:
                raise InputError(f"{error} To go on without such files, set on_bad_file=skip.") from error
            return str(error)

    _require_same_cases(data, cluster)
    found = cluster.share(attempt, data.cases, "Checking recordings")
    left_out = data.left_out | {
        case.name: why for case, why in zip(data.cases, found) if isinstance(why, str)
    }
    for name, why in left_out.items():
        notify(f"{name} is left out: {why}")
    kept = [(case, survey) for case, survey in zip(data.cases, found) if isinstance(survey, Survey)]
    if not kept:
        raise InputError(
            f"None of the {len(data.cases)} recordings of {data.name} could be read. See the reasons above."
        )
    _warn_of_twins(kept)
    return Cohort(data, [case for case, _ in kept], [survey for _, survey in kept], left_out, columns, cache)
