"""Arithmetic for code that serves both reductions, on float32 values or vectors of them.

If `summed`, a weight is a probability, and the operations are + and ×. If not, it is a negated
cost, and they are max and +. Where `summed` is a constant, the compiler keeps only one of the two.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from segscore.kernels.compiling import intrinsic
from segscore.kernels.simd import LANES

_I32 = ir.IntType(32)
_FUSABLE = ("contract",)
_HALF = LANES // 2


def _plus(builder: Any, summed: Any, a: Any, b: Any) -> Any:
    larger = builder.select(builder.fcmp_ordered(">", a, b), a, b)
    return builder.select(summed, builder.fadd(a, b, flags=_FUSABLE), larger)


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(lanes))


def _joined(half: int) -> list[int]:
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
            low, high = (
                _shuffled(builder, value, value, [*range(at, at + half)]) for at in (0, half)
            )
            value = _plus(builder, summed, low, high)
        return builder.extract_element(value, _I32(0))

    return types.float32(types.boolean, vector), emit


@intrinsic
def folded(_: Any, summed: Any, a: Any, b: Any) -> Any:
    """The first step of `across` for two vectors: `a`'s in the low lanes, and `b`'s in the high."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        halves = (_shuffled(builder, values[1], values[2], _joined(half)) for half in (0, 1))
        return _plus(builder, values[0], *halves)

    return a(types.boolean, a, a), emit


@intrinsic
def totals(_: Any, summed: Any, array: Any, index: Any, like: Any) -> Any:
    """The other steps, for LANES such vectors in `array`: two vectors, of the type of `like`."""
    kind, result = like.ir, types.UniTuple(like, 2)
    evens = [
        at + lane
        for half in (0, _HALF)
        for at in (half, LANES + half)
        for lane in range(0, _HALF, 2)
    ]

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[1]).data
        first = builder.bitcast(builder.gep(data, [values[2]]), kind.as_pointer())
        rows = [builder.load(builder.gep(first, [_I32(row)]), align=4) for row in range(LANES)]
        while len(rows) > 2:
            rows = [
                _plus(
                    builder,
                    values[0],
                    *(_shuffled(builder, a, b, [lane + odd for lane in evens]) for odd in (0, 1)),
                )
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
        both = [_shuffled(builder, rows[0], rows[1], _joined(half)) for half in (0, 1)]
        return context.make_tuple(builder, result, both)

    return result(types.boolean, array, types.int64, like), emit


@intrinsic(prefer_literal=True)
def rolled(_: Any, vector: Any, steps: Any) -> Any:
    """Each lane takes the value of the one `steps` before it, round the ends."""
    lanes = [(lane - steps.literal_value) % LANES for lane in range(LANES)]

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _shuffled(builder, values[0], values[0], lanes)

    return vector(vector, steps), emit


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """One lane of `simd.fma`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType()] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.f32")
        return builder.call(function, values)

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


@intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """Of a float32, as a signed integer."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.sext(builder.bitcast(values[0], _I32), ir.IntType(64))

    return types.int64(types.float32), emit


@intrinsic
def float_of(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.FloatType())

    return types.float32(types.int32), emit
