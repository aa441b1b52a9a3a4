"""One table and one page that compare a sweep's jobs by the keys that varied."""

import json
import os
import re
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.errors import InputError, notify
from doa_torch.io.file_list import PREFIX
from doa_torch.io.output_folder import OutputFolder, locked_folder
from doa_torch.report.files import REPORT_FILE, figure_files
from doa_torch.report.sweep_page import write_sweep_page
from doa_torch.runs.folder import switched_off
from doa_torch.runs.provenance import PROVENANCE_FILE, REFUSAL_FILE, chosen_by, read_provenance, rests_on_bis
from doa_torch.runs.slurm import srun_tasks
from doa_torch.storage import write_csv

_SCORE_COLUMNS = ["protocol", "task", "metric", "value", "ci_low", "ci_high", "simulated"]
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
    folder.require_free(["summary.csv", "summary.html", *figure_files(["sweep"])])
    folder.lend(of_hydra)
    # Each further process writes them too, maybe before this one has come so far. So they stay lent.
    if srun_tasks() == 1 and "LOCAL_RANK" not in os.environ:
        stack.callback(folder.seal)
    return folder


def read_metrics(folder: Path) -> pd.DataFrame:
    path = folder / "metrics.csv"
    words = dict.fromkeys(("subject", "task", "group"), str)
    try:
        metrics = pd.read_csv(
            path, dtype=words, keep_default_na=False, na_values={"ci_low": [""], "ci_high": [""]}
        )
    except ValueError:
        metrics = pd.DataFrame()
    if not {"subject", *_SCORE_COLUMNS} <= set(metrics):
        raise InputError(f"{path} is damaged. Copy it again, or repeat the run with overwrite=true.")
    return metrics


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
    warnings = [
        f"Job {name}: {text}" for name, record in finished.items() for text in record.get("warnings", ())
    ]
    digests = pd.DataFrame([record.get("code", {}) for record in finished.values()])
    changed = [name for name in digests if digests[name].nunique() > 1]
    warnings += [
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


def summarise_sweep(
    output: OutputFolder, overwrite: bool = False
) -> tuple[pd.DataFrame, list[str], list[dict[str, Any]]] | None:
    """Write summary.csv and summary.html. Returns the table, the keys that varied, and each job's record."""
    folder = output.path
    jobs = _jobs_in(folder, overwrite)
    if not jobs:
        return None
    settings = pd.DataFrame(
        [chosen_by(record["overrides"]) for record in jobs.values()], index=list(jobs)
    ).fillna("")
    settings = settings.loc[:, settings.nunique() > 1].rename(columns={"protocol": "protocols"})
    parts = []
    for name, record in jobs.items():
        keys = {"job": name, **settings.loc[name]}
        if record["status"] == "finished":
            scores = read_metrics(folder / name).query("subject == ''").assign(status="finished", error="")
        else:
            scores = pd.DataFrame(
                [{"status": "failed", "error": record.get("error", "It was stopped before its end.")}]
            )
        parts.append(scores.assign(**keys).reindex(columns=[*keys, "status", *_SCORE_COLUMNS, "error"]))
    summary = pd.concat(parts, ignore_index=True)
    warnings = _mixed(jobs)
    for warning in warnings:
        notify(warning)
    records = list(jobs.values())
    has_reports = not any(switched_off(REPORT_FILE, record["config"]) for record in records)
    with output.saving() as staged:
        write_csv(staged / "summary.csv", summary)
        write_sweep_page(
            staged,
            summary,
            list(settings),
            kinds_of(records),
            any(map(rests_on_bis, records)),
            warnings,
            has_reports,
        )
    return summary, list(settings), records


def kinds_of(records: list[dict[str, Any]]) -> dict[str, str]:
    return {task: kind for record in records for task, kind in record.get("kinds", {}).items()}
