"""A run's report.html."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.protocols.headlines import HEADLINES, headline_table
from doa_torch.protocols.results import Results
from doa_torch.report import score_figures as draw
from doa_torch.report.course_figure import course_figure, shown_cases
from doa_torch.report.page import write_page
from doa_torch.report.section import Section
from doa_torch.storage import flattened

_SUBJECTS = {
    "induction": "Consciousness",
    "recovery": "Consciousness",
    "depth": "Depth class",
    "index": "Depth index",
}
_BASELINES = {
    "baseline_chance": "chance (balanced accuracy)",
    "baseline_majority": "majority class (accuracy)",
    "baseline_mae": "a constant (mae)",
}


def _facts(results: Results, provenance: dict[str, Any]) -> list[str]:
    cohort, recipe, model = results.lab.cohort, results.table.recipe, results.settings
    hours = sum(survey.duration_s for survey in cohort.surveys) / 3600
    edges = recipe.filter.get("low"), recipe.filter.get("high")
    band = (
        f"filtered to {edges[0] or 0:g}-{min(edges[1] or recipe.sfreq, recipe.sfreq / 2):g} Hz"
        if any(edges)
        else "with no band filter"
    )
    kept = f", of which the best {model.keep:.0%} vote" if model.keep < 1 else ""
    sources = "; ".join(f"{task} from {' and '.join(found)}" for task, found in provenance["labels"].items())
    bis = not cohort.data.simulated and any("BIS" in found for found in provenance["labels"].values())
    bis_caveat = "BIS is a monitor's output, and not a patient's response." * bis
    return [
        f"Data: {len(cohort.subjects)} patients in {len(cohort.cases)} recordings, {hours:,.1f} hours. "
        f"{cohort.data.credit}",
        f"Features: {', '.join(recipe.features) or 'raw EEG'} on windows of {recipe.length_s:g} s at "
        f"{recipe.sfreq:g} Hz, {band}. "
        f"Regions: {', '.join(recipe.region_names)}.",
        f"Model: {model.n_members:,} × {model.member['_target_'].rpartition('.')[2]}{kept}.",
        f"Labels: {sources}. {bis_caveat}",
    ]


def _headline(results: Results) -> Section:
    meanings = {outcome.protocol: outcome.meaning for outcome in results.outcomes}
    text = " ".join(f"{protocol}: {meaning.rstrip('.')}." for protocol, meaning in meanings.items())
    if {"bootstrap", "half_split"} & set(meanings):
        text += (
            " A random split puts windows of one patient, often near copies, on both sides, so it flatters a model. "
            "Only cross_subject tells how it does on someone new."
        )
    table = headline_table(results.metrics, baselines=True).replace({"metric": _BASELINES})
    return Section(
        "Scores",
        f"{text} Brackets are 95% intervals from resampling patients.",
        tables={"scores": table},
        saves_tables=False,
    )


def _patients(results: Results) -> Section:
    metrics, subjects = results.metrics.query("subject != ''"), results.lab.cohort.subjects
    first = metrics[metrics.metric == metrics.task.map(lambda task: HEADLINES[task][0])]
    table = first.assign(column=first.task + " " + first.metric + ", " + first.protocol).pivot_table(
        "value", "subject", "column", sort=False
    )
    figures = {"patients": draw.patients_figure(results.outcomes, subjects)}
    return Section(
        "Each patient",
        "metrics.csv has all their scores.",
        figures,
        {"patients": table.reset_index()},
        saves_tables=False,
    )


def _diagnostics(results: Results) -> list[Section]:
    sections = []
    if classified := [outcome for outcome in results.outcomes if outcome.task != "index"]:
        classes = (
            " Classes: 1 too deep, 2 adequate, 3 asleep, 4 very light, 5 awake."
            if "depth" in results.rows
            else ""
        )
        sections.append(
            Section(
                "Confusion",
                f"Each row sums to 100%.{classes}",
                {"confusion": draw.confusion_figure(classified)},
            )
        )
    if binary := [outcome for outcome in classified if outcome.task != "depth"]:
        sections.append(
            Section(
                "ROC",
                "Pooled over patients. Conscious is the positive class.",
                {"roc": draw.roc_figure(binary)},
            )
        )
    if indexed := [outcome for outcome in results.outcomes if outcome.task == "index"]:
        sections.append(
            Section("The index against BIS", figures={"agreement": draw.agreement_figure(indexed)})
        )
    courses = {
        f"course_{number}": course_figure(results, case)
        for number, case in enumerate(shown_cases(results), 1)
    }
    protocol = results.strictest(next(iter(results.rows))).protocol
    return [
        *sections,
        Section(
            "Over time",
            f"The first, middle and last recordings, with their held-out predictions under {protocol}.",
            courses,
        ),
        Section("Training", figures={"training": draw.curves_figure(results.outcomes)}),
    ]


def _left_out(results: Results, provenance: dict[str, Any]) -> Section:
    cohort = results.lab.cohort
    lines = [*provenance["left_out"]]
    lines += [
        (f"electrode {name}", case.name, why)
        for case, survey in zip(cohort.cases, cohort.surveys)
        for name, why in survey.bads.items()
    ]
    quality = results.table.quality[: len(cohort.cases)]
    rejected, total = sum(int((own > 0).sum()) for own in quality), sum(map(len, quality))
    text = (
        f"{rejected:,} of {total:,} windows ({rejected / total:.1%}) were rejected for their signal quality."
    )
    return Section(
        "Left out",
        text,
        tables={"left_out": pd.DataFrame(lines, columns=["what", "from", "why"])} if lines else {},
    )


def write_run_page(
    folder: Path, results: Results, studies: list[Section], provenance: dict[str, Any]
) -> list[str]:
    config = pd.DataFrame(
        [(key, json.dumps(value, ensure_ascii=False)) for key, value in flattened(provenance["config"])],
        columns=["key", "value"],
    )
    versions = ", ".join(f"{name} {version}" for name, version in provenance["versions"].items())
    sections = [
        _headline(results),
        *studies,
        _patients(results),
        *_diagnostics(results),
        _left_out(results, provenance),
        Section(
            "Repeat this run",
            f"Versions: {versions}.",
            tables={"config": config},
            code=provenance["command"],
            saves_tables=False,
        ),
    ]
    data = results.lab.cohort.data
    title = f"{' and '.join(dict.fromkeys(_SUBJECTS[task] for task in results.rows))} from EEG: {data.name}"
    return write_page(
        folder / "report.html", title, _facts(results, provenance), sections, simulated=data.simulated
    )
