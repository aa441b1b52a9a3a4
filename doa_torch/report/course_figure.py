"""Features and held-out predictions through a recording, with its markers."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from doa_torch.pipeline.features import Smoother
from doa_torch.pipeline.frontend import window_ends
from doa_torch.protocols.results import Results
from doa_torch.report.drawing import COLOURS, GREY, grid, legend_above, literal
from doa_torch.training.tasks import markers_of

_MAX_POINTS = 4000
_PREDICTED = {"depth": ("depth class (1-5)", (0.6, 5.4)), "index": ("index (0-100)", (0, 100))}


def shown_cases(results: Results) -> list[int]:
    """Up to three recordings, evenly spread over those tested: not the best ones."""
    tested = np.unique(results.strictest(next(iter(results.rows))).tested.case)
    return np.unique(tested[np.linspace(0, len(tested) - 1, 3).round().astype(int)]).tolist()


def _draw_features(axis: Axes, results: Results, case: int) -> None:
    table, features = results.table, next(iter(results.predictors.values())).features
    inputs = table.read(case)
    if table.holds_windows:
        inputs = Smoother(table.recipe).push(features(inputs.to(table.device))).cpu()
    regions, step = table.recipe.region_names, -(-len(inputs) // _MAX_POINTS)
    minutes = window_ends(table.recipe, 0, len(inputs)).numpy()[::step] / table.recipe.sfreq / 60
    if inputs.ndim == 3:
        axis.plot(minutes, inputs[::step].std(-1), linewidth=1)
        axis.set_ylabel("RMS (µV)")
    elif len(features.names) == 1:
        axis.plot(
            minutes,
            inputs[::step, : len(regions)],
            linewidth=0.9,
            label=[literal(name) for name in regions] if len(regions) > 1 else None,
        )
        axis.set_ylabel(literal(features.names[0]))
    else:
        values = pd.DataFrame(inputs[::step, : len(features.names)].numpy())
        scores = ((values - values.mean()) / values.std().clip(lower=1e-6)).T
        extent = (0, minutes[-1], -0.5, len(scores) - 0.5)
        axis.imshow(
            scores,
            aspect="auto",
            origin="lower",
            extent=extent,
            cmap="cividis",
            vmin=-2,
            vmax=2,
            interpolation="nearest",
        )
        axis.set_ylabel("feature number\n(yellow: high)")


def _draw_predictions(axis: Axes, results: Results, case: int) -> None:
    for task in results.rows:
        outcome = results.strictest(task)
        predictions = outcome.evaluation.predictions
        own = predictions[outcome.rows.case[predictions.row] == case]
        values = own.groupby("row")["prediction" if task in _PREDICTED else "p_conscious"].mean()
        rows = outcome.rows[values.index.to_numpy()]
        style = "-" if task == "index" else "."
        axis.plot(
            rows.time_s / 60,
            rows.target + (task == "depth"),
            style,
            color="#AAAAAA",
            markersize=9,
            linewidth=2,
            label="BIS" if task == "index" else "label",
        )
        axis.plot(
            rows.time_s / 60,
            values,
            style,
            color=COLOURS[6 if task != "index" else 0],
            markersize=3,
            linewidth=1,
            label="prediction",
        )
        if task == "index":
            alarm = own.groupby("row").alarm.max() > 0
            axis.fill_between(
                rows.time_s / 60,
                0,
                100,
                where=alarm.tolist(),
                color=COLOURS[1],
                alpha=0.2,
                linewidth=0,
                label="alarm",
            )
        name, limits = _PREDICTED.get(task, ("p_conscious", (-0.08, 1.08)))
        axis.set(ylabel=name, ylim=limits)


def course_figure(results: Results, case: int) -> Figure:
    figure, axes = grid(2, 1, 3.9, sharex=True)
    top, bottom = axes.flat
    _draw_features(top, results, case)
    _draw_predictions(bottom, results, case)
    survey = results.lab.cohort.surveys[case]
    for marker, time_s in markers_of(survey.labels, results.lab.labels).items():
        for axis in (top, bottom):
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
    bottom.set(
        xlabel=f"time in {literal(results.lab.cohort.cases[case].name, 60)} (min)",
        xlim=(0, survey.duration_s / 60),
    )
    legend_above(figure)
    return figure
