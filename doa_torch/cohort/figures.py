"""The figures of a cohort study."""

import textwrap
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from doa_torch.cohort.courses import Aligned, aligned_edges
from doa_torch.cohort.details import Details
from doa_torch.cohort.phases import WHOLE
from doa_torch.evaluation.resampling import FEW_PATIENTS
from doa_torch.io.labels import MARKERS
from doa_torch.report.drawing import COLOURS, GREY, grid, legend_above, literal
from doa_torch.report.words import in_words

MAX_PHASES = 6
MAX_COURSES = 16
MAX_RANKED = 30
LEAST_PATIENTS = 3  # for a median, unless a group has fewer in all
_TOP_HZ = 45
_POWER = "power (dB over 1 µV²/Hz)"
_SHORT_NAMES = {"pe": "PE", "alpha_relative": "relative alpha"}


def _measure_name(column: str) -> str:
    return _SHORT_NAMES.get(column) or in_words(column)


def _group_name(group: str) -> str:
    """The end of "column = value" is what tells groups apart, so a long name is wrapped and not cut."""
    return textwrap.fill(literal(group, 120), 36)


def _draw_spectrum(axis: Axes, rows: pd.DataFrame, colour: str, label: str | None) -> None:
    shown = rows[(rows.hz > 0) & (rows.hz <= _TOP_HZ)]
    is_small = rows.is_of_few.any()
    axis.plot(shown.hz, shown.db, ":" if is_small else "-", color=colour, linewidth=1.4, label=label)
    if not is_small:
        axis.fill_between(shown.hz, shown.ci_low, shown.ci_high, color=colour, alpha=0.2, linewidth=0)
    axis.set_xlim(0, _TOP_HZ)


def _drawn_phases(spectra: pd.DataFrame) -> list[str]:
    """The commonest, in their own order. The whole recording is a mixture, and is drawn only if there is no other."""
    counts = spectra.groupby("phase", sort=False).n_subjects.max().drop(WHOLE, errors="ignore")
    return [phase for phase in counts.index if phase in counts.nlargest(MAX_PHASES).index] or [WHOLE]


def _phases_together(spectra: pd.DataFrame) -> Figure:
    figure, axes = grid(1, 1, 4.0, 6.5)
    for phase, colour in zip(_drawn_phases(spectra), COLOURS):
        rows = spectra[spectra.phase == phase]
        _draw_spectrum(axes[0, 0], rows, colour, f" {literal(phase)} (n = {rows.n_subjects.max()})")
    axes[0, 0].set(xlabel="frequency (Hz)", ylabel=_POWER)
    axes[0, 0].legend(frameon=False, fontsize=9)
    return figure


def _marked_if_few(spectra: pd.DataFrame) -> pd.DataFrame:
    """A difference is only as sure as the smaller of its groups."""
    sizes = spectra[spectra.minus.isna()].groupby(["phase", "group"]).n_subjects.max()
    small = set(sizes.index[sizes < FEW_PATIENTS])
    keys = zip(spectra.phase, spectra.group, spectra.minus)
    return spectra.assign(
        is_of_few=[bool({(phase, group), (phase, minus)} & small) for phase, group, minus in keys]
    )


def spectra_figure(spectra: pd.DataFrame, groups: list[str]) -> Figure:
    """A column for each phase, with the groups above and their differences below. One group takes one panel."""
    spectra = _marked_if_few(spectra)
    if len(groups) == 1:
        return _phases_together(spectra)
    phases = _drawn_phases(spectra)
    width = min(9.0, 5.5 * len(phases))
    figure, axes = grid(2, len(phases), 5.6, width, sharex=True, sharey="row", height_ratios=(3, 2))
    for phase, (above, below) in zip(phases, axes.T):
        counts = []
        for group, colour in zip(groups, COLOURS):
            rows = spectra[(spectra.phase == phase) & (spectra.group == group)]
            means = rows[rows.minus.isna()]
            counts.append(str(means.n_subjects.max() if len(means) else 0))
            _draw_spectrum(above, means, colour, f" {_group_name(group)}")
            _draw_spectrum(below, rows[rows.minus.notna()], colour, None)
        above.set_title(f"{literal(phase, 18)}\nn = {', '.join(counts)}", fontsize=10)
        below.axhline(0, color=GREY, linewidth=0.8)
        below.set_xlabel("frequency (Hz)")
    axes[0, 0].set_ylabel(_POWER)
    axes[1, 0].set_ylabel("difference from\nthe first group (dB)")
    legend_above(figure)
    return figure


