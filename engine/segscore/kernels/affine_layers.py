"""Affine layers with a ReLU between each two, on the CPU.

The bottleneck network is the largest cost of an alignment. Most of a hidden layer is zero, and much
the same part in neighbouring frames, so a few rows at a time pass over the inputs that all lack. A
matrix product cannot, and PyTorch's does not use AVX-512 on AMD's processors. Here a row's result
also does not depend on the rows beside it.
"""

from collections.abc import Sequence

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, U32, bare_kernel, merged_kernel
from segscore.kernels.simd import LANES, Vector, element, fma, load, splat, store

# A tile's 12 sums, with its three inputs and one vector of weights, fill the 16 registers of AVX2.
_ROWS = 3
_COLUMNS = 4 * LANES


def affine_layers(rows: np.ndarray, layers: Sequence[np.ndarray]) -> np.ndarray:
    """`rows` [T, K] through each layer [K+1, N], whose last row is its bias. All are float32."""
    rows = np.ascontiguousarray(rows)
    for number, layer in enumerate(layers, 1):
        weights = _pad_to_tiles(layer)
        out = simd.scratch(f"layer {number % 2}", len(rows) * weights.shape[1])
        out = out.reshape(len(rows), weights.shape[1])
        floor = 0.0 if number < len(layers) else -np.inf
        _layer(rows, weights, floor, simd.scratch("inputs", len(layer), np.uint32), out)
        rows = out
    return rows[:, : layers[-1].shape[1]].copy()


def _pad_to_tiles(layer: np.ndarray) -> np.ndarray:
    size, width = layer.shape
    if not (width % _COLUMNS or layer.ctypes.data % 64) and layer.flags.c_contiguous:
        return layer
    weights = simd.scratch("weights", size * simd.round_up(width, _COLUMNS)).reshape(size, -1)
    weights[:, :width], weights[:, width:] = layer, 0
    return weights


@bare_kernel
def _layer(rows: F32, layer: F32, floor: float, inputs: U32, out: F32) -> None:
    """`out` [T, N] from `rows` [T, K or more]. `inputs` [K] lists a tile's that are not zero."""
    size, last = len(layer) - 1, len(rows) - 1
    for first in range(0, len(rows), _ROWS):
        second, third = min(first + 1, last), min(first + 2, last)  # the last row is repeated
        x, y, z = rows[first], rows[second], rows[third]
        count = 0
        for k in range(size):
            inputs[np.uint64(count)] = k
            count += abs(x[k]) + abs(y[k]) + abs(z[k]) != 0
        for column in range(0, layer.shape[1], _COLUMNS):
            a = b = c = _load_four(layer, size * layer.shape[1] + column)
            for k in inputs[:count]:
                weights = _load_four(layer, np.int64(k) * layer.shape[1] + column)
                a = _add_products(weights, splat(element(x, k)), a)
                b = _add_products(weights, splat(element(y, k)), b)
                c = _add_products(weights, splat(element(z, k)), c)
            _store_above(out[first], column, a, splat(floor))
            _store_above(out[second], column, b, splat(floor))
            _store_above(out[third], column, c, splat(floor))


@merged_kernel
def _load_four(array: F32, at: int) -> tuple[Vector, ...]:
    low, high = at + LANES, at + 2 * LANES
    return load(array, at), load(array, low), load(array, high), load(array, high + LANES)


@merged_kernel
def _add_products(w: tuple[Vector, ...], x: Vector, sums: tuple[Vector, ...]) -> tuple[Vector, ...]:
    a, b, c, d = sums
    return fma(w[0], x, a), fma(w[1], x, b), fma(w[2], x, c), fma(w[3], x, d)


@merged_kernel
def _store_above(out: F32, at: int, sums: tuple[Vector, ...], floor: Vector) -> None:
    for place, vector in enumerate(sums):
        store(out, at + place * LANES, simd.maximum(floor, vector))
