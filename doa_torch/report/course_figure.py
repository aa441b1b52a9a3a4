"""Features and held-out predictions through a recording, with its markers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from doa_torch.datamodules.table import CachedTable, MeasuredTable, Table
from doa_torch.errors import notices_to
from doa_torch.evaluation.assessment import Assessment, strictest
from doa_torch.pipeline.pipeline import Pipeline
from doa_torch.protocols import External
from doa_torch.report.drawing import COLOURS, GREY, grid, legend_above, literal, region_colour, scale_for
from doa_torch.report.words import part_in_words
from doa_torch.targets.marker import markers_of
from doa_torch.targets.outputs import Classes, Kind

_MAX_POINTS = 4000


def _draw_strips(axis: Axes, pipeline: Pipeline, inputs: Tensor, end_min: float) -> None:
    """A strip of one height for each feature, however many values it has."""
    values = pd.DataFrame(inputs[:, : len(pipeline.names)].numpy())
    scores = ((values - values.mean()) / values.std().clip(lower=1e-6)).T
    longest_first = sorted(pipeline.layers, key=len, reverse=True)
    layers = [next(name for name in longest_first if column.startswith(name)) for column in pipeline.names]
    look: dict[str, Any] = {"aspect": "auto", "origin": "lower", "cmap": "cividis", "vmin": -2, "vmax": 2}
    names = list(dict.fromkeys(layers))
    for place, name in enumerate(names):
        extent = (0, end_min, place - 0.5, place + 0.45)
        axis.imshow(scores[np.equal(layers, name)], extent=extent, interpolation="nearest", **look)
    axis.set_yticks(range(len(names)), [literal(name.replace("_", " "), 16) for name in names], fontsize=8)
    axis.set_ylim(-0.5, len(names) - 0.5)
    axis.set_ylabel("features (yellow: high)")


def _draw_features(axis: Axes, cached: CachedTable, pipeline: Pipeline, case: int) -> None:
    table: Table = cached if cached.holds_features else MeasuredTable(cached, pipeline)
    inputs = table.inputs(case).cpu()
    step = math.ceil(len(inputs) / _MAX_POINTS)
    minutes = pipeline.recipe.times(len(inputs))[::step] / 60
    inputs = inputs[::step]
    regions = pipeline.recipe.region_names
    if inputs.ndim == 3:
        axis.plot(minutes, inputs.std(-1), linewidth=1)
        axis.set_ylabel("RMS (µV)")
    elif len(pipeline.names) == 1:
        for region, values in zip(regions, inputs.T):
            label = literal(part_in_words(region)) if len(regions) > 1 else None
            axis.plot(minutes, values, linewidth=0.9, label=label, color=region_colour(region, regions))
        axis.set_ylabel(literal(part_in_words(pipeline.names[0])))
    else:
        _draw_strips(axis, pipeline, inputs, minutes[-1])


def is_drawn_whole(assessment: Assessment) -> bool:
    """A frozen monitor can be run through the time that has no labels too."""
    if assessment.protocol != External.name or not assessment.models:
        return False
    return assessment.output.continuous and not assessment.models[0].covariates


def _draw_predictions(axis: Axes, assessment: Assessment, case: int) -> None:
    output = assessment.output
    by_row = assessment.predictions[assessment.tested.case == case].groupby("row")
    if output.drawn != output.column:
        values = by_row[output.drawn].mean()
    elif isinstance(output, Classes):
        values = by_row.prediction.first()
    else:
        values = by_row.prediction.mean()
    rows = assessment.rows[values.index.to_numpy()]
    minutes = rows.time_s / 60
    style = "."
    label = "label"
    if output.continuous:
        style = "-"
        label = output.label_name
    labels = rows.target
    if np.isnan(labels).all() and np.isfinite(rows.conscious).any():
        label = "state (high: conscious)"
        labels = 2 + 96 * rows.conscious
    of_labels = axis
    if output.kind is Kind.indicator:  # it has another scale
        of_labels = axis.twinx()
        of_labels.set_ylabel(literal(label))
    of_labels.plot(minutes, labels, style, color="#AAAAAA", markersize=9, linewidth=2, label=literal(label))
    alarm = by_row.alarm.max() if "alarm" in assessment.predictions else None
    if is_drawn_whole(assessment):
        with notices_to(lambda _: None):  # the run has passed them on
            readings = assessment.models[0].predict(assessment.cohort.recording(case))
        minutes = readings.time_s.to_numpy() / 60
        values = readings[
            output.drawn if output.drawn in readings else assessment.models[0].output.lead.drawn
        ]
        alarm = readings.alarm
    axis.plot(minutes, values, style, color="black", markersize=3, linewidth=1, label="prediction")
    if alarm is not None:
        axis.fill_between(
            minutes,
            0,
            100,
            where=(alarm > 0).tolist(),
            color=COLOURS[1],
            alpha=0.2,
            linewidth=0,
            label="alarm",
        )
    scale_for(axis, output)
    if output.kind is Kind.indicator:
        axis.set(ylabel="index", ylim=(0, 100))


def _course_figure(assessments: Sequence[Assessment], case: int) -> Figure:
    first = assessments[0]
    rows = list(dict.fromkeys(part.output.drawn for part in assessments))
    n_above = int(first.windows is not None)
    figure, axes = grid(n_above + len(rows), 1, 0.5 + 1.6 * n_above + 1.8 * len(rows), sharex=True)
    top = axes[0, 0]
    if first.windows and first.pipeline:
        _draw_features(top, first.windows.table, first.pipeline, case)
    for part in assessments:
        _draw_predictions(axes[n_above + rows.index(part.output.drawn), 0], part, case)
    survey = first.cohort.surveys[case]
    for marker, time_s in markers_of(survey.labels, first.target.settings).items():
        for axis in axes.flat:
            axis.axvline(time_s / 60, color=GREY, linestyle="--", linewidth=1)
        top.text(
            time_s / 60,
            1.02,
            marker,
            transform=top.get_xaxis_transform(),
            ha="center",
            fontsize=8,
            color=GREY,
        )
    name = literal(first.cohort.cases[case].name, 60)
    axes[-1, 0].set(xlabel=f"time in {name} (min)", xlim=(0, survey.duration_s / 60))
    legend_above(figure)
    return figure


def course_figures(assessments: Sequence[Assessment]) -> tuple[str, dict[str, Figure]]:
    """The protocol that is shown, and up to three recordings. They are evenly spread, and not the best."""
    shown = [strictest(assessments, task) for task in dict.fromkeys(part.task for part in assessments)]
    tested = np.unique(shown[0].tested.case)
    cases = np.unique(tested[np.linspace(0, len(tested) - 1, 3).round().astype(int)])
    return shown[0].protocol, {
        f"course_{number}": _course_figure(shown, case) for number, case in enumerate(cases, 1)
    }
