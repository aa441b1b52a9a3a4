"""Whole trainings on the chosen device, from a cold cache to the scores."""

import tempfile
import time
import warnings
from argparse import Namespace

from measuring import Cases

from doa_torch import train

JOBS = {
    "The TESPAR paper": ["experiment=moca2009"],
    "The depth index": ["experiment=depth_index", "augment_hours=0"],
    "A TCN on features": [
        "experiment=depth_index",
        "robust=false",
        "augment_hours=0",
        "model=tcn",
        "windows.smoothing=1",
    ],
    "A TCN on raw EEG": [
        "tasks=[index]",
        "study=null",
        "model=tcn",
        "features=none",
        "filter=custom",
        "model.steps=300",
    ],
}


def run(cases: Cases, args: Namespace) -> None:
    warnings.simplefilter("ignore")
    data = ["data=ntuh", f"data.root={args.data}"] if args.data else ["data.channels=[Fp1]"]
    shared = [*data, "protocol=cross_subject", "protocol.cross_subject.holdout=0.25", "cache.enabled=false"]
    for title, job in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            started = time.perf_counter()
            train(folder, *job, *shared, f"trainer.accelerator={args.device.type}")
            print(f"{title}, one fold and the final fit: {time.perf_counter() - started:.0f} s", flush=True)
