"""A recording's readings, density spectral array, suppression, muscle activity and quality, on one time axis."""

import time
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from doa_torch.io.recording import Recording, Track
from doa_torch.io.times import DAY_S, seconds_of_day
from doa_torch.models.readings import spells
from doa_torch.monitor.traces import DECIBELS, SPECTRUM_S, TOP_HZ, density_db
from doa_torch.report.drawing import COLOURS, GREY, grid, legend_above, literal, scale_for
from doa_torch.targets.outputs import Output

_MAX_COLUMNS = 1200
_MAX_NAMED = 12
_CLOCK_STEPS_MIN = (1, 2, 5, 10, 15, 30, 60, 120, 360)
_MAX_MARKS = 200
_UNCERTAIN = "#F0E442"
_ALARMS: dict[str, dict[str, Any]] = {
    "alarm": {"label": "waking alarm", "facecolor": (COLOURS[1], 0.35)},
    "technical_alarm": {
        "label": "technical alarm",
        "facecolor": "none",
        "hatch": "////",
        "edgecolor": COLOURS[4],
    },
}


def _spans(table: pd.DataFrame, rows: pd.Series) -> list[tuple[float, float]]:
    """The start and length of each stretch, in minutes."""
    edges = np.append(0, table.time_s) / 60
    starts, stops = spells(rows)
    return list(zip(edges[starts], edges[stops] - edges[starts]))


def clock_time(recording: Recording, time_s: float) -> str:
    """For a recording that states its start."""
    assert recording.start
    return time.strftime("%H:%M:%S", time.gmtime((int(seconds_of_day(recording.start)) + time_s) % DAY_S))


def _draw_clock(axis: Axes, recording: Recording) -> None:
    """Along the top, at round times."""
    assert recording.start
    step_s = next((60 * step for step in _CLOCK_STEPS_MIN if recording.duration_s / 60 / step <= 10), DAY_S)
    ticks_s = np.arange(-int(seconds_of_day(recording.start)) % step_s, recording.duration_s, step_s)
    top = axis.secondary_xaxis("top")
    top.set_xticks(ticks_s / 60, [clock_time(recording, time_s)[:5] for time_s in ticks_s], fontsize=9)
    top.set_xlabel("clock time", fontsize=9)


def _draw_uncertain(axis: Axes, table: pd.DataFrame, values: pd.Series) -> None:
    """A broad stroke behind the index, which shows even for one second of a long operation."""
    is_uncertain = table.uncertain == 1
    minutes = table.time_s[is_uncertain] / 60
    axis.plot(minutes, values[is_uncertain], "o", color=_UNCERTAIN, label="uncertain", rasterized=True)


def _draw_readings(axis: Axes, bis: Track | None, table: pd.DataFrame, output: Output) -> None:
    values = table[output.drawn]
    if band := output.target_range:
        axis.axhspan(*band, color=COLOURS[2], alpha=0.13, linewidth=0, label="{:g}-{:g}".format(*band))
    if output.reference and bis:
        axis.plot(bis.time_s / 60, bis.values, color="#999999", linewidth=2, label=output.reference)
    style = ".-" if len(table) < 300 else "-"
    if values.dtype.kind != "f":  # classes that are words
        codes = dict(zip(getattr(output, "classes", ()), getattr(output, "codes", ())))
        values = values.map(codes)
    if output.gives_uncertain and table.uncertain.any():
        _draw_uncertain(axis, table, values)
    axis.plot(table.time_s / 60, values, style, linewidth=1.1, markersize=3, label=literal(output.drawn))
    if output.limits == (0, 100):  # per cent fit on the same axis
        axis.plot(
            table.time_s / 60,
            100 * table.p_conscious,
            color=COLOURS[3],
            linewidth=0.7,
            alpha=0.8,
            label="p_conscious (%)",
            zorder=1,
        )
    if ruled := [(start / 60, (end - start) / 60) for start, end in table.attrs.get("by_rule", ())]:
        axis.broken_barh(
            ruled,
            (0, 1),
            transform=axis.get_xaxis_transform(),
            linewidth=0,
            color=GREY,
            alpha=0.25,
            label="set by a rule",
        )
    for column, look in _ALARMS.items():
        if table[column].any():
            spans = _spans(table, table[column] > 0)
            axis.broken_barh(spans, (0, 1), transform=axis.get_xaxis_transform(), linewidth=0, **look)
    scale_for(axis, output)


