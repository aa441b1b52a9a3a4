"""Moca et al., Fig. 5: which bands carry the depth."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_torch.errors import InputError, notify, require_integer
from doa_torch.evaluation.class_scores import confusion
from doa_torch.report.drawing import COLOURS, GREY, MARKS, legend_above, literal, panels
from doa_torch.report.files import saves
from doa_torch.report.section import Section
from doa_torch.runs.job import Job
from doa_torch.runs.results import Results
from doa_torch.setting_limits import MAX_REPEATS
from doa_torch.studies.trials import DEPTHS, Trials

_SCORES = ["accuracy", *(f"recall_class_{number}" for number in range(1, 6))]


class Setting(NamedTuple):
    low: float
    high: float
    remove: tuple[float, float] | None = None


def families(edges: dict[str, list[float]], inner: list[str]) -> dict[str, dict[str, Setting]]:
    """`edges` are adjacent bands from low to high, and `inner` names those from theta to gamma."""
    names = list(edges)

    def spans(*parts: list[str]) -> dict[str, Setting]:
        return {
            "-".join(dict.fromkeys([part[0], part[-1]])): Setting(edges[part[0]][0], edges[part[-1]][1])
            for part in parts
        }

    def without(name: str) -> Setting:
        rest = [other for other in names if other != name]
        low = edges[rest[0]][0]
        high = edges[rest[-1]][1]
        if name in names[1:-1]:
            return Setting(low, high, remove=(edges[name][0], edges[name][1]))
        return Setting(low, high)

    return {
        "each band alone": spans(*([name] for name in names)),
        "each band removed": {name: without(name) for name in names},
        "adding from below": spans(*(names[: n + 1] for n in range(len(names)))),
        "adding from above": spans(*(names[n:] for n in reversed(range(len(names))))),
        "inner bands, growing down": spans(*(inner[n:] for n in reversed(range(len(inner))))),
        "inner bands, shrinking": spans(*(inner[: n + 1] for n in reversed(range(len(inner))))),
    }


def _scores(half: Trials, setting: Setting | None, n_ensembles: int, n_members: int, name: str) -> np.ndarray:
    """(n_ensembles, len(_SCORES)). With no setting, the EEG has the run's own filter alone."""
    band: dict[str, Any] = {}
    if setting:
        band = setting._asdict() | {"remove": list(setting.remove or ()) or None}
    windows = half.windows.with_recipe(filter=half.windows.recipe.filter | band)
    trial = half.run(windows, name, n_members=n_ensembles * n_members, keep=1)
    counts = np.stack(
        [confusion(trial.target, trial.vote(slice(n, None, n_ensembles)), DEPTHS) for n in range(n_ensembles)]
    )
    right = counts.diagonal(axis1=1, axis2=2)
    return np.column_stack(
        [right.sum(1) / len(trial.target), right / np.where(counts.sum(2), counts.sum(2), np.nan)]
    )


def _summaries(scores: np.ndarray, unfiltered: np.ndarray) -> list[tuple[str, float, float, float, float]]:
    """Each metric with its mean and deviation over the ensembles, and the same of the unfiltered EEG."""
    return [
        (metric, values.mean(), values.std(ddof=1), reference.mean(), reference.std(ddof=1))
        for metric, values, reference in zip(_SCORES, scores.T, unfiltered.T)
    ]


def _figure(found: pd.DataFrame) -> Figure:
    figure, axes = panels(found.family.nunique(), 2, 2.8, sharey=True)
    for axis, (family, of_family) in zip(axes, found.groupby("family", sort=False)):
        for number, metric in enumerate(_SCORES):
            line = of_family[of_family.metric == metric]
            is_overall = metric == "accuracy"
            label = "all classes" if is_overall else f"class {number}"
            style: dict[str, Any] = {
                "marker": MARKS[number],
                "markersize": 4,
                "color": COLOURS[number - 1],
                "linewidth": 2.2 if is_overall else 1,
            }
            axis.errorbar(np.arange(len(line)), line["mean"], line.sd, label=label, **style)
            axis.errorbar(-1, line.unfiltered_mean.iloc[0], line.unfiltered_sd.iloc[0], **style)
        axis.axvspan(-1.4, -0.6, color=GREY, alpha=0.15, linewidth=0)
        axis.set_xticks(
            range(-1, len(line)), ["unfiltered", *map(literal, line.setting)], rotation=25, ha="right"
        )
        axis.set(title=family, ylabel="correct (share)", ylim=(-0.03, 1.03))
    legend_above(figure)
    return figure


@saves(tables=["bands"], figures=["bands"])
def bands(
    results: Results, job: Job, bands: dict[str, list[float]], n_ensembles: int, n_members: int
) -> list[Section]:
    require_integer("study.n_ensembles", n_ensembles, 2, MAX_REPEATS)
    half = Trials(results, job)
    nyquist = half.windows.recipe.sfreq / 2
    usable = {
        name: edges for name, edges in sorted(bands.items(), key=lambda band: band[1]) if edges[0] < nyquist
    }
    skipped = [
        f"The band {name} lies wholly above the Nyquist frequency, {nyquist:g} Hz, and is skipped."
        for name in bands
        if name not in usable
    ]
    for message in skipped:
        notify(message)
    if len(usable) < 2:
        raise InputError(
            f"study.bands needs two bands below the Nyquist frequency, {nyquist:g} Hz. Add lower ones."
        )
    done: dict[Setting, np.ndarray] = {}
    lines = []
    unfiltered = _scores(half, None, n_ensembles, n_members, "bands-unfiltered")
    for family, settings in families(usable, [name for name in list(bands)[1:-1] if name in usable]).items():
        for label, setting in settings.items():
            if setting not in done:
                done[setting] = _scores(half, setting, n_ensembles, n_members, f"bands-{len(done)}")
            lines += [(family, label, *summary) for summary in _summaries(done[setting], unfiltered)]
    found = pd.DataFrame(
        lines, columns=["family", "setting", "metric", "mean", "sd", "unfiltered_mean", "unfiltered_sd"]
    )
    text = (
        f"As Fig. 5 of Moca et al.: the mean and deviation of {n_ensembles} ensembles of {n_members}, all on "
        "one half split. Each panel starts with the unfiltered EEG. "
    )
    return [Section("Frequency bands", text + " ".join(skipped), {"bands": _figure(found)}, {"bands": found})]
