"""The ops and the soft layers on the chosen device, against one thread and all threads of the same machine."""

from argparse import Namespace
from functools import partial

import torch
from measuring import SFREQ, Cases, best_times, samples, threads
from soft import LAYERS
from torch import Tensor

from doa_torch import nn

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
