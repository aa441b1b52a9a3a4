"""The page of `predict --report`: the monitor's panels over a whole recording, and raw EEG from what matters in it."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_torch.errors import notices_to
from doa_torch.io.labels import Labels, Vocabulary, collect_labels
from doa_torch.io.recording import Recording
from doa_torch.models.model import Model
from doa_torch.models.readings import spells, states_of, summary
from doa_torch.monitor.monitor import monitor_of
from doa_torch.monitor.traces import TRACE_S, TRACE_UV, trace_of
from doa_torch.report.drawing import panels
from doa_torch.report.page import write_page
from doa_torch.report.readings_figure import clock_time, readings_figure
from doa_torch.report.section import Section
from doa_torch.targets.base import LabelSettings
from doa_torch.targets.marker import markers_of

_MAX_ALARMS = 60  # of each kind, whose EEG is drawn
_LEGEND = (
    "p_conscious is the model's probability that the patient is conscious. Where the index is set by a rule, it was "
    "raised for signs of waking, or lowered for their absence or for burst suppression. Shares of time are of the "
    "whole recording. The spectral edge is white, and muscle is the power at 30-45 Hz in dB."
)
_PHASES = {
    (None, "induction"): "before induction",
    ("induction", "recovery"): "maintenance",
    ("induction", None): "after induction",
    (None, "recovery"): "before recovery",
    ("recovery", None): "after recovery",
}


def _phases(table: pd.DataFrame, markers: dict[str, float], duration_s: float) -> list[tuple[str, float]]:
    """The middle of each phase between markers, and of the longest spell in each range of the index."""
    edges = [(None, 0.0), *sorted(markers.items(), key=lambda marker: marker[1]), (None, duration_s)]
    found = [
        (_PHASES[first, last], (start + end) / 2)
        for (first, start), (last, end) in pairwise(edges)
        if (first, last) in _PHASES
    ]
    for name, rows in states_of(table).items():
        if rows.any():
            starts, stops = spells(rows)
            longest = (stops - starts).argmax()
            spell = table.iloc[starts[longest] : stops[longest]]
            # The ratio looks back a minute, so its own EEG is where it peaks.
            row = spell.sr.argmax() if name == "in suppression" else len(spell) // 2
            found.append((name, spell.time_s.iloc[row]))
    return found or [("the middle", duration_s / 2)]


def _strips(recording: Recording, channel: int, moments: list[tuple[str, float]]) -> Figure:
    figure, axes = panels(len(moments), 2, 1.5, sharey=True)
    for axis, (name, time_s) in zip(axes, moments):
        end_s = min(max(time_s, TRACE_S), recording.duration_s)
        start_s = max(0, end_s - TRACE_S)
        samples = recording.read(round(start_s * recording.sfreq), round(end_s * recording.sfreq))[channel]
        trace = trace_of(samples.numpy())
        axis.plot(np.linspace(start_s, end_s, len(trace)), trace, color="black", linewidth=0.6)
        by_clock = f" ({clock_time(recording, time_s)})" if recording.start else ""
        axis.set_title(f"{name}, at {time_s / 60:.1f} min{by_clock}", fontsize=10, loc="left")
        axis.set(ylim=(-TRACE_UV, TRACE_UV), xlim=(start_s, end_s))
        axis.ticklabel_format(useOffset=False)
    figure.supxlabel("time (s)", fontsize=10)
    figure.supylabel("EEG (µV)", fontsize=10)
    return figure


def _alarms(recording: Recording, channel: int, table: pd.DataFrame) -> list[Section]:
    moments = []
    text = f"The {TRACE_S} s up to each onset."
    for column, name in (("alarm", "waking alarm"), ("technical_alarm", "technical alarm")):
        onsets = table.time_s.to_numpy()[spells(table[column] > 0)[0]]
        moments += [(name, time_s) for time_s in onsets[:_MAX_ALARMS]]
        if len(onsets) > _MAX_ALARMS:
            text += f" Only the first {_MAX_ALARMS} of {len(onsets)} {name}s are drawn."
    moments.sort(key=lambda moment: moment[1])
    if not moments:
        return []
    return [Section("Raw EEG at each alarm", text, {"alarms": _strips(recording, channel, moments)})]


def _marked_times(marks: list[tuple[str, float]], recording: Recording) -> list[Section]:
    if not marks:
        return []
    table = pd.DataFrame(sorted(marks, key=lambda mark: mark[1]), columns=["marker or event", "time_s"])
    if recording.start:
        table["clock time"] = [clock_time(recording, time_s) for time_s in table.time_s]
    table["time (min)"] = [f"{time_s / 60:.1f}" for time_s in table.pop("time_s")]
    return [Section("Markers and events", tables={"marks": table})]


def write_recording_page(
    path: Path,
    recording: Recording,
    table: pd.DataFrame,
    model: Model,
    labels: Labels | None,
    notices: list[str],
) -> None:
    """Without `labels`, those that the recording carries itself are drawn."""
    with notices_to(lambda _: None):
        channels = monitor_of(model, recording).channels
    channel = recording.ch_names.index(channels[0])
    labels = labels or collect_labels(recording, Vocabulary.of(None, None))
    markers = markers_of(labels, LabelSettings())
    facts = [
        f"{recording.duration_s / 60:.1f} minutes at {recording.sfreq:g} Hz, from {', '.join(channels)}."
    ]
    if recording.start:
        facts.append(f"It starts at {clock_time(recording, 0)} by the clock.")
    if reference := model.output.lead.reference:
        facts.append(f"The {model.output.lead.column} learnt from {reference}, and inherits its faults.")
    if markers and not labels.markers and not labels.intervals:
        facts.append("The markers are derived from BIS.")
    if model.simulated:
        facts.append("The model was trained on simulated EEG, so it says nothing about a real patient.")
    marks = [*markers.items(), *((event.text, event.onset_s) for event in labels.events)]
    sections = [
        Section(
            "Over time",
            _LEGEND if model.output.lead.target_range else "",
            figures={
                "readings": readings_figure(recording, channel, table, model.output.lead, marks, labels.bis)
            },
        ),
        Section("Summary", lines=summary(table, model.output)),
        *_marked_times(marks, recording),
        Section(
            "Raw EEG from each phase",
            f"Of {channels[0]}, unfiltered except for its offset and drift, all on one scale.",
            {"phases": _strips(recording, channel, _phases(table, markers, recording.duration_s))},
        ),
        *_alarms(recording, channel, table),
    ]
    title = f"Depth of anaesthesia: {Path(recording.name).name}"
    write_page(path, title, facts, sections, notices, simulated=False, save_parts=False)
