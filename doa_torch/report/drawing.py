"""What all figures share."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from doa_torch.targets.outputs import Classes, Output

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKS = "osD^vPX"
GREY = "#666666"
_POINTS_AT_ONCE = 2**17
_LETTER_INCHES = 0.068  # in a legend


def literal(text: object, limit: int = 28) -> str:
    """A user's name for something, kept from being read as mathtext."""
    plain = re.sub(r"[\x00-\x1f]", " ", str(text))
    if len(plain) > limit:
        plain = f"{plain[: limit // 2]}…{plain[1 + limit // 2 - limit :]}"  # names often differ only at their ends
    return plain.replace("$", r"\$")


def grid(
    n_rows: int, n_columns: int, height: float, width: float = 9.0, **options: object
) -> tuple[Figure, np.ndarray]:
    """A figure and its (n_rows, n_columns) axes. Sizes are in inches."""
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots(n_rows, n_columns, squeeze=False, **options)  # type: ignore[call-overload]
    for axis in axes.flat:
        axis.set_prop_cycle(color=COLOURS)
        axis.spines[["top", "right"]].set_visible(False)
        axis.tick_params(labelsize=9)
    return figure, axes


def panels(count: int, n_columns: int, height: float, **options: object) -> tuple[Figure, list[Axes]]:
    """`count` axes in rows of `n_columns`, each row `height` inches high."""
    n_columns = min(count, n_columns)
    n_rows = -(-count // n_columns)
    figure, axes = grid(n_rows, n_columns, height * n_rows + 0.4, min(9.0, 4.8 * n_columns), **options)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def legend_above(figure: Figure) -> None:
    found = {
        label: handle for axis in figure.axes for handle, label in zip(*axis.get_legend_handles_labels())
    }
    if found:
        longest = max(len(line) for label in found for line in label.split("\n"))
        fitting = int(figure.get_figwidth() / (0.6 + _LETTER_INCHES * longest))
        figure.legend(
            found.values(),
            found,
            loc="outside upper center",
            ncols=min(len(found) if len(found) <= 5 else math.ceil(len(found) / 2), max(1, fitting)),
            frameon=False,
            fontsize=9,
        )


def draw_confusion(
    axis: Axes,
    counts: np.ndarray,
    names: list[str],
    title: str,
    axis_names: tuple[str, str] = ("label", "prediction"),
) -> None:
    """Each row as percentages of its own total."""
    totals = counts.sum(1)
    shares = counts / np.maximum(totals, 1)[:, None]
    axis.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        axis.text(
            column,
            row,
            f"{share:.0%}" if totals[row] else "",
            ha="center",
            va="center",
            color="white" if share > 0.55 else "black",
            fontsize=9,
        )
    axis.set_xticks(range(len(names)), names)
    axis.set_yticks(range(len(names)), [f"{name}\n(n = {total:,})" for name, total in zip(names, totals)])
    axis.set(ylabel=axis_names[0], xlabel=axis_names[1])
    axis.set_title(title, fontsize=10)


def draw_density(axis: Axes, x: np.ndarray, y: np.ndarray, edges: Any = 52) -> None:
    """How many readings fall in each cell, as points would hide each other."""
    x_edges = np.histogram_bin_edges(x, edges)
    y_edges = np.histogram_bin_edges(y, edges)
    counts = np.zeros((len(x_edges) - 1, len(y_edges) - 1))
    for start in range(0, len(x), _POINTS_AT_ONCE):
        some = slice(start, start + _POINTS_AT_ONCE)
        counts += np.histogram2d(x[some], y[some], (x_edges, y_edges))[0]
    cells = np.ma.masked_equal(counts.T, 0)
    mesh = axis.pcolormesh(
        x_edges, y_edges, cells, norm="log", vmin=1, vmax=max(2, counts.max()), rasterized=True
    )
    axis.figure.colorbar(mesh, label="readings")


def region_colour(region: str, regions: Sequence[str]) -> str:
    """The same in every figure of a report."""
    return COLOURS[regions.index(region) % len(COLOURS)]


def scale_for(axis: Axes, output: Output) -> None:
    """Name and span the y axis for what a model gives."""
    axis.set_ylabel(literal(output.drawn))
    if limits := output.limits:
        margin = 0 if output.continuous else 0.08 * (limits[1] - limits[0] or 1)
        axis.set_ylim(limits[0] - margin, limits[1] + margin)
    if isinstance(output, Classes) and output.drawn == output.column and len(output.classes) <= 12:
        axis.set_yticks(output.codes, [literal(name, 14) for name in output.class_names])
