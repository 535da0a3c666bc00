"""Moving rows between a caller's tensor [B, T, D, U] and a tile [D, C, L], with items side by side.

Row d of the tile for frame t has the segments of d + 1 frames that end at t, for C units.
"""

from typing import NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F64, I64, U32, merged_kernel
from segscore.kernels.semi_markov.forward_backward.numba_lanes import define, flush, put
from segscore.kernels.simd import LANES, element, load, splat, store


class Strided(NamedTuple):
    """A tensor [B, T, D, U] of any layout."""

    values: np.ndarray  # flat
    strides: tuple[int, int, int, int]


class Tiling(NamedTuple):
    items: I64  # [L]
    lengths: I64  # [L]; -1 in a lane without an item
    units: U32  # rising; C is their number, rounded up to whole vectors
    square: np.ndarray  # [L, L] on its way to being transposed


@merged_kernel
def _find_row(tensor: Strided, item: int, t: int, d: int) -> int:
    by_item, by_frame, by_duration, _ = tensor.strides
    return item * by_item + (t - d - 1) * by_frame + d * by_duration


@merged_kernel
def _is_run(tensor: Strided, units: U32, c: int) -> bool:
    """Whether the units from column c on make one vector in memory."""
    whole = tensor.strides[3] == 1 and c + LANES <= len(units)
    return whole and element(units, c + LANES - 1) - element(units, c) == LANES - 1


def _fill_one(tile: F64, scores: Strided, tiling: Tiling, t: int, d: int) -> None:
    at, units = _find_row(scores, tiling.items[0], t, d), tiling.units
    for c in range(len(units)):
        score = element(scores.values, at + element(units, c) * scores.strides[3])
        put(tile, d * tile.shape[1] + c, score)


def _fill_vector(tile: np.ndarray, scores: Strided, tiling: Tiling, t: int, d: int) -> None:
    items, lengths, units, square = tiling
    for c in range(0, len(units), LANES):
        is_run = _is_run(scores, units, c)
        for lane in range(LANES):
            at = _find_row(scores, element(items, lane), t, d)
            store(square, lane * LANES, splat(-np.inf))
            if t > element(lengths, lane):
                continue
            if is_run:
                store(square, lane * LANES, load(scores.values, at + element(units, c)))
                continue
            for i in range(min(LANES, len(units) - c)):
                score = element(scores.values, at + element(units, c + i) * scores.strides[3])
                put(square, lane * LANES + i, score)
        simd.transpose(square, 0, LANES, tile, (d * tile.shape[1] + c) * LANES, LANES)


def _add_one(tile: F64, out: Strided, tiling: Tiling, scales: F64, t: int, d: int) -> None:
    at, units = _find_row(out, tiling.items[0], t, d), tiling.units
    for c in range(len(units)):
        part = flush(element(tile, d * tile.shape[1] + c))
        if part > 0:  # which few are
            to = at + element(units, c) * out.strides[3]
            put(out.values, to, element(out.values, to) + scales[0] * part)


def _add_vector(
    tile: np.ndarray, out: Strided, tiling: Tiling, scales: F64, t: int, d: int
) -> None:
    items, lengths, units, square = tiling
    for c in range(0, len(units), LANES):
        is_run = _is_run(out, units, c)
        simd.transpose(tile, (d * tile.shape[1] + c) * LANES, LANES, square, 0, LANES)
        for lane in range(LANES):
            if t > element(lengths, lane):
                continue
            at = _find_row(out, element(items, lane), t, d)
            parts = flush(load(square, lane * LANES)) * splat(element(scales, lane))
            if is_run:
                to = at + element(units, c)
                store(out.values, to, load(out.values, to) + parts)
                continue
            store(square, lane * LANES, parts)
            for i in range(min(LANES, len(units) - c)):
                to = at + element(units, c + i) * out.strides[3]
                put(out.values, to, element(out.values, to) + element(square, lane * LANES + i))


# Read row d of the tile for frame t. Past an item's length it is -inf.
fill_row = define(_fill_one, _fill_vector)
# Add row d of a tile of posteriors, times each lane's scale [L], to a tensor.
add_row = define(_add_one, _add_vector)
