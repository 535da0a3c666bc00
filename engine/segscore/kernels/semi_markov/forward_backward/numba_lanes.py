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


def _define(for_one: Callable[..., Any], for_vector: Callable[..., Any]) -> Any:
    """A function for kernels, chosen by the type of its first argument."""

    def function(*values: Any) -> Any:
        raise NotImplementedError("only kernels can call this")

    @overload(function, strict=False, jit_options={"forceinline": True, "_nrt": False})
    def _(*values: Any) -> Any:
        return for_one if getattr(values[0], "dtype", values[0]) == types.float64 else for_vector

    return function


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store one value by its flat index."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.store(values[2], builder.gep(data, [values[1]]))

    return types.void(array, types.int64, array.dtype), emit


width = _define(lambda array: 1, lambda array: LANES)
read = _define(
    lambda array, cell: simd.element(array, cell),
    lambda array, cell: simd.load(array, cell * LANES),
)
write = _define(
    lambda array, cell, value: put(array, cell, value),
    lambda array, cell, value: simd.store(array, cell * LANES, value),
)
# A number as a value of the same kind as the first argument's.
spread = _define(lambda like, number: float(number), lambda like, number: splat(number))
larger = _define(lambda a, b: a if a > b else b, lambda a, b: simd.maximum(a, b))
# The next three give 0 for what is negligible or NaN, as -inf minus -inf is.
share = _define(
    lambda x: math.exp(x) if x > LEAST_LOG else 0.0,
    lambda x: simd.where(x > splat(LEAST_LOG), simd.exp(x), splat(0.0)),
)
flush = _define(
    lambda x: x if x > LEAST else 0.0,
    lambda x: simd.where(x > splat(LEAST), x, splat(0.0)),
)
is_positive = _define(lambda x: x > 0, lambda x: simd.any_lane(x > splat(0.0)))
# e^x and log x for a log-sum-exp, in which the largest term is 1 unless all are -inf.
term = _define(
    lambda x: 1.0 if x == 0 else math.exp(x) if x > LEAST_LOG else 0.0,
    lambda x: simd.exp(x),
)
log = _define(lambda x: math.log(x) if x > 1 else 0.0, lambda x: simd.log(x))
