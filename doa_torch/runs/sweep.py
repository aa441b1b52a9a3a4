"""A sweep's folder, and its summary: each job's scores, and the comparison of its models."""

import json
import os
import re
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.io.file_list import PREFIX
from doa_torch.io.output_folder import OutputFolder, locked_folder
from doa_torch.report.files import REPORT_FILE, figure_files
from doa_torch.report.page import write_page
from doa_torch.report.section import Section
from doa_torch.runs.comparing.comparison import Comparison, compare
from doa_torch.runs.comparing.rivals import as_models, differing
from doa_torch.runs.comparing.selection import with_tuned
from doa_torch.runs.folder import switched_off
from doa_torch.runs.provenance import PROVENANCE_FILE, REFUSAL_FILE, chosen_by, read_provenance
from doa_torch.runs.results import Results
from doa_torch.runs.slurm import srun_tasks
from doa_torch.runs.stored_tables import SCORE_COLUMNS, read_metrics, read_table
from doa_torch.storage import write_csv

SUMMARY_PAGE = "summary.html"
_SUMMARY_FILE = "summary.csv"
_COMPARISON_FILE = "comparison.csv"
_FIGURE = "sweep"
_ELSEWHERE = "choose another hydra.sweep.dir"


def sweep_folder(path: Path) -> AbstractContextManager[OutputFolder]:
    return locked_folder(path, "sweep", (), _ELSEWHERE)


def prepare_sweep(
    path: Path, searches: bool, is_first_process: bool, stack: ExitStack
) -> OutputFolder | None:
    """Refuse a folder in which the summary, or Hydra's own files, would replace the user's.

    The first process holds the folder until `stack` closes.
    """
    of_hydra = ["multirun.yaml", "optimization_results.yaml"] if searches else ["multirun.yaml"]
    if not is_first_process:
        OutputFolder(path, "sweep", (), _ELSEWHERE).require_free(of_hydra)
        return None
    folder = stack.enter_context(sweep_folder(path))
    folder.require_free([_SUMMARY_FILE, SUMMARY_PAGE, _COMPARISON_FILE, *figure_files([_FIGURE])])
    folder.lend(of_hydra)
    # Each further process writes them too, maybe before this one has come so far. So they stay lent.
    if srun_tasks() == 1 and "LOCAL_RANK" not in os.environ:
        stack.callback(folder.seal)
    return folder


