"""The Lehmer codes of a window's patterns, in vectors. Patterns that overlap share their comparisons.

A digit counts the smaller samples among the next one, two, three and so on. Each sample first gets a word with all
its digits. A pattern then takes the longest reach from its first sample, a shorter one from its second, and so on.
"""

import math
from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from doa_torch.kernels.cpu.bits import broken_up_to, look_ahead, vector_at
from doa_torch.kernels.cpu.jit import helper

LANES = 32
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
_REACHES = range(1, 7)
# The bit of a word at which each reach's digit begins.
_SHIFTS = dict(zip(_REACHES, accumulate((reach.bit_length() for reach in _REACHES), initial=0)))


def _constant(value: int) -> Any:
    return _SHORTS([value] * LANES)


def _load_shifted(context: Any, builder: Any, kind: Any, values: Any, place: int) -> Any:
    """`values` holds an array, a start and the offsets, of which `place` picks one."""
    start = builder.add(values[1], builder.extract_value(values[2], place))
    vector = ir.VectorType(context.get_value_type(kind.dtype), LANES)
    return builder.load(vector_at(context, builder, kind, values[0], start, vector), align=1, typ=vector)


@intrinsic
def _store_words(_: Any, row: Any, at: Any, offsets: Any, words: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sample = _load_shifted(context, builder, row, values, 0)
        word = _constant(0)
        for lag in range(1, len(offsets)):
            is_smaller = builder.fcmp_ordered("<", _load_shifted(context, builder, row, values, lag), sample)
            ones = sum(1 << _SHIFTS[reach] for reach in range(lag, len(offsets)))
            word = builder.add(word, builder.select(is_smaller, _constant(ones), _constant(0)))
        builder.store(word, vector_at(context, builder, words, values[3], values[1], _SHORTS), align=1)

    return types.void(row, types.intp, offsets, words), generate


@intrinsic
def _store_codes(_: Any, words: Any, at: Any, offsets: Any, codes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _constant(0)
        for place, reach in enumerate(range(len(offsets) - 1, 0, -1)):
            word = _load_shifted(context, builder, words, values, place)
            lowered = builder.lshr(word, _constant(_SHIFTS[reach]))
            digit = builder.and_(lowered, _constant(2 ** reach.bit_length() - 1))
            code = builder.add(code, builder.mul(digit, _constant(math.factorial(reach))))
        stored = ir.VectorType(context.get_value_type(codes.dtype), LANES)
        address = vector_at(context, builder, codes, values[3], values[1], stored)
        builder.store(builder.trunc(code, stored), address, align=1)

    return types.void(words, types.intp, offsets, codes), generate


@helper
def code_window(
    flat: np.ndarray, start: int, n_times: int, offsets: tuple[int, ...], padded: np.ndarray, words: np.ndarray,
    codes: np.ndarray,
) -> bool:  # fmt: skip
    """Returns whether the window is broken. It must hold at least `LANES` patterns.

    `offsets` are those of a pattern's samples, so the order is known when compiling. `padded` and `words` are scratch
    of `n_times + offsets[-1] + 2 * LANES`.
    """
    row = flat[start:]
    if len(row) < len(padded):  # the last words read past the window, for digits that no pattern takes
        for k in range(n_times):
            padded[k] = row[k]
        row = padded
    broken = np.uint64(0)
    for at in range(0, n_times, 2 * LANES):
        look_ahead(row, at)
        broken |= broken_up_to(row, min(at + 2 * LANES, n_times))
        _store_words(row, at, offsets, words)
        _store_words(row, at + LANES, offsets, words)
    n_patterns = n_times - offsets[-1]
    for at in range(0, n_patterns, LANES):
        _store_codes(words, min(at, n_patterns - LANES), offsets, codes)
    return broken != 0
