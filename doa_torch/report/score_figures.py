"""Figures of how well each protocol scored."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from torchmetrics.functional.classification import binary_roc

from doa_torch.evaluation.assessment import Assessment
from doa_torch.evaluation.class_scores import confusion
from doa_torch.evaluation.headlines import axis_name, is_error
from doa_torch.evaluation.paired import each_patient
from doa_torch.report.drawing import (
    COLOURS,
    GREY,
    MARKS,
    draw_confusion,
    draw_density,
    grid,
    legend_above,
    literal,
    panels,
)
from doa_torch.report.words import in_words
from doa_torch.targets.outputs import Classes

_MAX_NAMED = 40


def _by_task(assessments: Sequence[Assessment]) -> dict[str, list[Assessment]]:
    tasks: dict[str, list[Assessment]] = {}
    for part in assessments:
        tasks.setdefault(part.task, []).append(part)
    return tasks


def _metrics_of_patients(part: Assessment) -> list[str]:
    """People who were awake throughout have no score in common with those under anaesthesia."""
    sides = [
        metric
        for metric in ("unconscious_over_60", "awake_under_60")
        if len(each_patient(part.scores, metric))
    ]
    return list(dict.fromkeys([part.headline, *sides]))


def patients_figure(assessments: Sequence[Assessment], subjects: list[str]) -> Figure:
    shown = [
        (task, protocols, metric)
        for task, protocols in _by_task(assessments).items()
        for metric in _metrics_of_patients(protocols[0])
    ]
    figure, axes = grid(len(shown), 1, 2.7 * len(shown) + 0.4)
    for axis, (task, protocols, metric) in zip(axes.flat, shown):
        scores = [each_patient(part.scores, metric) for part in protocols]
        scored = [name for name in subjects if any(name in values.index for values in scores)]
        for mark, part, values in zip(MARKS, protocols, scores):
            if len(scored) <= _MAX_NAMED:
                axis.plot(
                    values.reindex(scored).to_numpy(),
                    mark,
                    label=in_words(part.protocol),
                    alpha=0.85,
                    clip_on=False,
                )
            else:
                axis.plot(np.linspace(0, 100, len(values)), np.sort(values), label=in_words(part.protocol))
        if len(scored) <= _MAX_NAMED:
            axis.set_xticks(
                range(len(scored)), [literal(name, 14) for name in scored], rotation=45, ha="right"
            )
        else:
            axis.set_xlabel("patients, in order of their score (%)")
        axis.set(title=literal(task), ylabel=axis_name(metric), ylim=(0, None if is_error(metric) else 1.04))
        axis.grid(alpha=0.25)
    legend_above(figure)
    return figure


def confusion_figure(assessments: Sequence[Assessment]) -> Figure:
    outputs = [part.output for part in assessments if isinstance(part.output, Classes)]
    figure, axes = panels(len(assessments), 2, max(1.8 + 0.36 * len(output.classes) for output in outputs))
    for axis, part, output in zip(axes, assessments, outputs):
        counts = confusion(part.tested.target, part.predictions.prediction, output.codes)
        names = [literal(name, 14) for name in output.class_names]
        draw_confusion(axis, counts, names, f"{literal(part.task)}, {in_words(part.protocol)}")
        axis.set_aspect("auto")
    return figure


def roc_figure(assessments: Sequence[Assessment]) -> Figure:
    tasks = _by_task(assessments)
    figure, axes = panels(len(tasks), 2, 3.4)
    for axis, (task, protocols) in zip(axes, tasks.items()):
        for part, style in zip(protocols, ("-", "--", "-.", ":")):
            p_conscious = torch.tensor(part.predictions.p_conscious.to_numpy())
            false, true, _ = binary_roc(p_conscious, torch.tensor(part.tested.target).long())
            axis.plot(false, true, style, label=in_words(part.protocol))
        axis.plot([0, 1], [0, 1], ":", color=GREY, label="chance")
        axis.set(title=literal(task), xlabel="1 - specificity (share)", ylabel="sensitivity (share)")
    legend_above(figure)
    return figure


def agreement_figure(assessments: Sequence[Assessment]) -> Figure:
    figure, axes = panels(len(assessments), 2, 3.6)
    for axis, part in zip(axes, assessments):
        predicted = part.predictions.prediction.to_numpy(np.float32)
        labels = part.tested.target
        known = np.isfinite(predicted + labels)
        output = part.output
        low, high = output.limits or (np.nanmin([predicted, labels]), np.nanmax([predicted, labels]))
        edges = np.linspace(low, high + 0.02 * (high - low or 1), 52) - 0.005 * (high - low)
        draw_density(axis, labels[known], predicted[known], edges)
        axis.plot([low, high], [low, high], ":", color=GREY)
        axis.set(
            title=in_words(part.protocol),
            xlabel=literal(output.label_name),
            ylabel=f"predicted {literal(part.task)}",
        )
    return figure


def curves_figure(assessments: Sequence[Assessment]) -> Figure:
    tasks = _by_task(assessments)
    figure, axes = panels(len(tasks), 2, 2.6)
    for axis, (task, protocols) in zip(axes, tasks.items()):
        for part, colour in zip(protocols, COLOURS):
            assert part.curves is not None
            train, val = part.curves
            axis.plot(
                train, label=f"{in_words(part.protocol)}, training", linewidth=1, color=colour, alpha=0.6
            )
            if len(steps := np.flatnonzero(np.isfinite(val))):
                axis.plot(
                    steps,
                    val[steps],
                    "o--",
                    label=f"{in_words(part.protocol)}, validation",
                    markersize=4,
                    color=colour,
                )
        axis.set(title=literal(task), xlabel="step", ylabel="mean loss", yscale="log")
    legend_above(figure)
    return figure
