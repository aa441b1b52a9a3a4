"""Filtering, resampling and averaging along time."""

import numpy as np
import torch
from torch import Tensor

from doa_torch.kernels.cpu.jit import borrowed, helper, kernel, reordering_kernel
from doa_torch.kernels.cpu.rows import over_rows
from doa_torch.kernels.cpu.threads import in_threads
from doa_torch.kernels.dtypes import result_dtype

_PIECE = 256  # samples that pass through all sections before the next do


def _rows(x: Tensor, dtype: torch.dtype) -> np.ndarray:
    return x.to(dtype).contiguous().numpy().reshape(-1, x.shape[-1])


@helper
def _section(section: np.ndarray, state_a: float, state_b: float, value: float) -> tuple[float, float, float]:
    output = section[3] * value + (section[4] * state_a + section[5] * state_b)
    return (
        section[0] * state_a + (section[1] * state_b + value),
        section[2] * state_a + section[0] * state_b,
        output,
    )


@helper
def _through_two(values: np.ndarray, first: np.ndarray, second: np.ndarray, memory: np.ndarray) -> None:
    """Two sections at a time keep their state in registers, and the processor busy."""
    a = memory[0]
    b = memory[1]
    c = memory[2]
    d = memory[3]
    for k in range(len(values)):
        a, b, value = _section(first, a, b, values[k])
        c, d, values[k] = _section(second, c, d, value)
    for n, state in enumerate((a, b, c, d)):
        memory[n] = (
            state if abs(state) > 1e-100 else 0
        )  # subnormal numbers would slow a flat stretch a hundredfold


@reordering_kernel
def _filter(
    first: int,
    last: int,
    x: np.ndarray,
    sections: np.ndarray,
    dc_gain: float,
    states: np.ndarray,
    out: np.ndarray,
) -> None:
    n_states = 2 * len(sections)
    scratch = np.empty(_PIECE)
    passing = np.array([0.0, 0, 0, 1, 0, 0])
    memory = np.zeros(n_states + 2)
    for number in range(first, last):
        level = states[number, 0]
        held = states[number, 1]
        memory[:n_states] = states[number, 2 : 2 + n_states]
        for at in range(0, x.shape[1], _PIECE):
            row = x[number, at : at + _PIECE]
            filtered = out[number, at:]
            values = scratch[: len(row)]
            for k in range(len(row)):
                if np.isfinite(row[k]):
                    held = row[k]
                    level = level if level == level else row[k]
                values[k] = held - level if level == level else 0.0
            for n in range(0, len(sections), 2):
                _through_two(
                    values,
                    sections[n],
                    sections[n + 1] if n + 1 < len(sections) else passing,
                    memory[2 * n :],
                )
            for k in range(len(row)):
                filtered[k] = values[k] + dc_gain * level if np.isfinite(row[k]) else np.nan
        states[number, 0] = level
        states[number, 1] = held
        states[number, 2 : 2 + n_states] = memory[:n_states]


def filtered(x: Tensor, matrices: tuple[Tensor, ...], state: Tensor) -> tuple[Tensor, Tensor]:
    rows = _rows(x, result_dtype(x))
    states = _rows(state, torch.float64).copy()
    *_, dc_gain, sections = matrices
    out = np.empty_like(rows)
    in_threads(_filter, len(rows), 8 * rows.shape[1], rows, sections.numpy(), float(dc_gain), states, out)
    return torch.from_numpy(out.reshape(x.shape)), torch.from_numpy(states.reshape(state.shape))


@reordering_kernel
def _resample(
    first: int,
    last: int,
    x: np.ndarray,
    kernels: np.ndarray,
    latest: np.ndarray,
    phases: np.ndarray,
    out: np.ndarray,
) -> None:
    for number in range(len(x)):
        for k in range(first, last):
            taps = kernels[phases[k]]
            samples = x[number, latest[k] :]
            total = 0.0
            for tap in range(len(taps)):
                total += taps[tap] * samples[tap]
            out[number, k] = total


def weighted_spans(x: Tensor, kernels: Tensor, latest: Tensor, phases: Tensor) -> Tensor:
    rows = _rows(x, torch.float64)
    out = np.empty((len(rows), len(latest)))
    in_threads(
        _resample,
        len(latest),
        len(rows) * kernels.shape[1] // 4,
        rows,
        kernels.numpy(),
        latest.numpy(),
        phases.numpy(),
        out,
    )
    return torch.from_numpy(out.reshape(*x.shape[:-1], len(latest)))


@kernel
def _hold(x: np.ndarray, before: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(x)):
        held = before[number, 0]
        for k in range(x.shape[1]):
            held = out[number, k] = x[number, k] if np.isfinite(x[number, k]) else held


def hold_last(x: Tensor, before: Tensor) -> Tensor:
    rows = _rows(x, result_dtype(x))
    _hold(rows, _rows(before, result_dtype(x)), out := np.empty_like(rows))
    return torch.from_numpy(out.reshape(x.shape))


@kernel
def _trailing_mean(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray, n: int
) -> None:
    sums = np.zeros(n_times + 1)
    counts = np.zeros(n_times + 1, np.int64)
    for number in range(first, last):
        row = borrowed(flat)[starts[number] : starts[number] + n_times]
        for k in range(n_times):
            known = np.isfinite(row[k])
            oldest = max(0, k + 1 - n)
            sums[k + 1] = sums[k] + (row[k] if known else 0.0)
            counts[k + 1] = counts[k] + known
            count = counts[k + 1] - counts[oldest]
            out[number, k] = (sums[k + 1] - sums[oldest]) / count if count else np.nan


def trailing_means(x: Tensor, n: int) -> Tensor:
    return over_rows(_trailing_mean, x, (x.shape[-1],), n)


@kernel
def _average(first: int, last: int, x: np.ndarray, membership: np.ndarray, out: np.ndarray) -> None:
    sums = np.empty(1024)
    for at in range(first * 1024, min(last * 1024, x.shape[2]), 1024):
        for number in range(len(x)):
            for region in range(len(membership)):
                means = out[number, region, at : at + 1024]
                count = 0
                sums[:] = 0
                for channel in range(x.shape[1]):
                    if membership[region, channel]:
                        samples = x[number, channel, at:]
                        count = count + 1
                        for k in range(len(means)):
                            sums[k] += samples[k]
                for k in range(len(means)):
                    means[k] = sums[k] / count if np.isfinite(sums[k]) else np.nan


def region_means(x: Tensor, membership: Tensor) -> Tensor:
    signal = x.to(result_dtype(x)).contiguous().numpy().reshape(-1, *x.shape[-2:])
    out = np.empty((len(signal), len(membership), x.shape[-1]), signal.dtype)
    in_threads(
        _average,
        -(-x.shape[-1] // 1024),
        1024 * len(signal) * x.shape[-2],
        signal,
        membership.bool().contiguous().numpy(),
        out,
    )
    return torch.from_numpy(out.reshape(*x.shape[:-2], *out.shape[1:]))
