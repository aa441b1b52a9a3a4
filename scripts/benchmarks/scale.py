"""experiment=depth_index on hundreds and thousands of hours, from files on disk."""

import tempfile
from argparse import Namespace
from pathlib import Path

import edfio
import numpy as np
from measuring import SFREQ, Cases, releases, train

HOURS_EACH = 2
FIVE_FOLDS = ("experiment=depth_index", "protocol.cross_subject.n_folds=5")
LEAST_TRAINING = ("experiment=depth_index", "protocol.cross_subject.holdout=0.02", "model.steps=1")


def write_cohort(cases: Cases, folder: Path, hours: int, hours_each: int = HOURS_EACH) -> tuple[str, ...]:
    """Copies of the cases, each turned in time so that no two files are alike. Scores on them mean nothing."""
    (folder / "eeg").mkdir()
    for number in range(hours // hours_each):
        recording, labels = cases[number % len(cases)]
        steps = (np.arange(hours_each * 720) + number // len(cases)) % min(
            len(labels.bis.values), int(recording.duration_s) // 5
        )
        eeg = (
            recording.data[0, : int(recording.duration_s) // 5 * 5 * SFREQ]
            .numpy()
            .reshape(-1, 5 * SFREQ)[steps]
        )
        bis = np.nan_to_num(labels.bis.values[steps - 1], nan=-1).repeat(5)  # each second, as in VitalDB
        signals = [
            edfio.EdfSignal(eeg.ravel(), SFREQ, label="Fp1", physical_dimension="uV"),
            edfio.EdfSignal(bis, 1, label="BIS"),
        ]
        edfio.Edf(signals, data_record_duration=5).write(folder / "eeg" / f"{number:05}.edf")
    return "data=folder", f"data.root={folder / 'eeg'}", f"cache.dir={folder / 'cache'}"


def run(cases: Cases, args: Namespace) -> None:
    totals = []
    for hours in args.hours:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            data = write_cohort(cases, folder, hours)
            spent, stages = train(folder / "first", *FIVE_FOLDS, *data)
            totals.append(spent.seconds)
            cache_gb = sum(path.stat().st_size for path in (folder / "cache").rglob("*.safetensors")) / 2**30
            print(
                f"{hours:,} h: {spent.seconds:.0f} s, {hours / spent.seconds:.1f} h of EEG a second, peak "
                f"{spent.peak_gb:.2f} GB, cache {cache_gb:.1f} GB; "
                f"{', '.join(f'{k} {v:.0f} s' for k, v in stages.items())}; "
                f"{totals[-1] / totals[0]:.1f} times the first",
                flush=True,
            )
            if hours <= 500 and args.against:
                _, before = train(folder / "before", *LEAST_TRAINING, *data, **releases(args)["before"])
                print(f"  the other release: features {before['features']:.0f} s", flush=True)