def _by_patient(
    details: Details, marker: str, group: str, values: Callable[[Aligned], np.ndarray]
) -> np.ndarray:
    """(n_patients, ...), each the mean over that patient's recordings."""
    parts: dict[str, list[np.ndarray]] = {}
    for item in details.measured:
        if marker in item.aligned and details.groups[item.case.name] == group:
            parts.setdefault(item.case.subject, []).append(values(item.aligned[marker]))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # steps without clean EEG
        return np.array([np.nanmean(arrays, 0) for arrays in parts.values()])


def _quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """Along the first axis, skipping NaN. NumPy's own would go through the cells one by one."""
    n_known = np.isfinite(values).sum(0)
    ordered = np.sort(values, 0)  # NaN comes last
    places = np.multiply.outer(shares, np.maximum(n_known - 1, 0))
    lower = np.take_along_axis(ordered, np.floor(places).astype(int), 0)
    upper = np.take_along_axis(ordered, np.ceil(places).astype(int), 0)
    return np.where(n_known >= min(LEAST_PATIENTS, len(values)), lower + places % 1 * (upper - lower), np.nan)


def aligned_markers(details: Details) -> list[str]:
    grouped = [item for item in details.measured if pd.notna(details.groups[item.case.name])]
    return [marker for marker in MARKERS if any(marker in item.aligned for item in grouped)]


def spectrogram_figure(details: Details) -> Figure:
    markers = aligned_markers(details)
    groups = list(details.groups.cat.categories)
    hz = details.settings.hz[details.settings.hz <= _TOP_HZ]
    minutes = aligned_edges(details.settings) / 60
    figure, axes = grid(
        len(groups), len(markers), 0.7 + 2.1 * len(groups), 4.5 * len(markers), sharex=True, sharey=True
    )
    meshes = []
    for (row, column), axis in np.ndenumerate(axes):
        levels = _by_patient(details, markers[column], groups[row], lambda aligned: aligned.db[:, : len(hz)])
        axis.set_title(f"{_group_name(groups[row])} (n = {len(levels)})", fontsize=10)
        axis.set(xlim=minutes[[0, -1]], ylim=(0, _TOP_HZ), facecolor="#e6e6e6")
        axis.locator_params(axis="x", nbins=4)
        if len(levels):
            (median,) = _quantiles(levels, [0.5])
            edges_hz = np.append(hz, hz[-1] + hz[1]) - hz[1] / 2
            meshes.append(axis.pcolormesh(minutes, edges_hz, median.T, cmap="viridis", rasterized=True))
        axis.axvline(0, color="white", linewidth=0.9, linestyle="--")
    shown = np.concatenate([np.ma.masked_invalid(mesh.get_array()).compressed() for mesh in meshes])
    if len(shown):
        limits = np.percentile(shown, [2, 99.7])
        for mesh in meshes:
            mesh.set_clim(*limits)
    figure.colorbar(meshes[0], ax=axes, aspect=15 * len(groups)).set_label("dB over 1 µV²/Hz")
    for axis in axes[:, 0]:
        axis.set_ylabel("frequency (Hz)")
    for axis, marker in zip(axes[-1], markers):
        axis.set_xlabel(f"minutes from {marker}")
    return figure


def _drawn_measures(details: Details) -> list[str]:
    tables = [aligned.measures for item in details.measured for aligned in item.aligned.values()]
    names = list(pd.concat(tables).dropna(axis=1, how="all").columns)
    leading = [name for name in ("index", "bis", "sr", "pe", "sef95", "aperiodic_slope") if name in names]
    return [*leading, *(name for name in names if name not in leading)][:MAX_COURSES]


