"""The report of a cohort study."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from doa_torch.cohort import artefacts, figures
from doa_torch.cohort.details import Details
from doa_torch.cohort.differences import by_patient
from doa_torch.cohort.kept_figure import kept_figures
from doa_torch.cohort.methods import Methods
from doa_torch.cohort.phases import WHOLE
from doa_torch.evaluation.resampling import FEW_PATIENTS
from doa_torch.models.readings import MEANINGS
from doa_torch.report.page import write_page
from doa_torch.report.section import Section
from doa_torch.report.words import in_words

if TYPE_CHECKING:
    from doa_torch.cohort.results import CohortResults

_MAX_DESCRIBED = 40  # measures in the table of medians
_OF_SMALL_GROUPS = (
    f"A group of under {FEW_PATIENTS} patients is dotted and has no band, which would be far too narrow."
)


def _shown(title: str, text: str, **tables: pd.DataFrame) -> Section:
    """The study's own tables are saved in full, so those of the page are not."""
    return Section(title, text, tables=tables, saves_tables=False)


def _facts(results: "CohortResults") -> list[str]:
    details = results.details
    seconds = pd.DataFrame([item.seconds_by_quality for item in details.measured]).sum()
    facts = [
        f"{len(details.measured)} of {len(details.dataset)} recording(s) were measured, from "
        f"{results.summary.subject.nunique()} patient(s).",
        f"They hold {seconds.sum() / 3600:.1f} hours of EEG, of which {seconds.get('ok', 0) / seconds.sum():.0%} is "
        "clean. Nothing was trained.",
    ]
    if any(item.marker_source == "BIS" for item in details.measured):
        facts.append(
            "Markers are derived from BIS, which is a monitor's output and not a patient's response."
        )
    if details.record["model"]["simulated"]:
        facts.append("The index was trained on simulated EEG, so it says nothing about a real patient.")
    return facts


def _number_format(size: float) -> str:
    if size < 0.1:
        return ".3g"
    for limit, form in ((1, ".3f"), (5, ".2f"), (100, ".1f")):
        if size < limit:
            return form
    return ".0f"


def _median_and_quartiles(values: pd.Series, n_patients: int) -> str:
    known = values.dropna()
    if not len(known):
        return ""
    low, median, high = known.quantile([0.25, 0.5, 0.75])
    form = _number_format(max(abs(low), abs(high)))
    text = f"{median:{form}} ({low:{form}} to {high:{form}})"
    if len(known) < n_patients:
        text += f", n = {len(known)}"
    return text


def _difference(row: Any) -> str:
    form = _number_format(np.nanmax(np.abs([row.difference, row.ci_low, row.ci_high])))
    if pd.isna(row.ci_low):
        return f"{row.difference:{form}}"
    return f"{row.difference:{form}} ({row.ci_low:{form}} to {row.ci_high:{form}})"


def _value(group: str, by: str | None) -> str:
    """Without the name of its column, which would crowd a table's headings."""
    return group.removeprefix(f"{by} ").removeprefix("= ")


def _medians(results: "CohortResults") -> Section:
    by = results.details.settings.by
    tables = {}
    for number, (phase, groups) in enumerate(by_patient(results.summary, results.details.groups), 1):
        columns = {}
        for group, patients in groups.items():
            described = patients.iloc[:, :_MAX_DESCRIBED]
            columns[f"{_value(group, by)} (n = {len(patients)})"] = described.apply(
                _median_and_quartiles, args=(len(patients),)
            )
        if not columns:
            continue
        table = pd.DataFrame(columns)
        differences = results.group_differences[results.group_differences.phase == phase]
        for (group, first), rows in differences.groupby(["group", "minus"], sort=False):
            cells = {row.measure: _difference(row) for row in rows.itertuples()}
            table[f"Difference of means: {_value(group, by)} minus {_value(first, by)}"] = pd.Series(cells)
        title = "Whole recording" if phase == WHOLE else f"Phase: {phase}"
        tables[f"phase_{number}"] = table.rename(index=in_words).reset_index(names=title)
    text = "Each group has its median over patients, with the quartiles."
    if by:
        text = f"The groups are by {by}. {text}"
        text += " A difference has its 95% interval, which is not corrected for the number of measures."
    return _shown("Measures in each phase", text, **tables)


def _spectra(results: "CohortResults") -> list[Section]:
    if results.group_spectra.empty:
        return []
    groups = list(results.details.groups.cat.categories)
    text = "The mean over patients, with a 95% band at each frequency from resampling them."
    if len(groups) > 1:
        text += f" Below is each group's difference from {groups[0]}. The bands are not corrected for their number."
    if results.group_spectra.n_subjects.min() < FEW_PATIENTS:
        text += f" {_OF_SMALL_GROUPS}"
    if results.group_spectra.phase.nunique() > figures.MAX_PHASES + 1:
        text += f" Only the {figures.MAX_PHASES} commonest phases are drawn; group_spectra.csv has all."
    return [
        Section("Group spectra", text, {"spectra": figures.spectra_figure(results.group_spectra, groups)})
    ]


