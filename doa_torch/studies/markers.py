"""Nicolaou et al., Table 1 and Fig. 1: each patient's scores, and mean PE around each marker."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_torch.evaluation.assessment import strictest
from doa_torch.report.drawing import GREY, legend_above, literal, panels, region_colour
from doa_torch.report.files import saves
from doa_torch.report.section import Section
from doa_torch.report.words import part_in_words
from doa_torch.runs.job import Job
from doa_torch.runs.results import Results
from doa_torch.studies.marker_doubt import marker_doubt
from doa_torch.targets.marker import Marker, markers_of

_SCORES = ["sensitivity", "specificity", "balanced_accuracy"]


def _scores(results: Results, tasks: list[str]) -> pd.DataFrame:
    metrics = results.metrics
    wanted = metrics[metrics.task.isin(tasks) & metrics.metric.isin(_SCORES)].replace(
        {"subject": {"": "all"}}
    )
    table = wanted.pivot_table("value", ["protocol", "task", "subject"], "metric", sort=False)
    return table.reindex(columns=_SCORES).reset_index()


def _around_markers(results: Results, tasks: list[str]) -> pd.DataFrame:
    first = strictest(results.assessments, tasks[0])
    settings = first.target.settings
    recipe = first.own_windows.recipe
    layer = recipe.features.get("pe", {"_target_": "doa_torch.nn.PermutationEntropy"})
    windows = first.own_windows.with_recipe(features={"pe": layer}, smoothing=recipe.smoothing[:1])
    table = windows.table.fitted(np.arange(0))
    parts = []
    for task in tasks:
        for case in np.unique(strictest(results.assessments, task).rows.case):
            if (marker := markers_of(first.cohort.surveys[case].labels, settings).get(task)) is None:
                continue
            values = table.inputs(case).cpu().numpy()
            steps = ((recipe.times(len(values)) - marker) / recipe.step_s + 1e-6) // 1
            near = (np.abs(steps * recipe.step_s) <= settings.margin_s) & (table.layout.quality[case] == 0)
            for region, pe in zip(recipe.region_names, values[near].T):
                parts.append(
                    pd.DataFrame(
                        {"task": task, "region": region, "time_s": steps[near] * recipe.step_s, "pe": pe}
                    )
                )
    if not parts:
        return pd.DataFrame()
    grouped = pd.concat(parts).groupby(["task", "region", "time_s"], sort=False).pe
    return (
        grouped.agg(mean="mean", sem="sem", n_recordings="count")
        .reset_index()
        .sort_values(["task", "region", "time_s"])
    )


def _figure(course: pd.DataFrame, regions: list[str]) -> Figure:
    figure, axes = panels(course.task.nunique(), 2, 3.0, sharey=True)
    for axis, (task, of_task) in zip(axes, course.groupby("task")):
        for region in regions:
            line = of_task[of_task.region == region]
            colour = region_colour(region, regions)
            axis.plot(
                line.time_s, line["mean"], label=literal(part_in_words(region)), linewidth=1.2, color=colour
            )
            axis.fill_between(
                line.time_s,
                line["mean"] - line["sem"],
                line["mean"] + line["sem"],
                color=colour,
                alpha=0.15,
                linewidth=0,
            )
        axis.axvline(0, color=GREY, linestyle="--", linewidth=1)
        axis.set(xlabel=f"time from {task} (s)", ylabel="permutation entropy")
    legend_above(figure)
    return figure


@saves(tables=["pe_around_markers", "patient_scores", "marker_doubt"], figures=["pe_around_markers"])
def markers(results: Results, job: Job) -> list[Section]:
    tasks = list(dict.fromkeys(part.task for part in results.assessments if isinstance(part.target, Marker)))
    if not tasks:
        return []
    scores = _scores(results, tasks)
    sections = []
    if len(course := _around_markers(results, tasks)):
        text = (
            "As Fig. 1 of Nicolaou et al.: the mean over recordings in each region, with its standard error."
        )
        figure = _figure(course, results.assessments[0].own_windows.recipe.region_names)
        sections.append(
            Section(
                "PE around each marker", text, {"pe_around_markers": figure}, {"pe_around_markers": course}
            )
        )
    text = "As Table 1 of Nicolaou et al., whose accuracy is the mean of sensitivity and specificity."
    sections.append(
        Section("Sensitivity and specificity of each patient", text, tables={"patient_scores": scores})
    )
    return sections + marker_doubt(results, tasks)
