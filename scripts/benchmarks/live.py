"""The index: four hours at once, a second at a time, and as a whole command."""

import json
import tempfile
from argparse import Namespace
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
from measuring import SFREQ, Cases, cost, releases, samples

TIMINGS = """
import json, sys, timeit, numpy
from doa_torch import Monitor, load_model
eeg, sfreq, model = numpy.load(sys.argv[1]), int(sys.argv[2]), load_model(*sys.argv[4:])
model.predict(eeg, sfreq).round(2).to_csv(sys.argv[3])
monitor, whole = Monitor(sfreq, model=model), min(timeit.repeat(lambda: model.predict(eeg, sfreq), number=1, repeat=7))
updates = [timeit.timeit(lambda: monitor.push(second), number=1) for second in eeg.reshape(-1, sfreq)[:600]]
print(json.dumps([whole, *numpy.quantile(updates[100:], (0.5, 0.99))]))
"""


def write_edf(path: Path, eeg: np.ndarray) -> None:
    edfio.Edf([edfio.EdfSignal(eeg, SFREQ, label="Fp1", physical_dimension="uV")]).write(path)


def speeds(cases: Cases, args: Namespace, folder: Path) -> None:
    sides = {name: (environment, []) for name, environment in releases(args).items()}
    if args.against:
        sides["now, with its model"] = {}, [args.against / "doa_torch/monitor/depth_index.safetensors"]
    hours = samples(cases, 4 * 3600 * SFREQ)
    for sfreq in (SFREQ, 8 * SFREQ):
        np.save(
            folder / "eeg.npy",
            np.interp(np.arange(4 * 3600 * sfreq) / sfreq, np.arange(len(hours)) / SFREQ, hours).astype(
                np.float32
            ),
        )
        for name, (environment, model) in sides.items():
            spent = cost(
                "-c", TIMINGS, folder / "eeg.npy", sfreq, folder / f"{name}.csv", *model, **environment
            )
            whole, median, slow = 1e3 * np.array(json.loads(spent.output))
            print(
                f"{name}, {sfreq} Hz: four hours {whole:.0f} ms; an update {median:.2f} ms, and {slow:.2f} "
                "at the 99th percentile",
                flush=True,
            )
        if args.against:
            old = pd.read_csv(folder / "before.csv")
            new = pd.read_csv(folder / "now, with its model.csv")
            gaps = (old["index"] - new["index"]).abs()
            print(
                f"  {(gaps > 0).sum()} of {len(old)} readings differ, by {gaps.max():.2f} at most; "
                f"{(old.quality != new.quality).sum()} in quality"
            )
    write_edf(folder / "short.edf", hours[: 60 * SFREQ])
    command = ("-m", "doa_torch", "predict", folder / "short.edf", "--out", folder / "short.csv")
    turns = [
        [cost(*command, **environment).seconds for environment in releases(args).values()] for _ in range(4)
    ]
    print(
        "The command on a minute:",
        ", ".join(f"{name} {seconds:.2f} s" for name, seconds in zip(releases(args), np.min(turns, 0))),
    )


def run(cases: Cases, args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        speeds(cases, args, Path(folder))
