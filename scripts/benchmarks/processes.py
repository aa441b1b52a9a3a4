"""Two processes with one thread each, against one with one thread."""

import tempfile
from argparse import Namespace
from pathlib import Path

import pandas as pd
from measuring import Cases, train
from scale import FIVE_FOLDS, write_cohort

HOURS = 1000


def run(cases: Cases, args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        job = (
            *FIVE_FOLDS,
            *write_cohort(cases, folder, HOURS),
            "cache.enabled=false",
            "trainer.accelerator=cpu",
        )
        one, _ = train(folder / "one", *job, OMP_NUM_THREADS="1")
        two, _ = train(folder / "two", *job, "trainer=ddp", "trainer.devices=2", OMP_NUM_THREADS="1")
        first, second = (pd.read_csv(folder / name / "metrics.csv").value for name in ("one", "two"))
        print(
            f"{HOURS:,} h: one process {one.seconds:.0f} s, two {two.seconds:.0f} s: {one.seconds / two.seconds:.2f} "
            f"times as fast. No score differs by more than {(first - second).abs().max():.4f}."
        )
