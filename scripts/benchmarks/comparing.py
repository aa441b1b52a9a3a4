"""`doa-torch compare` on more and more runs, and on longer ones: its time, and its peak memory."""

import json
import shutil
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Cases, cost

from doa_torch import datasets, score

N_SEEDS = 5
SIZES = (
    (5, 1),
    (10, 1),
    (50, 1),
    (5, 10),
    (50, 10),
)  # how many runs, and how often each repeats the cases' rows


def write_runs(template: Path, folder: Path, n_runs: int, n_repeats: int) -> int:
    """Copies of a run with other predictions, seeds and rows. Returns how many rows each has."""
    one = pd.read_csv(template / "predictions.csv")
    rows = pd.concat([one.assign(time_s=one.time_s + 10**5 * turn) for turn in range(n_repeats)])
    record = json.loads((template / "provenance.json").read_text())
    for number in range(n_runs):
        rng = np.random.default_rng(number)
        run = shutil.copytree(template, folder / str(number))
        noisy = (rows.target + rng.normal(0, 5, len(rows))).round(2).mask(rng.random(len(rows)) < 0.001)
        rows.assign(prediction=noisy).to_csv(run / "predictions.csv", index=False)
        config = record["config"] | {"seed": number % N_SEEDS, "variant": number // N_SEEDS}
        (run / "provenance.json").write_text(json.dumps(record | {"config": config}))
    return len(rows)


def run(cases: Cases, args: Namespace) -> None:
    warnings.simplefilter("ignore")
    data = datasets.NTUH(args.data) if args.data else datasets.Simulated(channels=["Fp1"])
    tables = [
        pd.DataFrame({"recording": case.name, "time_s": np.arange(0, 21_000, 5), "prediction": 50})
        for case in data
    ]
    with tempfile.TemporaryDirectory() as scratch:
        template = Path(scratch, "template")
        score(pd.concat(tables), data).save(template)
        for n_runs, n_repeats in SIZES:
            folder = Path(scratch, "runs")
            n_rows = write_runs(template, folder, n_runs, n_repeats)
            spent = cost("-m", "doa_torch", "compare", *folder.iterdir(), OMP_NUM_THREADS="1")
            print(
                f"{n_runs} runs of {n_rows:,} rows: {spent.seconds:.1f} s, peak {spent.peak_gb:.2f} GB",
                flush=True,
            )
            shutil.rmtree(folder)
