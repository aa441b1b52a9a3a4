"""All that a study keeps of one recording. It is small, so that hundreds fit in memory."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doa_torch.cohort.courses import Aligned, aligned_to, courses_of, slope_band_of, spectral_measures
from doa_torch.cohort.labels import BIS, bis_at, label_columns, label_values
from doa_torch.cohort.phases import PHASE, WHOLE, Spans, anchor_times, stated_phases, time_within
from doa_torch.cohort.settings import Settings
from doa_torch.cohort.spectral import alpha_peak, decibels
from doa_torch.cohort.windows import FrontalWindows, windows_of
from doa_torch.datasets.dataset import Case
from doa_torch.errors import InputError, notify
from doa_torch.io.labels import Labels
from doa_torch.io.recording import Annotation, Recording
from doa_torch.models.model import Model
from doa_torch.models.readings import states_of
from doa_torch.storage import write_csv
from doa_torch.targets.base import LabelSettings
from doa_torch.targets.marker import markers_of

_RANGES = {"above_60_s": "above 60", "within_40_60_s": "within 40-60", "below_40_s": "below 40"}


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
    spells: np.ndarray
    phase_source: str = ""
    marker_source: str = ""
    rows: dict[str, dict[str, float]] = field(default_factory=dict)  # of the summary, by phase
    spectra: dict[str, np.ndarray] = field(default_factory=dict)  # in dB, by phase
    aligned: dict[str, Aligned] = field(default_factory=dict)  # by marker
    courses: pd.DataFrame = field(default_factory=pd.DataFrame)  # in the clean windows that have any label
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # of those windows
    omissions: list[Omission] = field(default_factory=list)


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
    phases = stated_phases(list(cells), duration_s) | {
        name: rule.spans(times) for name, rule in rules.items()
    }
    if WHOLE in phases:
        raise InputError(f"the phase {WHOLE} is always the whole recording. Give yours another name.")
    return {WHOLE: [(0.0, duration_s)], **phases}, source


def _mean(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else np.nan


def _eeg_measures(
    windows: FrontalWindows, used: np.ndarray, settings: Settings
) -> tuple[dict[str, float], np.ndarray]:
    """Over the windows that are `used`, with their spectrum."""

    def mean_of_used(power: np.ndarray) -> np.ndarray:
        if not used.any():
            return np.full(power.shape[-1], np.nan)
        return power[used].mean(0, dtype=np.float64)

    spectra = windows.spectra.averaged(mean_of_used)
    power = spectra.multitaper
    measures = {name: float(value) for name, value in spectral_measures(spectra, windows, settings).items()}
    n_tapers = max(1, int(settings.length_s * settings.bandwidth) - 1)
    peak_hz = alpha_peak(power, settings.hz, slope_band_of(windows, settings), max(1, used.sum()) * n_tapers)
    bands = {name: measures.pop(name) for name in list(measures) if name.endswith("_db")}
    features = {name: _mean(values.to_numpy(float)[used]) for name, values in windows.features.items()}
    return {**bands, "alpha_peak_hz": peak_hz, **measures, **features}, power


def _index_measures(readings: pd.DataFrame | None, spans: Spans) -> dict[str, float]:
    unknown = {"index": np.nan, "index_s": 0.0, **dict.fromkeys(_RANGES, np.nan)}
    if readings is None:
        return unknown
    end_s = readings.time_s.to_numpy()
    # A reading stands for the time since the one before.
    seconds = time_within(spans, np.append(0, end_s[:-1]), end_s)
    index = readings["index"].to_numpy(float)
    is_read = np.isfinite(index) & (seconds > 0)
    if not is_read.any():
        return unknown
    states = states_of(readings)
    return {
        "index": float(np.average(index[is_read], weights=seconds[is_read])),
        "index_s": seconds[is_read].sum(),
        **{column: seconds[states[state].to_numpy()].sum() for column, state in _RANGES.items()},
    }


def _mean_bis(labels: Labels, spans: Spans) -> float:
    if labels.bis is None:
        return np.nan
    time_s, values = labels.bis
    return _mean(values[np.searchsorted(np.ravel(spans), time_s) % 2 == 1])


def _add_phase(
    measured: MeasuredCase,
    name: str,
    spans: Spans,
    windows: FrontalWindows,
    readings: pd.DataFrame | None,
    labels: Labels,
    settings: Settings,
) -> None:
    lengths_s = windows.end_s - windows.start_s
    used = windows.is_clean & (time_within(spans, windows.start_s, windows.end_s) > lengths_s - 1e-6)
    eeg_measures, power = _eeg_measures(windows, used, settings)
    suppressed_s = np.nan
    if used.any() and windows.spells is not None:
        suppressed_s = time_within(spans, *windows.spells.T).sum()
    measured.rows[name] = {
        "duration_s": float(np.diff(spans).sum()),
        "clean_s": lengths_s[used].sum(),
        **eeg_measures,
        **_index_measures(readings, spans),
        "suppressed_s": suppressed_s,
        BIS: _mean_bis(labels, spans),
    }
    if used.any():
        measured.spectra[name] = decibels(power)
    else:
        measured.omissions.append(Omission(f"measures of {name}", "no clean window lies wholly within it"))


def _readings(model: Model, recording: Recording, omissions: list[Omission]) -> pd.DataFrame | None:
    try:
        readings = model.predict(recording)
    except InputError as error:
        omissions.append(Omission("index", str(error)))
        return None
    if readings["index"].isna().all():
        omissions.append(
            Omission("index", f"it is declined throughout, mostly as {readings.quality.mode()[0]}")
        )
    return readings


def _add_labels(
    measured: MeasuredCase,
    windows: FrontalWindows,
    courses: pd.DataFrame,
    labels: Labels,
    markers: dict[str, float],
    settings: Settings,
) -> None:
    found = {}
    for name in settings.labels:
        try:
            values = label_values(name, labels, markers, windows.start_s, windows.end_s)
        except InputError as error:
            notify(f"{measured.case.name} is left out of Pk against {name}. {error}")
            measured.omissions.append(Omission(f"Pk against {name}", str(error)))
            continue
        if np.isfinite(values[windows.is_clean]).any():
            found[name] = values
        else:
            measured.omissions.append(Omission(f"Pk against {name}", "no clean window has that label"))
    if found:
        is_kept = windows.is_clean & np.isfinite(list(found.values())).any(0)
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
    windows = windows_of(recording, features, settings)
    seconds = pd.Series(windows.end_s - windows.start_s).groupby(windows.quality).sum().to_dict()
    spells = np.zeros((0, 2)) if windows.spells is None else windows.spells
    measured = MeasuredCase(case, recording.sfreq, windows.channel, seconds, spells, phase_source)
    if markers:
        measured.marker_source = "labels" if labels.markers or labels.intervals else "BIS"
    if windows.spells is None:
        measured.omissions.append(Omission("suppression", f"a rate of {recording.sfreq:g} Hz is too low"))

    readings = _readings(model, recording, measured.omissions)
    for name, spans in phases.items():
        if isinstance(spans, str):
            measured.omissions.append(Omission(f"phase {name}", spans))
        else:
            _add_phase(measured, name, spans, windows, readings, labels, settings)

    courses = courses_of(windows, readings, settings)
    with_bis = courses.assign(**{BIS: bis_at(labels, windows.end_s)})
    measured.aligned = {
        name: aligned_to(time_s, windows, with_bis, settings) for name, time_s in markers.items()
    }
    _add_labels(measured, windows, courses, labels, markers, settings)
    if spectrogram:
        _write_spectrogram(spectrogram, case, windows, settings)
    return measured
