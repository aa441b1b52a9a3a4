"""PE and TESPAR against antropy, ordpy, neurokit2 and a NumPy loop."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import antropy
import neurokit2
import numpy as np
import ordpy
import torch
from measuring import SFREQ, Cases, best_times, samples, threads, timed
from torch import Tensor

from doa_torch import functional as F

N_SAMPLES = 20_000_000
WINDOW = 512
N_SYMBOLS = 32
N_SAMPLED = 200  # windows, for the peers that take one at a time
Op = Callable[[Tensor], Tensor]
ONE_BY_ONE = {
    "ordpy": lambda row, order: ordpy.permutation_entropy(row, dx=order),
    "neurokit2": lambda row, order: neurokit2.entropy_permutation(row, dimension=order)[0],
}


def antropy_batches(x: np.ndarray, order: int, size: int) -> np.ndarray:
    if size == 1:
        return np.array([antropy.perm_entropy(row, order, normalize=True) for row in x])
    return np.concatenate(
        [antropy.perm_entropy(x[at : at + size], order, normalize=True) for at in range(0, len(x), size)]
    )


def best_batch_size(x: np.ndarray, order: int) -> int:
    sizes = [1, 32, 128, 512, 2048, 8192] if order <= 4 else [1]  # it takes batches up to order 4
    return min(
        sizes, key=lambda size: best_times(partial(antropy_batches, x[:8192], order, size), rounds=2)[0]
    )


def numpy_tespar(x: np.ndarray, symbol_of: np.ndarray, pairs: bool) -> np.ndarray:
    counts = np.empty((len(x), N_SYMBOLS ** (1 + pairs)), np.float32)
    for row, window in zip(counts, x):
        negative = window < 0
        crossings = np.flatnonzero(negative[1:] != negative[:-1])
        symbols = symbol_of.take(crossings[1:] - crossings[:-1] - 1, mode="clip")
        row[:] = np.bincount(symbols[:-1] * N_SYMBOLS + symbols[1:] if pairs else symbols, minlength=len(row))
    return counts


def in_calls(op: Callable[[Any], object], x: Tensor | np.ndarray, size: int) -> None:
    for start in range(0, len(x), size):
        op(x[start : start + size])


def on_threads(count: int, work: Callable[[], object], rounds: int = 5) -> float:
    with threads(count):
        return best_times(work, rounds=rounds)[0]


def compare(name: str, x: Tensor, ours: Op, peer: Callable[[], np.ndarray], note: str) -> float:
    n_rounds = 2 if timed(peer) > 1 else 6
    np.testing.assert_allclose(ours(x).cpu().flatten(), peer().ravel(), atol=2e-6)
    rounds = [
        (
            on_threads(1, peer, 1),
            on_threads(1, x.sum),
            *(on_threads(count, lambda: ours(x), 8) for count in (1, 2)),
        )
        for _ in range(n_rounds)
    ]
    theirs, reading, on_one_thread, on_two_threads = np.min(rounds, 0)
    print(
        f"{name:<24}{1e3 * on_one_thread:8.1f}{1e3 * theirs:9.1f}{theirs / on_one_thread:8.1f}"
        f"{on_one_thread / reading:8.1f}{on_one_thread / on_two_threads:13.2f}  {note}",
        flush=True,
    )
    return on_one_thread


def permutation_entropy(signal: np.ndarray, device: torch.device) -> None:
    array = signal[: len(signal) // WINDOW * WINDOW].reshape(-1, WINDOW)
    x = torch.from_numpy(array).to(device)
    ours = {}
    for order in range(3, 8):
        size = best_batch_size(array, order)
        op = partial(F.permutation_entropy, order=order)
        peer = partial(antropy_batches, array, order, size)
        note = f"antropy, batches of {size}"
        ours[order] = compare(f"PE, order {order}", x, op, peer, note)
    some = array[:: len(array) // N_SAMPLED].astype(np.float64)
    for name, peer in ONE_BY_ONE.items():
        for order in (3, 5):
            found: list[float] = []
            theirs = (
                timed(partial(found.extend, map(peer, some, [order] * len(some)))) / len(some) * len(array)
            )
            gap = np.abs(F.permutation_entropy(torch.from_numpy(some), order).numpy() - found).max()
            print(
                f"{f'PE, order {order}':<24}{1e3 * ours[order]:8.1f}{1e3 * theirs:9.0f}{theirs / ours[order]:8.0f}"
                f"{'':17}{name}, scaled from {len(some)} windows; differs by {gap:.0e}"
            )


def tespar(signal: np.ndarray, device: torch.device) -> None:
    for length_s in (5, 100):
        array = signal.reshape(-1, length_s * SFREQ)
        x = torch.from_numpy(array).to(device)
        alphabet = F.learn_alphabet(F.epoch_histogram(x, SFREQ), N_SYMBOLS)
        for name, op in (("S", F.tespar_s_matrix), ("A", F.tespar_a_matrix)):
            ours = partial(op, alphabet=alphabet, n_symbols=N_SYMBOLS)
            peer = partial(numpy_tespar, array, alphabet[:, 0].cpu().numpy(), name == "A")
            compare(f"TESPAR {name}, {length_s} s", x, ours, peer, "NumPy loop")


def scaling(signal: Tensor) -> None:
    apart = F.windows(signal, WINDOW)
    overlapping = F.windows(signal, WINDOW, WINDOW // 10)
    plain, shared = best_times(*(partial(F.permutation_entropy, x) for x in (apart, overlapping)), rounds=25)
    print(
        f"\nPE, order 3, with 90% overlap: {1e3 * shared:.1f} ms, {shared / plain:.2f} times the cost of none"
    )
    large = apart.repeat(10, 1)
    alphabet = F.fixed_alphabet(SFREQ).to(signal.device)
    ops: dict[str, Op] = {
        f"PE, order {order}": partial(F.permutation_entropy, order=order) for order in (3, 7)
    }
    ops["TESPAR S"] = partial(F.tespar_s_matrix, alphabet=alphabet, n_symbols=N_SYMBOLS)
    for name, op in ops.items():
        # The small batch is each tenth in turn, so that neither gains from a processor's cache.
        tenths, whole = best_times(partial(in_calls, op, large, len(apart)), partial(op, large), rounds=3)
        print(f"{name}, ten times the data: {10 * whole / tenths:.1f} times as long")
    window = apart[100]
    row = apart[100].cpu().double().numpy()
    calls = {f"our {name}": partial(op, window) for name, op in ops.items()}
    calls["antropy"] = partial(antropy.perm_entropy, row, normalize=True)
    calls |= {name: partial(peer, row, 3) for name, peer in ONE_BY_ONE.items()}
    print(
        "One window, in microseconds:",
        "; ".join(f"{name} {1e6 * best_times(call, rounds=2000)[0]:.1f}" for name, call in calls.items()),
    )


def run(cases: Cases, args: Namespace) -> None:
    signal = samples(cases, N_SAMPLES)
    print(f"{N_SAMPLES:,} samples, one thread each. 'reads' is our time over that of summing the input.")
    print(f"{'':<24}{'ours ms':>8}{'peer ms':>9}{'ratio':>8}{'reads':>8}{'two threads':>13}  peer")
    with threads(1):
        permutation_entropy(signal, args.device)
        tespar(signal, args.device)
        scaling(torch.from_numpy(signal).to(args.device))
