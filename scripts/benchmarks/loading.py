"""EEGDataModule against a plain Dataset that gives one window at a time, from the same memory-mapped samples."""

import tempfile
from argparse import Namespace
from collections import deque
from functools import partial
from typing import Any

import numpy as np
import safetensors
import torch
from measuring import SFREQ, Cases, best_times
from torch.utils.data import DataLoader, Dataset

from doa_torch import EEGDataModule, datasets


class OneByOne(Dataset):
    def __init__(self, data: EEGDataModule) -> None:
        fold = data.preparation.fold
        self.rows = fold.windows.rows[fold.train]
        self.windows = [
            safetensors.safe_open(path, "pt").get_tensor("inputs").numpy()
            for path in fold.windows.table.paths
        ]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, n: int) -> dict[str, Any]:
        rows = self.rows
        x = torch.from_numpy(np.array(self.windows[rows.case[n]][rows.window[n]]))
        return {"x": x, "y": rows.target[n], "subject": rows.subject[n], "time_s": rows.time_s[n]}


N_PASSES = 10


def _passes(loader: DataLoader) -> None:
    """A loader reads ahead for its next pass. In one pass alone, much of that would be timed as the other's work."""
    for _ in range(N_PASSES):
        deque(loader, 0)  # with no length, it keeps nothing


def _dense_against_plain(recordings: datasets.DataSet, cache: str, memory_mb: int) -> None:
    options = {"step_s": 1, "context": 60, "memory_mb": memory_mb, "cache_dir": cache}
    for inputs, features in (("features", ["pe", "spectral_shape"]), ("raw windows", None)):
        loaders = [
            EEGDataModule(recordings, features=features, dense=dense, **options).train_dataloader()
            for dense in (False, True)
        ]
        plain, dense = best_times(*(partial(_passes, loader) for loader in loaders))
        print(
            f"  A context of 60 {inputs}: {1e6 * dense / N_PASSES / len(loaders[1]):.0f} µs a dense batch, "
            f"{dense / plain:.2f} times a plain one"
        )


def run(cases: Cases, args: Namespace) -> None:
    tables = [{"time": labels.bis.time_s, "bis": labels.bis.values} for _, labels in cases]
    recordings = datasets.InMemory([recording for recording, _ in cases], tables)
    for where, memory_mb in (("in memory", 512), ("streamed", 0)):
        with tempfile.TemporaryDirectory() as cache:
            data = EEGDataModule(
                recordings, "depth", sfreq=SFREQ, length_s=4, step_s=2, memory_mb=memory_mb, cache_dir=cache
            )
            our_loader = data.train_dataloader()
            plain = OneByOne(data)
            plain_loader = DataLoader(plain, 64, shuffle=True)
            our_s, plain_s = best_times(partial(_passes, our_loader), partial(_passes, plain_loader))
            ours = N_PASSES * len(plain) / our_s
            theirs = N_PASSES * len(plain) / plain_s
            print(
                f"Batches of 64 windows of 4 s, {where}: {ours:,.0f} a second, against {theirs:,.0f}: "
                f"{ours / theirs:.1f} times"
            )
            _dense_against_plain(recordings, cache, memory_mb)
