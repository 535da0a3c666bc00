"""Arithmetic on L items at once, so that one recursion is compiled for two kinds of value.

An array [..., L] of float32 holds a vector of `simd.LANES` items in each cell. An array [..., 1] of
float64 holds one item.
"""

import math
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload

from segscore.kernels import simd
from segscore.kernels.compiling import intrinsic
from segscore.kernels.simd import LANES, splat

# A share below e^-40 is 0. The product of two others is then never denormal, which would be slow.
LEAST_LOG = -40.0
LEAST = math.exp(LEAST_LOG)
_OPTIONS: Any = {"forceinline": True, "_nrt": False}  # as of a `merged_kernel`


def define(for_one: Callable[..., Any], for_vector: Callable[..., Any]) -> Any:
    """A function that only kernels can call. The type of its first argument picks its body."""

    def function(*values: Any) -> Any:
        raise TypeError("only a kernel can call this")

    @overload(function, strict=False, jit_options=_OPTIONS)
    def _(*values: Any) -> Any:
        return for_one if getattr(values[0], "dtype", values[0]) == types.float64 else for_vector

    return function


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store one number by its flat index."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.store(values[2], builder.gep(data, [values[1]]))

    return types.void(array, types.int64, array.dtype), emit


read = define(
    lambda array, cell: simd.element(array, cell),
    lambda array, cell: simd.load(array, cell * LANES),
)
write = define(
    lambda array, cell, value: put(array, cell, value),
    lambda array, cell, value: simd.store(array, cell * LANES, value),
)
# A number in every lane.
spread = define(lambda like, number: float(number), lambda like, number: splat(number))
larger = define(lambda a, b: a if a > b else b, lambda a, b: simd.maximum(a, b))  # b if a is NaN
fma = define(lambda a, b, c: a * b + c, lambda a, b, c: simd.fma(a, b, c))
is_positive = define(lambda x: x > 0, lambda x: simd.any_lane(x > splat(0.0)))
# `yes` where x > bound, and `no` elsewhere, as where x is NaN.
pick = define(
    lambda x, bound, yes, no: yes if x > bound else no,
    lambda x, bound, yes, no: simd.where(x > splat(bound), yes, no),
)
# For x up to 87. A vector's is never below e^-80.
exp = define(lambda x: math.exp(x), lambda x: simd.exp(x))
log = define(lambda x: math.log(x), lambda x: simd.log(x))
# e^x, but 0 for what is negligible or NaN, as -inf minus -inf is.
share = define(
    lambda x: 1.0 if x == 0 else math.exp(x) if x > LEAST_LOG else 0.0,
    lambda x: simd.where(x > splat(LEAST_LOG), simd.exp(x), splat(0.0)),
)
flush = define(
    lambda x: x if x > LEAST else 0.0,
    lambda x: simd.where(x > splat(LEAST), x, splat(0.0)),
)
