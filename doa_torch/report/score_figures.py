"""Figures of how well each protocol scored."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torchmetrics.functional.classification import binary_roc

from doa_torch.protocols.headlines import HEADLINES
from doa_torch.protocols.results import Outcome
from doa_torch.protocols.scoring import confusion
from doa_torch.report.drawing import GREY, MARKS, draw_confusion, grid, legend_above, literal, panels

_MAX_NAMED = 40
_AXIS_NAMES = {
    "mae": "mean error (index points)",
    "accuracy": "accuracy (share)",
    "balanced_accuracy": "balanced accuracy (share)",
}


def _by_task(outcomes: list[Outcome]) -> dict[str, list[Outcome]]:
    return {task: [o for o in outcomes if o.task == task] for task in dict.fromkeys(o.task for o in outcomes)}


def patients_figure(outcomes: list[Outcome], subjects: list[str]) -> Figure:
    tasks = _by_task(outcomes)
    figure, axes = grid(len(tasks), 1, 2.7 * len(tasks) + 0.4)
    for axis, (task, own) in zip(axes.flat, tasks.items()):
        metric = HEADLINES[task][0]
        for mark, outcome in zip(MARKS, own):
            values = (
                outcome.scores[(outcome.scores.metric == metric) & (outcome.scores.subject != "")]
                .set_index("subject")
                .value
            )
            if len(subjects) <= _MAX_NAMED:
                axis.plot(values.reindex(subjects).to_numpy(), mark, label=outcome.protocol, alpha=0.85)
            else:
                axis.plot(np.linspace(0, 100, len(values)), np.sort(values), label=outcome.protocol)
        if len(subjects) <= _MAX_NAMED:
            axis.set_xticks(
                range(len(subjects)), [literal(name, 14) for name in subjects], rotation=45, ha="right"
            )
        else:
            axis.set_xlabel("patients, in order of their score (%)")
        axis.set(title=task, ylabel=_AXIS_NAMES[metric], ylim=(0, None if task == "index" else 1.04))
        axis.grid(alpha=0.25)
    legend_above(figure)
    return figure


def confusion_figure(outcomes: list[Outcome]) -> Figure:
    figure, axes = panels(
        len(outcomes), 2, 3.6 if any(outcome.task == "depth" for outcome in outcomes) else 2.5
    )
    for axis, outcome in zip(axes, outcomes):
        graded = outcome.task == "depth"
        names = list("12345") if graded else ["unconscious", "conscious"]
        counts = confusion(
            outcome.tested.target, outcome.evaluation.predictions.prediction.to_numpy() - graded, len(names)
        )
        draw_confusion(axis, counts, names, f"{outcome.task}, {outcome.protocol}")
        axis.set_aspect("auto")
    return figure


def roc_figure(outcomes: list[Outcome]) -> Figure:
    tasks = _by_task(outcomes)
    figure, axes = panels(len(tasks), 2, 3.4)
    for axis, (task, own) in zip(axes, tasks.items()):
        for outcome, style in zip(own, ("-", "--", "-.", ":")):
            pair = (
                torch.tensor(outcome.evaluation.predictions.p_conscious.to_numpy()),
                torch.tensor(outcome.tested.target).long(),
            )
            false, true, _ = binary_roc(*pair)
            axis.plot(false, true, style, label=outcome.protocol)
        axis.plot([0, 1], [0, 1], ":", color=GREY, label="chance")
        axis.set(title=task, xlabel="1 - specificity (share)", ylabel="sensitivity (share)")
    legend_above(figure)
    return figure


def agreement_figure(outcomes: list[Outcome]) -> Figure:
    figure, axes = panels(len(outcomes), 2, 3.6)
    for axis, outcome in zip(axes, outcomes):
        edges = np.arange(0, 103, 2) - 0.5
        counts = np.histogram2d(
            outcome.evaluation.predictions.prediction.fillna(-9), outcome.tested.target, edges
        )[0]
        mesh = axis.pcolormesh(
            edges,
            edges,
            np.ma.masked_equal(counts, 0),
            norm="log",
            vmin=1,
            vmax=max(2, counts.max()),
            cmap="viridis",
            rasterized=True,
        )
        axis.plot([0, 100], [0, 100], ":", color=GREY)
        axis.set(title=outcome.protocol, xlabel="BIS (0-100)", ylabel="index (0-100)")
        figure.colorbar(mesh, label="readings")
    return figure


def curves_figure(outcomes: list[Outcome]) -> Figure:
    tasks = _by_task(outcomes)
    figure, axes = panels(len(tasks), 2, 2.6)
    for axis, (task, own) in zip(axes, tasks.items()):
        for outcome in own:
            axis.plot(outcome.evaluation.curve, label=outcome.protocol, linewidth=1)
        axis.set(title=task, xlabel="step", ylabel="mean training loss", yscale="log")
    legend_above(figure)
    return figure
