"""A sweep's summary.html."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from doa_torch.evaluation.headlines import BIS_CAVEAT, HEADLINES, axis_name, sweep_table
from doa_torch.report.drawing import MARKS, legend_above, literal, panels
from doa_torch.report.page import write_page
from doa_torch.report.section import Section

_MAX_DRAWN = 60
_WORDS = {
    "n": "number of",
    "lr": "learning rate",
    "sfreq": "sampling rate (Hz)",
    "s": "(s)",
    "hz": "(Hz)",
    "pe": "PE",
    "windows": "window",
}


def plain_name(key: str) -> str:
    """windows.length_s -> window length (s); model.n_members -> number of members"""
    parts = key.split(".")
    if parts[0] in ("model", "features") and len(parts) > 1:
        parts = parts[1:]
    return " ".join(_WORDS.get(word, word) for word in "_".join(parts[-2:]).split("_"))


def _job_name(job: pd.Series, varied: list[str]) -> str:
    name = "\n".join(literal(f"{plain_name(key)}: {job[key] or 'default'}", 40) for key in varied or ["job"])
    if job.status == "failed":
        name += " (failed)"
    return name


def _figure(summary: pd.DataFrame, varied: list[str], kinds: dict[str, str]) -> Figure:
    jobs = summary.drop_duplicates("job").head(_MAX_DRAWN).set_index("job", drop=False)
    names = [_job_name(job, varied) for _, job in jobs.iterrows()]
    tasks = summary.task.dropna().unique()
    protocols = summary.protocol.dropna().unique()
    figure, axes = panels(len(tasks), 4, 1.2 + (0.15 + 0.17 * max(1, len(varied))) * len(jobs), sharey=True)
    for axis, task in zip(axes, tasks):
        scores = summary[(summary.task == task) & (summary.metric == HEADLINES[kinds[task]][0])]
        for number, (protocol, mark) in enumerate(zip(protocols, MARKS)):
            line = scores[scores.protocol == protocol].set_index("job").reindex(jobs.index)
            places = np.arange(len(jobs)) + 0.2 * (number - (len(protocols) - 1) / 2)
            errors = np.abs([line.value - line.ci_low, line.ci_high - line.value])
            axis.errorbar(
                line.value, places, xerr=errors, fmt=mark, label=protocol, markersize=4, linewidth=1
            )
        axis.set(
            title=literal(task),
            xlabel=axis_name(HEADLINES[kinds[task]][0]),
            ylim=(len(jobs) - 0.5, -0.5),
        )
        axis.set_yticks(range(len(jobs)), names)
        axis.grid(alpha=0.25)
    legend_above(figure)
    return figure


def write_sweep_page(
    folder: Path,
    summary: pd.DataFrame,
    varied: list[str],
    kinds: dict[str, str],
    bis: bool,
    warnings: list[str],
    has_reports: bool,
) -> None:
    failed = summary[summary.status == "failed"]
    simulated = bool(summary.simulated.any())
    names = [key if plain_name(key) == key else f"{plain_name(key)} ({key})" for key in varied]
    facts = [
        f"{summary.job.nunique()} jobs, of which {len(failed)} failed.",
        f"Varied: {', '.join(names) or 'nothing'}.",
        *(f"Warning: {warning}" for warning in warnings),
    ]
    text = "Brackets and bars are 95% intervals from resampling patients."
    if has_reports:
        text += " Each job's folder has its own report."
    else:
        text += " Each job's folder has its tables. Those with report=false have no report."
    if not summary.protocol.dropna().astype(str).str.endswith("_validation").all():
        text += (
            " The best of several test scores flatters its settings. To choose settings, use validate=true."
        )
    figures = {}
    if len(failed) < len(summary):
        figures = {"sweep": _figure(summary, varied, kinds)}
    sections = [
        Section("Scores", text, figures, {"jobs": sweep_table(summary, varied, kinds)}, saves_tables=False)
    ]
    if len(failed):
        sections.append(
            Section("Failed jobs", tables={"failed": failed[["job", *varied, "error"]]}, saves_tables=False)
        )
    if bis and not simulated:
        facts.append(BIS_CAVEAT)
    write_page(folder / "summary.html", "Sweep", facts, sections, simulated=simulated)
