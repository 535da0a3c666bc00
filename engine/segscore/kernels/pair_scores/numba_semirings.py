"""Arithmetic for code that serves both reductions, on float32 values or vectors of them.

If `summed`, a weight is a probability, and the operations are + and ×. If not, it is a negated
cost, and they are max and +. Where `summed` is a constant, the compiler keeps only one of the two.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from segscore.kernels.compiling import intrinsic
from segscore.kernels.simd import LANES, call_llvm, shuffle

_I32 = ir.IntType(32)
_FUSABLE = ("contract",)
_HALF = LANES // 2


def _plus(builder: Any, summed: Any, a: Any, b: Any) -> Any:
    larger = builder.select(builder.fcmp_ordered(">", a, b), a, b)
    return builder.select(summed, builder.fadd(a, b, flags=_FUSABLE), larger)


def _join_halves(half: int) -> list[int]:
    """The lanes of that half of one vector, and then of another."""
    return [at + half * _HALF + lane for at in (0, LANES) for lane in range(_HALF)]


@intrinsic
def plus(_: Any, summed: Any, a: Any, b: Any) -> Any:
    return a(types.boolean, a, a), lambda context, builder, _, values: _plus(builder, *values)


@intrinsic
def times(_: Any, summed: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        product = builder.fmul(*values[1:], flags=_FUSABLE)
        return builder.select(values[0], product, builder.fadd(*values[1:]))

    return a(types.boolean, a, a), emit


@intrinsic
def across(_: Any, summed: Any, vector: Any) -> Any:
    """`plus` over the lanes."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        summed, value = values
        while (half := value.type.count // 2) >= 1:
            halves = (shuffle(builder, value, value, [*range(at, at + half)]) for at in (0, half))
            value = _plus(builder, summed, *halves)
        return builder.extract_element(value, _I32(0))

    return types.float32(types.boolean, vector), emit


@intrinsic
def fold(_: Any, summed: Any, a: Any, b: Any) -> Any:
    """The first step of `across` for two vectors: `a`'s in the low lanes, and `b`'s in the high."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        halves = (shuffle(builder, values[1], values[2], _join_halves(half)) for half in (0, 1))
        return _plus(builder, values[0], *halves)

    return a(types.boolean, a, a), emit


@intrinsic
def finish_folds(_: Any, summed: Any, array: Any, index: Any, like: Any) -> Any:
    """The other steps, for LANES such vectors in `array`: two vectors, of the type of `like`."""
    kind, result = like.ir, types.UniTuple(like, 2)
    evens, odds = ((_join_halves(0) + _join_halves(1))[first::2] for first in (0, 1))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[1]).data
        first = builder.bitcast(builder.gep(data, [values[2]]), kind.as_pointer())
        rows = [builder.load(builder.gep(first, [_I32(row)]), align=4) for row in range(LANES)]
        while len(rows) > 2:
            pairs = zip(rows[::2], rows[1::2], strict=True)
            halves = ([shuffle(builder, a, b, lanes) for lanes in (evens, odds)] for a, b in pairs)
            rows = [_plus(builder, values[0], *each) for each in halves]
        both = [shuffle(builder, rows[0], rows[1], _join_halves(half)) for half in (0, 1)]
        return context.make_tuple(builder, result, both)

    return result(types.boolean, array, types.int64, like), emit


@intrinsic(prefer_literal=True)
def roll(_: Any, vector: Any, steps: Any) -> Any:
    """Each lane takes the value of the one `steps` before it, round the ends."""
    lanes = [(lane - steps.literal_value) % LANES for lane in range(LANES)]

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return shuffle(builder, values[0], values[0], lanes)

    return vector(vector, steps), emit


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """One lane of `simd.fma`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return call_llvm(builder, "llvm.fmuladd.f32", ir.FloatType(), *values)

    return types.float32(types.float32, types.float32, types.float32), emit


@intrinsic
def put(_: Any, array: Any, index: Any, values: Any) -> Any:
    """Store a tuple's values from a flat index on, which is not checked."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        for step, value in enumerate(cgutils.unpack_tuple(builder, arguments[2])):
            place = builder.gep(data, [builder.add(arguments[1], arguments[1].type(step))])
            builder.store(context.cast(builder, value, values[step], array.dtype), place)

    return types.void(array, types.int64, values), emit
