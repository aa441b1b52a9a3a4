"""The short tables at the end of a run and of a sweep."""

from pathlib import Path
from typing import Any

import pandas as pd

from doa_torch.cli.launch import is_first_process
from doa_torch.cli.messages import printable, say
from doa_torch.protocols.headlines import BIS_CAVEAT, SIMULATED_CAVEAT, headline_table, sweep_table
from doa_torch.runs.sweep import read_metrics, summarise_sweep


def _print(table: pd.DataFrame) -> None:
    columns = [[str(name), *map(str, table[name])] for name in table]
    widths = [max(map(len, column)) for column in columns]
    print()
    for cells in zip(*columns):
        print(printable("  ".join(cell.ljust(width) for cell, width in zip(cells, widths)).rstrip()))
    print("\nBrackets: 95% intervals from resampling patients.")


def print_scores(folder: Path, provenance: dict[str, Any]) -> None:
    _print(headline_table(read_metrics(folder)))
    if provenance["simulated"]:
        print(SIMULATED_CAVEAT)
    elif any("BIS" in sources for sources in provenance["labels"].values()):
        print(BIS_CAVEAT)
    print(f"Research software, not a medical device.\nReport: {folder / 'report.html'}")


def print_sweep(folder: Path) -> bool:
    """Whether any job has failed."""
    if not is_first_process() or not (found := summarise_sweep(folder)):
        return False
    summary, varied, bis = found
    _print(sweep_table(summary, varied))
    if summary.simulated.any():
        print(SIMULATED_CAVEAT)
    elif bis:
        print(BIS_CAVEAT)
    print(f"Summary: {folder / 'summary.html'}")
    if n_failed := (summary.status == "failed").sum():
        say(f"error: {n_failed} of {summary.job.nunique()} jobs failed. The summary gives each one's reason.")
    return bool(n_failed)
