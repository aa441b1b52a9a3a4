"""Tiny runs on simulated EEG, as a released version stored them. Never change a folder that has been released.

When a format's version rises, `python -m tests.release.stored format_N` makes the next folder.
"""

import contextlib
import shutil
import sys
from pathlib import Path
from unittest import mock

import pandas as pd

from doa_torch import load_model, train
from doa_torch.datasets.dataset import DataSet
from doa_torch.training.checkpoints import Resume
from tests.support import edf_bytes, patient

COMMON = ["data=manifest", "data.path=manifest.csv", "study=null", "model.steps=30", "checkpoint_every_s=0"]
RUNS = {
    "pe": ["tasks=[induction]", "protocol=cross_subject", "labels.min_windows=5"],
    "depth": [
        "experiment=moca2009",
        "protocol=half_split",
        "windows.length_s=10",
        "model.n_members=4",
        "model.keep=0.5",
    ],
    "index": ["experiment=depth_index", "augment_hours=0", "model.n_members=1", "model.member.hidden=[3]"],
}


def _stop_half_way(checkpoint, *arguments, begin=Resume.on_train_batch_start):
    begin(checkpoint, *arguments)
    if checkpoint.progress.step == 15:
        raise KeyboardInterrupt


def make():
    for number in (1, 2):
        recording, labels = patient(number, 100, 150)
        Path(f"simulated{number}.edf").write_bytes(edf_bytes([(b"Fp1", b"uV", 100, recording.data[0], 400)]))
        pd.DataFrame({"time_s": labels.bis.time_s, "bis": labels.bis.values}).to_csv(
            f"simulated{number}.csv", index=False
        )
    Path("manifest.csv").write_text(
        "path,subject,labels,induction\n"
        + "".join(f"simulated{n}.edf,sim{n},simulated{n}.csv,22\n" for n in (1, 2))
    )

    with mock.patch.object(DataSet.__init__, "__defaults__", (True, "", None)):  # marks them as simulated
        for name, overrides in RUNS.items():
            train(name, *COMMON, *overrides)
            load_model(name).predict("simulated1.edf").round(4).to_csv(f"{name}/expected.csv", index=False)
            shutil.rmtree(f"{name}/figures")
            for unneeded in ("report.html", "left_out.csv"):
                Path(name, unneeded).unlink(missing_ok=True)
        with (
            mock.patch.object(Resume, "on_train_batch_start", _stop_half_way),
            contextlib.suppress(SystemExit),
        ):
            train("unfinished", *COMMON, *RUNS["pe"])


if __name__ == "__main__":
    (folder := Path(__file__).with_name(sys.argv[1])).mkdir()
    with contextlib.chdir(folder):
        make()
