"""The short tables at the end of a run and of a sweep."""

from pathlib import Path
from typing import Any

from doa_torch.cli.messages import printable, say
from doa_torch.evaluation.headlines import (
    BIS_CAVEAT,
    SIMULATED_CAVEAT,
    few_patients_caveat,
    headline_table,
)
from doa_torch.io.output_folder import OutputFolder
from doa_torch.models.model_file import MODEL_FILE
from doa_torch.report.files import REPORT_FILE
from doa_torch.report.text_tables import aligned
from doa_torch.runs.folder import switched_off
from doa_torch.runs.provenance import NO_ESTIMATORS_MODEL, is_of_estimator, rests_on_bis
from doa_torch.runs.stored_tables import read_metrics
from doa_torch.runs.sweep import SUMMARY_PAGE, summarise_sweep


def print_scores(folder: Path, provenance: dict[str, Any]) -> None:
    metrics = read_metrics(folder)
    table = headline_table(metrics, provenance["kinds"], added=provenance["config"].get("metrics") or ())
    print(f"\n{aligned(table)}\n\nBrackets: 95% intervals from resampling patients.")
    if caveat := few_patients_caveat(metrics):
        print(caveat)
    if provenance.get("simulated"):
        print(SIMULATED_CAVEAT)
    if rests_on_bis(provenance):
        print(BIS_CAVEAT)
    for warning in provenance.get("warnings", ()):
        print(printable(f"Warning: {warning}"))
    print("Research software, not a medical device.")
    if is_of_estimator(provenance["config"]):
        print(NO_ESTIMATORS_MODEL)
    elif setting := switched_off(MODEL_FILE, provenance["config"]):
        print(f"No final model was fitted ({setting}).")
    if setting := switched_off(REPORT_FILE, provenance["config"]):
        print(f"Scores: {folder / 'metrics.csv'}. No report was drawn ({setting}).")
    else:
        print(f"Report: {folder / REPORT_FILE}")


def print_sweep(folder: OutputFolder, overwrite: bool) -> bool:
    """Whether any job has failed."""
    if not (summary := summarise_sweep(folder, overwrite)):
        return False
    if summary.comparison:
        print(f"\n{summary.comparison.text(with_caveats=False)}")
    failed = summary.jobs[summary.jobs.status == "failed"]
    if len(failed):
        print(f"\n{aligned(failed.drop(columns='error'))}")
    print(f"Summary: {folder.path / SUMMARY_PAGE}")
    if len(failed):
        say(f"error: {len(failed)} of {len(summary.jobs)} jobs failed. The summary gives each one's reason.")
    return bool(len(failed))
