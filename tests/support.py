"""Signals, files and runs that several test files need."""

import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch

from doa_torch.datasets.simulator import Simulated, simulate
from doa_torch.models.export import TESTED_TORCH

ROOT = Path(__file__).parents[1]
DOA_TORCH = [sys.executable, "-m", "doa_torch"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "MASTER_ADDR": "127.0.0.1"}
needs_onnx = pytest.mark.skipif(torch.__version__ < TESTED_TORCH, reason="its ONNX exporter lacks ops")
QUICK = [
    "data.n_subjects=3",
    "data.duration_s=600",
    "data.sfreq=125",
    "data.channels=[Fp1]",
    "model.steps=40",
]
# One task under one protocol, and no study: the least that a run can do.
TINY = [*QUICK, "tasks=[induction]", "protocol=cross_subject", "study=null"]
SCORES_ONLY = ["report=false", "refit=false"]


def patient(number=1, sfreq=125, duration_s=600, channels=("Fp1",)):
    return simulate(0, number, sfreq, duration_s, list(channels), False, 0)


def simulated(n_subjects=3, seed=0):
    return Simulated(n_subjects, seed=seed, sfreq=125, duration_s=600, channels=["Fp1"])


def whole(batches):
    batches = list(batches)
    return {key: torch.cat([batch[key] for batch in batches]) for key in batches[0]}


def quiet_trainer(**options):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    return L.Trainer(**quiet | {"accelerator": "cpu"} | options)


def fitted(task, data, max_epochs=1, **options):
    trainer = quiet_trainer(max_epochs=max_epochs, **options)
    trainer.fit(task, datamodule=data)
    return trainer


def noise(*shape, seed=0):
    """In microvolts, and as small as real EEG."""
    return np.random.default_rng(seed).normal(0, 15, shape).round(2)


def without_pages():
    """A context in which runs draw no report, which is most of a tiny run's time."""
    return mock.patch("doa_torch.report.run_page.write_page", lambda path, *_, **__: path.touch())


def command(*words, **options):
    """Runs doa-torch in a process of its own."""
    return subprocess.run(
        [*DOA_TORCH, *map(str, words)], capture_output=True, text=True, timeout=240, **options
    )


def wait_for(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def overall(folder):
    table = pd.read_csv(folder / "metrics.csv")
    return table[table.subject.isna()].set_index(["protocol", "task", "metric"]).value.sort_index()


def edf_bytes(signals, *, n_records=None, onsets=None, events=(), patient_name=b"X", record_s=b"1"):
    """An EDF file, written by hand so that its header can be wrong in any way.

    `signals` holds (label, unit, samples per record, values, physical maximum). `events` are (onset, text).
    """
    count = len(signals[0][3]) // signals[0][2]
    columns = [
        (label, unit, size, np.rint(np.asarray(x) / top * 32767).astype("<i2").tobytes(), top)
        for label, unit, size, x, top in signals
    ]
    if onsets or events:
        notes = [b"+%d\x14\x14\x00" % onset for onset in onsets or range(count)]
        notes[0] += b"".join(b"+%g\x14%s\x14\x00" % event for event in events)
        columns.append((b"EDF Annotations", b"", 60, b"".join(note.ljust(120, b"\x00") for note in notes), 1))
    kind = b"EDF+D" if onsets else b"EDF+C" if events else b""
    head = [
        (b"0", 8),
        (patient_name, 80),
        (b"", 80),
        (b"01.01.20", 8),
        (b"00.00.00", 8),
        (b"%d" % (256 * (len(columns) + 1)), 8),
    ]
    head += [(kind, 44), (b"%d" % (n_records or count), 8), (record_s, 8), (b"%d" % len(columns), 4)]
    fields = [
        (label, b"", unit, b"%g" % -top, b"%g" % top, b"-32767", b"32767", b"", b"%d" % size, b"")
        for label, unit, size, _, top in columns
    ]
    head += [
        (text, width)
        for texts, width in zip(zip(*fields), (16, 80, 8, 8, 8, 8, 8, 80, 8, 32))
        for text in texts
    ]
    records = [
        data[2 * size * n : 2 * size * (n + 1)] for n in range(count) for _, _, size, data, _ in columns
    ]
    return b"".join(text.ljust(width) for text, width in head) + b"".join(records)
