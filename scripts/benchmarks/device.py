"""The ops and the soft layers on the chosen device, against one thread and all threads of the same machine.

On a GPU, it also tells how long that is busy in each experiment.
"""

import tempfile
import warnings
from argparse import Namespace
from functools import partial

import torch
from measuring import SFREQ, Cases, best_times, samples, threads
from runs import EXPERIMENTS, data_of
from soft import LAYERS
from torch import Tensor

from doa_torch import nn, train

WINDOW = 250
EXACT = {
    **{f"PE, order {order}": nn.PermutationEntropy(order) for order in (3, 5, 7)},
    "TESPAR S": nn.Tespar(SFREQ),
    "TESPAR A": nn.Tespar(SFREQ, matrix="a"),
    "Sample entropy": nn.SampleEntropy(),
}
SOFT = {f"Soft {name}": layer for name, layer in LAYERS.items()}


def step(layer: torch.nn.Module, x: Tensor) -> None:
    values = layer(x)
    if x.requires_grad:
        torch.autograd.grad(values.square().sum(), x)


def milliseconds(layer: torch.nn.Module, x: Tensor, device: torch.device | str, rounds: int) -> float:
    work = partial(step, layer.to(device), x.detach().to(device).requires_grad_(x.requires_grad))
    return 1e3 * best_times(work, rounds=rounds)[0]


def show_gpu_time(*overrides: str) -> None:
    """The profiler slows the host down, so the whole time is the one that `runs` gives."""
    profile = torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CUDA])
    with tempfile.TemporaryDirectory() as folder, profile, warnings.catch_warnings(action="ignore"):
        train(folder, *overrides, "cache.enabled=false", "trainer=gpu")
    events = profile.profiler.kineto_results.events()
    busy_s = sum(event.duration_ns() for event in events if event.device_type().name == "CUDA") / 1e9
    print(f"{overrides[0]}: the GPU computes or copies for {busy_s:.2f} s", flush=True)


def run(cases: Cases, args: Namespace) -> None:
    n_threads = torch.get_num_threads()
    for layers, n_windows in ((EXACT, 100_000), (SOFT, 16_384)):
        x = torch.from_numpy(samples(cases, n_windows * WINDOW)).nan_to_num().view(-1, 1, WINDOW)
        x.requires_grad_(layers is SOFT)
        print(f"{n_windows:,} windows of {WINDOW}, in ms: {args.device}, one thread, {n_threads} threads")
        for name, layer in layers.items():
            times = [milliseconds(layer, x, args.device, rounds=20)]
            for count in (1, n_threads):
                with threads(count):
                    times.append(milliseconds(layer, x, "cpu", rounds=3))
            print(f"{name:<24}" + "".join(f"{ms:>10.2f}" for ms in times), flush=True)
    if args.device.type == "cuda":
        for job in EXPERIMENTS:
            show_gpu_time(*job, *data_of(args))
