"""One table of BIS for a whole study, against a file for each patient: listing the study, and loading each case."""

import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Cases

from doa_torch import Recording, datasets

N_PATIENTS = 300
DURATION_S = 3600
STEP_S = 5


def write_study(folder: Path) -> None:
    noise = np.random.default_rng(0).normal(0, 20, DURATION_S * 64)
    Recording(noise, 64, ["Fp1"]).to_mne().save(folder / "one_eeg.fif", verbose="error")
    time_s = np.arange(STEP_S, DURATION_S, STEP_S)
    tables = {}
    for number in range(N_PATIENTS):
        name = f"p{number:03}"
        (folder / f"{name}_eeg.fif").hardlink_to(folder / "one_eeg.fif")
        tables[name] = pd.DataFrame({"time": time_s, "bis": 40 + (time_s + number) % 37})
        tables[name].to_csv(folder / f"{name}.csv", index=False)
    pd.concat(tables, names=["subject"]).reset_index(0).to_csv(folder / "all.csv", index=False)
    listed = pd.DataFrame({"path": [f"{name}_eeg.fif" for name in tables], "subject": list(tables)})
    listed.assign(labels=listed.subject + ".csv").to_csv(folder / "each.csv", index=False)
    listed.assign(labels="all.csv").to_csv(folder / "shared.csv", index=False)


def seconds_to_load(manifest: Path) -> float:
    started = time.process_time()
    for case in datasets.Manifest(manifest):
        case.load()
    return time.process_time() - started


def run(cases: Cases, args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_study(Path(scratch))
        each_s = seconds_to_load(Path(scratch) / "each.csv")
        shared_s = seconds_to_load(Path(scratch) / "shared.csv")
    print(f"{N_PATIENTS} patients: a file for each {each_s:.1f} s, one table {shared_s:.1f} s")
