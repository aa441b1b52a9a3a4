"""Soft TESPAR and its gradient: a loop over the duration, with all starts in vectors.

The chance that a run goes on is a running product. A symbol's chance is what that product loses over the symbol's
durations. Backward notes each run's weighted chance at its start and at its end, and a running sum of those gives
the weight of all runs through a sample.
"""

import numpy as np
import torch
from torch import Tensor

from doa_torch.kernels.cpu.jit import borrowed, helper, kernel, reordering_kernel
from doa_torch.kernels.cpu.odds import LANES, NEGLIGIBLE, flushed, lesser_odds, whole_vectors
from doa_torch.kernels.cpu.rows import backward_over_rows, over_rows
from doa_torch.kernels.dtypes import result_dtype
from doa_torch.kernels.soft_pairs import SoftPairs

_COST = 32  # of a sample, where counting is 1
_TABLE_FOR_A_THREAD = 2**18  # values, which stay in its cache


@helper
def _fill_signs(row: np.ndarray, n_times: int, sharpness: float, signs: np.ndarray) -> bool:
    """Each sample's chance of being positive, and negative. Tells whether one is NaN."""
    real = signs.dtype.type
    positive = signs[0]
    negative = signs[1]
    is_broken = False
    for time in range(n_times):
        odds = real(lesser_odds(row[time] * sharpness))
        likelier = real(1) / (real(1) + odds)
        positive[time] = odds * likelier if row[time] < 0 else likelier
        negative[time] = likelier if row[time] < 0 else odds * likelier
        is_broken |= row[time] != row[time]
    return is_broken


@helper
def _begin(
    stay: np.ndarray, leave: np.ndarray, n_times: int, is_summed: bool, runs: np.ndarray, endless: np.ndarray
) -> None:
    """For each start, the chance of a run of at least one sample, and of one that reaches the window's end.

    For sums, the sample before it must have the other sign.
    """
    real = runs.dtype.type
    for start in range(len(runs)):
        runs[start] = stay[start]
        endless[start] = 0
    if is_summed:
        runs[0] = 0
        later = runs[1:]
        for before in range(len(later)):
            later[before] = flushed(later[before] * leave[before], real(NEGLIGIBLE))
    rest = real(1)
    for start in range(n_times - 1, -1, -1):
        endless[start] = flushed(runs[start] * rest, real(NEGLIGIBLE))
        rest *= stay[start]
        if rest < NEGLIGIBLE:
            break


@helper
def _extend(runs: np.ndarray, stay: np.ndarray, duration: int, n_times: int) -> None:
    """Add a sample to runs of `duration`. One that passes the window's end meets a zero."""
    next_samples = stay[duration:]
    for start in range(whole_vectors(n_times - duration + 1)):
        runs[start] = flushed(runs[start] * next_samples[start], runs.dtype.type(NEGLIGIBLE))


@helper
def _are_over(runs: np.ndarray) -> bool:
    goes_on = False
    for start in range(len(runs)):
        goes_on |= runs[start] > 0
    return not goes_on


@reordering_kernel
def _epochs(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    sharpness: float, symbols: np.ndarray, n_symbols: int, is_summed: bool,
) -> None:  # fmt: skip
    """The S matrix if `is_summed`, and else the table of the runs from each sample."""
    width = whole_vectors(n_times)
    signs = np.zeros((2, width + 2 * LANES), flat.dtype)
    runs = np.empty(width, flat.dtype)
    endless = np.empty(width, flat.dtype)
    uncounted = np.empty(width, flat.dtype)
    for number in range(first, last):
        found = borrowed(out)[number]
        if _fill_signs(borrowed(flat)[starts[number] :], n_times, sharpness, signs):
            found[:] = np.nan
            continue
        found[:] = 0
        for sign in range(2):
            stay = signs[sign]
            _begin(stay, signs[1 - sign], n_times, is_summed, runs, endless)
            for start in range(width):
                uncounted[start] = runs[start]
            for duration in range(1, len(symbols) + 1):
                symbol = symbols[duration - 1]
                if duration == len(symbols):
                    runs[:] = 0
                else:
                    _extend(runs, stay, duration, n_times)
                    if symbols[duration] == symbol:
                        continue
                if is_summed:
                    total = flat.dtype.type(0)
                    for start in range(width):
                        left = max(runs[start], endless[start])
                        total += uncounted[start] - left
                        uncounted[start] = left
                    found[symbol] += total
                else:
                    line = found[(sign * n_symbols + symbol) * n_times :]
                    for start in range(n_times):
                        left = max(runs[start], endless[start])
                        line[start] += uncounted[start] - left
                        uncounted[start] = left
                if _are_over(runs):
                    break


