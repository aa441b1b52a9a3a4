"""One run: recordings -> features -> protocols -> the final model -> study -> files."""

import shutil
import time
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from doa_torch.errors import InputError, notices_to
from doa_torch.monitor.model_file import MODEL_FILE, save_predictors
from doa_torch.protocols.evaluation import Lab
from doa_torch.protocols.results import Results
from doa_torch.report.run_page import write_run_page
from doa_torch.report.section import Section
from doa_torch.runs.folder import CHECKPOINTS, SCRATCH_CACHE, claim, locked
from doa_torch.runs.job import Job
from doa_torch.runs.predictions import prediction_tables
from doa_torch.runs.provenance import new_provenance, write_provenance
from doa_torch.storage import cache_home, write_csv
from doa_torch.training.cache import Cache
from doa_torch.training.cluster import Cluster
from doa_torch.training.cohort import Cohort, common_regions, common_sfreq, survey_cohort
from doa_torch.training.engine import Engine
from doa_torch.training.tasks import label_rows, label_source


def _label(results: Results, tasks: list[str]) -> None:
    lab, reasons = results.lab, []
    for task in tasks:
        rows, left_out = label_rows(results.table, task, lab.labels)
        if len(np.unique(rows.target[rows.usable])) > 1:
            results.rows[task] = rows
            for subject, reason in left_out.items():
                lab.leave_out(subject, task, reason)
        else:
            first = next((f"{subject}: {reason}" for subject, reason in left_out.items()), "")
            reasons.append(
                (
                    task,
                    "its windows are of one class only"
                    if len(rows)
                    else f"no patient has the labels for it ({first})",
                )
            )
    if not results.rows:
        causes = "; ".join(f"for {task}, {reason}" for task, reason in reasons)
        raise InputError(
            f"There is nothing to train on: {causes}. Check the labels, and their names in data.markers "
            "and data.classes."
        )
    for task, reason in reasons:
        lab.leave_out(f"The task {task}", "this run", reason)


def _train(job: Job, lab: Lab, seconds: dict[str, float]) -> Results:
    config, cohort, started = job.config, lab.cohort, time.perf_counter()
    table = lab.table(
        job.recipe(common_sfreq(cohort, config["sfreq"]), common_regions(cohort, config["regions"]))
    )
    seconds["features"] = time.perf_counter() - started
    results = Results(lab, table, job.model, job.splitters)
    _label(results, job.tasks)
    for task, rows in results.rows.items():
        for splitter in job.splitters:
            results.assess(task, splitter, config["validate"])
        results.predictors[task] = lab.learner(
            table, task, rows, np.arange(len(rows)), job.model, f"{task}-final"
        ).predictor()
    seconds["training"] = time.perf_counter() - started - seconds["features"]
    return results


def _describe_inputs(cohort: Cohort) -> dict[str, Any]:
    return {
        case.name: {"subject": case.subject, "sha256": survey.checksums, "fingerprint": survey.key}
        for case, survey in zip(cohort.cases, cohort.surveys)
    }


def _write(
    folder: Path, results: Results, sections: list[Section], provenance: dict[str, Any]
) -> dict[str, Any]:
    lab, cohort = results.lab, results.lab.cohort
    about = {
        "alarm": asdict(lab.alarm),
        "simulated": cohort.data.simulated,
        "n_subjects": len(cohort.subjects),
        "credit": cohort.data.credit,
    }
    provenance |= {
        "simulated": cohort.data.simulated,
        "labels": {
            task: sorted({label_source(task, cohort.surveys[case].labels) for case in np.unique(rows.case)})
            for task, rows in results.rows.items()
        },
        "left_out": [(name, "this run", why) for name, why in cohort.left_out.items()] + lab.left_out,
    }
    if provenance["config"]["validate"]:
        provenance["validation_score"] = float(np.mean([outcome.merit for outcome in results.outcomes]))
    save_predictors(folder / MODEL_FILE, results.predictors, about)
    write_csv(folder / "predictions.csv", prediction_tables(results))
    files = write_run_page(folder, results, sections, provenance)
    write_csv(folder / "metrics.csv", results.metrics.round(6))
    provenance |= {"status": "finished", "files": files}
    write_provenance(folder, provenance)
    shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)
    return provenance


def run(job: Job) -> dict[str, Any] | None:
    """Carry out the job, or resume it. The first process gets the run's provenance, and the others None."""
    config = job.config
    cluster = Cluster(config["trainer"], config["workers"])
    folder = cluster.gather(job.folder)[0]  # processes that start a second apart make up different names
    with ExitStack() as stack:
        if folder != job.folder:
            with suppress(OSError):
                job.folder.rmdir()
        if cluster.rank:
            stack.enter_context(notices_to(lambda _: None))
        cluster.lead(lambda: stack.enter_context(locked(folder)))
        home = (
            Path(str(config["cache"]["dir"])).expanduser()
            if config["cache"]["dir"]
            else cache_home() / "features"
        )
        cache = Cache(home if config["cache"]["enabled"] else folder / SCRATCH_CACHE)
        if not cluster.rank:
            stack.callback(shutil.rmtree, folder / SCRATCH_CACHE, ignore_errors=True)

        started = time.perf_counter()
        cohort = survey_cohort(job.data(), cache, cluster, config["on_bad_file"])
        seconds = {"checking": time.perf_counter() - started}
        provenance = new_provenance(config, job.command, "running") | {
            "inputs": _describe_inputs(cohort),
            "seconds": seconds,
        }
        if finished := cluster.lead(lambda: claim(folder, provenance, config["overwrite"])):
            return None if cluster.rank else finished

        logger = job.logger(folder) if job.logger and not cluster.rank else None
        engine = Engine(cluster, folder / CHECKPOINTS, config["checkpoint_every_s"], logger)
        lab = Lab(
            cohort,
            engine,
            cache,
            job.labels,
            job.alarm,
            config["alarm"]["blocks"],
            job.trusted,
            config["seed"],
            config["memory_mb"],
            config["augment_hours"],
        )
        try:
            results = _train(job, lab, seconds)
            # A study looks at test data, which a validation run promises not to do.
            sections = job.study(results) if job.study and not config["validate"] else []
            finished = cluster.lead(lambda: _write(folder, results, sections, provenance))
        except InputError as error:
            if not cluster.rank:
                with suppress(InputError):
                    write_provenance(folder, provenance | {"status": "failed", "error": str(error)})
            raise
    return None if cluster.rank else finished
