"""A study from end to end: check what is asked for, measure each recording, and gather the tables."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from doa_torch.cohort.case import MeasuredCase, measure_case
from doa_torch.cohort.checks import require_names, tried_features
from doa_torch.cohort.columns import excluded_in, groups_of, own_columns
from doa_torch.cohort.details import Details
from doa_torch.cohort.differences import group_differences
from doa_torch.cohort.flow import flow_table
from doa_torch.cohort.groups import group_spectra
from doa_torch.cohort.phases import USUAL_RULES, overruled
from doa_torch.cohort.ranking import DIFFERENCE_COLUMNS, PK_COLUMNS, rank_against
from doa_torch.cohort.results import CohortResults
from doa_torch.cohort.settings import Settings
from doa_torch.cohort.tables import (
    LEFT_OUT_COLUMNS,
    over_time_table,
    spectra_table,
    summary_table,
    suppression_table,
)
from doa_torch.cohort.threads import side_by_side
from doa_torch.datasets.dataset import Case, DataSet
from doa_torch.errors import (
    InputError,
    WriteError,
    keeps_notices,
    notify,
    readable,
    require_integer,
)
from doa_torch.evaluation.resampling import FEW_PATIENTS
from doa_torch.io.names import spelled_alike
from doa_torch.io.output_folder import locked_folder
from doa_torch.io.output_gate import require_output_folder
from doa_torch.models.model import Model, load_model
from doa_torch.models.model_file import described_model
from doa_torch.pipeline.features import Features, resolve_features
from doa_torch.pipeline.specs import build, is_ours, spec_of
from doa_torch.settings_file import new_record

_NO_NUMBERS = (
    "no clean window has a number for it. Name bis, conscious, or a column of numbers in the label files."
)
_SAME_RATE = 1.01  # rates that come from time stamps differ a little


def spectrogram_files(cases: Sequence[Case]) -> dict[str, str]:
    """By recording. A manifest's paths may lead anywhere, so only their last parts name the files."""
    files = {}
    taken = set()
    for case in cases:
        stem = re.sub(r"[^\w.-]", "_", PurePosixPath(case.name.replace("\\", "/")).stem)
        names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
        name = next(name for name in names if name.casefold() not in taken)
        taken.add(name.casefold())
        files[case.name] = f"{name}.csv"
    return files


