"""The report of a cohort study."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from doa_torch.cohort import figures
from doa_torch.cohort.details import Details
from doa_torch.cohort.methods import Methods
from doa_torch.evaluation.resampling import FEW_PATIENTS
from doa_torch.models.readings import MEANINGS
from doa_torch.report.page import write_page
from doa_torch.report.section import Section

if TYPE_CHECKING:
    from doa_torch.cohort.results import CohortResults

_MAX_DESCRIBED = 40  # measures in the table of medians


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


def _medians(results: "CohortResults") -> Section:
    summary = results.summary
    measures = summary.loc[:, "duration_s":"bis"].dropna(axis=1, how="all").iloc[:, :_MAX_DESCRIBED]
    groups = results.details.groups.loc[summary.recording].reset_index(drop=True)
    is_split = len(groups.cat.categories) > 1
    tables = {}
    for number, group in enumerate(groups.cat.categories, 1):
        columns = {}
        for phase, rows in measures[groups == group].groupby(summary.phase, sort=False):
            patients = rows.groupby(summary.subject).mean()
            cells = [_median_and_quartiles(values, len(patients)) for _, values in patients.items()]
            columns[f"{phase} (n = {len(patients)})"] = cells
        if columns:
            tables[f"group_{number}"] = pd.DataFrame(
                {group if is_split else "measure": measures.columns, **columns}
            )
    return _shown("Measures in each phase", "The median over patients, with its quartiles.", **tables)


def _spectra(results: "CohortResults") -> list[Section]:
    if results.group_spectra.empty:
        return []
    groups = list(results.details.groups.cat.categories)
    text = "The mean over patients, with a 95% band at each frequency from resampling them."
    if len(groups) > 1:
        text += f" Below is each group's difference from {groups[0]}. The bands are not corrected for their number."
    if results.group_spectra.n_subjects.min() < FEW_PATIENTS:
        text += f" The bands of groups under {FEW_PATIENTS} patients are far too narrow to conclude from."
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
            "in time, so it trails the EEG.",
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
    tables = {}
    for number, (label, scores) in enumerate(results.pk.groupby("label", sort=False), 1):
        best = scores.iloc[0]
        differences = results.pk_differences
        from_best = differences[(differences.label == label) & (differences.measure == best.measure)]
        tables[f"label_{number}"] = pd.DataFrame(
            {
                "measure": scores.measure,
                f"as {label} rises, it": scores.direction.replace("none", "stays"),
                "Pk (95% interval)": _with_interval(scores.pk, scores),
                f"behind {best.measure} by": ["", *_with_interval(from_best.difference, from_best)],
            }
        )
        text += f" Against {label}, it rests on {best.n_windows:,} windows of {best.n_subjects} patient(s)."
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
            "meaning": [MEANINGS.get(word, "") for word in totals.index],
            "minutes": [f"{total / 60:.1f}" for total in totals],
            "share of the EEG": [f"{total / seconds.sum().sum():.1%}" for total in totals],
            "recordings": seconds[totals.index].count().to_numpy(),
        }
    )
    if results.left_out.empty:
        return _shown(
            "What was left out", "Every recording and phase was measured.", rejected_windows=rejected
        )
    text = "left_out.csv lists the same recordings and phases."
    return _shown("Who and what was left out", text, left_out=results.left_out, rejected_windows=rejected)


def _methods(results: "CohortResults") -> list[Section]:
    methods = Methods(results.details, results.pk)
    lines = [f"{number}. {source}" for number, source in enumerate(methods.references, 1)]
    credits = {
        "Data": results.details.dataset.credit,
        "Training data": results.details.record["model"]["credit"],
    }
    lines += [f"{what}: {credit}" for what, credit in credits.items() if credit]
    return [Section("Methods", methods.text, code="\n".join(lines))]


def write_cohort_page(path: Path, results: "CohortResults") -> None:
    dataset = results.details.dataset
    sections = [
        *_spectra(results),
        *_aligned(results.details),
        _medians(results),
        *_ranking(results),
        _left_out(results),
        *_methods(results),
    ]
    write_page(path, f"Cohort study: {dataset.name}", _facts(results), sections, simulated=dataset.simulated)
