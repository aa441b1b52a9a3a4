"""A first look at every recording, so that a bad file is found before any long work."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import torch

from doa_torch.data.labels import Interval, Labels
from doa_torch.data.quality import bad_electrodes
from doa_torch.data.reading import naming
from doa_torch.data.recording import Annotation, Track
from doa_torch.data.sets.case import Case, DataSet
from doa_torch.errors import InputError, notices_to, notify, require_choice
from doa_torch.nn.windowing import REGIONS
from doa_torch.pipeline.montage import membership
from doa_torch.storage import digest
from doa_torch.training.cache import Cache, Entry
from doa_torch.training.cluster import Cluster


@dataclass(frozen=True)
class Survey:
    checksums: dict[str, str]  # SHA-256 by file name
    key: str  # stands for the case's content and settings
    labels: Labels
    sfreq: float
    duration_s: float
    ch_names: list[str]
    sites: list[str]
    bads: dict[str, str]

    def membership(self, regions: dict[str, list[str]] | None) -> torch.Tensor:
        return membership(regions, self.ch_names, self.sites, self.bads)


@dataclass(frozen=True)
class Cohort:
    data: DataSet
    cases: list[Case]
    surveys: list[Survey]
    left_out: dict[str, str]

    @property
    def subjects(self) -> list[str]:
        return list(dict.fromkeys(case.subject for case in self.cases))


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _look(case: Case) -> Entry:
    notices: list[str] = []
    with notices_to(notices.append):
        recording, labels = case.load()
        bads = bad_electrodes(recording)
    if len(bads) == len(recording.ch_names):
        raise InputError(f"{recording.name}: every channel is marked as bad. Keep at least one.")
    values = {name: getattr(recording, name) for name in ("sfreq", "duration_s", "ch_names", "sites")} | {
        "bads": bads
    }
    values["labels"] = {name: getattr(labels, name) for name in ("markers", "intervals", "events")}
    values["notices"] = [notice.removeprefix(f"{recording.name}: ") for notice in notices]
    return {
        name: torch.from_numpy(array) for name, array in (labels.bis._asdict() if labels.bis else {}).items()
    }, values


def _survey(case: Case, cache: Cache) -> Survey:
    with naming(case.name):
        files = case.files()
        checksums = {path.name: _sha256(path) for path in files if path.is_file()}
    key = digest([list(checksums.values()), case.settings])
    bis, values = cache.get(["survey", key], lambda: _look(case))
    for notice in values.pop("notices"):
        notify(f"{case.name}: {notice}")
    stored = values.pop("labels")
    labels = Labels(
        stored["markers"],
        [Interval(*interval) for interval in stored["intervals"]],
        [Annotation(*event) for event in stored["events"]],
        Track(bis["time_s"].numpy(), bis["values"].numpy()) if bis else None,
    )
    return Survey(checksums, key, labels, **values)


def survey_cohort(data: DataSet, cache: Cache, cluster: Cluster, on_bad_file: str) -> Cohort:
    require_choice("on_bad_file", on_bad_file, ("stop", "skip"))

    def attempt(case: Case) -> Survey | str:
        try:
            return _survey(case, cache)
        except InputError as error:
            if str(error).startswith("Cannot write"):
                raise
            if on_bad_file == "stop":
                raise InputError(f"{error} To go on without such files, set on_bad_file=skip.") from error
            return str(error)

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
    return Cohort(data, [case for case, _ in kept], [survey for _, survey in kept], left_out)


def common_sfreq(cohort: Cohort, wanted: float | None) -> float:
    rates = sorted({survey.sfreq for survey in cohort.surveys})
    sfreq = rates[0] if wanted is None else wanted
    if others := [f"{rate:g}" for rate in rates if rate != sfreq]:
        notify(
            f"Recordings at {', '.join(others[:8])} Hz are resampled to {sfreq} Hz. The key sfreq sets that rate."
        )
    return sfreq


def common_regions(cohort: Cohort, wanted: str | dict[str, list[str]]) -> dict[str, list[str]] | None:
    """The regions that any recording has, or None for each recording's most frontal channel."""
    if not isinstance(wanted, dict):
        require_choice("regions", wanted, ("five", "frontal"))
    if wanted == "frontal" or (
        wanted == "five" and all(len(survey.ch_names) == 1 for survey in cohort.surveys)
    ):
        return None
    regions = wanted if isinstance(wanted, dict) else {name: list(sites) for name, sites in REGIONS.items()}
    present = []
    for case, survey in zip(cohort.cases, cohort.surveys):
        try:
            present.append(survey.membership(regions).any(-1))
        except InputError as error:
            if isinstance(wanted, dict):
                raise InputError(f"{case.name}: {error}") from error
            notify(
                f"{case.name} has no electrode in the five regions, so every recording gives its most frontal channel."
            )
            return None
    for name, has in zip(regions, torch.stack(present).T):
        if has.any() and not has.all():
            lacking = [case.name for case, own in zip(cohort.cases, has) if not own]
            notify(
                f"The region {name} has no good electrode in "
                f"{', '.join(lacking[:8])}{' and others' * (len(lacking) > 8)}. "
                "There it is filled with the mean of the training data."
            )
    return {name: sites for (name, sites), used in zip(regions.items(), torch.stack(present).any(0)) if used}
