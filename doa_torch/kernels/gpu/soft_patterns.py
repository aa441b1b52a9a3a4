"""Soft shares of the ordinal patterns, and their gradient. A program takes a tile of starts by patterns.

Each program writes sums of its own, which torch then adds, so that no result depends on the order of atomics.
"""

import math
from functools import cache
from itertools import permutations

import torch
import triton
import triton.language as tl
from torch import Tensor

from doa_torch.kernels.gpu.rows import over_rows

STARTS = 32
_MOST_PATTERNS = 32  # in a tile


@triton.jit
def _weights(
    row, starts, inside, delay, sharpness, ranks, patterns, N_PATTERNS: tl.constexpr, ORDER: tl.constexpr
):
    """(starts, patterns): 1 for the pattern that the samples have, times the odds against each pair that differs."""
    exists = patterns < N_PATTERNS
    scores = tl.zeros([starts.shape[0], patterns.shape[0]], row.dtype.element_ty)
    for early in tl.static_range(ORDER - 1):
        sample = tl.load(row + starts + early * delay, inside, other=0)
        rank = tl.load(ranks + early * N_PATTERNS + patterns, exists, other=0)
        for late in tl.static_range(early + 1, ORDER):
            step = tl.load(row + starts + late * delay, inside, other=0) - sample
            rises = tl.load(ranks + late * N_PATTERNS + patterns, exists, other=0) > rank
            differs = rises[None, :] == (step < 0)[:, None]
            logit = tl.where(tl.abs(step) < float("inf"), tl.abs(step) * sharpness, float("nan"))
            scores -= tl.where(differs, logit[:, None], 0.0)
    return tl.where(exists[None, :], tl.exp(scores), 0.0)


@triton.jit
def sum_shares(
    x, temperature, ranks, sums, row_stride, n_starts, delay,
    N_PATTERNS: tl.constexpr, ORDER: tl.constexpr, STARTS: tl.constexpr, PATTERNS: tl.constexpr,
):  # fmt: skip
    n_blocks = tl.cdiv(n_starts, STARTS)
    program = tl.program_id(0).to(tl.int64)
    row = x + program // n_blocks * row_stride
    starts = program % n_blocks * STARTS + tl.arange(0, STARTS)
    inside = starts < n_starts
    sharpness = 1 / tl.load(temperature)
    totals = tl.zeros([STARTS], x.dtype.element_ty)
    for first in range(0, N_PATTERNS, PATTERNS):
        patterns = first + tl.arange(0, PATTERNS)
        totals += tl.sum(
            _weights(row, starts, inside, delay, sharpness, ranks, patterns, N_PATTERNS, ORDER), 1
        )
    inverses = tl.where(inside, 1 / totals, 0.0)
    for first in range(0, N_PATTERNS, PATTERNS):
        patterns = first + tl.arange(0, PATTERNS)
        weights = _weights(row, starts, inside, delay, sharpness, ranks, patterns, N_PATTERNS, ORDER)
        shares = tl.sum(weights * inverses[:, None], 0)
        tl.store(sums + program * N_PATTERNS + patterns, shares, patterns < N_PATTERNS)


@triton.jit
def differentiate_shares(
    x, temperature, ranks, gradient, by_place, row_stride, n_times, n_starts, delay,
    N_PATTERNS: tl.constexpr, ORDER: tl.constexpr, STARTS: tl.constexpr, PATTERNS: tl.constexpr,
):  # fmt: skip
    """`by_place` is (rows, ORDER, n_times): what each sample gets as the first of a pattern, the second, and so on."""
    n_blocks = tl.cdiv(n_starts, STARTS)
    program = tl.program_id(0).to(tl.int64)
    number = program // n_blocks
    row = x + number * row_stride
    starts = program % n_blocks * STARTS + tl.arange(0, STARTS)
    inside = starts < n_starts
    sharpness = 1 / tl.load(temperature)
    totals = tl.zeros([STARTS], x.dtype.element_ty)
    weighted = tl.zeros([STARTS], x.dtype.element_ty)
    for first in range(0, N_PATTERNS, PATTERNS):
        patterns = first + tl.arange(0, PATTERNS)
        given = tl.load(gradient + number * N_PATTERNS + patterns, patterns < N_PATTERNS, other=0)
        weights = _weights(row, starts, inside, delay, sharpness, ranks, patterns, N_PATTERNS, ORDER)
        totals += tl.sum(weights, 1)
        weighted += tl.sum(weights * given[None, :], 1)
    means = weighted / totals

    places = tl.arange(0, 8)  # no order is higher
    found = tl.zeros([STARTS, 8], x.dtype.element_ty)
    for first in range(0, N_PATTERNS, PATTERNS):
        patterns = first + tl.arange(0, PATTERNS)
        given = tl.load(gradient + number * N_PATTERNS + patterns, patterns < N_PATTERNS, other=0)
        weights = _weights(row, starts, inside, delay, sharpness, ranks, patterns, N_PATTERNS, ORDER)
        of_scores = weights * (given[None, :] - means[:, None])
        for place in tl.static_range(ORDER):
            rank = tl.load(ranks + place * N_PATTERNS + patterns, patterns < N_PATTERNS, other=0)
            of_sample = tl.sum(of_scores * rank.to(of_scores.dtype)[None, :], 1)
            found += tl.where(places[None, :] == place, of_sample[:, None], 0.0)
    cells = (number * ORDER + places[None, :]) * n_times + starts[:, None] + places[None, :] * delay
    scale = sharpness / (totals * n_starts)
    tl.store(by_place + cells, found * scale[:, None], inside[:, None] & (places[None, :] < ORDER))


@cache
def _ranks(order: int, device: torch.device) -> Tensor:
    """(order, order!)"""
    return torch.tensor(list(permutations(range(order))), dtype=torch.int32).T.contiguous().to(device)


def _constants(order: int) -> tuple[int, int, int, int]:
    n_patterns = math.factorial(order)
    return n_patterns, order, STARTS, min(_MOST_PATTERNS, triton.next_power_of_2(n_patterns))


def soft_shares(x: Tensor, temperature: Tensor, order: int, delay: int) -> Tensor:
    n_patterns = math.factorial(order)
    n_starts = x.shape[-1] - (order - 1) * delay
    n_blocks = triton.cdiv(n_starts, STARTS)

    def shares(rows: Tensor) -> Tensor:
        sums = rows.new_empty(len(rows), n_blocks, n_patterns)
        tensors = rows, temperature.to(rows), _ranks(order, rows.device), sums
        sum_shares[(len(rows) * n_blocks,)](
            *tensors, rows.stride(0), n_starts, delay, *_constants(order), num_warps=1
        )
        return sums.sum(1).div_(n_starts)

    return over_rows(shares, x, (n_patterns,), n_blocks * n_patterns)


def soft_shares_backward(x: Tensor, gradient: Tensor, temperature: Tensor, order: int, delay: int) -> Tensor:
    n_times = x.shape[-1]
    n_starts = n_times - (order - 1) * delay
    n_blocks = triton.cdiv(n_starts, STARTS)

    def backward(rows: Tensor, given: Tensor) -> Tensor:
        by_place = rows.new_zeros(len(rows), order, n_times)
        tensors = rows, temperature.to(rows), _ranks(order, rows.device), given, by_place
        sizes = rows.stride(0), n_times, n_starts, delay
        differentiate_shares[(len(rows) * n_blocks,)](*tensors, *sizes, *_constants(order), num_warps=1)
        return by_place.sum(1)

    return over_rows(backward, x, (n_times,), order * n_times, gradient)
