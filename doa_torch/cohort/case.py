"""All that a study keeps of one recording. It is small, so that hundreds fit in memory."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doa_torch.cohort.courses import Aligned, aligned_to, courses_of, slope_band_of
from doa_torch.cohort.labels import BIS, bis_at, label_columns, label_values
from doa_torch.cohort.over_time import TIME_COLUMNS, over_time_of
from doa_torch.cohort.pass_band import filters_in_words, weakened_bands
from doa_torch.cohort.phases import PHASE, WHOLE, Spans, anchor_times, overruled, stated_phases
from doa_torch.cohort.settings import Settings
from doa_torch.cohort.spectral import decibels
from doa_torch.cohort.summary import Observed, phase_row, summary_columns
from doa_torch.cohort.windows import FrontalWindows, windows_of
from doa_torch.datasets.dataset import Case
from doa_torch.errors import InputError, notify
from doa_torch.io.filters import Filters
from doa_torch.io.labels import Labels
from doa_torch.io.names import name_key
from doa_torch.io.recording import Annotation, Recording
from doa_torch.models.model import Model
from doa_torch.storage import write_csv
from doa_torch.targets.base import LabelSettings
from doa_torch.targets.marker import markers_of


class Omission(NamedTuple):
    what: str
    reason: str


@dataclass
class MeasuredCase:
    """`phase_source` and `marker_source` say in a few words where the phases and markers came from."""

    case: Case
    sfreq: float
    channel: str
    seconds_by_quality: dict[str, float]
    is_clean: np.ndarray  # for each window
    suppression: np.ndarray  # (n_periods, 2) in seconds
    phase_source: str = ""
    marker_source: str = ""
    phases: dict[str, Spans] = field(default_factory=dict)  # those that it has, with clean EEG or without
    rows: dict[str, dict[str, float]] = field(default_factory=dict)  # of the summary, by phase
    spectra: dict[str, np.ndarray] = field(default_factory=dict)  # in dB, by phase
    aligned: dict[str, Aligned] = field(default_factory=dict)  # by marker
    courses: pd.DataFrame = field(default_factory=pd.DataFrame)  # in the clean windows that have any label
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # of those windows
    over_time: pd.DataFrame = field(default_factory=pd.DataFrame)  # only if it was asked for
    omissions: list[Omission] = field(default_factory=list)

    def respell(self, spellings: dict[str, str]) -> None:
        """Call its phases as the whole study does."""
        self.phases = {spellings[name]: spans for name, spans in self.phases.items()}
        self.rows = {spellings[name]: row for name, row in self.rows.items()}
        self.spectra = {spellings[name]: levels for name, levels in self.spectra.items()}
        if len(self.over_time):
            self.over_time[PHASE] = self.over_time[PHASE].map(spellings)


def _phases(
    case: Case, labels: Labels, times: dict[str, float], settings: Settings
) -> tuple[dict[str, Spans | str], str]:
    """Each phase, or why the recording lacks it; and where they come from."""
    duration_s = times["end"]
    cells = labels.columns.get(PHASE, [])
    source = "label files"
    listed = [cell for heading, cell in case.columns.items() if heading.lower() == PHASE and cell]
    if listed and not cells:
        cells = [Annotation(0, duration_s, listed[0])]
        source = "manifest"
    rules = settings.given_rules
    if not cells:
        rules = settings.rules
        source = "rule"
    by_rule = {name: rule.spans(times) for name, rule in rules.items()}
    phases = overruled(stated_phases(list(cells), duration_s), by_rule)
    if WHOLE in map(name_key, phases):
        raise InputError(f"the phase {WHOLE} is always the whole recording. Give yours another name.")
    return {WHOLE: [(0.0, duration_s)], **phases}, source


def _tell_of_recurring_events(case: Case, labels: Labels, settings: Settings) -> None:
    counts = Counter(name_key(event.text) for event in labels.events)
    for rule in settings.given_rules.values():
        for moment in rule.start + rule.end:
            if (count := counts[name_key(moment.anchor)]) > 1:
                notify(
                    f"{case.name}: it has the event {moment.anchor} {count} times, and its phases take the first."
                )


def _add_phase(measured: MeasuredCase, name: str, observed: Observed, settings: Settings) -> None:
    row, power = phase_row(observed, measured.phases[name], settings)
    if row["clean_s"] < settings.min_clean_s:
        reason = f"it has {row['clean_s']:g} s of clean EEG, and {settings.min_clean_s:g} s are needed"
        measured.omissions.append(Omission("the recording" if name == WHOLE else f"phase {name}", reason))
        return
    measured.rows[name] = row
    if row["clean_s"]:
        measured.spectra[name] = decibels(power)
    else:
        measured.omissions.append(Omission(f"measures of {name}", "no clean window lies wholly within it"))


def _tell_of_filters(measured: MeasuredCase, windows: FrontalWindows, settings: Settings) -> None:
    """A filter that some recordings have been through and others have not would pass for a finding."""
    effects = []
    if bands := weakened_bands(settings.all_bands, windows.filters):
        effects.append(f"the band(s) {', '.join(bands)} are weakened")
    low, high = slope_band_of(windows, settings)
    stated = filters_in_words(windows.filters)
    if WHOLE in measured.spectra and np.isnan(measured.rows[WHOLE]["aperiodic_slope"]):
        cause = stated or f"a rate of {windows.sfreq:g} Hz"
        measured.omissions.append(
            Omission("aperiodic slope", f"with {cause}, too little of its band is left")
        )
    elif (low, high) != slope_band_of(replace(windows, filters=Filters()), settings):
        effects.append(f"the slope is fitted at {low:.3g}-{high:.3g} Hz only")
    if effects:
        notify(f"{measured.case.name}: its file states {stated}, so {', and '.join(effects)}.")


def _readings(model: Model, recording: Recording, omissions: list[Omission]) -> pd.DataFrame | None:
    try:
        readings = model.predict(recording)
    except InputError as error:
        omissions.append(Omission("index", str(error)))
        return None
    if readings["index"].isna().all():
        omissions.append(
            Omission(
                "index", f"there is no reading at all, mostly for the reason {readings.quality.mode()[0]}"
            )
        )
    return readings


def _window_labels(
    measured: MeasuredCase,
    windows: FrontalWindows,
    labels: Labels,
    markers: dict[str, float],
    settings: Settings,
) -> dict[str, np.ndarray]:
    """Each label that the measures are ranked against, for each window."""
    found = {}
    for name in settings.labels:
        try:
            found[name] = label_values(name, labels, markers, windows.start_s, windows.end_s)
        except InputError as error:
            notify(f"{measured.case.name} is left out of Pk against {name}. {error}")
            measured.omissions.append(Omission(f"Pk against {name}", str(error)))
            found[name] = np.full(len(windows.end_s), np.nan)
            continue
        if not np.isfinite(found[name][windows.is_clean]).any():
            measured.omissions.append(Omission(f"Pk against {name}", "no clean window has that label"))
    return found


def _as_columns(
    labels: dict[str, np.ndarray], windows: FrontalWindows, settings: Settings
) -> dict[str, np.ndarray]:
    """BIS has its column anyway, and a label that is named like a measure gets a word in front."""
    taken = {*summary_columns(settings), *TIME_COLUMNS, *windows.features}
    return {
        f"label_{name}" if name in taken else name: values
        for name, values in labels.items()
        if name.lower() != BIS
    }


def _keep_for_ranking(measured: MeasuredCase, courses: pd.DataFrame, labels: dict[str, np.ndarray]) -> None:
    found = {name: values for name, values in labels.items() if np.isfinite(values[measured.is_clean]).any()}
    if found:
        is_kept = measured.is_clean & np.isfinite(list(found.values())).any(0)
        measured.courses = courses[is_kept]
        measured.labels = {name: values[is_kept] for name, values in found.items()}


def _write_spectrogram(path: Path, case: Case, windows: FrontalWindows, settings: Settings) -> None:
    keys = {
        "subject": case.subject,
        "recording": case.name,
        "time_s": windows.end_s,
        "quality": windows.quality,
    }
    is_known = settings.hz <= windows.sfreq / 2
    columns = [f"db_{hz:g}" for hz in settings.hz[is_known]]
    levels = pd.DataFrame(
        decibels(windows.spectra.multitaper[:, is_known].astype(float)).round(2), columns=columns
    )
    write_csv(path, pd.concat([pd.DataFrame(keys), levels], axis=1))


def measure_case(
    case: Case, features: dict[str, Any], model: Model, settings: Settings, spectrogram: Path | None
) -> MeasuredCase:
    recording, labels = case.load([PHASE, *label_columns(settings.labels)])
    markers = markers_of(labels, LabelSettings())
    times = anchor_times(markers, labels.events, recording.duration_s)
    phases, phase_source = _phases(case, labels, times, settings)
    _tell_of_recurring_events(case, labels, settings)
    windows = windows_of(recording, features, settings)
    seconds = pd.Series(windows.end_s - windows.start_s).groupby(windows.quality).sum().to_dict()
    suppression = np.zeros((0, 2)) if windows.suppression is None else windows.suppression
    measured = MeasuredCase(
        case, recording.sfreq, windows.channel, seconds, windows.is_clean, suppression, phase_source
    )
    if markers:
        measured.marker_source = "labels" if labels.markers or labels.intervals else "BIS"
    if windows.suppression is None:
        measured.omissions.append(Omission("suppression", f"a rate of {recording.sfreq:g} Hz is too low"))

    readings = _readings(model, recording, measured.omissions)
    window_labels = _window_labels(measured, windows, labels, markers, settings)
    observed = Observed(windows, readings, labels.bis, _as_columns(window_labels, windows, settings))
    for name, spans in phases.items():
        if isinstance(spans, str):
            measured.omissions.append(Omission(f"phase {name}", spans))
        else:
            measured.phases[name] = spans
            _add_phase(measured, name, observed, settings)
    _tell_of_filters(measured, windows, settings)

    courses = courses_of(windows, readings, settings)
    with_bis = courses.assign(**{BIS: bis_at(labels.bis, windows.end_s)})
    measured.aligned = {
        name: aligned_to(time_s, windows, with_bis, settings) for name, time_s in markers.items()
    }
    _keep_for_ranking(measured, courses, window_labels)
    if settings.over_time:
        measured.over_time = over_time_of(observed, courses, measured.phases, markers, settings)
    if spectrogram:
        _write_spectrogram(spectrogram, case, windows, settings)
    return measured
