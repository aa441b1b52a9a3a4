"""One job in its folder. Only the folder, resuming and the processes are the command line's own."""

import operator
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.loggers.logger import DummyLogger

from doa_torch.datamodules.cohort import Cohort
from doa_torch.datamodules.eeg import EEGDataModule
from doa_torch.errors import InputError, collected_notices, notices_to, notify
from doa_torch.io.labels import described_spans
from doa_torch.io.output_folder import OutputFolder
from doa_torch.models.model_file import MODEL_FILE, model_path
from doa_torch.progress import console
from doa_torch.protocols import External
from doa_torch.report.section import Section
from doa_torch.runs.cross_validation import cross_validate, log_scores, why_unlearnable
from doa_torch.runs.describing import LeftOut, leave_out, why_no_rows
from doa_torch.runs.folder import CHECKPOINTS, RunFolder, run_folder, saving_run, switched_off
from doa_torch.runs.frozen import evaluate
from doa_torch.runs.heartbeat import watching_peers
from doa_torch.runs.job import Job
from doa_torch.runs.listings import Listings
from doa_torch.runs.processes import checked, launch_cluster, plain_group_errors
from doa_torch.runs.provenance import described_inputs, new_provenance
from doa_torch.runs.results import Results
from doa_torch.storage import as_list, cache_home
from doa_torch.training.checkpoints import Checkpoints
from doa_torch.training.fit_logger import FitLogger
from doa_torch.training.quiet import quiet_lightning
from doa_torch.training.strategies import spawns


def _labelled(job: Job, modules: list[EEGDataModule], left_out: LeftOut) -> list[EEGDataModule]:
    """Those whose target has labels to learn from, or to score."""
    for data in modules:
        _ = data.preparation.target  # a wrong label is found before the long work
    reasons = {}
    for data in modules:
        windows = data.preparation.windows
        if job.trained_protocols:
            reasons[windows.target.name] = why_unlearnable(windows)
        elif not len(windows.rows) and not job.config["against"]:
            reasons[windows.target.name] = why_no_rows(windows.left_out)
    labelled = [data for data in modules if not reasons.get(data.preparation.target.name)]
    if not labelled:
        causes = "; ".join(f"for {name}, {reason}" for name, reason in reasons.items())
        raise InputError(
            f"There is nothing to {'train on' if job.trained_protocols else 'score'}: {causes}. Check the labels, "
            "and their names in data.markers and data.classes."
        )
    for name, reason in reasons.items():
        if reason:
            leave_out(left_out, f"The task {name}", "this run", reason)
    return labelled


def _results(job: Job, modules: list[EEGDataModule]) -> Results:
    config = job.config
    parts = []
    for data in modules:
        if job.scores_frozen and data.preparation.pretrained:
            against = {name: job.of_column(name) for name in as_list(config["against"])}
            model = data.preparation.pretrained
            parts.append(evaluate(model, data, against=against, by=config["group_by"], metrics=job.metrics))
        if job.trained_protocols:
            # A study follows each recording with the model that never saw it.
            serves_study = bool(job.study) and not job.estimators and data.preparation.output.continuous
            part = cross_validate(
                job.learner(data),
                data,
                job.trained_protocols,
                job.trainer_arguments(),
                metrics=job.metrics,
                refit=not switched_off(MODEL_FILE, config),
                keep_models=config["keep_fold_models"] or serves_study,
                validate=config["validate"],
                inner=job.inner,
            )
            parts.append(replace(part, keeps_models=config["keep_fold_models"]))
    return reduce(operator.add, parts)


def _study(job: Job, results: Results) -> list[Section]:
    if not job.study:
        return []
    if job.config["validate"]:
        notify("The study is left out, as it would look at test data. Drop validate=true to get it.")
        return []
    if job.estimators:
        notify("The study is left out, as it is for our own models. Set study=null to drop this notice.")
        return []
    return job.study(results, job)


def _show_spans(cohort: Cohort, listings: Listings) -> None:
    """So that a wrong time or rate is seen before any long work."""
    if cohort.data.simulated:
        return
    lines = [
        f"{case.name}: {described_spans(survey.labels, survey.duration_s)}"
        for case, survey in zip(cohort.cases, cohort.surveys)
    ]
    for line in listings.not_yet_shown(lines):
        console.print("".join(filter(str.isprintable, line)))


def _new_logger(job: Job, folder: OutputFolder | None) -> Logger | None:
    """Only the first process has the folder, and logs."""
    if not job.logger:
        return None
    if not folder:
        return DummyLogger()
    logger = job.logger(folder.path)
    # Of Lightning's loggers, this one alone replaces files.
    if isinstance(logger, CSVLogger) and (logs := Path(logger.log_dir)).is_relative_to(folder.path):
        names = [
            (logs / name).relative_to(folder.path).as_posix() for name in ("metrics.csv", "hparams.yaml")
        ]
        folder.lend(names)
    logger.log_hyperparams(job.config)
    return logger


