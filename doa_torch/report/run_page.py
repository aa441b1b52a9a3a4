"""A run's report.html."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from doa_torch.datamodules.heap import LITTLE_SLACK, trim_heap
from doa_torch.evaluation.assessment import Assessment, added_metrics, metrics_of, strictest
from doa_torch.evaluation.headlines import few_patients_caveat, headline_table, metric_name
from doa_torch.evaluation.paired import each_patient
from doa_torch.evaluation.parts import Part
from doa_torch.evaluation.scoring import ranking_of
from doa_torch.pipeline.recipe import Recipe
from doa_torch.report import score_figures as draw
from doa_torch.report.course_figure import course_figures, is_drawn_whole
from doa_torch.report.files import REPORT_FILE
from doa_torch.report.page import save_tables, write_page
from doa_torch.report.references import SOURCES
from doa_torch.report.section import Section
from doa_torch.report.statistics import Scored, statistics
from doa_torch.report.words import in_words, part_in_words
from doa_torch.storage import flattened
from doa_torch.targets.outputs import Classes, Consciousness, Kind, Value

_OF_EACH_PATIENT = (
    *("unconscious_over_60", "unconscious_coverage", "awake_under_60", "awake_coverage"),
    "uncertain",
)


def _inputs(recipe: Recipe) -> str:
    low = recipe.filter.get("low")
    high = recipe.filter.get("high")
    band = "with no band filter"
    if low or high:
        band = f"filtered to {low or 0:g}-{min(high or recipe.sfreq, recipe.sfreq / 2):g} Hz"
    features = ", ".join(map(part_in_words, recipe.features)) or "raw EEG"
    return (
        f"Features: {features} on windows of {recipe.length_s:g} s at "
        f"{recipe.sfreq:g} Hz, {band}. Regions: {', '.join(map(part_in_words, recipe.region_names))}."
    )


def _facts(assessments: Sequence[Assessment], provenance: dict[str, Any]) -> Iterator[str]:
    cohort = assessments[0].cohort
    hours = sum(survey.duration_s for survey in cohort.surveys) / 3600
    yield (
        f"Data: {len(cohort.subjects)} subjects in {len(cohort.cases)} recordings, {hours:,.1f} hours. "
        f"{cohort.data.credit}"
    )
    yield from dict.fromkeys(_inputs(part.windows.recipe) for part in assessments if part.windows)
    methods = "; ".join(dict.fromkeys(part.method for part in assessments))
    if source := provenance["config"].get("pretrained"):
        methods += f", from the pretrained model {Path(str(source)).name}"
    yield f"Model: {methods}."
    sources = provenance["labels"]
    labels = (
        "Labels: " + "; ".join(f"{task} from {' and '.join(found)}" for task, found in sources.items()) + "."
    )
    if not cohort.data.simulated and any("BIS" in found for found in sources.values()):
        labels += " BIS is a monitor's output, and not a patient's response."
    yield labels
    yield from (f"Warning: {warning}" for warning in provenance["warnings"])


def _worded(scores: pd.DataFrame) -> pd.DataFrame:
    return scores.assign(metric=scores.metric.map(metric_name)) if len(scores) else scores


def _references(assessments: Sequence[Assessment]) -> list[Section]:
    recipes = [part.windows.recipe for part in assessments if part.windows]
    specs = [spec for recipe in recipes for spec in recipe.features.values()]
    topics = [str(spec.get("_target_")).removeprefix("doa_torch.nn.") for spec in specs]
    if "PermutationEntropy" in topics and any(isinstance(part.output, Consciousness) for part in assessments):
        topics.insert(0, "nicolaou")
    if any(ranking_of(part.output.kind) for part in assessments):
        topics.append("pk")
    lines = [SOURCES[topic] for topic in dict.fromkeys(topics) if topic in SOURCES]
    return [Section("The papers behind these methods", lines=lines)] if lines else []


def _headlines(assessments: Sequence[Assessment], kinds: dict[str, str]) -> Iterator[Section]:
    meanings = {part.protocol: part.meaning for part in assessments}
    text = " ".join(
        f"{in_words(protocol).capitalize()} ({protocol}): {meaning.rstrip('.')}."
        for protocol, meaning in meanings.items()
    )
    if {"bootstrap", "half_split"} & set(meanings):
        text += (
            " A random split puts windows of one patient, often near copies, on both sides, so it flatters a model. "
            "Only the column of unseen patients tells how it does on someone new."
        )
    metrics = metrics_of(assessments)
    table = headline_table(metrics, kinds, in_full=True, added=added_metrics(assessments))
    text += f" Brackets are 95% intervals from resampling patients. {few_patients_caveat(metrics)}"
    yield Section("Scores", text, tables={"scores": _worded(table)}, saves_tables=False)
    if "group" in metrics:
        of_groups = metrics[metrics.group != ""]
        table = headline_table(of_groups.assign(protocol=of_groups.subject, subject=""), kinds)
        yield Section("Each group", tables={"groups": _worded(table)}, saves_tables=False)


def _scored(part: Assessment) -> Scored:
    pairs = np.stack([part.predictions.prediction, part.tested.target], dtype=np.float32)
    name = f"{part.task}, {in_words(part.protocol)}"
    return Scored(name, part.output.kind, part.scores, pairs[:, np.isfinite(pairs).all(0)], part.calibration)


def _patients(assessments: Sequence[Assessment]) -> Section:
    columns = {}
    for part in assessments:
        for metric in (part.headline, *_OF_EACH_PATIENT):
            scores = each_patient(part.scores, metric)
            if len(scores) or metric == part.headline:
                columns[f"{part.task}: {metric_name(metric)}, {in_words(part.protocol)}"] = scores
    table = pd.concat(columns, axis=1).rename_axis("subject").reset_index()
    figures = {"patients": draw.patients_figure(assessments, assessments[0].cohort.subjects)}
    return Section(
        "Each patient", "metrics.csv has all their scores.", figures, {"patients": table}, saves_tables=False
    )


def _has_own_scale(part: Assessment) -> bool:
    """Whether predictions and labels can be drawn against each other."""
    is_value = isinstance(part.output, Value) and part.output.kind is not Kind.indicator
    return is_value and bool(np.isfinite(part.tested.target).any())


def _diagnostics(assessments: Sequence[Assessment]) -> Iterator[Section]:
    if classified := [part for part in assessments if isinstance(part.output, Classes)]:
        legends = "".join(dict.fromkeys(part.target.legend for part in classified))
        yield Section(
            "Confusion", f"Each row sums to 100%.{legends}", {"confusion": draw.confusion_figure(classified)}
        )
    if binary := [part for part in classified if isinstance(part.output, Consciousness)]:
        yield Section(
            "ROC", "Pooled over patients. Conscious is the positive class.", {"roc": draw.roc_figure(binary)}
        )
    if valued := [part for part in assessments if _has_own_scale(part)]:
        yield Section("Predictions against labels", figures={"agreement": draw.agreement_figure(valued)})
    protocol, courses = course_figures(assessments)
    text = f"The first, middle and last recordings ({in_words(protocol)})."
    if not is_drawn_whole(strictest(assessments, assessments[0].task)):
        text += " Predictions are drawn only where they were tested, which is where there are labels."
    yield Section("Over time", text, courses)


def _validation_curves(assessments: Sequence[Assessment]) -> dict[str, pd.DataFrame]:
    """The table under its name, if there was any validation."""
    parts = [
        pd.DataFrame({"train_loss": part.curves.train, "val_loss": part.curves.val})
        .reset_index(names="step")
        .assign(protocol=part.protocol, task=part.task)
        for part in assessments
        if part.curves
    ]
    if not parts or not len(curves := pd.concat(parts).dropna()):
        return {}
    return {"validation_curves": curves[["protocol", "task", "step", "train_loss", "val_loss"]]}


def _training(assessments: Sequence[Assessment]) -> Iterator[Section]:
    if not (trained := [part for part in assessments if part.curves]):
        return
    text = "The mean over splits and members, and the final fit if it shared their stack. "
    if tables := _validation_curves(trained):
        text += "Validation subjects are drawn from each split's training subjects."
    else:
        text += "Set val=0.2 for validation curves."
    yield Section("Training", text, {"training": draw.curves_figure(trained)}, tables)


def _left_out(first: Assessment, provenance: dict[str, Any]) -> Section:
    cohort = first.cohort
    lines = [*provenance["left_out"]]
    for case, survey in zip(cohort.cases, cohort.surveys):
        lines += [(f"electrode {name}", case.name, why) for name, why in survey.bads.items()]
    text = ""
    if first.windows:
        rejected = np.concatenate(first.windows.table.layout.quality[: len(cohort.cases)]) > 0
        text = (
            f"{rejected.sum():,} of {len(rejected):,} windows ({rejected.mean():.1%}) were rejected for their "
            "signal quality."
        )
    tables = {}
    if lines:
        tables["left_out"] = pd.DataFrame(lines, columns=["what", "from", "why"])
    elif not text:
        text = "Nobody."
    return Section("Left out", text, tables=tables)


def _repeating(provenance: dict[str, Any]) -> Section:
    settings = [
        (key, json.dumps(value, ensure_ascii=False)) for key, value in flattened(provenance["config"])
    ]
    versions = ", ".join(f"{name} {version}" for name, version in provenance["versions"].items())
    return Section(
        "Repeat this run",
        f"Versions: {versions}.",
        tables={"config": pd.DataFrame(settings, columns=["key", "value"])},
        code=provenance["command"],
        saves_tables=False,
    )


def write_run_tables(
    folder: Path, assessments: Sequence[Assessment], studies: Sequence[Section], provenance: dict[str, Any]
) -> None:
    """Only the tables that are saved beside the page."""
    first = assessments[0]
    training = Section("Training", tables=_validation_curves(assessments))
    save_tables(folder, [*studies, training, _left_out(first, provenance)], first.cohort.data.simulated)


def write_tables_page(
    path: Path,
    metrics: pd.DataFrame,
    parts: Sequence[Part],
    choices: pd.DataFrame | None,
    provenance: dict[str, Any],
) -> None:
    """For results that are tables alone, and so have no EEG to draw."""
    text = f"Brackets are 95% intervals from resampling patients. {few_patients_caveat(metrics)}"
    table = headline_table(metrics, provenance["kinds"], in_full=True)
    sections = [Section("Scores", text, tables={"scores": _worded(table)})]
    if choices is not None:
        text = "Each fold took the run that did best on folds of its training patients."
        sections.append(Section("Choices", text, tables={"choices": choices}))
    scored = [
        Scored(f"{part.task}, {in_words(part.protocol)}", part.kind, part.rows_of(metrics), None, None)
        for part in parts
    ]
    sections += [*statistics(scored), _repeating(provenance)]
    facts = [f"Warning: {warning}" for warning in provenance.get("warnings", ())]
    title = f"{' and '.join(provenance['kinds'])} from EEG"
    write_page(
        path,
        title,
        facts,
        sections,
        provenance.get("notices", ()),
        simulated=bool(provenance.get("simulated")),
        save_parts=False,
    )


def write_run_page(
    folder: Path, assessments: Sequence[Assessment], studies: Sequence[Section], provenance: dict[str, Any]
) -> None:
    sections = [
        *_headlines(assessments, provenance["kinds"]),
        *studies,
        *statistics([_scored(part) for part in assessments]),
        _patients(assessments),
        *_diagnostics(assessments),
        *_training(assessments),
        _left_out(assessments[0], provenance),
        *_references(assessments),
        _repeating(provenance),
    ]
    data = assessments[0].cohort.data
    title = f"{' and '.join(dict.fromkeys(part.output.title for part in assessments))} from EEG: {data.name}"
    facts = list(_facts(assessments, provenance))
    trim_heap(LITTLE_SLACK)  # the figures have counted all rows by now
    write_page(folder / REPORT_FILE, title, facts, sections, provenance["notices"], simulated=data.simulated)
