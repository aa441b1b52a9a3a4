"""A comparison as a figure: each model's score, and beside it the difference from the first model."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from doa_torch.evaluation.headlines import is_error, metric_name
from doa_torch.report.drawing import COLOURS, GREY, grid, literal

_MOST_PANELS = 8
_MOST_MODELS = 60


class Panel(NamedTuple):
    """One score of one target. `scores` and `differences` have a row for each model, by its name."""

    title: str
    metric: str
    scores: pd.DataFrame
    differences: pd.DataFrame
    of_seeds: Mapping[str, np.ndarray]
    of_patients: Mapping[str, np.ndarray]  # their differences


def _draw(
    axis: Axes, models: pd.Index, table: pd.DataFrame, column: str, dots: Mapping[str, np.ndarray]
) -> None:
    for place, model in enumerate(models):
        if model not in table.index:
            continue
        value, low, high = table.loc[model, [column, "ci_low", "ci_high"]]
        if len(dots[model]) > 1:
            axis.plot(
                dots[model], np.full(len(dots[model]), place + 0.25), ".", color=GREY, alpha=0.5, markersize=4
            )
        axis.plot([low, high], [place, place], color=COLOURS[0], linewidth=1.5)
        axis.plot(value, place, "o", color=COLOURS[0], markersize=5)
    axis.set_ylim(len(models) - 0.4, -0.6)
    axis.grid(alpha=0.25)


def comparison_figure(panels: Sequence[Panel]) -> Figure:
    panels = panels[:_MOST_PANELS]
    heights = [1.0 + 0.32 * min(len(panel.scores), _MOST_MODELS) for panel in panels]
    figure, axes = grid(len(panels), 2, sum(heights), sharey="row", height_ratios=heights)
    for panel, (left, right) in zip(panels, axes):
        models = panel.scores.index[:_MOST_MODELS]
        _draw(left, models, panel.scores, "value", panel.of_seeds)
        left.set_yticks(range(len(models)), [literal(model, 44) for model in models])
        left.set_title(literal(panel.title, 50), fontsize=10, loc="left")
        left.set_xlabel(
            f"{metric_name(panel.metric)} ({'lower' if is_error(panel.metric) else 'higher'} is better)"
        )
        if panel.differences.empty:
            right.remove()
            continue
        _draw(right, models, panel.differences, "difference", panel.of_patients)
        right.axvline(0, color="black", linewidth=0.8)
        right.set_xlabel(f"minus {literal(panel.differences.minus.iloc[0], 36)}, patient by patient")
    return figure
