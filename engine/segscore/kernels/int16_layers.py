"""A network's layers on the CPU, with products in int16. They take half the time of float32.

Each row of inputs, and each column of weights, is scaled to the same Euclidean length before it is
rounded. So no sum can overflow, a product is good to about 1 part in 4,000, and a row's result does
not depend on the rows beside it. Widths are padded with zeros to multiples of `BLOCK`.
"""

from typing import NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, F64, I32, bare_kernel, merged_kernel
from segscore.kernels.simd import LANES, Vector, element, fma, load, round_up, splat, store

BLOCK = 2 * LANES  # an int32 holds a value from the first half of a block, and one from the second
_ROWS = 4  # of a tile
_LENGTH = 32000.0
_NORM_EPSILON = 1e-5  # as in `nn.LayerNorm`


class Linear(NamedTuple):
    """A layer from K inputs to N outputs."""

    weights: I32  # [N / BLOCK, K / 2, BLOCK] pairs of int16
    scales: F32  # [N]
    bias: F32  # [N]
    normalised: int  # 0, or the number of inputs if a layer norm comes first


def pack_linear(weights: np.ndarray, bias: np.ndarray | None = None, norm: bool = False) -> Linear:
    """Pack `weights` [N, K] and `bias` [N]. With `norm`, a plain layer norm comes first."""
    outputs, inputs = weights.shape
    padded = pad_widths(weights - weights.mean(1, keepdims=True) if norm else weights, 2)
    scales = np.maximum(np.linalg.norm(padded, axis=1), 1e-20) / np.float32(_LENGTH)
    rounded = np.rint(padded / scales[:, None]).astype(np.int32)
    halves = rounded.reshape(len(padded) // BLOCK, BLOCK, -1, 2, LANES).transpose(3, 0, 2, 4, 1)
    pairs = simd.allocate(rounded.size // 2, np.int32).reshape(halves.shape[1], -1, BLOCK)
    pairs.ravel()[:] = (halves[0] & 0xFFFF | halves[1] << 16).ravel()
    return Linear(
        pairs, scales, pad_widths(np.zeros(outputs) if bias is None else bias), norm * inputs
    )


def pad_widths(array: np.ndarray, axes: int = 1) -> F32:
    """Return a copy in float32, with its last `axes` padded to whole blocks."""
    padding = [(0, -size % BLOCK * (i >= array.ndim - axes)) for i, size in enumerate(array.shape)]
    return np.ascontiguousarray(np.pad(array, padding), np.float32)


def apply_linear(layer: Linear, rows: F32, out: F32, relu: bool = False, add: bool = False) -> F32:
    """Put `rows` [T, K] through a layer, into `out` [T, N] or added to it, and return `out`."""
    count = round_up(len(rows), _ROWS)
    pairs = simd.scratch("int16 rows", count * rows.shape[1] // 2, np.int32).reshape(count, -1)
    scales = simd.scratch("int16 scales", count)
    _round_rows(rows, layer.normalised, pairs, scales)
    _multiply(layer, pairs, scales, 0.0 if relu else -np.inf, add, out)
    return out


@bare_kernel
def _round_rows(rows: F32, normalised: int, pairs: I32, scales: F32) -> None:
    """`pairs` [T, K / 2] and `scales` [T] from `rows` [T, K]."""
    size, rounder = rows.shape[1], splat(simd.ROUNDER)
    for t in range(len(rows)):
        sums = squares = splat(0.0)
        for k in range(t * size, (t + 1) * size, BLOCK):
            low, high = load(rows, k), load(rows, k + LANES)
            sums, squares = sums + (low + high), squares + fma(low, low, high * high)
        energy = simd.sum_lanes(squares)
        scale = np.sqrt(energy + np.float32(1e-20)) / np.float32(_LENGTH)
        gain = splat(np.float32(1) / scale)
        for k in range(t * size, (t + 1) * size, BLOCK):
            low = simd.reinterpret(fma(load(rows, k), gain, rounder))
            high = simd.reinterpret(fma(load(rows, k + LANES), gain, rounder))
            store(pairs, k >> 1, low & splat(0xFFFF) | high << splat(16))
        if normalised:  # the weights have taken off the mean
            variance = energy / normalised - (simd.sum_lanes(sums) / normalised) ** 2
            scale /= np.float32(np.sqrt(max(variance, 0) + _NORM_EPSILON))
        scales[t] = scale


@merged_kernel
def _add_products(low: Vector, high: Vector, pair: int, sums: tuple[Vector, Vector]) -> Vector:
    x = splat(pair)
    return sums[0] + simd.multiply_halves(x, low), sums[1] + simd.multiply_halves(x, high)


@bare_kernel
def _multiply(layer: Linear, pairs: I32, scales: F32, floor: float, add: bool, out: F32) -> None:
    """`out` [T, N] from `pairs` and `scales`, whose rows go on to a whole tile."""
    size, width = pairs.shape[1], out.shape[1]
    for stripe in range(0, len(out), 8 * _ROWS):  # whose inputs stay in the first-level cache
        for column in range(0, width, BLOCK):
            for t in range(stripe, min(stripe + 8 * _ROWS, len(out)), _ROWS):
                a = b = c = d = splat(0), splat(0)
                for k in range(size):
                    at, x = column * size + k * BLOCK, t * size + k
                    low, high = load(layer.weights, at), load(layer.weights, at + LANES)
                    a = _add_products(low, high, element(pairs, x), a)
                    b = _add_products(low, high, element(pairs, x + size), b)
                    c = _add_products(low, high, element(pairs, x + 2 * size), c)
                    d = _add_products(low, high, element(pairs, x + 3 * size), d)
                tile = a, b, c, d
                for row in range(min(_ROWS, len(out) - t)):
                    for half in range(2):
                        n = column + half * LANES
                        scale = load(layer.scales, n) * splat(element(scales, t + row))
                        value = fma(simd.to_float(tile[row][half]), scale, load(layer.bias, n))
                        if add:
                            value = value + load(out, (t + row) * width + n)
                        store(out, (t + row) * width + n, simd.maximum(splat(floor), value))


@bare_kernel
def filter_channels(rows: F32, taps: F32, bias: F32, out: F32) -> None:
    """Filter each channel of `rows` [T, N] in time by `taps` [·, N], then a ReLU, into `out`."""
    width, reach = rows.shape[1], len(taps) // 2
    for t in range(len(rows)):
        first, stop = max(reach - t, 0), min(len(rows) - t + reach, len(taps))
        for n in range(0, width, BLOCK):
            low, high = load(bias, n), load(bias, n + LANES)
            for tap in range(first, stop):
                x, w = (t + tap - reach) * width + n, tap * width + n
                low = fma(load(rows, x), load(taps, w), low)
                high = fma(load(rows, x + LANES), load(taps, w + LANES), high)
            store(out, t * width + n, simd.maximum(splat(0.0), low))
            store(out, t * width + n + LANES, simd.maximum(splat(0.0), high))


@bare_kernel
def average_neighbours(
    rows: F32, weights: F32, reach: int, prior: float, sums: F64, out: F32
) -> None:
    """Write the weighted mean of the `rows` [T, N] within `reach` of each into `out`.

    Zeros count for `prior` in each mean. `sums` [N] is memory, and starts as zeros.
    """
    total = prior
    for t in range(-reach, len(rows)):
        for place, sign in ((t + reach, 1.0), (t - reach - 1, -1.0)):
            if 0 <= place < len(rows):
                total += sign * weights[place]
                for n in range(len(sums)):
                    sums[n] += sign * weights[place] * rows[place, n]
        for n in range(len(sums) if t >= 0 else 0):
            out[t, n] = sums[n] / total