def _aligned(details: Details) -> list[Section]:
    markers = figures.aligned_markers(details)
    if not markers:
        return [
            Section("Around induction and recovery", "No recording has either marker, so nothing is aligned.")
        ]
    return [
        Section(
            f"Spectrograms around {' and '.join(markers)}",
            f"The median over patients. It is grey where fewer than {figures.LEAST_PATIENTS} have clean EEG.",
            {"spectrograms": figures.spectrogram_figure(details)},
        ),
        Section(
            f"Measures around {' and '.join(markers)}",
            f"The median over patients and its quartiles, for up to {figures.MAX_COURSES} measures. Each looks back "
            f"in time, so it trails the EEG. A group of under {FEW_PATIENTS} patients is dotted, and has no quartiles.",
            {"courses": figures.courses_figure(details)},
        ),
    ]


def _with_interval(values: pd.Series, rows: pd.DataFrame) -> list[str]:
    return [
        f"{value:.3f}" if pd.isna(low) else f"{value:.3f} ({low:.3f} to {high:.3f})"
        for value, low, high in zip(values, rows.ci_low, rows.ci_high)
    ]


def _ranking(results: "CohortResults") -> list[Section]:
    if results.pk.empty:
        return []
    text = "Pk is 1 for a measure that ranks every two windows as the label does, and 0.5 for chance."
    text += " It is taken on the clean windows of this study, against each label as it stood at the time."
    tables = {}
    for number, (label, scores) in enumerate(results.pk.groupby("label", sort=False), 1):
        best = scores.iloc[0]
        differences = results.pk_differences
        from_best = differences[(differences.label == label) & (differences.measure == best.measure)]
        tables[f"label_{number}"] = pd.DataFrame(
            {
                "measure": scores.measure.map(in_words),
                f"as {in_words(label)} rises, it": scores.direction.replace("none", "stays"),
                "Pk on clean windows (95% interval)": _with_interval(scores.pk, scores),
                f"behind {in_words(best.measure)} by": ["", *_with_interval(from_best.difference, from_best)],
            }
        )
        text += f" Against {in_words(label)}, it rests on {best.n_windows:,} windows of {best.n_subjects} patient(s)."
    text += " Each direction was chosen on these same data, which flatters a Pk near 0.5."
    text += " The shipped index learnt from BIS in the public NTUH cases."
    text += " So it has a head start against BIS, and more so on those very cases."
    section = _shown("Which measure is best?", text, **tables)
    section.figures["pk"] = figures.pk_figure(results.pk)
    return [section]


def _left_out(results: "CohortResults") -> Section:
    seconds = pd.DataFrame([item.seconds_by_quality for item in results.details.measured])
    totals = seconds.sum().drop("ok", errors="ignore").sort_values(ascending=False)
    rejected = pd.DataFrame(
        {
            "windows rejected as": totals.index,
            "meaning": [(MEANINGS | artefacts.MEANINGS).get(word, "") for word in totals.index],
            "minutes": [f"{total / 60:.1f}" for total in totals],
            "share of the EEG": [f"{total / seconds.sum().sum():.1%}" for total in totals],
            "recordings": seconds[totals.index].count().to_numpy(),
        }
    )
    text = "Recordings are counted for each group and phase. flow.csv and left_out.csv have the same."
    flow = results.flow.rename(
        columns={"failed": "could not be read", "too_little_clean": "too little clean EEG"}
    )
    if by := results.details.settings.by:
        flow["group"] = [_value(group, by) for group in flow.group]
    left_out = results.left_out.rename(columns={"left_out": "what was left out"})
    return _shown("Who and what was left out", text, flow=flow, left_out=left_out, rejected_windows=rejected)


def _kept(details: Details) -> Section:
    text = "Each recording from its start. The measures of a phase rest on the windows in its colour."
    return Section("Which time was kept", text, kept_figures(details.measured, details.settings.length_s))


def _methods(results: "CohortResults") -> list[Section]:
    methods = Methods(results.details, results.pk, results.flow)
    lines = [f"[{number}] {source}" for number, source in enumerate(methods.references, 1)]
    credits = {
        "Data": results.details.dataset.credit,
        "Training data": results.details.record["model"]["credit"],
    }
    lines += [f"{what}: {credit}" for what, credit in credits.items() if credit]
    return [Section("Methods", methods.text, lines=lines)]


def write_cohort_page(path: Path, results: "CohortResults") -> None:
    dataset = results.details.dataset
    sections = [
        *_spectra(results),
        *_aligned(results.details),
        _medians(results),
        *_ranking(results),
        _left_out(results),
        _kept(results.details),
        *_methods(results),
    ]
    write_page(
        path,
        f"Cohort study: {dataset.name}",
        _facts(results),
        sections,
        results.notices,
        simulated=dataset.simulated,
    )
