"""Features of made-up VitalDB cases from a cold cache, beside `data=folder` of another release."""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import scipy.signal
from made_up_vitaldb import SFREQ as VITAL_SFREQ
from made_up_vitaldb import made_up_case, write_case, write_clinical_table
from measuring import SFREQ, Cases, cost, releases

DURATION_S = 3 * 3600
# It prints the seconds on the wall and of the processor, without those of importing.
# The threads of earlier releases may leave sys.stdout redirected.
FEATURES = """
import sys, time, warnings
from doa_torch import EEGDataModule, datasets
warnings.simplefilter("ignore")
kind, root, n_cases, cache = sys.argv[1:]
started = time.perf_counter(), time.process_time()
cases = getattr(datasets, kind)(root)
cases = datasets.DataSet(cases.name, cases.cases[: int(n_cases)])
features = ["pe", "tespar_s", "band_powers"]
EEGDataModule(cases, "index", step_s=1, features=features, cache_dir=cache).setup("fit")
print(time.perf_counter() - started[0], time.process_time() - started[1], file=sys.__stdout__)
"""


def write_operations(cases: Cases, root: Path, n_cases: int) -> None:
    """Each repeats a case from another start, so that no two files are alike. Scores on them mean nothing."""
    write_clinical_table(root, range(1, n_cases + 1))
    for number in range(n_cases):
        recording, labels = cases[number % len(cases)]
        eeg = scipy.signal.resample_poly(recording.data[0].numpy(), VITAL_SFREQ, SFREQ)
        n_seconds = min(len(eeg) // VITAL_SFREQ, int(labels.bis.time_s[-1]))
        seconds = (np.arange(DURATION_S) + 60 * (number // len(cases))) % n_seconds
        eeg = eeg[: n_seconds * VITAL_SFREQ].reshape(-1, VITAL_SFREQ)[seconds].ravel()
        bis = labels.bis.values[np.searchsorted(labels.bis.time_s, seconds)]
        write_case(root, number + 1, made_up_case(eeg, bis, number))


def _features(title: str, kind: str, root: Path, n_cases: int, **environment: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        spent = cost("-c", FEATURES, kind, root, n_cases, cache, **environment)
        cache_gb = sum(path.stat().st_size for path in Path(cache).rglob("*.safetensors")) / 2**30
    wall_s, processor_s = map(float, spent.output.split())
    print(
        f"{title}, {n_cases} cases: {wall_s:.1f} s, {processor_s:.1f} s of the processor, "
        f"peak {spent.peak_gb:.2f} GB, cache {cache_gb:.2f} GB",
        flush=True,
    )
    return wall_s


def run(cases: Cases, args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        write_operations(cases, root, max(args.operations))
        _features("To compile the kernels", "VitalDB", root, 3)
        times_s = [_features("data=vitaldb", "VitalDB", root, n_cases) for n_cases in args.operations]
        print(f"The last takes {times_s[-1] / times_s[0]:.1f} times as long as the first.")
        if args.against:
            _features("To compile its kernels", "Folder", root / "vital_files", 3, **releases(args)["before"])
            title = "data=folder of the other release"
            before_s = _features(
                title, "Folder", root / "vital_files", args.operations[-1], **releases(args)["before"]
            )
            print(f"data=vitaldb takes {times_s[-1] / before_s:.2f} of that time.")
