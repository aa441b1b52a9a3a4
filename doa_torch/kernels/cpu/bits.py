"""Comparisons of 64 samples at a time, as the bits of one word. LLVM fits the vectors to the processor."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from doa_torch.kernels.cpu.jit import helper

_AHEAD = 768  # samples
ONE = np.uint64(1)
ALL = np.uint64(2**64 - 1)


def vector_at(context: Any, builder: Any, kind: Any, array: Any, at: Any, vector: Any) -> Any:
    """The address of `array[at]`, as that of a `vector`."""
    start = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [at]), vector.as_pointer())


def _vectors(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> list[Any]:
    """64 samples, in eights. Wider vectors would be packed into bits across lanes, which is slow on some processors."""
    vector = ir.VectorType(context.get_value_type(kind.dtype), 8)
    first = vector_at(context, builder, kind, array, at, vector)
    return [
        builder.load(builder.gep(first, [ir.IntType(32)(part)], source_etype=vector), align=1, typ=vector)
        for part in range(8)
    ]


def _word(builder: Any, flags: list[Any]) -> Any:
    word = ir.IntType(64)(0)
    for part, eight_flags in enumerate(flags):
        byte = builder.zext(builder.bitcast(eight_flags, ir.IntType(8)), word.type)
        word = builder.or_(word, builder.shl(byte, word.type(8 * part)))
    return word


@intrinsic
def _less_64(_: Any, x: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(*(_vectors(context, builder, x, values[0], at) for at in values[1:]))
        return _word(builder, [builder.fcmp_ordered("<", *pair) for pair in pairs])

    return types.uint64(x, types.intp, types.intp), generate


@intrinsic
def _negative_64(_: Any, x: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _vectors(context, builder, x, *values)
        return _word(builder, [builder.fcmp_ordered("<", vector, vector.type(None)) for vector in vectors])

    return types.uint64(x, types.intp), generate


@intrinsic
def _broken_64(_: Any, x: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # A number less itself is zero, unless it is a NaN or an infinity.
        zeros = [builder.fsub(vector, vector) for vector in _vectors(context, builder, x, *values)]
        while len(zeros) > 2:
            zeros = list(map(builder.fadd, zeros[::2], zeros[1::2]))
        return _word(builder, [builder.fcmp_unordered("uno", *zeros)])

    return types.uint64(x, types.intp), generate


def _comparing_counts(relation: str) -> Any:
    """An intrinsic whose bit k says whether `counts[at + k]` is in this relation to `value`."""

    @intrinsic
    def compare(_: Any, counts: Any, at: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = ir.VectorType(context.get_value_type(counts.dtype), 64)
            address = vector_at(context, builder, counts, values[0], values[1], vector)
            first = builder.insert_element(vector(None), values[2], ir.IntType(32)(0))
            repeated = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), 64)(None))
            flags = builder.icmp_unsigned(relation, builder.load(address, align=1, typ=vector), repeated)
            return builder.bitcast(flags, ir.IntType(64))

        return types.uint64(counts, types.intp, counts.dtype), generate

    return compare


equal_64 = _comparing_counts("==")
over_64 = _comparing_counts(">")


@intrinsic
def _prefetch(_: Any, x: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        place = builder.bitcast(
            builder.gep(context.make_array(x)(context, builder, values[0]).data, [values[1]]), byte
        )
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        )
        builder.call(hint, [place, word(0), word(3), word(1)])

    return types.void(x, types.intp), generate


@helper
def look_ahead(x: np.ndarray, at: int) -> None:
    """Ask for 64 samples further on, in this row or the next. It is a hint, and reads nothing."""
    for line in range(4):
        _prefetch(x, at + _AHEAD + 16 * line)


@intrinsic
def count_ones(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def lowest_one(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@helper
def first_bits(count: int) -> np.uint64:
    return ALL if count >= 64 else (ONE << np.uint64(count)) - ONE


@helper
def falls(x: np.ndarray, at: int, lag: int, count: int) -> np.uint64:
    """Bit k says whether x[at + k + lag] < x[at + k], for k below `count`, which is 1 to 64."""
    if at + count >= 64:  # a last part of a word is the top of a whole one that starts earlier
        return _less_64(x, at + count - 64 + lag, at + count - 64) >> np.uint64(64 - count)
    word = np.uint64(0)
    for k in range(count):
        word |= np.uint64(x[at + k + lag] < x[at + k]) << np.uint64(k)
    return word


@helper
def negatives(x: np.ndarray, at: int, count: int) -> np.uint64:
    """Bit k says whether x[at + k] < 0."""
    if at + count >= 64:
        return _negative_64(x, at + count - 64) >> np.uint64(64 - count)
    word = np.uint64(0)
    for k in range(count):
        word |= np.uint64(x[at + k] < 0) << np.uint64(k)
    return word


@helper
def broken_up_to(x: np.ndarray, stop: int) -> np.uint64:
    """Not 0 if there is a NaN or an infinity among the 64 samples before `stop`, or all that there are."""
    if stop >= 64:
        return _broken_64(x, stop - 64)
    word = np.uint64(0)
    for k in range(stop):
        word |= np.uint64(not np.isfinite(x[k]))
    return word


@helper
def is_broken(x: np.ndarray, start: int) -> bool:
    """Whether a sample from `start` on is a NaN or an infinity. A few before it may count too."""
    word = np.uint64(0)
    for at in range(start, len(x), 64):
        look_ahead(x, at)
        word |= broken_up_to(x, min(at + 64, len(x)))
    return word != 0