def _in_natural_order(path: Path) -> list[str]:
    return [part.zfill(9) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _record(job: Path) -> dict[str, Any] | None:
    """A job that was refused has failed, though its folder still holds the scores of an earlier run."""
    record = read_provenance(job)
    if record and (job / REFUSAL_FILE).is_file():
        with suppress(ValueError, KeyError, TypeError):  # the user may have a file of that name
            refusal = json.loads((job / REFUSAL_FILE).read_bytes())
            return record | {"overrides": refusal["overrides"], "error": refusal["error"], "status": "failed"}
    return record


def _mixed(jobs: dict[str, dict[str, Any]]) -> list[str]:
    """What else tells the finished jobs apart, beside the keys that varied."""
    finished = {name: record for name, record in jobs.items() if record["status"] == "finished"}
    digests = pd.DataFrame([record.get("code", {}) for record in finished.values()])
    changed = [name for name in digests if digests[name].nunique() > 1]
    warnings = [
        f"The jobs ran different versions of {name}. overwrite=true repeats them all." for name in changed
    ]
    if len(releases := {record["versions"]["doa_torch"] for record in finished.values()}) > 1:
        warnings.append(f"The jobs ran under doa_torch {' and '.join(sorted(releases))}.")
    searches = [record["config"] for record in finished.values() if record["config"].get("validate")]
    seeds = {
        config["seed"] if config.get("split_seed") is None else config["split_seed"] for config in searches
    }
    if len(seeds) > 1:
        warnings.append(
            "The jobs set different test patients aside, so each has tuned on the others'. Fix split_seed, as with "
            "split_seed=0, before you choose settings by these scores."
        )
    return warnings


def _is_of_earlier_sweep(job: Path, folder: Path) -> bool:
    """Whether nothing has been recorded for it since Hydra began this sweep."""
    records = filter(Path.exists, (job / PROVENANCE_FILE, job / REFUSAL_FILE))
    return max(record.stat().st_mtime for record in records) < (folder / "multirun.yaml").stat().st_mtime


def _jobs_in(folder: Path, overwrite: bool) -> dict[str, dict[str, Any]]:
    found = sorted((path.parent for path in folder.rglob(PROVENANCE_FILE)), key=_in_natural_order)
    jobs = {}
    for path in found:
        name = path.relative_to(folder).as_posix()
        if PREFIX in name:  # a scratch folder
            continue
        if overwrite and _is_of_earlier_sweep(path, folder):
            notify(f"{path} is no job of this sweep. It stays, and the summary leaves it out.")
            continue
        try:
            jobs[name] = _record(path)
        except InputError as error:
            notify(f"{error} The summary leaves it out.")
    return {name: record for name, record in jobs.items() if record}


def finished_jobs(folder: Path) -> list[Path]:
    """The folders of a sweep's finished jobs. A folder that is no sweep has none."""
    if (folder / PROVENANCE_FILE).exists() or not (folder / "multirun.yaml").exists():
        return []
    jobs = _jobs_in(folder, overwrite=False)
    if (folder / _SUMMARY_FILE).is_file():  # it leaves out the jobs of any earlier sweep there
        listed = set(read_table(folder / _SUMMARY_FILE, ["job"], words=["job"]).job)
        is_current = (folder / _SUMMARY_FILE).stat().st_mtime >= (folder / "multirun.yaml").stat().st_mtime
        jobs = {name: record for name, record in jobs.items() if name in listed or not is_current}
    return [folder / name for name, record in jobs.items() if record["status"] == "finished"]


class Summary(NamedTuple):
    """`table` is summary.csv, and `jobs` has a row for each job. There is no comparison if no job has finished."""

    table: pd.DataFrame
    jobs: pd.DataFrame
    comparison: Comparison | None


def _table(folder: Path, jobs: dict[str, dict[str, Any]]) -> pd.DataFrame:
    settings = differing([chosen_by(record["overrides"]) for record in jobs.values()])
    settings = settings.set_axis(list(jobs)).rename(columns={"protocol": "protocols"})
    parts = []
    for name, record in jobs.items():
        keys = {"job": name, **settings.loc[name]}
        if record["status"] == "finished":
            scores = read_metrics(folder / name).query("subject == ''").assign(status="finished", error="")
        else:
            scores = pd.DataFrame(
                [{"status": "failed", "error": record.get("error", "It was stopped before its end.")}]
            )
        parts.append(scores.assign(**keys).reindex(columns=[*keys, "status", *SCORE_COLUMNS, "error"]))
    return pd.concat(parts, ignore_index=True)


def _write_page(path: Path, summary: Summary, warnings: list[str], has_reports: bool) -> None:
    jobs = summary.jobs
    comparison = summary.comparison
    facts = [f"{len(jobs)} jobs, of which {(jobs.status == 'failed').sum()} failed."]
    facts += [f"Warning: {warning}" for warning in warnings]
    text = "Each job's folder has its tables. Those with report=false have no report."
    if has_reports:
        text = "Each job's folder has its own report."
    sections = [Section("Jobs", text, tables={"jobs": jobs}, saves_tables=False)]
    if comparison:
        facts += comparison.facts
        sections = [*comparison.sections(_FIGURE), *sections]
    notices = comparison.notices if comparison else []
    write_page(path, "Sweep", facts, sections, notices, simulated=bool(comparison and comparison.simulated))


def summarise_sweep(output: OutputFolder, overwrite: bool = False) -> Summary | None:
    """Write the sweep's two tables and its page."""
    folder = output.path
    jobs = _jobs_in(folder, overwrite)
    if not jobs:
        return None
    table = _table(folder, jobs)
    runs = [Results.load(folder / name) for name, record in jobs.items() if record["status"] == "finished"]
    comparison = compare(with_tuned(as_models(runs))) if runs else None
    summary = Summary(table, table.drop_duplicates("job").drop(columns=SCORE_COLUMNS), comparison)
    warnings = _mixed(jobs)
    for warning in warnings:
        notify(warning)
    has_reports = not any(switched_off(REPORT_FILE, record["config"]) for record in jobs.values())
    with output.saving() as staged:
        write_csv(staged / _SUMMARY_FILE, table)
        if comparison:
            comparison.write(staged / _COMPARISON_FILE)
        _write_page(staged / SUMMARY_PAGE, summary, warnings, has_reports)
    return summary