def _with_counts(details: Details, group: str) -> str:
    members = [item for item in details.measured if details.groups[item.case.name] == group]
    counts = [
        f"{len({item.case.subject for item in members if marker in item.aligned})} at {marker}"
        for marker in aligned_markers(details)
    ]
    return f" {_group_name(group)}\n (n = {', '.join(counts)})"


def courses_figure(details: Details) -> Figure:
    """Two measures to a row, each with a panel for each marker."""
    markers = aligned_markers(details)
    measures = _drawn_measures(details)
    edges = aligned_edges(details.settings) / 60
    minutes = (edges[1:] + edges[:-1]) / 2
    n_rows = max(1, -(-len(measures) // 2))
    figure, axes = grid(n_rows, 2 * len(markers), 0.8 + 1.45 * n_rows, sharex=True)
    by_measure = axes.reshape(-1, len(markers))
    labels = {group: _with_counts(details, group) for group in details.groups.cat.categories}
    for column, marker in enumerate(markers):
        for group, colour in zip(details.groups.cat.categories, COLOURS):
            values = _by_patient(
                details, marker, group, lambda aligned: aligned.measures[measures].to_numpy(float)
            )
            if not len(values):
                continue
            quartiles = _quantiles(values, [0.25, 0.5, 0.75]).transpose(2, 0, 1)
            for axis, (low, median, high) in zip(by_measure[:, column], quartiles):
                is_small = len(values) < FEW_PATIENTS
                axis.plot(
                    minutes,
                    median,
                    ":" if is_small else "-",
                    color=colour,
                    linewidth=1.3,
                    label=labels[group],
                )
                if not is_small:
                    axis.fill_between(minutes, low, high, color=colour, alpha=0.2, linewidth=0)
    for name, (first, *others) in zip(measures, by_measure):
        first.set_ylabel(literal(_measure_name(name), 20), fontsize=9)
        for axis in others:
            axis.sharey(first)
            axis.tick_params(labelleft=False)
            axis.autoscale(axis="y")
        if name == "sr":  # or else a few stray seconds would fill the panel
            first.set_ylim(-0.01, max(0.2, first.get_ylim()[1]))
        for axis in (first, *others):
            axis.axvline(0, color=GREY, linewidth=0.8, linestyle="--")
            axis.set_xlim(edges[[0, -1]])
    for lowest in by_measure[: len(measures)][-2:]:
        for axis, marker in zip(lowest, markers):
            axis.tick_params(labelbottom=True)
            axis.set_xlabel(f"minutes from {marker}", fontsize=9)
    for spare in by_measure[len(measures) :].flat:
        spare.remove()
    legend_above(figure)
    return figure


def pk_figure(scores: pd.DataFrame) -> Figure:
    by_label = [(label, rows.head(MAX_RANKED)) for label, rows in scores.groupby("label", sort=False)]
    heights = [0.9 + 0.24 * len(rows) for _, rows in by_label]
    figure, axes = grid(len(by_label), 1, sum(heights), 6.5, height_ratios=heights)
    for axis, (label, rows) in zip(axes[:, 0], by_label):
        against = literal(_measure_name(str(label)))
        places = np.arange(len(rows))
        for direction, mark, colour in (
            ("rises", "^", COLOURS[0]),
            ("falls", "v", COLOURS[1]),
            ("none", "o", GREY),
        ):
            chosen = (rows.direction == direction).to_numpy()
            if chosen.any():
                words = "no direction" if direction == "none" else f"{direction} with the label"
                axis.hlines(places[chosen], rows.ci_low[chosen], rows.ci_high[chosen], color=colour)
                axis.plot(rows.pk[chosen], places[chosen], mark, color=colour, label=words, clip_on=False)
        axis.axvline(0.5, color=GREY, linewidth=0.8, linestyle="--")
        axis.set_yticks(places, [literal(_measure_name(name)) for name in rows.measure])
        axis.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"Pk against {against} (n = {rows.n_subjects.max()})")
        axis.set_xlim(right=1)
    legend_above(figure)
    return figure
