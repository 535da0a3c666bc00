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


def _plus(builder: Any, summed: Any, a: Any, b: Any) -> Any:
    larger = builder.select(builder.fcmp_ordered(">", a, b), a, b)
    return builder.select(summed, builder.fadd(a, b, flags=_FUSABLE), larger)


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(lanes))(lanes))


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
            low, high = (_shuffled(builder, value, [*range(at, at + half)]) for at in (0, half))
            value = _plus(builder, summed, low, high)
        return builder.extract_element(value, _I32(0))

    return types.float32(types.boolean, vector), emit


@intrinsic(prefer_literal=True)
def rolled(_: Any, vector: Any, steps: Any) -> Any:
    """Each lane takes the value of the one `steps` before it, round the ends."""
    lanes = [(lane - steps.literal_value) % LANES for lane in range(LANES)]
    return vector(vector, steps), lambda _, builder, __, values: _shuffled(
        builder, values[0], lanes
    )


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
