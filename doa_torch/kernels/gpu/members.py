"""Each member's loss and gradients in one launch. A program takes one member, and adds in a fixed order.

It goes over the member's rows twice: for the error of each row, and then for the gradient of the first layer.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from doa_torch.kernels.gpu.rows import on_device_of

_LEAST_SIDE = 16  # of a matrix product
_MOST_ROWS = 64  # in a tile
_MOST_INPUTS = 32


@triton.jit
def _tile(matrix, rows, columns, n_rows, n_columns):
    """Its cells, and which of them exist."""
    cells = matrix + rows[:, None].to(tl.int64) * n_columns + columns[None, :]
    return cells, (rows[:, None] < n_rows) & (columns[None, :] < n_columns)


@triton.jit
def _load(matrix, rows, columns, n_rows, n_columns):
    cells, exists = _tile(matrix, rows, columns, n_rows, n_columns)
    return tl.load(cells, exists, other=0)


@triton.jit
def _store(matrix, values, rows, columns, n_rows, n_columns):
    cells, exists = _tile(matrix, rows, columns, n_rows, n_columns)
    tl.store(cells, values, exists)


@triton.jit
def _product(left, right):
    return tl.dot(left, right, input_precision="ieee")


@triton.jit
def _total(values, n_rows, ROWS: tl.constexpr):
    sums = tl.zeros([ROWS], tl.float32)
    first = 0
    while first < n_rows:
        rows = first + tl.arange(0, ROWS)
        sums += tl.load(values + rows, rows < n_rows, other=0)
        first += ROWS
    return tl.maximum(tl.sum(sums, 0), 1e-12)


@triton.jit
def svm_step(
    x, target, weight, w, b, objectives, losses, d_w, d_b, errors, cost, n_rows, n_inputs,
    ROWS: tl.constexpr, INPUTS: tl.constexpr,
):  # fmt: skip
    member = tl.program_id(0).to(tl.int64)
    x += member * n_rows * n_inputs
    first_row = member * n_rows
    hinges = tl.zeros([ROWS], tl.float32)
    of_bias = tl.zeros([ROWS], tl.float32)
    first = 0
    while first < n_rows:
        rows = first + tl.arange(0, ROWS)
        scores = tl.zeros([ROWS], tl.float32) + tl.load(b + member)
        start = 0
        while start < n_inputs:
            inputs = start + tl.arange(0, INPUTS)
            slopes = tl.load(w + member * n_inputs + inputs, inputs < n_inputs, other=0)
            scores += tl.sum(_load(x, rows, inputs, n_rows, n_inputs) * slopes[None, :], 1)
            start += INPUTS
        signs = tl.where(tl.load(target + first_row + rows, rows < n_rows, other=0) > 0, 1.0, -1.0)
        shortfalls = 1 - signs * scores
        active = tl.where(shortfalls > 0, tl.load(weight + first_row + rows, rows < n_rows, other=0), 0.0)
        hinges += active * shortfalls
        of_bias -= cost * signs * active
        tl.store(errors + first_row + rows, -cost * signs * active, rows < n_rows)
        first += ROWS
    tl.debug_barrier()  # other threads read those errors

    squares = tl.zeros([INPUTS], tl.float32)
    start = 0
    while start < n_inputs:
        inputs = start + tl.arange(0, INPUTS)
        products = tl.zeros([ROWS, INPUTS], tl.float32)
        first = 0
        while first < n_rows:
            rows = first + tl.arange(0, ROWS)
            of_rows = tl.load(errors + first_row + rows, rows < n_rows, other=0)
            products += _load(x, rows, inputs, n_rows, n_inputs) * of_rows[:, None]
            first += ROWS
        slopes = tl.load(w + member * n_inputs + inputs, inputs < n_inputs, other=0)
        tl.store(d_w + member * n_inputs + inputs, slopes + tl.sum(products, 0), inputs < n_inputs)
        squares += slopes * slopes
        start += INPUTS
    summed = tl.sum(hinges, 0)
    tl.store(objectives + member, tl.sum(squares, 0) / 2 + cost * summed)
    tl.store(losses + member, summed / _total(weight + first_row, n_rows, ROWS))
    tl.store(d_b + member, tl.sum(of_bias, 0))


@triton.jit
def mlp_step(
    x, target, weight, w1, b1, w2, b2, objectives, losses, d_w1, d_b1, d_w2, d_b2, errors,
    n_rows, n_inputs, n_units, n_classes,
    ROWS: tl.constexpr, INPUTS: tl.constexpr, UNITS: tl.constexpr, CLASSES: tl.constexpr,
):  # fmt: skip
    member = tl.program_id(0).to(tl.int64)
    x += member * n_rows * n_inputs
    errors += member * n_rows * n_units
    first_row = member * n_rows
    first_weight = member * n_units * n_inputs
    units = tl.arange(0, UNITS)
    classes = tl.arange(0, CLASSES)
    whole = _total(weight + first_row, n_rows, ROWS)
    hidden_bias = tl.load(b1 + member * n_units + units, units < n_units, other=0)
    output_bias = tl.load(b2 + member * n_classes + classes, classes < n_classes, other=-1e30)
    output_weights = _load(w2 + member * n_classes * n_units, classes, units, n_classes, n_units)
    row_losses = tl.zeros([ROWS], tl.float32)
    of_b1 = tl.zeros([UNITS], tl.float32)
    of_w2 = tl.zeros([CLASSES, UNITS], tl.float32)
    of_b2 = tl.zeros([CLASSES], tl.float32)
    first = 0
    while first < n_rows:
        rows = first + tl.arange(0, ROWS)
        sums = tl.zeros([ROWS, UNITS], tl.float32) + hidden_bias[None, :]
        start = 0
        while start < n_inputs:
            inputs = start + tl.arange(0, INPUTS)
            slopes = _load(w1 + first_weight, units, inputs, n_units, n_inputs)
            sums += _product(_load(x, rows, inputs, n_rows, n_inputs), tl.trans(slopes))
            start += INPUTS
        hidden = 1 / (1 + tl.exp(-sums))
        logits = _product(hidden, tl.trans(output_weights)) + output_bias[None, :]
        logits -= tl.max(logits, 1)[:, None]
        log_shares = logits - tl.log(tl.sum(tl.exp(logits), 1))[:, None]
        is_wanted = classes[None, :] == tl.load(target + first_row + rows, rows < n_rows, other=0)[:, None]
        row_shares = tl.load(weight + first_row + rows, rows < n_rows, other=0) / whole
        row_losses -= row_shares * tl.sum(tl.where(is_wanted, log_shares, 0.0), 1)
        of_logits = row_shares[:, None] * (tl.exp(log_shares) - is_wanted.to(tl.float32))
        of_sums = _product(of_logits, output_weights) * hidden * (1 - hidden)
        of_w2 += _product(tl.trans(of_logits), hidden)
        of_b2 += tl.sum(of_logits, 0)
        of_b1 += tl.sum(of_sums, 0)
        _store(errors, of_sums, rows, units, n_rows, n_units)
        first += ROWS
    tl.debug_barrier()  # other threads read those errors

    start = 0
    while start < n_inputs:
        inputs = start + tl.arange(0, INPUTS)
        of_w1 = tl.zeros([UNITS, INPUTS], tl.float32)
        first = 0
        while first < n_rows:
            rows = first + tl.arange(0, ROWS)
            of_rows = _load(errors, rows, units, n_rows, n_units)
            of_w1 += _product(tl.trans(of_rows), _load(x, rows, inputs, n_rows, n_inputs))
            first += ROWS
        _store(d_w1 + first_weight, of_w1, units, inputs, n_units, n_inputs)
        start += INPUTS
    _store(d_w2 + member * n_classes * n_units, of_w2, classes, units, n_classes, n_units)
    tl.store(d_b1 + member * n_units + units, of_b1, units < n_units)
    tl.store(d_b2 + member * n_classes + classes, of_b2, classes < n_classes)
    tl.store(objectives + member, tl.sum(row_losses, 0))
    tl.store(losses + member, tl.sum(row_losses, 0))


def _side(size: int, most: int) -> int:
    return max(_LEAST_SIDE, min(most, triton.next_power_of_2(size)))


def _given_and_results(*tensors: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """Of x, target, weight and the parameters."""
    given = [tensor.contiguous() for tensor in tensors]
    x = given[0]
    return given, [x.new_empty(len(x)), x.new_empty(len(x)), *map(torch.empty_like, given[3:])]


def svm_losses(x: Tensor, target: Tensor, weight: Tensor, w: Tensor, b: Tensor, C: float) -> list[Tensor]:
    n_members, n_rows, n_inputs = x.shape
    given, results = _given_and_results(x, target, weight, w, b)
    errors = x.new_empty(n_members, n_rows)
    inputs = min(_MOST_INPUTS, triton.next_power_of_2(n_inputs))
    with on_device_of(x):
        svm_step[(n_members,)](*given, *results, errors, C, n_rows, n_inputs, 256, inputs)
    return results


def mlp_losses(x: Tensor, target: Tensor, weight: Tensor, *parameters: Tensor) -> list[Tensor]:
    n_members, n_rows, n_inputs = x.shape
    n_classes, n_units = parameters[2].shape[1:]
    given, results = _given_and_results(x, target, weight, *parameters)
    errors = x.new_empty(n_members, n_rows, n_units)
    tile = _side(n_rows, _MOST_ROWS), _side(n_inputs, _MOST_INPUTS)
    layers = [max(_LEAST_SIDE, triton.next_power_of_2(size)) for size in (n_units, n_classes)]
    with on_device_of(x):
        mlp_step[(n_members,)](*given, *results, errors, n_rows, n_inputs, n_units, n_classes, *tile, *layers)
    return results