@helper
def _note_runs(
    runs: np.ndarray, n_times: int, weights: np.ndarray, symbols: np.ndarray, duration: int, is_summed: bool,
    opening: np.ndarray, closing: np.ndarray,
) -> None:  # fmt: skip
    """Runs that reach `duration` gain the weight of its symbol, and lose that of the one before."""
    symbol = symbols[duration - 1]
    previous = symbols[max(0, duration - 2)]
    has_previous = runs.dtype.type(duration > 1)
    ends = closing[duration:]
    if is_summed:
        gain = weights[symbol] - has_previous * weights[previous]
        for start in range(whole_vectors(n_times - duration + 1)):
            opening[start] += gain * runs[start]
            ends[start] += gain * runs[start]
    else:
        gained = weights[symbol * n_times :]
        lost = weights[previous * n_times :]
        for start in range(n_times - duration + 1):
            value = (gained[start] - has_previous * lost[start]) * runs[start]
            opening[start] += value
            ends[start] += value


@helper
def _take_back_endless(
    endless: np.ndarray, n_times: int, weights: np.ndarray, symbols: np.ndarray, is_summed: bool,
    opening: np.ndarray,
) -> None:  # fmt: skip
    """A run that reaches the window's end is no epoch."""
    for start in range(n_times):
        if endless[start] > 0:
            symbol = symbols[min(n_times - start, len(symbols)) - 1]
            opening[start] -= weights[symbol if is_summed else symbol * n_times + start] * endless[start]


@helper
def _sum_up(opening: np.ndarray, closing: np.ndarray, n_times: int) -> None:
    """Replace `closing` by the weight of the runs through each sample."""
    through = 0.0
    for time in range(n_times):
        through += opening[time] - closing[time]
        closing[time] = through


