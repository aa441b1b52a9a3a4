"""An epoch of `model=tcn` on the raw EEG of made-up VitalDB cases, streamed from the cache."""

import tempfile
from argparse import Namespace
from pathlib import Path

from measuring import Cases, cost
from operations import write_operations

# An epoch takes each window once, on average. It prints the epoch's seconds, and those in which it waited for data.
EPOCH = """
import sys, time, warnings
import lightning as L
from doa_torch import EEGDataModule, Regression, datasets, nn
from doa_torch.datamodules.loading import Batches
warnings.simplefilter("ignore")
root, n_cases, cache = sys.argv[1:]
cases = datasets.VitalDB(root)[: int(n_cases)]
rows = {"context": 64, "dense": True, "batch_size": 32}
data = EEGDataModule(cases, "index", **rows, memory_mb=128, val=0, test=0, cache_dir=cache)
n_steps = len(data.train_dataloader()) // 64
waits, get = [], Batches.__getitem__
def timed(batches, step):
    started = time.perf_counter()
    batch = get(batches, step)
    waits.append((started, time.perf_counter() - started))
    return batch
Batches.__getitem__ = timed
quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
L.Trainer(max_steps=n_steps, **quiet).fit(Regression(nn.TCN, draw="bootstrap"), data)
print(time.perf_counter() - waits[0][0], sum(seconds for _, seconds in waits), n_steps, file=sys.__stdout__)
"""


def measure(root: Path, counts: list[int]) -> None:
    with tempfile.TemporaryDirectory() as cache:
        for n_cases in counts:
            spent = cost("-c", EPOCH, root, n_cases, cache)
            epoch_s, waiting_s, n_steps = map(float, spent.output.split())
            print(
                f"{n_cases} cases: an epoch of {n_steps:.0f} steps takes {epoch_s:.1f} s, and waits for data for "
                f"{waiting_s / epoch_s:.1%} of that. With filling the cache, the peak is {spent.peak_gb:.2f} GB.",
                flush=True,
            )


def run(cases: Cases, args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_operations(cases, Path(scratch), max(args.operations))
        measure(Path(scratch), args.operations)
