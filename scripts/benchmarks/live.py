"""The shipped index: an hour at once, a second at a time, and a day's replay."""

import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path

import edfio
import numpy as np
from measuring import SFREQ, Cases, best_times, cost, samples, timed

from doa_torch import Monitor, load_model


def run(cases: Cases, args: Namespace) -> None:
    model, hour = load_model(), samples(cases, 3600 * SFREQ)
    for sfreq in (SFREQ, 8 * SFREQ):
        eeg = np.interp(np.arange(3600 * sfreq) / sfreq, np.arange(len(hour)) / SFREQ, hour)
        (seconds,), monitor = (
            best_times(partial(model.predict, eeg, sfreq), rounds=3),
            Monitor(sfreq, model=model),
        )
        updates = 1e3 * np.array(
            [timed(partial(monitor.push, second)) for second in eeg.reshape(-1, sfreq)[:1000]]
        )
        print(
            f"At {sfreq} Hz: predict runs at {3600 / seconds:,.0f} times real time. One update takes "
            f"{np.median(updates):.1f} ms, and {np.quantile(updates, 0.99):.1f} ms at the 99th percentile.",
            flush=True,
        )
    with tempfile.TemporaryDirectory() as folder:
        for hours in (1, 24):
            path = Path(folder) / "replay.edf"
            edfio.Edf(
                [
                    edfio.EdfSignal(
                        samples(cases, hours * 3600 * SFREQ), SFREQ, label="Fp1", physical_dimension="uV"
                    )
                ]
            ).write(path)
            spent = cost(
                "-m",
                "doa_torch",
                "monitor",
                "--replay",
                path,
                "--speed",
                0,
                "--out",
                path.with_suffix(".csv"),
            )
            print(
                f"Replay of {hours} h: {spent.seconds:.0f} s, peak {1024 * spent.peak_gb:.0f} MB", flush=True
            )