def _draw_spectra(axis: Axes, recording: Recording, channel: int, table: pd.DataFrame) -> None:
    count = max(1, min(_MAX_COLUMNS, int(recording.duration_s) - 1))
    size = min(recording.n_times, round(recording.sfreq * SPECTRUM_S))
    starts = np.linspace(0, recording.n_times - size, count).astype(int)
    windows = np.stack([recording.read(at, at + size)[channel].numpy().copy() for at in starts])
    extent = (0, recording.duration_s / 60, 0, TOP_HZ)
    image = axis.imshow(density_db(windows, recording.sfreq).T, aspect="auto", origin="lower", extent=extent)
    image.set_clim(*DECIBELS)
    axis.figure.colorbar(image, ax=axis, label="dB over 1 µV²/Hz", pad=0.01)
    edge = table.sef95.rolling(1 + len(table) // 150, 1, center=True).median().where(table.sef95.notna())
    axis.plot(table.time_s / 60, edge, color="white", linewidth=1.2)
    axis.set(ylabel="spectrum and its\nedge, in white (Hz)", ylim=(0, TOP_HZ))


def _draw_quality(axis: Axes, table: pd.DataFrame, words: list[str]) -> None:
    for place, word in enumerate(words):
        colour = COLOURS[2 if word == "ok" else 4]
        axis.broken_barh(
            _spans(table, table.quality == word), (place - 0.35, 0.7), color=colour, linewidth=0.4
        )
    axis.set_yticks(range(len(words)), words)
    axis.set(ylabel="quality", ylim=(len(words) - 0.4, -0.6))


def readings_figure(
    recording: Recording,
    channel: int,
    table: pd.DataFrame,
    output: Output,
    marks: list[tuple[str, float]],
    bis: Track | None,
) -> Figure:
    """`marks` are named times. The first few are named in the figure."""
    words = table.quality.value_counts().index.tolist()
    heights = [2.2, 1.7, 0.7, 0.7, 0.3 + 0.14 * len(words)]
    figure, axes = grid(len(heights), 1, sum(heights) + 1, sharex=True, height_ratios=heights)
    readings, spectra, suppression, muscle, quality = axes.flat
    _draw_readings(readings, bis, table, output)
    if recording.start:
        _draw_clock(readings, recording)
    _draw_spectra(spectra, recording, channel, table)
    suppression.plot(table.time_s / 60, 100 * table.sr, color="black", linewidth=1)
    suppression.set(ylabel="suppres-\nsion (%)", ylim=(-5, 105))
    muscle.plot(table.time_s / 60, table.emg.clip(-14, 34), color="black", linewidth=0.5)
    muscle.set(ylabel="muscle\n(dB)", ylim=(-15, 35))
    _draw_quality(quality, table, words)
    within = [(name, time_s) for name, time_s in marks if 0 <= time_s <= recording.duration_s]
    for number, (name, time_s) in enumerate(within[:_MAX_MARKS]):
        for axis in axes.flat:
            axis.axvline(time_s / 60, color=GREY, linestyle="--", linewidth=0.8)
        if number < _MAX_NAMED:
            place = {
                "transform": readings.get_xaxis_transform(),
                "rotation": 90,
                "ha": "right",
                "va": "bottom",
            }
            readings.text(time_s / 60, 0.02, literal(name, 16), fontsize=9, color="#333333", **place)
    quality.set(xlabel="time (min)", xlim=(0, recording.duration_s / 60))
    figure.align_ylabels()
    legend_above(figure)
    return figure
