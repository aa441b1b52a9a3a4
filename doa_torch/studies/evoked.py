"""Moca et al., 2.3 and A.3: the response to clicks, averaged over each segment's clean trials."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from doa_torch import functional as F
from doa_torch.errors import InputError, notices_to, notify, require_integer, require_positive
from doa_torch.io.labels import Labels
from doa_torch.report.drawing import literal, panels
from doa_torch.report.files import saves
from doa_torch.report.section import Section
from doa_torch.runs.describing import leave_out
from doa_torch.runs.job import Job
from doa_torch.runs.results import Results

_MAX_DRAWN = 30  # segments of a recording
_MAX_FIGURES = 12


@dataclass(frozen=True)
class Averager:
    trial_s: float
    bands: Sequence[Sequence[float]]  # each rejects trials; the first is also the one averaged
    limit_uv: float
    limit_sd: float
    min_trials: int
    segment_s: float
    notch: Sequence[float]

    def _trials(
        self, signal: torch.Tensor, sfreq: float, starts: torch.Tensor, size: int
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The trials (n, size) in the first band, and whether each is clean in every band."""
        clean = torch.ones(len(starts), dtype=torch.bool)
        averaged = None
        for low, high in self.bands:
            if averaged is not None and low >= sfreq / 2:
                notify(
                    f"The band {low:g}-{high:g} Hz lies wholly above the Nyquist frequency, {sfreq / 2:g} "
                    "Hz, and rejects no trial."
                )
                continue
            # Forward and backward, so that the filter does not move the peaks.
            filtered = F.band_filter(signal, sfreq, low, high, notch=self.notch, causal=False)
            trials = filtered.unfold(0, size, 1)[starts]
            limit = min(self.limit_uv, self.limit_sd * float(filtered[filtered.isfinite()].std()))
            clean &= trials.abs().amax(-1) <= limit
            if averaged is None:
                averaged = trials
        assert averaged is not None
        return averaged, clean

    def __call__(
        self, signal: torch.Tensor, sfreq: float, clicks_s: np.ndarray
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """(n_times,) in microvolts -> each segment's counts, and its response (n_segments, n_trial_times) or NaN."""
        size = round(self.trial_s * sfreq)
        starts = torch.from_numpy(np.rint(clicks_s * sfreq)).long()
        starts = starts[(starts >= 0) & (starts + size <= len(signal))]
        averaged, clean = self._trials(signal, sfreq, starts, size)
        segment = (starts / sfreq / self.segment_s).long()
        count = int(len(signal) / sfreq / self.segment_s)
        n_trials = segment.bincount(minlength=count + 1)[:count].numpy()
        n_clean = segment[clean].bincount(minlength=count + 1)[:count].numpy()
        sums = torch.zeros(count + 1, size).index_add_(0, segment[clean], averaged[clean])[:count].numpy()
        kept = n_clean >= self.min_trials
        table = pd.DataFrame(
            {
                "time_s": (np.arange(count) + 1) * self.segment_s,
                "n_trials": n_trials,
                "n_clean": n_clean,
                "kept": kept,
            }
        )
        return table, sums / np.where(kept, n_clean, np.nan)[:, None]


def _figure(name: str, table: pd.DataFrame, responses: np.ndarray, sfreq: float) -> Figure:
    """No label or prediction is shown, so that a rater grades the response alone."""
    kept = np.flatnonzero(table.kept)[:_MAX_DRAWN]
    figure, axes = panels(len(kept), 5, 1.35, sharey=True)
    for axis, segment in zip(axes, kept):
        axis.plot(
            1000 * np.arange(responses.shape[1]) / sfreq,
            responses[segment] - responses[segment].mean(),
            linewidth=1,
        )
        axis.set_title(f"to {table.time_s[segment]:g} s, n = {table.n_clean[segment]}", fontsize=8)
    figure.supxlabel(f"time after the click (ms), in {literal(name)}", fontsize=10)
    figure.supylabel("response (µV)", fontsize=10)
    return figure


def _clicks(labels: Labels, marker: str) -> np.ndarray:
    """The times of the events called `marker`, with or without BrainVision's prefix."""
    return np.array(
        [event.onset_s for event in labels.events if marker in (event.text, event.text.rpartition("/")[2])]
    )


def _curves(name: str, table: pd.DataFrame, responses: np.ndarray, sfreq: float) -> list[pd.DataFrame]:
    """The response of each segment that is kept, with a row for each sample."""
    latency_ms = 1000 * np.arange(responses.shape[1]) / sfreq
    return [
        pd.DataFrame({"recording": name, "time_s": time_s, "latency_ms": latency_ms, "response_uv": response})
        for time_s, response in zip(table.time_s[table.kept], responses[table.kept])
    ]


@saves(tables=["evoked_segments", "evoked_responses"], figures=["evoked_[0-9]*"])
def evoked(
    results: Results,
    job: Job,
    marker: str,
    trial_s: float,
    bands: list[list[float]],
    limit_uv: float,
    limit_sd: float,
    min_trials: int,
) -> list[Section]:
    for name, value in (("trial_s", trial_s), ("limit_uv", limit_uv), ("limit_sd", limit_sd)):
        require_positive(f"study.{name}", value)
    require_integer("study.min_trials", min_trials, 1)
    cohort = results.assessments[0].cohort
    recipe = results.assessments[0].own_windows.recipe
    average = Averager(
        trial_s, bands, limit_uv, limit_sd, min_trials, recipe.length_s, recipe.filter["notch"]
    )
    counts = []
    curves = []
    figures: dict[str, Figure] = {}
    for case, survey in zip(cohort.cases, cohort.surveys):
        clicks_s = _clicks(survey.labels, marker)
        if not len(clicks_s):
            leave_out(results.left_out, case.name, "the evoked responses", f"it has no marker {marker!r}")
            continue
        with notices_to(lambda _: None):
            recording, _ = case.load()
        signal = torch.cat(
            [F.region_average(piece, survey.membership(None))[0] for piece in recording.pieces()]
        )
        table, responses = average(signal, survey.sfreq, clicks_s)
        keys = pd.DataFrame({"subject": case.subject, "recording": case.name}, table.index)
        counts.append(pd.concat([keys, table], axis=1))
        curves += _curves(case.name, table, responses, survey.sfreq)
        if table.kept.any() and len(figures) < _MAX_FIGURES:
            figures[f"evoked_{len(counts)}"] = _figure(case.name, table, responses, survey.sfreq)
    if not counts:
        raise InputError(
            f"No recording has the marker {marker!r}. Set study.marker to the name of your clicks."
        )
    found = pd.concat(counts)
    text = (
        f"Trials of {1000 * trial_s:g} ms. {found.kept.sum()} of {len(found)} segments have {min_trials} "
        "clean trials or more. "
        f"Up to {_MAX_DRAWN} of each of {_MAX_FIGURES} recordings are drawn; evoked_responses.csv has them all."
    )
    tables = {"evoked_segments": found}
    if curves:
        tables["evoked_responses"] = pd.concat(curves)
    return [Section("Evoked responses", text, figures, tables)]
