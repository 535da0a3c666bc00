"""Aligned segments against a model's states: which trajectory each takes, and the sums it adds.

These loops are the CPU's; `aligned_torch.py` has the same for a GPU. As in every back end,
`Trajectories.weigh` defines a state's score and `state_frames` the frames that it takes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.compiling import F32, F64, I64, U32, bare_kernel
from segscore.kernels.segment_scores import Tables, Trajectories
from segscore.kernels.segment_scores.trajectories import state_frame_table
from segscore.kernels.simd import LANES, fma, load, splat, store

# The columns of an array of segments [n, 3].
UNIT, START, DURATION = range(3)
LEAST_SHARE = math.log(0.01)  # of the best trajectory's, for another to learn from a segment

Frames = np.ndarray | Tensor


class Statistics(NamedTuple):
    """Sufficient statistics, in float64. For Gaussians a row is Σ[x², x, 1]; for tables, counts.

    They are arrays, or tensors while they are on a device.
    """

    sums: Any  # [J, Q, 2F+1] or [J, Q, C]
    segments: Any  # [J]
    durations: Any  # [U, D] segments of each length


class _Bank(NamedTuple):
    rows: F32  # like `Statistics.sums`: a state's score is the dot product of the two
    log_weights: F32  # [J]
    first: I64  # [U+1]
    states: I64  # [U]
    starts: U32  # [Q, D, Q], as are the next two: see `state_frame_table`
    ends: U32
    scales: F32
    discrete: bool


class _Work(NamedTuple):
    bank: _Bank
    frames: F32  # [T, F]
    sums: F32  # [Q · (2F+1 or C) + LANES] room for those of one segment
    scores: F32  # [J + LANES] room for its score under each trajectory


class Assigner:
    def __init__(self, trajectories: Trajectories) -> None:
        self.trajectories = bank = trajectories
        emissions = bank.emissions
        tensors = (bank.weigh(centred=False), bank.log_weights, bank.first, bank.state_counts)
        arrays = [tensor.contiguous().numpy() for tensor in tensors]
        arrays[0] = _with_margin(arrays[0])
        frames = state_frame_table(emissions.shape[1], bank.longest, bank.sampling)
        self._bank = _Bank._make([*arrays, *frames, isinstance(emissions, Tables)])

    def empty(self) -> Statistics:
        rows, durations = self._bank.rows, self.trajectories.durations
        return Statistics(np.zeros(rows.shape), np.zeros(len(rows)), np.zeros(durations.shape))

    def add(
        self,
        statistics: Statistics,
        frames: Frames,
        segments: np.ndarray,
        softness: float = 0,
        shares: np.ndarray | None = None,
    ) -> None:
        """Add the segments to their units' trajectories: each once, or by its one of `shares`.

        With `softness`, trajectories divide a segment by their posteriors, at that temperature for
        each of its frames. For tables, `frames` is [T, 1] and holds codes.
        """
        shares = np.ones(len(segments)) if shares is None else shares
        # One call's sums are few enough for float32, which halves the memory that they touch.
        partial = simd.scratch("partial sums", statistics.sums.size + LANES)
        partial.fill(0)
        tallies = statistics._replace(sums=partial)
        _add(self._prepare(frames), segments, shares, tallies, float(softness))
        statistics.sums.reshape(-1)[:] += partial[:-LANES]

    def rows(self, frames: Frames, segments: np.ndarray) -> Tensor:
        """[T]: `trajectory · Q + state` for each frame that is scored, and -1 for the others."""
        rows = np.full(len(frames), -1)
        _rows(self._prepare(frames), segments, rows)
        return torch.from_numpy(rows)

    def unit_scores(self, frames: Frames, segments: np.ndarray) -> np.ndarray:
        """[n, U]: each segment under the best trajectory of every unit, without its duration.

        A `Scorer` would give every start and duration too, at over three times the cost.
        """
        table = np.empty((len(segments), self.trajectories.units))
        _unit_scores(self._prepare(frames), segments, table)
        return table

    def _prepare(self, frames: Frames) -> _Work:
        rows = self._bank.rows
        sums, scores = simd.allocate(rows[0].size + LANES), simd.allocate(len(rows) + LANES)
        return _Work(self._bank, _with_margin(np.asarray(frames)), sums, scores)


def _with_margin(values: np.ndarray) -> np.ndarray:
    """A float32 copy that zeros follow, so that a vector may start at any of its elements."""
    memory = np.empty(values.size + LANES, np.float32)
    memory[values.size :] = 0
    copy = memory[: values.size].reshape(values.shape)
    copy[:] = values
    return copy


@bare_kernel
def _sum(bank: _Bank, frames: F32, states: int, start: int, d: int, sums: F32) -> None:
    """One segment's `sums`, [states, ·] and then a vector of zeros.

    A vector that passes the end of its part is overwritten by the next part.
    """
    size, width = frames.shape[1], bank.rows.shape[2]
    for q in range(states):
        first, end = start + bank.starts[states - 1, d, q], start + bank.ends[states - 1, d, q]
        scale, row = bank.scales[states - 1, d, q], q * width
        if bank.discrete:
            sums[row : row + width] = 0
            for t in range(first, end):
                sums[row + int(frames[t, 0])] += scale
            continue
        for squared in (True, False):
            for f in range(0, size, LANES):
                total = splat(0.0)
                for t in range(first, end):
                    x = load(frames, t * size + f)
                    total = fma(x, x, total) if squared else x + total
                store(sums, row + f, total * splat(scale))
            row += size
        sums[row] = scale * (end - first)
    store(sums, states * width, splat(0.0))


@bare_kernel
def _best(bank: _Bank, unit: int, sums: F32, scores: F32) -> int:
    """Fill in the score of each of the unit's trajectories, and return the best one's place."""
    first, best = bank.first[unit], 0
    _, states, width = bank.rows.shape
    for k in range(bank.first[unit + 1] - first):
        total, row = splat(0.0), (first + k) * states * width
        for i in range(0, bank.states[unit] * width, LANES):
            total = fma(load(bank.rows, row + i), load(sums, i), total)
        store(scores, k, simd.last_lane(simd.running_sum(total)))
        scores[k] += bank.log_weights[first + k]
        best = k if scores[k] > scores[best] else best
    return best


@bare_kernel
def _add(work: _Work, segments: I64, shares: F64, tallies: Statistics, softness: float) -> None:
    """Add `segments` [n, 3] by their `shares` [n]. Here `tallies.sums` is flat, and float32."""
    bank, frames, sums, scores = work
    _, states, width = bank.rows.shape
    totals, counts, durations = tallies
    for n, segment in enumerate(segments):
        unit, d = segment[UNIT], segment[DURATION] - 1
        _sum(bank, frames, bank.states[unit], segment[START], d, sums)
        best = _best(bank, unit, sums, scores)
        first, count = bank.first[unit], bank.first[unit + 1] - bank.first[unit]
        peak, heat, mass = scores[best], softness * (d + 1), 0.0
        for k in range(count):
            behind = scores[k] - peak
            scores[k] = math.exp(behind / heat) if behind > LEAST_SHARE * heat else k == best
            mass += scores[k]
        for k in range(count):
            if scores[k] > 0:
                share, row = shares[n] * scores[k] / mass, (first + k) * states * width
                for i in range(0, bank.states[unit] * width, LANES):
                    store(totals, row + i, fma(splat(share), load(sums, i), load(totals, row + i)))
                counts[first + k] += share
        durations[unit, d] += shares[n]


@bare_kernel
def _rows(work: _Work, segments: I64, rows: I64) -> None:
    bank, frames, sums, scores = work
    for segment in segments:
        unit, start, d = segment[UNIT], segment[START], segment[DURATION] - 1
        states = bank.states[unit]
        _sum(bank, frames, states, start, d, sums)
        trajectory = bank.first[unit] + _best(bank, unit, sums, scores)
        for q in range(states):
            for i in range(bank.starts[states - 1, d, q], bank.ends[states - 1, d, q]):
                rows[start + i] = trajectory * bank.rows.shape[1] + q


@bare_kernel
def _unit_scores(work: _Work, segments: I64, table: F64) -> None:
    bank, frames, sums, scores = work
    for i, segment in enumerate(segments):
        for unit, states in enumerate(bank.states):
            if unit == 0 or states != bank.states[unit - 1]:
                _sum(bank, frames, states, segment[START], segment[DURATION] - 1, sums)
            table[i, unit] = scores[_best(bank, unit, sums, scores)]