class Study:
    """The arguments are those of `measure_cohort`. Each recording that fails is told to `on_failure`."""

    notices: Sequence[str] = ()

    @keeps_notices
    def __init__(
        self,
        dataset: DataSet,
        settings: Settings,
        features: Features,
        model: Model | None,
        n_jobs: int | None,
        on_failure: Callable[[str], None],
    ) -> None:
        if not isinstance(dataset, DataSet) or not len(dataset):
            raise InputError(
                f"dataset must be a data set with recordings, such as Manifest(path); got {dataset!r}."
            )
        if n_jobs is not None:
            require_integer("n_jobs", n_jobs, 1, 256)
        self.dataset = dataset
        self.settings = settings
        self.columns = own_columns(dataset.cases)
        self.excluded = excluded_in(self.columns, settings.exclude)
        self.cases = [case for case in dataset if case.name not in self.excluded]
        self.groups = groups_of(self.columns, settings.by, self.excluded)
        self.features = tried_features(features, settings)
        self.model = load_model() if model is None else model
        if not isinstance(self.model, Model):
            raise InputError(f"model must be what load_model gives, got {model!r}.")
        if not self.model.output.lead.target_range:
            raise InputError(
                f"The model predicts {self.model.task}, and no index. Name one that does, or none."
            )
        require_names(self.cases, settings)
        self.spectrograms: dict[str, Path] = {}
        self.n_jobs = n_jobs
        self.on_failure = on_failure
        self.failures: dict[str, str] = {}

    def _attempt(self, case: Case) -> MeasuredCase | str:
        try:
            return measure_case(
                case, self.features, self.model, self.settings, self.spectrograms.get(case.name)
            )
        except WriteError:
            raise
        except (InputError, OSError) as error:
            return readable(error)

    def _fail(self, name: str, reason: str) -> None:
        self.failures[name] = reason
        is_named = PurePosixPath(name).name in reason.partition(": ")[0]
        self.on_failure(reason if is_named else f"{name}: {reason}")

    def _measure(self, cases: Sequence[Case]) -> dict[str, MeasuredCase]:
        measured = {}
        outcomes = side_by_side("Measuring", self._attempt, cases, self.n_jobs)
        for outcome, case in zip(outcomes, cases):
            if isinstance(outcome, str):
                self._fail(case.name, outcome)
            else:
                measured[case.name] = outcome
        return measured

    def _measure_at_one_rate(self) -> list[MeasuredCase]:
        """Rates are known only once the files are read, so the faster recordings of a mixed study are done twice."""
        measured = self._measure(self.cases)
        lowest = min((item.sfreq for item in measured.values()), default=0)
        faster = [item.case for item in measured.values() if item.sfreq > _SAME_RATE * lowest]
        if faster and self.settings.resample is None:
            notify(
                f"The recordings differ in rate, on which PE depends. Features are measured at {lowest:g} Hz."
            )
            self.settings = replace(self.settings, resample=lowest)
            measured |= self._measure(faster)
        return [item for name, item in measured.items() if name not in self.failures]

    def _left_out(
        self, measured: list[MeasuredCase], unused_labels: list[str]
    ) -> list[tuple[str, str, str, str]]:
        subjects = {case.name: case.subject for case in self.dataset}
        reasons = (
            dict.fromkeys(self.excluded, f"the column {self.settings.exclude} excludes it") | self.failures
        )
        rows = [(subjects[name], name, "the recording", reason) for name, reason in reasons.items()]
        rows += [("", name, "the file", reason) for name, reason in self.dataset.left_out.items()]
        # That nobody has BIS is no loss, unless it was asked for.
        unasked = [f"Pk against {label}" for label in unused_labels if self.settings.against is None]
        for item in measured:
            keys = (item.case.subject, item.case.name)
            rows += [(*keys, *omission) for omission in item.omissions if omission.what not in unasked]
            if pd.isna(self.groups[item.case.name]):
                rows.append((*keys, "the groups", f"its {self.settings.by} is empty"))
        return rows

    def _record(self, measured: list[MeasuredCase]) -> dict[str, Any]:
        sfreq = self.settings.resample or measured[0].sfreq
        ordinal = {"order": self.settings.order, "delay": self.settings.delay}
        specs = resolve_features(self.features, sfreq, **ordinal)[0]
        for name, spec in specs.items():
            if is_ours(spec["_target_"]):  # with its defaults, which a later version might change
                specs[name] = spec_of(build(spec, {}, sfreq=sfreq))
        settings = asdict(self.settings) | {
            "phases": overruled(USUAL_RULES, self.settings.phases),
            "artefact_limits": self.settings.limits._asdict(),
            "bands": self.settings.all_bands,
            "features": specs,
        }
        return new_record(
            "cohort", settings, described_model(self.model), [case.name for case in self.dataset]
        )

    def _measure_all(self) -> list[MeasuredCase]:
        """With those that have too little clean EEG, and so no row in the summary."""
        opened = self._measure_at_one_rate()
        if not opened:
            name, reason = next(iter(self.failures.items()))
            raise InputError(f"No recording could be measured. The first, {name}, failed so: {reason}")
        if not any(item.rows for item in opened):
            raise InputError(f"No recording has {self.settings.min_clean_s:g} s of clean EEG. Ask for less.")
        spellings = spelled_alike((phase for item in opened for phase in item.phases), "Among the phases")
        for item in opened:
            item.respell(spellings)
        return opened

    def _warn_of_small_groups(self, measured: list[MeasuredCase]) -> None:
        subjects = pd.Series({item.case.name: item.case.subject for item in measured})
        sizes = subjects.groupby(self.groups[subjects.index], observed=True).nunique()
        if self.settings.by and len(small := sizes[sizes < FEW_PATIENTS]):
            listed = " and ".join(f"{group} has {size}" for group, size in small.items())
            notify(f"Some groups have too few patients to conclude from: {listed}.")

    @keeps_notices
    def run(self, spectrograms: Path | None = None) -> CohortResults:
        """`spectrograms` is a scratch folder to write those to."""
        if spectrograms:
            files = spectrogram_files(self.dataset.cases)
            self.spectrograms = {name: spectrograms / file for name, file in files.items()}
        opened = self._measure_all()
        measured = [item for item in opened if item.rows]
        self._warn_of_small_groups(measured)
        groups = self.groups[[item.case.name for item in measured]].cat.remove_unused_categories()
        labels = [label for label in self.settings.labels if any(label in item.labels for item in measured)]
        unused_labels = [label for label in self.settings.labels if label not in labels]
        left_out = self._left_out(opened, unused_labels)
        if self.settings.against:
            for label in unused_labels:
                left_out.append(("", "", f"Pk against {label}", _NO_NUMBERS))
                self._fail(f"Pk against {label}", _NO_NUMBERS)
        rankings = [rank_against(label, measured, self.settings.seed, self.n_jobs) for label in labels]
        left_out += [row for ranking in rankings for row in ranking.left_out]
        scores = pd.DataFrame([row for ranking in rankings for row in ranking.scores], columns=PK_COLUMNS)
        differences = pd.DataFrame(
            [row for ranking in rankings for row in ranking.differences], columns=DIFFERENCE_COLUMNS
        )
        summary = summary_table(measured, self.columns)
        return CohortResults(
            summary=summary,
            spectra=spectra_table(measured, self.settings.hz),
            suppression=suppression_table(measured),
            group_spectra=group_spectra(measured, groups, self.settings),
            pk=scores.assign(simulated=self.dataset.simulated),
            pk_differences=differences.assign(simulated=self.dataset.simulated),
            left_out=pd.DataFrame(left_out, columns=LEFT_OUT_COLUMNS),
            details=Details(self.dataset, self.settings, measured, groups, self._record(measured)),
            group_differences=group_differences(summary, groups).assign(simulated=self.dataset.simulated),
            flow=flow_table(self.dataset.cases, self.excluded, opened, self.groups),
            over_time=over_time_table(measured) if self.settings.over_time else None,
            notices=[*self.dataset.notices, *self.notices],
        )


