"""Each SVM's objective and gradients in one launch. A program takes one member, and adds in a fixed order.

It goes over the member's rows twice: for the error of each row, and then for the gradient of the weights.
"""

import triton
import triton.language as tl
from torch import Tensor

from doa_torch.kernels.gpu.rows import on_device_of

ROWS = 256  # in a tile
_MOST_INPUTS = 32


@triton.jit
def _load(x, rows, inputs, n_rows, n_inputs):
    cells = x + rows[:, None].to(tl.int64) * n_inputs + inputs[None, :]
    return tl.load(cells, (rows[:, None] < n_rows) & (inputs[None, :] < n_inputs), other=0)


@triton.jit
def svm_step(
    x, target, weight, w, b, objectives, losses, d_w, d_b, errors, cost, n_rows, n_inputs,
    ROWS: tl.constexpr, INPUTS: tl.constexpr,
):  # fmt: skip
    member = tl.program_id(0).to(tl.int64)
    x += member * n_rows * n_inputs
    first_row = member * n_rows
    wholes = tl.zeros([ROWS], tl.float32)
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
        weights = tl.load(weight + first_row + rows, rows < n_rows, other=0)
        active = tl.where(shortfalls > 0, weights, 0.0)
        wholes += weights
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
    tl.store(losses + member, summed / tl.maximum(tl.sum(wholes, 0), 1e-12))
    tl.store(d_b + member, tl.sum(of_bias, 0))


def svm_losses(x: Tensor, target: Tensor, weight: Tensor, w: Tensor, b: Tensor, C: float) -> list[Tensor]:
    n_members, n_rows, n_inputs = x.shape
    given = [tensor.contiguous() for tensor in (x, target, weight, w, b)]
    results = [x.new_empty(shape) for shape in (n_members, n_members, w.shape, b.shape)]
    errors = x.new_empty(n_members, n_rows)
    inputs = min(_MOST_INPUTS, triton.next_power_of_2(n_inputs))
    with on_device_of(x):
        svm_step[(n_members,)](*given, *results, errors, C, n_rows, n_inputs, ROWS, inputs)
    return results
