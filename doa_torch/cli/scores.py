"""The short tables at the end of a run and of a sweep."""

from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.cli.messages import printable, say
from doa_torch.evaluation.headlines import (
    BIS_CAVEAT,
    SIMULATED_CAVEAT,
    few_patients_caveat,
    headline_table,
    sweep_table,
)
from doa_torch.io.output_folder import OutputFolder
from doa_torch.models.model_file import MODEL_FILE
from doa_torch.report.files import REPORT_FILE
from doa_torch.runs.folder import switched_off
from doa_torch.runs.provenance import rests_on_bis
from doa_torch.runs.sweep import kinds_of, read_metrics, summarise_sweep


def print_table(table: pd.DataFrame) -> None:
    columns = [[str(name), *map(str, table[name])] for name in table]
    widths = [max(map(len, column)) for column in columns]
    print()
    for cells in zip(*columns):
        print(printable("  ".join(cell.ljust(width) for cell, width in zip(cells, widths)).rstrip()))
    print("\nBrackets: 95% intervals from resampling patients.")


def print_caveat(records: list[dict[str, Any]]) -> None:
    if any(record.get("simulated") for record in records):
        print(SIMULATED_CAVEAT)
    if any(map(rests_on_bis, records)):
        print(BIS_CAVEAT)


def print_scores(folder: Path, provenance: dict[str, Any]) -> None:
    metrics = read_metrics(folder)
    print_table(headline_table(metrics, provenance["kinds"], added=provenance["config"].get("metrics") or ()))
    if caveat := few_patients_caveat(metrics):
        print(caveat)
    print_caveat([provenance])
    for warning in provenance.get("warnings", ()):
        print(printable(f"Warning: {warning}"))
    print("Research software, not a medical device.")
    if setting := switched_off(MODEL_FILE, provenance["config"]):
        print(f"No final model was fitted ({setting}).")
    if setting := switched_off(REPORT_FILE, provenance["config"]):
        print(f"Scores: {folder / 'metrics.csv'}. No report was drawn ({setting}).")
    else:
        print(f"Report: {folder / REPORT_FILE}")


def print_sweep(folder: OutputFolder, overwrite: bool) -> bool:
    """Whether any job has failed."""
    if not (found := summarise_sweep(folder, overwrite)):
        return False
    summary, varied, records = found
    print_table(sweep_table(summary, varied, kinds_of(records)))
    print_caveat(records)
    print(f"Summary: {folder.path / 'summary.html'}")
    if n_failed := (summary.status == "failed").sum():
        say(f"error: {n_failed} of {summary.job.nunique()} jobs failed. The summary gives each one's reason.")
    return bool(n_failed)
