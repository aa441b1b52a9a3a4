"""`doa-torch cohort` against `predict`, as whole commands on operations of three hours with BIS.

It counts CPU time, which gives `cohort` nothing for doing recordings side by side.
"""

import resource
import tempfile
from argparse import Namespace
from pathlib import Path

from measuring import Cases, cost
from scale import write_cohort

HOURS_EACH = 3
SIZES = (2, 20, 200)  # operations; the first only lets the kernels compile


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def command(folder: Path, name: str, *flags: str) -> tuple[float, float]:
    """Its CPU time, and its peak memory in GB. torch gets one thread, as idle ones would spin and count too."""
    before = cpu_seconds()
    spent = cost("-m", "doa_torch", name, folder / "eeg", "--out", folder / name, *flags, OMP_NUM_THREADS="1")
    return cpu_seconds() - before, spent.peak_gb


def run(cases: Cases, args: Namespace) -> None:
    for size in SIZES:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            write_cohort(cases, folder, size * HOURS_EACH, HOURS_EACH)
            cohort_s, cohort_gb = command(folder, "cohort", "--jobs", "2")
            predict_s, predict_gb = command(folder, "predict")
        if size != SIZES[0]:
            print(
                f"{size} operations: cohort {cohort_s:.0f} s and {cohort_gb:.2f} GB, predict {predict_s:.0f} s and "
                f"{predict_gb:.2f} GB; {cohort_s / predict_s:.2f} times as long",
                flush=True,
            )
