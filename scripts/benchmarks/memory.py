"""How a run's peak memory grows with the labels: the index under five folds, with a value of BIS each second."""

import tempfile
from argparse import Namespace
from itertools import pairwise
from pathlib import Path

from measuring import Cases, releases, train
from scale import FIVE_FOLDS, write_cohort

HOURS = (60, 600, 2400)
# The index's many features and its table take a fixed amount of memory, under which growth would hide.
SMALL_MODEL = (
    *("features=pe", "windows.smoothing=1", "alarm.blocks=0", "robust=false"),
    *("augment_hours=0", "memory_mb=64", "model.steps=20"),
)


def run(cases: Cases, args: Namespace) -> None:
    for name, environment in releases(args).items():
        peaks_gb = []
        for hours in HOURS:
            with tempfile.TemporaryDirectory() as scratch:
                folder = Path(scratch)
                data = write_cohort(cases, folder, hours)
                spent, _ = train(folder / "run", *FIVE_FOLDS, *SMALL_MODEL, *data, **environment)
            peaks_gb.append(spent.peak_gb)
            print(f"{name}, {hours} h: {spent.seconds:.0f} s, peak {spent.peak_gb:.2f} GB", flush=True)
        for (fewer, low_gb), (more, high_gb) in pairwise(zip(HOURS, peaks_gb)):
            growth = (high_gb - low_gb) * 2**30 / ((more - fewer) * 3600)
            print(
                f"{name}, {fewer} to {more} h: {growth:.0f} bytes for each further value of BIS", flush=True
            )
