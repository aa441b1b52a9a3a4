"""Write a folder of simulated operations, laid out as a real study would be: python practice_study.py FOLDER"""

import sys
from pathlib import Path

import pandas as pd

from doa_torch import datasets

folder = Path(sys.argv[1])
folder.mkdir(parents=True)
patients = []
for number, case in enumerate(datasets.Simulated(12, duration_s=1500, sfreq=125, channels=["Fp1"]), 1):
    recording, labels = case.load()
    name = f"p{number:02}"
    recording.to_mne().save(folder / f"{name}_eeg.fif", verbose="error")
    pd.DataFrame({"time": labels.bis.time_s, "bis": labels.bis.values}).to_csv(
        folder / f"{name}_bis.csv", index=False
    )
    times = {
        marker: f"{time_s // 60:.0f}:{time_s % 60 // 1:02.0f}" for marker, time_s in labels.markers.items()
    }
    files = {"path": f"{name}_eeg.fif", "subject": name, "labels": f"{name}_bis.csv"}
    patients.append(files | times | {"age": 22 + 5 * number, "delirium": "no" if number % 2 else "yes"})
pd.DataFrame(patients).assign(simulated="yes").to_csv(folder / "manifest.csv", index=False)
print(f"Wrote {len(patients)} simulated operations to {folder}. They say nothing about real patients.")