def measure_cohort(
    dataset: DataSet,
    *,
    phases: Mapping[str, str] | None = None,
    bands: Mapping[str, Sequence[float]] | None = None,
    features: Features = (),
    against: str | Sequence[str] | None = None,
    by: str | None = None,
    model: Model | None = None,
    length_s: float = 4.0,
    bandwidth: float = 1.0,
    slope_band: Sequence[float] = (2.0, 40.0),
    smoothing_s: float = 20.0,
    resample: float | None = None,
    order: int = 3,
    delay: int = 1,
    spectrograms: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    seed: int = 0,
    over_time: bool = False,
    artefacts: bool = True,
    artefact_limits: Mapping[str, float] | None = None,
    average: str = "mean",
    min_clean_s: float = 0.0,
    exclude: str | None = None,
) -> CohortResults:
    """Measure each patient's EEG in each phase of the operation. Nothing is trained.

    Each recording gives its most frontal good channel. One that cannot be read is left out, with a notice.

    Args:
        dataset: The recordings. A manifest's own columns go into the summary.
        phases: Rules that add a phase or change a usual one, as `{"maintenance": "induction+10min..recovery-5min"}`.
            The usual ones apply where the label files have no column `phase`.
        bands: Bands to add or change, in Hz, as `{"spindle": (12, 16)}`.
        features: Further measures beside PE, as for `extract_features`.
        against: The labels to rank the measures against: `bis`, `conscious`, or columns of the label files.
            By default it is BIS, if there is any.
        by: A column of the manifest that splits the group spectra and the figures.
        model: What gives the index. By default it is the shipped one.
        length_s: The length of a window, in seconds.
        bandwidth: The whole width in Hz over which the tapers smooth the spectrum.
        slope_band: The frequencies in Hz over which the aperiodic slope is fitted.
        smoothing_s: For how many seconds a measure is averaged before it is ranked or drawn over time.
        resample: The rate in Hz at which features are measured. By default it is the lowest of the recordings.
        order: The samples in a pattern of PE.
        delay: The samples from one of them to the next.
        spectrograms: A folder to write each recording's spectrogram to.
        n_jobs: How many recordings are measured at once. By default it is torch's number of threads, up to 8.
        seed: Decides how patients are resampled.
        over_time: Whether to give the table `over_time`, with a row for each window.
        artefacts: Whether to leave out windows that are far larger, sharper or flatter than the EEG around them.
        artefact_limits: Changes those ratios, which are `{"large": 5, "sharp": 3, "quiet": 5}`.
        average: "mean" or "median", over the windows of a phase.
        min_clean_s: A phase with less clean EEG than this is left out.
        exclude: A column of the manifest. The recordings with a yes in it are left out.

    Returns:
        The tables. Their `save` also writes the report.

    Example:
        >>> from doa_torch import datasets
        >>> results = measure_cohort(datasets.Simulated(2, channels=["Fp1"]))
        >>> results.summary.phase.unique().tolist()
        ['all', 'baseline', 'maintenance', 'emergence']
    """
    settings = Settings(
        phases=phases or {},
        bands=bands or {},
        against=[against] if isinstance(against, str) else against,
        by=by,
        length_s=length_s,
        bandwidth=bandwidth,
        slope_band=slope_band,
        smoothing_s=smoothing_s,
        resample=resample,
        order=order,
        delay=delay,
        seed=seed,
        over_time=over_time,
        artefacts=artefacts,
        artefact_limits=artefact_limits or {},
        average=average,
        min_clean_s=min_clean_s,
        exclude=exclude,
    )
    study = Study(dataset, settings, features, model, n_jobs, lambda text: notify(f"Left out: {text}"))
    if spectrograms is None:
        return study.run()
    path = Path(spectrograms).expanduser()
    files = list(spectrogram_files(dataset.cases).values())
    require_output_folder("spectrograms", path)
    with locked_folder(path, "spectrograms", files, "name another folder") as folder:
        folder.require_free(files)
        # The folder may gather the spectrograms of several studies.
        with folder.saving(whole=False) as staged:
            return study.run(staged)
