"""Each member's loss and gradients in one pass over its own rows, which then stay in the processor's cache."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from doa_torch.kernels.cpu.jit import helper, reordering_kernel
from doa_torch.kernels.cpu.threads import in_threads

F = np.float32


@intrinsic
def _bits_as_float(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.float32))

    return types.float32(types.int32), generate


@helper
def _exp(x: np.float32) -> np.float32:
    """To float32's precision. Unlike the library's, it runs in vectors."""
    if x < F(-60):
        x = F(-60)
    elif x > F(60):
        x = F(60)
    whole = np.floor(x * F(1.442695041) + F(0.5))
    r = x - whole * F(0.693359375) + whole * F(2.12194440e-4)  # ln 2, in two parts
    series = F(1) + r * (
        F(1) + r * (F(1 / 2) + r * (F(1 / 6) + r * (F(1 / 24) + r * (F(1 / 120) + r * F(1 / 720)))))
    )
    return series * _bits_as_float(np.int32((np.int32(whole) + 127) << 23))


@reordering_kernel
def _forward(rows: np.ndarray, weight: np.ndarray, bias: np.ndarray, out: np.ndarray) -> None:
    """out[unit, row], four rows at a time, so that each weight is loaded once for them."""
    n_rows, n_inputs = rows.shape
    for row in range(0, n_rows, 4):
        row_b = min(row + 1, n_rows - 1)
        row_c = min(row + 2, n_rows - 1)
        row_d = min(row + 3, n_rows - 1)
        for unit in range(len(weight)):
            sum_a = sum_b = sum_c = sum_d = F(0)
            for k in range(n_inputs):
                w = weight[unit, k]
                sum_a = sum_a + w * rows[row, k]
                sum_b = sum_b + w * rows[row_b, k]
                sum_c = sum_c + w * rows[row_c, k]
                sum_d = sum_d + w * rows[row_d, k]
            out[unit, row_d] = sum_d + bias[unit]
            out[unit, row_c] = sum_c + bias[unit]
            out[unit, row_b] = sum_b + bias[unit]
            out[unit, row] = sum_a + bias[unit]


@reordering_kernel
def _backward(rows: np.ndarray, errors: np.ndarray, d_weight: np.ndarray, d_bias: np.ndarray) -> None:
    n_rows, n_inputs = rows.shape
    d_weight[:] = 0
    for row in range(0, n_rows, 4):
        row_b = min(row + 1, n_rows - 1)
        row_c = min(row + 2, n_rows - 1)
        row_d = min(row + 3, n_rows - 1)
        for unit in range(len(d_weight)):
            error_a = errors[unit, row]
            error_b = errors[unit, row_b] * F(row_b > row)
            error_c = errors[unit, row_c] * F(row_c > row_b)
            error_d = errors[unit, row_d] * F(row_d > row_c)
            for k in range(n_inputs):
                d_weight[unit, k] += (
                    error_a * rows[row, k]
                    + error_b * rows[row_b, k]
                    + error_c * rows[row_c, k]
                    + error_d * rows[row_d, k]
                )
    for unit in range(len(d_weight)):
        total = F(0)
        for row in range(n_rows):
            total += errors[unit, row]
        d_bias[unit] = total


@reordering_kernel
def _mlp(
    first: int, last: int, x: np.ndarray, target: np.ndarray, weight: np.ndarray,
    w1: np.ndarray, b1: np.ndarray, w2: np.ndarray, b2: np.ndarray,
    objectives: np.ndarray, losses: np.ndarray, d_w1: np.ndarray, d_b1: np.ndarray, d_w2: np.ndarray, d_b2: np.ndarray,
) -> None:  # fmt: skip
    n_rows = x.shape[1]
    n_classes, n_units = w2.shape[1:]
    hidden = np.empty((n_units, n_rows), F)
    back = np.empty((n_units, n_rows), F)
    logits = np.empty((n_classes, n_rows), F)
    top = np.empty(n_rows, F)
    total = np.empty(n_rows, F)
    shares = np.empty(n_rows, F)
    flat = hidden.reshape(-1)
    for m in range(first, last):
        _forward(x[m], w1[m], b1[m], hidden)
        for k in range(len(flat)):
            flat[k] = F(1) / (F(1) + _exp(-flat[k]))
        top[:] = -np.inf
        total[:] = 0
        back[:] = 0
        for c in range(n_classes):
            logits[c] = b2[m, c]
            for unit in range(n_units):
                for row in range(n_rows):
                    logits[c, row] += w2[m, c, unit] * hidden[unit, row]
            for row in range(n_rows):
                top[row] = logits[c, row] if logits[c, row] > top[row] else top[row]
        for c in range(n_classes):
            for row in range(n_rows):
                logits[c, row] = _exp(logits[c, row] - top[row])
                total[row] += logits[c, row]
        whole = F(0)
        loss = F(0)
        for row in range(n_rows):
            whole += weight[m, row]
        for row in range(n_rows):
            wanted = min(max(target[m, row], 0), n_classes - 1)
            shares[row] = weight[m, row] / (max(whole, F(1e-12)) * total[row])
            loss -= weight[m, row] * np.log(logits[wanted, row] / total[row])
            logits[wanted, row] -= total[row]
        objectives[m] = losses[m] = loss / max(whole, F(1e-12))
        for c in range(n_classes):
            summed = F(0)
            for row in range(n_rows):
                logits[c, row] *= shares[row]
                summed += logits[c, row]
            d_b2[m, c] = summed
            for unit in range(n_units):
                summed = F(0)
                for row in range(n_rows):
                    summed += logits[c, row] * hidden[unit, row]
                    back[unit, row] += logits[c, row] * w2[m, c, unit]
                d_w2[m, c, unit] = summed
        for unit in range(n_units):
            for row in range(n_rows):
                back[unit, row] *= hidden[unit, row] * (F(1) - hidden[unit, row])
        _backward(x[m], back, d_w1[m], d_b1[m])


@reordering_kernel
def _svm(
    first: int, last: int, x: np.ndarray, target: np.ndarray, weight: np.ndarray, w: np.ndarray, b: np.ndarray,
    objectives: np.ndarray, losses: np.ndarray, d_w: np.ndarray, d_b: np.ndarray, C: np.float32,
) -> None:  # fmt: skip
    """`x` is (n_members, n_inputs, n_rows): an SVM has too few inputs to fill a vector."""
    n_inputs, n_rows = x.shape[1:]
    errors = np.empty(n_rows, F)
    for m in range(first, last):
        errors[:] = b[m, 0]
        for k in range(n_inputs):
            for row in range(n_rows):
                errors[row] += w[m, 0, k] * x[m, k, row]
        whole = loss = summed = F(0)
        for row in range(n_rows):
            sign = F(1) if target[m, row] > 0 else F(-1)
            shortfall = F(1) - sign * errors[row]
            active = weight[m, row] if shortfall > 0 else F(0)
            errors[row] = -sign * active
            whole = whole + weight[m, row]
            loss = loss + active * shortfall
            summed = summed - sign * active
        losses[m] = loss / max(whole, F(1e-12))
        objectives[m] = C * loss
        d_b[m, 0] = C * summed
        for k in range(n_inputs):
            summed = F(0)
            for row in range(n_rows):
                summed += errors[row] * x[m, k, row]
            d_w[m, 0, k] = w[m, 0, k] + C * summed
            objectives[m] += w[m, 0, k] * w[m, 0, k] / F(2)


def _with_gradients(compiled: Any, tensors: Sequence[Tensor], *numbers: np.float32) -> list[Tensor]:
    """`tensors` are x, target, weight and the parameters."""
    given = [tensor.detach().contiguous().numpy() for tensor in tensors]
    x = given[0]
    results = [np.empty(len(x), F), np.empty(len(x), F), *map(np.empty_like, given[3:])]
    in_threads(compiled, len(x), x[0].size, *given, *results, *numbers)
    return list(map(torch.from_numpy, results))


def mlp_losses(*tensors: Tensor) -> list[Tensor]:
    return _with_gradients(_mlp, tensors)


def svm_losses(x: Tensor, target: Tensor, weight: Tensor, w: Tensor, b: Tensor, C: float) -> list[Tensor]:
    return _with_gradients(_svm, (x.mT, target, weight, w, b), F(C))
