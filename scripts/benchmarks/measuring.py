"""What the benchmarks share: EEG, clocks and memory gauges."""

import json
import os
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from doa_torch import datasets
from doa_torch.io.labels import Labels
from doa_torch.io.recording import Recording

SFREQ = 125
Cases = list[tuple[Recording, Labels]]


def load_eeg(root: Path | None) -> Cases:
    data = datasets.NTUH(root) if root else datasets.Simulated(sfreq=SFREQ, duration_s=7200, channels=["Fp1"])
    return [case.load() for case in data.cases]


def samples(cases: Cases, count: int) -> np.ndarray:
    """The recordings end to end, repeated as often as needed."""
    return np.resize(np.concatenate([recording.data[0].numpy() for recording, _ in cases]), count)


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - started


def best_times(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each one's least time in seconds. They take turns, so that a busy spell of the machine hits them alike."""
    return np.min([[timed(work) for work in works] for _ in range(rounds)], 0).tolist()


@contextmanager
def threads(count: int) -> Iterator[None]:
    """For torch and our kernels, and for the libraries behind the peers."""
    before = torch.get_num_threads()
    with threadpool_limits(count):
        torch.set_num_threads(count)
        yield
    torch.set_num_threads(before)


class Cost(NamedTuple):
    seconds: float
    peak_gb: float
    output: str


def cost(*arguments: object, **environment: str) -> Cost:
    """Run Python in a new process. It is started by a small one, as a child inherits its parent's peak memory."""
    starter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", starter, sys.executable, "-P", *map(str, arguments)]
    started = time.perf_counter()
    done = subprocess.run(
        command, stdout=subprocess.PIPE, text=True, check=True, env=os.environ | environment
    )
    output, _, peak = done.stdout.strip().rpartition("\n")
    return Cost(
        time.perf_counter() - started, int(peak) / 2 ** (30 if sys.platform == "darwin" else 20), output
    )


def train(folder: Path, *overrides: str, **environment: str) -> tuple[Cost, dict[str, Any]]:
    """The cost of a run, and the seconds of its stages."""
    spent = cost("-m", "doa_torch", "train", f"hydra.run.dir={folder}", *overrides, **environment)
    return spent, json.loads((folder / "provenance.json").read_text())["seconds"]


def releases(args: Namespace) -> dict[str, dict[str, str]]:
    """The environment that runs this code, and that of the release in --against, for turns side by side."""
    return {"now": {}} | ({"before": {"PYTHONPATH": str(args.against.resolve())}} if args.against else {})


def worker_environment(release: dict[str, str]) -> dict[str, str]:
    """For a benchmark's file that runs as a script of its own, on one thread, with one of the `releases`."""
    here = Path(__file__).resolve().parent
    code = release.get("PYTHONPATH", str(here.parents[1]))
    return {"PYTHONPATH": os.pathsep.join([code, str(here)]), "OMP_NUM_THREADS": "1"}
