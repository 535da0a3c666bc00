"""Affine layers with a ReLU between each two, on the CPU.

PyTorch's matrix product does not use AVX-512 on AMD's processors, and the bottleneck network is the
largest cost of an alignment. Here a row's result also does not depend on the rows beside it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, merged_kernel
from segscore.kernels.simd import LANES, element, fma, load, splat, store

# A tile's 12 sums, with a step's weights and one input, fill the 16 registers of AVX2.
_ROWS, _COLUMNS = 6, 2 * LANES
_BLOCK = 40 * _ROWS  # rows that stay in cache while every panel of weights passes


def affine_layers(rows: np.ndarray, layers: Sequence[np.ndarray]) -> np.ndarray:
    """`rows` [T, K] through each layer [K+1, N], whose last row is its bias. All are float32."""
    rows = np.ascontiguousarray(rows)
    for number, layer in enumerate(layers, 1):
        out = np.empty((len(rows), simd.padded(layer.shape[1], _COLUMNS)), np.float32)
        panel = simd.scratch("panel", len(layer) * _COLUMNS)
        floor = 0.0 if number < len(layers) else -np.inf
        _layer(rows, np.ascontiguousarray(layer), floor, panel, out)
        rows = out
    return np.ascontiguousarray(rows[:, : layers[-1].shape[1]])


@bare_kernel
def _layer(rows: Any, layer: Any, floor: float, panel: Any, out: Any) -> None:
    """`rows` may have spare columns. Those of `out` get zeros."""
    size, width = layer.shape
    for block in range(0, len(rows), _BLOCK):
        for column in range(0, width, _COLUMNS):
            for k in range(size):
                if column + _COLUMNS <= width:
                    store(panel, k * _COLUMNS, load(layer, k * width + column))
                    store(panel, k * _COLUMNS + LANES, load(layer, k * width + column + LANES))
                    continue
                for c in range(_COLUMNS):
                    panel[k * _COLUMNS + c] = layer[k, column + c] if column + c < width else 0
            for first in range(block, min(block + _BLOCK, len(rows)), _ROWS):
                _tile(rows, first, panel, size - 1, floor, out, column)


@merged_kernel
def _tile(rows: Any, first: int, panel: Any, size: int, floor: float, out: Any, to: int) -> None:
    """Past the last row, it repeats that row."""
    last, pitch = len(rows) - 1, rows.shape[1]
    r1, r2, r3 = min(first + 1, last), min(first + 2, last), min(first + 3, last)
    r4, r5 = min(first + 4, last), min(first + 5, last)
    a0 = a1 = a2 = a3 = a4 = a5 = load(panel, size * _COLUMNS)
    b0 = b1 = b2 = b3 = b4 = b5 = load(panel, size * _COLUMNS + LANES)
    for k in range(size):
        low, high = load(panel, k * _COLUMNS), load(panel, k * _COLUMNS + LANES)
        x0, x1 = splat(element(rows, first * pitch + k)), splat(element(rows, r1 * pitch + k))
        a0, b0, a1, b1 = fma(low, x0, a0), fma(high, x0, b0), fma(low, x1, a1), fma(high, x1, b1)
        x2, x3 = splat(element(rows, r2 * pitch + k)), splat(element(rows, r3 * pitch + k))
        a2, b2, a3, b3 = fma(low, x2, a2), fma(high, x2, b2), fma(low, x3, a3), fma(high, x3, b3)
        x4, x5 = splat(element(rows, r4 * pitch + k)), splat(element(rows, r5 * pitch + k))
        a4, b4, a5, b5 = fma(low, x4, a4), fma(high, x4, b4), fma(low, x5, a5), fma(high, x5, b5)
    sums = (a0, b0), (a1, b1), (a2, b2), (a3, b3), (a4, b4), (a5, b5)
    for row, (low, high) in enumerate(sums):
        at = min(first + row, last) * out.shape[1] + to
        store(out, at, simd.maximum(splat(floor), low))
        store(out, at + LANES, simd.maximum(splat(floor), high))
