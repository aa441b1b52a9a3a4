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
        alone, _ = train(folder / "one", *job, OMP_NUM_THREADS="1")
        paired, _ = train(folder / "two", *job, "trainer=ddp", "trainer.devices=2", OMP_NUM_THREADS="1")
        first = pd.read_csv(folder / "one" / "metrics.csv").value
        second = pd.read_csv(folder / "two" / "metrics.csv").value
        print(
            f"{HOURS:,} h: one process {alone.seconds:.0f} s, two {paired.seconds:.0f} s: "
            f"{alone.seconds / paired.seconds:.2f} times as fast. "
            f"No score differs by more than {(first - second).abs().max():.4f}."
        )