def _carry_out(
    job: Job,
    modules: list[EEGDataModule],
    provenance: dict[str, Any],
    new_logger: Callable[[], Logger | None],
) -> tuple[Results, list[Section]]:
    seconds = provenance["seconds"]
    left_out: LeftOut = []
    started = time.perf_counter()
    modules = _labelled(job, modules, left_out)
    seconds["features"] = time.perf_counter() - started
    checkpoint = Checkpoints(job.folder / CHECKPOINTS, job.config["checkpoint_every_s"], provenance["id"])
    logger = new_logger()
    lent = FitLogger(logger) if logger else None
    own = {"callbacks": [checkpoint, *job.callbacks], "logger": lent, "default_root_dir": job.folder}
    job = replace(job, trainer=job.trainer | own)
    started = time.perf_counter()
    results = _results(job, modules)
    seconds["training"] = time.perf_counter() - started
    results.left_out += left_out
    if logger:  # a cross-validation has logged its own
        log_scores(logger, [part for part in results.assessments if part.protocol == External.name])
    sections = _study(replace(job, data={data.preparation.target.name: data for data in modules}), results)
    if job.config["validate"]:
        provenance["validation_score"] = float(
            np.mean([assessment.ranking_score for assessment in results.assessments])
        )
    if logger:
        logger.finalize("success")
    return results, sections


def _save(
    folder: OutputFolder, results: Results, provenance: dict[str, Any], sections: list[Section]
) -> dict[str, Any]:
    with saving_run(folder) as staged:
        return results.write(staged, results.completed(provenance), sections)


def _require_model_kept(job: Job, folder: OutputFolder) -> None:
    """An evaluation writes no model, so replacing the run that it scores would lose that."""
    if job.trained_protocols or job.config["pretrained"] == "shipped":
        return
    scored = model_path(str(job.config["pretrained"])).resolve()
    if any((folder.path / name).resolve() == scored for name in folder.owned()):
        raise InputError(f"{folder.path} holds the model that is to be scored. Choose another hydra.run.dir.")


@quiet_lightning()
@plain_group_errors()
def run(job: Job) -> dict[str, Any] | None:
    """Carry out the job, or resume it. The first process gets the run's provenance, and the others None."""
    config = job.config
    trainer = checked(job.trainer)
    if spawns(trainer.get("strategy")):
        raise InputError(
            "trainer.strategy would start processes for each fit, which cannot resume. Use ddp here."
        )
    cluster = launch_cluster(trainer, config["workers"], config["collective_timeout_min"])
    path = cluster.gather(job.folder)[0]  # processes that start a second apart make up different names
    if path != job.folder:
        with suppress(OSError):
            job.folder.rmdir()  # which Hydra made; it goes only if it is empty
    job = replace(job, folder=path, trainer=trainer)
    with watching_peers(cluster), ExitStack() as stack:
        notices = stack.enter_context(collected_notices())
        if cluster.rank:
            stack.enter_context(notices_to(lambda _: None))
        folder: RunFolder  # only the first process has it, and only `cluster.lead` uses it

        def open_folder() -> Path:
            """Returns the cache's folder."""
            nonlocal folder
            folder = stack.enter_context(run_folder(path, job.files, config["overwrite"]))
            _require_model_kept(job, folder.output)
            if not config["cache"]["enabled"]:
                return folder.output.scratch / "cache"
            return Path(str(config["cache"]["dir"] or cache_home() / "features"))

        cache = cluster.lead(open_folder)
        started = time.perf_counter()
        listed = job.listings.listed(config["data"], job.dataset)
        modules = job.data_modules(listed.dataset, cache)
        store = modules[0].preparation.store
        store.cluster = cluster
        store.checksums = listed.checksums
        cohort = modules[0].preparation.cohort
        if not cluster.rank:
            _show_spans(cohort, job.listings)
        provenance = new_provenance(config, job.invocation, "running") | {
            "inputs": described_inputs(cohort),
            "code": job.code,
            "warnings": job.warnings,
            "seconds": {"checking": time.perf_counter() - started},
        }
        for warning in job.warnings:
            notify(warning)
        record = cluster.lead(lambda: folder.begin(provenance))
        if record["status"] != "finished":
            try:
                results, sections = _carry_out(
                    job, modules, record, lambda: _new_logger(job, None if cluster.rank else folder.output)
                )
                results.notices = notices
                record = cluster.lead(lambda: _save(folder.output, results, record, sections))
            except InputError as error:
                if not cluster.rank:
                    folder.fail(record, str(error))
                raise
    return None if cluster.rank else record
