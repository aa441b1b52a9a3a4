"""PE at every order and in every kind of batch, beside the release in --against."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from measuring import Cases, releases, samples

# It answers each line with a time and the sum of the values, so that two releases can take turns.
WORKER = """
import sys, time, numpy, torch
from doa_torch import functional as F
torch.set_num_threads(1)
signal = torch.from_numpy(numpy.load(sys.argv[1]))
signals = {"float32": signal, "float64": signal.double()}
for line in sys.stdin:
    dtype, *numbers = line.split()
    order, size, step, delay, n_windows = map(int, numbers)
    x = F.windows(signals[dtype][10_000:], size, step)[:n_windows]
    times = []
    for _ in range(2 if n_windows > 10 else 100):
        started = time.thread_time()
        values = F.permutation_entropy(x, order, delay)
        times.append(time.thread_time() - started)
    print(min(times), values.double().sum().item(), flush=True)
"""
BATCHES = {  # type, window, step, delay and the number of windows
    "windows of 512": ("float32", 512, 512, 1, 39_000),
    "windows of 32": ("float32", 32, 32, 1, 100_000),
    "windows of 128": ("float32", 128, 128, 1, 40_000),
    "windows of 12,500": ("float32", 12_500, 12_500, 1, 400),
    "90% overlap": ("float32", 512, 51, 1, 10_000),
    "delay 4": ("float32", 512, 512, 4, 10_000),
    "float64": ("float64", 512, 512, 1, 10_000),
    "one window of 512": ("float32", 512, 512, 1, 1),
    "one of 60,000": ("float32", 60_000, 60_000, 1, 1),
}
ORDERS = range(3, 8)
ROUNDS = 15


def ask(worker: subprocess.Popen, *words: object) -> list[float]:
    assert worker.stdin and worker.stdout
    print(*words, file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


def run(cases: Cases, args: Namespace) -> None:
    print("One thread. Milliseconds of CPU time, and in brackets how many times as fast as --against.")
    print(f"{'':<20}" + "".join(f"{f'order {order}':>16}" for order in ORDERS))
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        path = Path(folder) / "eeg.npy"
        np.save(path, samples(cases, 20_000_000))
        command = [sys.executable, "-P", "-c", WORKER, str(path)]
        workers = [
            stack.enter_context(
                subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | added
                )
            )
            for added in releases(args).values()
        ]
        for name, (dtype, *layout) in BATCHES.items():
            cells = []
            for order in ORDERS:
                rounds = np.array(
                    [[ask(worker, dtype, order, *layout) for worker in workers] for _ in range(ROUNDS)]
                )
                np.testing.assert_allclose(rounds[..., 1], rounds[0, 0, 1], rtol=1e-9)
                now, *before = rounds[..., 0].min(0)
                cells.append(f"{1e3 * now:.3g}" + "".join(f" ({seconds / now:.2f})" for seconds in before))
            print(f"{name:<20}" + "".join(f"{cell:>16}" for cell in cells), flush=True)
