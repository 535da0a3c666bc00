"""Segment scores that are computed when the CPU search asks for them: Kaldi's decodable.

A beam over a large model reaches few of its units at any time. A unit is scored for `TILE` starts
at once, and only to its own longest duration. Its densities past the tile are kept for the next.
"""

from typing import Any, NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, merged_kernel
from segscore.kernels.segment_scores import numba_backend as dense
from segscore.kernels.simd import LANES, load, padded, store

TILE = dense.STEP


class OnDemand(NamedTuple):
    """One item's frames from some start on, which is frame 0 here."""

    bank: dense.Bank
    units: np.ndarray  # [columns] the unit of each
    first_rows: np.ndarray  # [columns + 1] where its states are in `rows` and `kept`
    rows: np.ndarray  # each state's row of `bank.rows`
    powers: np.ndarray  # [x², x] of the frames, in tiles
    left: int  # frames up to the item's end
    tiles: np.ndarray  # [columns] the tile that `scores` holds; -2 at first
    kept: np.ndarray  # [states, ·] the densities after that tile
    work: np.ndarray  # [3, ·] one unit's densities, their prefix sums, and its scores by duration


class Decodable(NamedTuple):
    """The D scores of a column at a frame are side by side in `scores`, padded with -inf."""

    scores: np.ndarray  # [frames, columns, D], or on demand [columns, TILE, D]
    source: OnDemand  # without `units`, every score is there already


def precomputed(scores: np.ndarray) -> Decodable:
    return Decodable(scores, _NOTHING)


class OnDemandScorer:
    """The Gaussian `units` of a dense scorer, as the columns of a `Decodable`."""

    def __init__(self, scorer: dense.Scorer, units: np.ndarray) -> None:
        self._bank, self._units = scorer.bank, units.astype(np.int64)
        bank = scorer.bank
        states, mixed = bank.states[units], np.diff(bank.first)[units]
        self._first_rows = np.concatenate([[0], (states * mixed).cumsum()])
        self._rows = np.zeros(self._first_rows[-1] + dense.ROWS, np.uint32)
        _state_rows(bank, self._units, self._rows)
        self._tallest = max(int(((states + 1) * mixed).max()) + dense.ROWS, TILE)

    def __call__(self, frames: np.ndarray, count: int) -> Decodable:
        """For the first `count` starts in `frames` [T, F]. It lasts until this thread's next."""
        bank, columns, size = self._bank, len(self._units), int(self._first_rows[-1])
        ahead = padded(bank.durations.shape[1] - 1, TILE)
        reach, pitch = padded(count, TILE) + ahead, 2 * TILE + ahead
        powers = simd.scratch("demand powers", 2 * frames.shape[1] * reach)
        dense.powers(frames, bank.centre, min(len(frames), reach), reach, powers)
        source = OnDemand(
            bank,
            self._units,
            self._first_rows,
            self._rows,
            powers,
            len(frames),
            np.full(columns, -2, np.int32),
            simd.scratch("demand densities", size * ahead).reshape(size, ahead),
            simd.scratch("demand work", 3 * self._tallest * pitch).reshape(3, -1),
        )
        scores = simd.scratch("demand scores", columns * TILE * padded(bank.durations.shape[1]))
        return Decodable(scores.reshape(columns, TILE, -1), source)


@bare_kernel
def _state_rows(bank: Any, units: Any, rows: Any) -> None:
    n = 0
    for unit in units:
        for k in range(bank.first[unit], bank.first[unit + 1]):
            for q in range(bank.states[unit]):
                rows[n] = k * bank.taps.shape[0] + q
                n += 1


@merged_kernel
def locate(decodable: Any, column: int, frame: int) -> int:
    """Where in the flat `scores` the segments of `column` that start at `frame` are."""
    scores, source = decodable
    if not len(source.units):
        return (frame * scores.shape[1] + column) * scores.shape[2]
    tile = np.int64(np.uint32(frame) // np.uint32(TILE))
    if source.tiles[np.uint32(column)] != tile:
        _score(source, column, tile, scores)
    return ((column - tile) * TILE + frame) * scores.shape[2]


@bare_kernel
def _score(source: Any, column: int, tile: int, scores: Any) -> None:
    bank, unit, first = source.bank, source.units[column], source.first_rows[column]
    count, ahead = source.first_rows[column + 1] - first, source.kept.shape[1]
    densities, sums, block = source.work[0], source.work[1], source.work[2]
    pitch, known = 2 * TILE + ahead, ahead if source.tiles[column] == tile - 1 else 0
    for i in range(count):
        for t in range(0, known, LANES):
            store(densities, i * pitch + t, load(source.kept, (first + i) * ahead + t))
    powers = source.powers[(tile * TILE + known) * (bank.rows.shape[1] - 1) :]
    fresh = TILE + ahead - known
    dense.product(powers, fresh, bank.rows, source.rows[first:], count, densities[known:], pitch)
    for i in range(count):
        for t in range(0, ahead, LANES):
            store(source.kept, (first + i) * ahead + t, load(densities, i * pitch + TILE + t))
    reach, left = TILE + bank.durations.shape[1] - 1, source.left - tile * TILE
    lanes = scores.shape[2]
    dense.unit_scores(
        bank, unit, densities, 0, pitch, TILE, reach, left, sums, block, scores,
        column * TILE * lanes, lanes,
    )  # fmt: skip
    source.tiles[column] = tile


def _empty(dimensions: int, dtype: Any = np.float32) -> np.ndarray:
    return np.zeros((0,) * dimensions, dtype)


_INTS = _empty(1, np.int64)
_NOTHING = OnDemand(
    dense.Bank(
        _empty(2), _empty(1), _INTS, _INTS, _empty(1), _empty(2), _empty(3, np.uint32), _empty(2),
        False, False,
    ),
    _INTS, _INTS, _empty(1, np.uint32), _empty(1), 0, _empty(1, np.int32), _empty(2), _empty(2),
)  # fmt: skip
