"""Soft PE and TESPAR in a training step, beside their definitions in plain torch and beside a convolution."""

import os
import time
from argparse import Namespace
from typing import NamedTuple
from unittest import mock

import torch
from measuring import SFREQ, Cases, samples, threads, timed
from torch import Tensor

from doa_torch import nn

SHAPE = (2048, 1, 250)
LAYERS = {
    "TESPAR S": nn.Tespar(SFREQ, mode="soft"),
    "TESPAR A": nn.Tespar(SFREQ, matrix="a", mode="soft"),
    **{f"PE, order {order}": nn.PermutationEntropy(order, mode="soft") for order in (3, 4, 5)},
}


class Step(NamedTuple):
    ms: float
    kept: float  # for backward, as a multiple of the input
    values: Tensor
    gradient: Tensor


def measure(layer: torch.nn.Module, x: Tensor, rounds: int) -> Step:
    """Forward and backward. On a CPU the time is the processor's, which other work on the machine disturbs less."""
    kept = {}

    def note(saved: Tensor) -> Tensor:
        storage = saved.untyped_storage()
        kept[storage.data_ptr()] = storage.nbytes()
        return saved

    with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
        values = layer(x)
    weights = torch.arange(values.numel(), device=x.device).cos().view(values.shape)
    (gradient,) = torch.autograd.grad(values, x, weights)
    times = []
    for _ in range(rounds):
        started = time.process_time()
        elapsed = timed(lambda: torch.autograd.grad(layer(x), x, weights))
        times.append(time.process_time() - started if x.is_cpu else elapsed)
    return Step(1e3 * min(times), sum(kept.values()) / x.nbytes, values.detach(), gradient)


def run(cases: Cases, args: Namespace) -> None:
    eeg = torch.from_numpy(samples(cases, torch.Size(SHAPE).numel())).nan_to_num()
    x = eeg.view(SHAPE).to(args.device, copy=True).requires_grad_()
    print(f"One thread. Forward and backward on {SHAPE[0]:,} windows of {SHAPE[-1]}.")
    print(f"{'':<24}{'ms':>8}{'keeps':>8}{'plain, ms':>11}{'keeps':>8}{'times as fast':>15}")
    with threads(1):
        for name, layer in LAYERS.items():
            ours = measure(layer.to(args.device), x, rounds=9)
            with mock.patch.dict(os.environ, DOA_TORCH_KERNELS="0"):
                plain = measure(layer, x, rounds=2)
            for found, expected in ((ours.values, plain.values), (ours.gradient, plain.gradient)):
                torch.testing.assert_close(found, expected, rtol=0, atol=1e-4 * float(expected.abs().max()))
            costs = f"{ours.ms:>8.1f}{ours.kept:>8.1f}{plain.ms:>11.0f}{plain.kept:>8.0f}"
            print(f"{name:<24}{costs}{plain.ms / ours.ms:>15.1f}", flush=True)
        convolution = measure(torch.nn.Conv1d(1, 8, 15).to(args.device), x, rounds=9)
    print(f"{'8 filters of 15 samples':<24}{convolution.ms:>8.1f}{convolution.kept:>8.1f}")