@kernel
def _gradients(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    gradient: np.ndarray, limits: np.ndarray, sharpness: float, symbols: np.ndarray, is_summed: bool,
) -> None:  # fmt: skip
    real = flat.dtype.type
    width = whole_vectors(n_times)
    signs = np.zeros((2, width + 2 * LANES), flat.dtype)
    runs = np.empty(width, flat.dtype)
    endless = np.empty(width, flat.dtype)
    opening = np.empty(width + 1, flat.dtype)
    closing = np.empty(width + 2 * LANES, flat.dtype)
    for number in range(first, last):
        found = borrowed(out)[number]
        is_broken = _fill_signs(borrowed(flat)[starts[number] :], n_times, sharpness, signs)
        if is_broken or not np.isfinite(limits[number]):
            found[:] = np.nan
            continue
        found[:] = 0
        for sign in range(2):
            stay = signs[sign]
            leave = signs[1 - sign]
            weights = borrowed(gradient)[number, 0 if is_summed else sign * gradient.shape[1] // 2 :]
            _begin(stay, leave, n_times, is_summed, runs, endless)
            opening[:] = 0
            closing[:] = 0
            for duration in range(1, len(symbols) + 1):
                if duration == 1 or symbols[duration - 1] != symbols[duration - 2]:
                    if _are_over(runs):
                        break
                    _note_runs(runs, n_times, weights, symbols, duration, is_summed, opening, closing)
                _extend(runs, stay, duration, n_times)
            _take_back_endless(endless, n_times, weights, symbols, is_summed, opening)
            _sum_up(opening, closing, n_times)
            slope = real(-sharpness if sign else sharpness)
            after = opening[1:]
            limit = real(2) * limits[number]
            for time in range(n_times):
                # The sum cannot exceed this, so a sample that is sure of its sign gets no rounding errors.
                bound = limit * stay[time]
                through = max(-bound, min(bound, closing[time]))
                found[time] += slope * (through * leave[time] - real(is_summed) * after[time] * stay[time])


@kernel
def _decay(
    first: int, last: int, flat: np.ndarray, starts: np.ndarray, n_times: int, out: np.ndarray,
    decay: np.ndarray,
) -> None:  # fmt: skip
    """Each row is the lines of one sign, end to end. Lines take turns, as each sum waits for the one before it."""
    length = decay.shape[1]
    for number in range(first, last):
        sums = borrowed(out)[number]
        values = borrowed(flat)[starts[number] :]
        for line in range(0, n_times, length):
            sums[line] = values[line]
        for time in range(1, length):
            factor = decay[number, time]
            for cell in range(time, n_times, length):
                total = values[np.uint64(cell)] + factor * sums[np.uint64(cell - 1)]
                sums[np.uint64(cell)] = 0 if abs(total) < NEGLIGIBLE**2 else total


def _symbols(alphabet: Tensor, n_symbols: int, n_times: int) -> np.ndarray:
    """By duration, up to the first of those that share the last symbol."""
    symbols = alphabet.numpy()[:n_times, 0].clip(0, n_symbols - 1).astype(np.int64)
    return symbols[: np.flatnonzero(np.diff(symbols, prepend=-1))[-1] + 1]


def soft_s_matrix(x: Tensor, temperature: Tensor, alphabet: Tensor, n_symbols: int) -> Tensor:
    symbols = _symbols(alphabet, n_symbols, x.shape[-1])
    return over_rows(_epochs, x, (n_symbols,), 1 / float(temperature), symbols, n_symbols, True, cost=_COST)


def soft_s_matrix_backward(
    x: Tensor, gradient: Tensor, temperature: Tensor, alphabet: Tensor, n_symbols: int
) -> Tensor:
    limits = gradient.detach().to(result_dtype(x)).abs().amax(-1).flatten().contiguous().numpy()
    arguments = limits, 1 / float(temperature), _symbols(alphabet, n_symbols, x.shape[-1]), True
    return backward_over_rows(_gradients, x, gradient, (n_symbols,), *arguments, cost=_COST)


def _table(scaled: Tensor, alphabet: Tensor, n_symbols: int) -> Tensor:
    n_times = scaled.shape[-1]
    symbols = _symbols(alphabet, n_symbols, n_times)
    return over_rows(_epochs, scaled, (2, n_symbols, n_times), 1.0, symbols, n_symbols, False, cost=_COST)


def _table_backward(scaled: Tensor, gradient: Tensor, limits: Tensor, alphabet: Tensor) -> Tensor:
    _, _, n_symbols, n_times = gradient.shape
    arguments = limits.numpy(), 1.0, _symbols(alphabet, n_symbols, n_times), False
    return backward_over_rows(_gradients, scaled, gradient, gradient.shape[1:], *arguments, cost=_COST)


def _decayed_sums(table: Tensor, decay: Tensor) -> Tensor:
    lines = table.contiguous().flatten(2)
    return over_rows(_decay, lines, table.shape[2:], decay.flatten(0, 1).contiguous().numpy())


_PAIRS = SoftPairs(
    _table, _table_backward, _decayed_sums, lambda: _TABLE_FOR_A_THREAD * torch.get_num_threads()
)
soft_a_matrix = _PAIRS.matrix
soft_a_matrix_backward = _PAIRS.backward
