"""A SIMD vector type for Numba, so that CPU kernels say exactly what stays in registers.

Vectors hold `LANES` float32 or int32 values and lower to LLVM's portable vector IR. Loads and
stores take a C-contiguous array and a flat element index; they check neither bounds nor
alignment. No operation is reassociated, so a result never depends on how work was divided.
"""

import math
import operator
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import models, overload, register_model

from segscore.kernels.compiling import intrinsic, kernel

_ASKED = config.CPU_FEATURES  # type: ignore[attr-defined]
_FEATURES = codegen.get_host_cpu_features() if _ASKED is None else _ASKED
LANES = 16 if "+avx512f" in _FEATURES else 8
Vector: TypeAlias = Any  # of LANES values. It exists only inside kernels.

_I32 = ir.IntType(32)
_ELEMENTS = {types.float32: ir.FloatType(), types.int32: _I32, types.boolean: ir.IntType(1)}


class _VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype = types.int32 if dtype == types.uint32 else dtype  # the same bits
        self.ir = ir.VectorType(_ELEMENTS[dtype], LANES)
        super().__init__(name=f"{dtype}x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector.ir)


_FLOATS, _INTS, _MASK = map(_VectorType, (types.float32, types.int32, types.boolean))
_ZEROS = _FLOATS.ir(None)


def allocate(size: int, dtype: Any = np.float32, make: Any = np.zeros) -> np.ndarray:
    """`make(size, dtype)`, starting on a cache line so that whole vectors never straddle two."""
    raw = make(size + 16, dtype)
    skip = -raw.ctypes.data % 64 // raw.itemsize
    return raw[skip : skip + size]


_THREAD = threading.local()


def scratch(name: str, size: int, dtype: Any = np.float32) -> np.ndarray:
    """This thread's aligned buffer of that name: zeros at first, then as it was last left.

    Fresh memory costs a page fault for every 4 kB, which is more than most kernels spend on it.
    """
    held = _THREAD.__dict__.get(name)
    if held is None or len(held) < size:
        held = _THREAD.__dict__[name] = allocate(size + size // 4, dtype)
    return held[:size]


def round_up(size: int, multiple: int = LANES) -> int:
    return -(-size // multiple) * multiple


def _lower(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    return result(*arguments), lambda context, builder, _, values: emit(builder, *values)


def shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(lanes))(lanes))


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _address(context: Any, builder: Any, array: Any, value: Any, index: Any) -> Any:
    data = context.make_array(array)(context, builder, value).data
    return builder.bitcast(builder.gep(data, [index]), _VectorType(array.dtype).ir.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _VectorType(array.dtype)(array, types.int64), emit


@intrinsic
def element(_: Any, array: Any, index: Any) -> Any:
    """One value, by its flat index."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.int64, _VectorType(array.dtype)), emit


class _VolatileStore(ir.StoreInstr):
    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("store", "store volatile", 1)


@intrinsic
def overwrite(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """`store`, for a vector of which some lanes were just loaded from there.

    LLVM would store only the others, under a mask, which takes AMD's processors ten times as long.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], address, align=4).__class__ = _VolatileStore

    return types.void(array, types.int64, _VectorType(array.dtype)), emit


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """One value in every lane: float32 from any float, int32 from any integer."""
    vector = _FLOATS if isinstance(scalar, types.Float) else _INTS

    def emit(builder: Any, value: Any) -> Any:
        first = builder.insert_element(ir.Constant(vector.ir, None), value, _I32(0))
        return shuffle(builder, first, first, [0] * LANES)

    return _lower(vector, (vector.dtype,), emit)


@intrinsic
def iota(_: Any) -> Any:
    """0, 1, 2, … as int32."""
    return _lower(_INTS, (), lambda builder: ir.Constant(_INTS.ir, list(range(LANES))))


def _define(symbol: Any, on_floats: Any, on_ints: Any, result: _VectorType | None = None) -> None:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        return _lower(result or a, (a, a), on_floats if a == _FLOATS else on_ints)

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's very signature
        return (lambda a, b: operation(a, b)) if isinstance(a, _VectorType) and a == b else None


def _define_comparison(symbol: Any, text: str) -> None:
    _define(
        symbol,
        lambda builder, a, b: builder.fcmp_ordered(text, a, b),
        lambda builder, a, b: builder.icmp_signed(text, a, b),
        _MASK,
    )


_define(operator.add, ir.IRBuilder.fadd, ir.IRBuilder.add)
_define(operator.sub, ir.IRBuilder.fsub, ir.IRBuilder.sub)
_define(operator.mul, ir.IRBuilder.fmul, ir.IRBuilder.mul)
_define(operator.truediv, ir.IRBuilder.fdiv, ir.IRBuilder.sdiv)
_define(operator.and_, None, ir.IRBuilder.and_)
_define(operator.or_, None, ir.IRBuilder.or_)
_define(operator.lshift, None, ir.IRBuilder.shl)
_define(operator.rshift, None, ir.IRBuilder.ashr)
_define_comparison(operator.gt, ">")
_define_comparison(operator.ge, ">=")
_define_comparison(operator.lt, "<")
_define_comparison(operator.eq, "==")


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    return _lower(a, (_MASK, a, a), ir.IRBuilder.select)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        bits = ir.IntType(LANES)
        return builder.icmp_unsigned("!=", builder.bitcast(value, bits), bits(0))

    return _lower(types.boolean, (_MASK,), emit)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line that holds `array[index]`. An index out of range does no harm."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))

    return types.void(array, types.int64), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the processor can."""
    name = f"llvm.fmuladd.v{LANES}f32"
    return _lower(_FLOATS, (_FLOATS,) * 3, lambda b, *v: call_llvm(b, name, _FLOATS.ir, *v))


@intrinsic
def multiply_halves(_: Any, a: Any, b: Any) -> Any:
    """Each int32 lane holds two int16. Multiply those of `a` by those of `b`, and add the two."""

    def emit(builder: Any, *values: Any) -> Any:
        halves, wide = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
        products = builder.mul(*(builder.sext(builder.bitcast(v, halves), wide) for v in values))
        sides = (list(range(side, 2 * LANES, 2)) for side in (0, 1))
        return builder.add(*(shuffle(builder, products, products, lanes) for lanes in sides))

    return _lower(_INTS, (_INTS, _INTS), emit)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger float of each lane; `b` where either is NaN."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _lower(_FLOATS, (_FLOATS, _FLOATS), emit)


@intrinsic
def reinterpret(_: Any, vector: Any) -> Any:
    """The same bits as the other element type."""
    other = _INTS if vector == _FLOATS else _FLOATS
    return _lower(other, (vector,), lambda builder, value: builder.bitcast(value, other.ir))


@intrinsic
def to_float(_: Any, vector: Any) -> Any:
    return _lower(_FLOATS, (_INTS,), lambda builder, value: builder.sitofp(value, _FLOATS.ir))


@intrinsic
def running_sum(_: Any, vector: Any) -> Any:
    """Inclusive prefix sums across the lanes."""

    def emit(builder: Any, value: Any) -> Any:
        for step in (1 << i for i in range(LANES.bit_length() - 1)):
            shifted = shuffle(builder, _ZEROS, value, [LANES - step + i for i in range(LANES)])
            value = builder.fadd(value, shifted)
        return value

    return _lower(_FLOATS, (_FLOATS,), emit)


@intrinsic
def sum_lanes(_: Any, vector: Any) -> Any:
    """The sum of the lanes, as a float32."""

    def emit(builder: Any, value: Any) -> Any:
        for step in (1 << i for i in range(LANES.bit_length() - 1)):
            others = shuffle(builder, value, value, [lane ^ step for lane in range(LANES)])
            value = builder.fadd(value, others)
        return builder.extract_element(value, _I32(0))

    return _lower(types.float32, (_FLOATS,), emit)


@intrinsic
def shift_up(_: Any, vector: Any) -> Any:
    """Each lane takes the value of the one before it, and the first takes 0."""
    lanes = list(range(LANES - 1, 2 * LANES - 1))
    return _lower(_FLOATS, (_FLOATS,), lambda builder, v: shuffle(builder, _ZEROS, v, lanes))


@intrinsic
def last_lane(_: Any, vector: Any) -> Any:
    """The last lane's value in every lane."""
    lanes = [LANES - 1] * LANES
    return _lower(_FLOATS, (_FLOATS,), lambda builder, v: shuffle(builder, v, v, lanes))


@intrinsic
def transpose(_: Any, source: Any, at: Any, step: Any, target: Any, to: Any, pitch: Any) -> Any:
    """Copy the LANES × LANES block at `source[at]`, transposed, to `target[to]`.

    `step` and `pitch` are the distances between the rows of each.
    """

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        def row(array: Any, place: Any, i: int) -> Any:
            value, start, stride = place
            index = builder.add(start, builder.mul(stride, stride.type(i)))
            return _address(context, builder, array, value, index)

        rows = [builder.load(row(source, values[:3], i), align=4) for i in range(LANES)]
        half = LANES // 2
        zips = [[base + i // 2 + i % 2 * LANES for i in range(LANES)] for base in (0, half)]
        for _ in range(LANES.bit_length() - 1):
            rows = [shuffle(builder, rows[i], rows[i + half], z) for i in range(half) for z in zips]
        for i, value in enumerate(rows):
            builder.store(value, row(target, values[3:], i), align=4)

    index = types.int64
    return types.void(source, index, index, target, index, index), emit


_LN2 = math.log(2)
ROUNDER = 1.5 * 2**23  # adding this leaves the nearest integer in a float's low bits


@kernel
def exp(x: Vector) -> Vector:
    """e^x for x ≤ 0, to about 2e-7 of its value. Below -80, and for NaN, e^-80."""
    x = maximum(x, splat(-80.0))
    rounded = fma(x, splat(1 / _LN2), splat(ROUNDER))
    r = fma(rounded - splat(ROUNDER), splat(-_LN2), x)
    series = fma(r, splat(1 / 720), splat(1 / 120))
    for coefficient in (1 / 24, 1 / 6, 0.5, 1.0, 1.0):
        series = fma(series, r, splat(coefficient))
    return reinterpret(reinterpret(series) + (reinterpret(rounded) << splat(23)))


@kernel
def log(x: Vector) -> Vector:
    """The natural logarithm of positive normal floats, to float32 precision."""
    bits = reinterpret(x)
    exponent = (bits - splat(0x3F3504F3)) >> splat(23)  # leaves a mantissa in [√½, √2)
    mantissa = reinterpret(bits - (exponent << splat(23)))
    z = (mantissa - splat(1.0)) / (mantissa + splat(1.0))
    squared = z * z
    series = fma(fma(squared, splat(2 / 7), splat(2 / 5)), squared, splat(2 / 3))
    return fma(to_float(exponent), splat(_LN2), fma(series, squared, splat(2.0)) * z)


@kernel
def logaddexp(a: Vector, b: Vector) -> Vector:
    high, low = maximum(a, b), where(a > b, b, a)
    return high + log(splat(1.0) + exp(low - high))
