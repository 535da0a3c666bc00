"""Segment scores on the CPU, with time in the vector lanes.

That way every unit can have its own number of trajectories, states and durations, and costs only
what it has. A few units at a time go through the product, the prefix sums and the durations while
their rows are in cache. The result is stored as [B, T, U, D], which is what the search reads.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.backends import thread_map
from segscore.kernels.compiling import F32, I64, U32, bare_kernel, merged_kernel
from segscore.kernels.segment_scores.numba_on_demand import OnDemandScorer
from segscore.kernels.segment_scores.numba_powers import Basis, fill_powers, make_rows
from segscore.kernels.segment_scores.trajectories import Tables, Trajectories, state_frame_table
from segscore.kernels.simd import LANES, Vector, fma, load, round_up, splat, store

# Prefix sums restart at multiples of this many frames. That bounds their float32 error, and makes
# a score the same whichever chunk it is computed in.
TILE = 512
_STEP = 2 * LANES  # frames in one pass of an inner loop
_ROWS = 6  # states in one pass of the product: 12 accumulators fit any register file
_GROUP = 36  # states whose densities are held at once


class _Bank(NamedTuple):
    rows: F32  # [J·Q, P+1], or tables [J·Q, C]
    basis: Basis
    first: I64  # [U+1]
    states: I64  # [U]
    log_weights: F32  # [J]
    durations: F32  # [U, D]
    taps: U32  # [Q, D, Q+1] the frame at which each term of a segment is read
    scales: F32  # [Q, D] c(d)
    summed: bool  # terms are prefix sums, not single frames
    logsum: bool


class _Work(NamedTuple):
    """One thread's memory for a tile. The arrays but `powers` are flat."""

    pitch: int  # of a row of frames
    powers: F32  # [·, P, _STEP] of the frames that its segments reach
    densities: F32  # [rows, pitch] of a group of states
    sums: F32  # [terms, pitch] the prefix sums of one unit
    chosen: U32  # [rows] those states' places in `_Bank.rows`
    block: F32  # [padded D, _STEP] one unit's scores, before they are transposed


@bare_kernel
def _product(work: _Work, count: int, rows: F32, n: int) -> None:
    """densities[i, t] = rows[chosen[i]] · [powers, 1] for t < count and i < n, rounded up."""
    pitch, powers, out, _, chosen, _ = work
    inner = rows.shape[1] - 1
    for t in range(0, count, _STEP):
        for i in range(0, n, _ROWS):
            w0, w1, w2 = rows[chosen[i]], rows[chosen[i + 1]], rows[chosen[i + 2]]
            w3, w4, w5 = rows[chosen[i + 3]], rows[chosen[i + 4]], rows[chosen[i + 5]]
            a0 = b0 = splat(w0[inner])
            a1 = b1 = splat(w1[inner])
            a2 = b2 = splat(w2[inner])
            a3 = b3 = splat(w3[inner])
            a4 = b4 = splat(w4[inner])
            a5 = b5 = splat(w5[inner])
            for f in range(inner):
                x = load(powers, t * inner + f * _STEP)
                y = load(powers, t * inner + f * _STEP + LANES)
                a0, b0 = fma(x, splat(w0[f]), a0), fma(y, splat(w0[f]), b0)
                a1, b1 = fma(x, splat(w1[f]), a1), fma(y, splat(w1[f]), b1)
                a2, b2 = fma(x, splat(w2[f]), a2), fma(y, splat(w2[f]), b2)
                a3, b3 = fma(x, splat(w3[f]), a3), fma(y, splat(w3[f]), b3)
                a4, b4 = fma(x, splat(w4[f]), a4), fma(y, splat(w4[f]), b4)
                a5, b5 = fma(x, splat(w5[f]), a5), fma(y, splat(w5[f]), b5)
            at = i * pitch + t
            _store_pair(out, at, a0, b0)
            _store_pair(out, at + pitch, a1, b1)
            _store_pair(out, at + 2 * pitch, a2, b2)
            _store_pair(out, at + 3 * pitch, a3, b3)
            _store_pair(out, at + 4 * pitch, a4, b4)
            _store_pair(out, at + 5 * pitch, a5, b5)


@merged_kernel
def _store_pair(out: F32, at: int, first: Vector, second: Vector) -> None:
    store(out, at, first)
    store(out, at + LANES, second)


@bare_kernel
def _prefix(work: _Work, at: int, states: int, count: int, to: int) -> None:
    """G[j, t] = Σ_{i<t} (L[j-1, i] - L[j, i]) for j = 0..Q, with L zero outside its Q rows.

    A segment whose state j begins at frame b_j, and which ends at b_Q, scores Σ_j G[j, b_j].
    """
    pitch, _, densities, out, _, _ = work
    for j in range(states + 1):
        carry = splat(0.0)
        for t in range(0, count + 1, LANES):
            step = load(densities, at + (j - 1) * pitch + t) if j > 0 else splat(0.0)
            if j < states:
                step = step - load(densities, at + j * pitch + t)
            sums = simd.running_sum(step)
            store(out, to + j * pitch + t, carry + simd.shift_up(sums))
            carry = carry + simd.last_lane(sums)


@merged_kernel
def _six_terms(terms: F32, row: int, taps: tuple[int, ...]) -> Vector:
    first = load(terms, row + taps[0]) + load(terms, row + taps[1]) + load(terms, row + taps[2])
    last = load(terms, row + taps[3]) + load(terms, row + taps[4]) + load(terms, row + taps[5])
    return first + last


@merged_kernel
def _best_of_six(bank: _Bank, unit: int, d: int, terms: F32, row: int, pitch: int) -> Vector:
    """`_mix` for the usual unit, whose five states make six terms, with its taps in registers."""
    own = bank.taps[4, d]
    early = np.int64(own[0]), own[1] + pitch, own[2] + 2 * pitch
    taps = (*early, own[3] + 3 * pitch, own[4] + 4 * pitch, own[5] + 5 * pitch)
    low = high = splat(-np.inf)
    for k in range(np.uint64(bank.first[unit]), np.uint64(bank.first[1:][unit])):
        weight = splat(bank.log_weights[k])
        low = simd.maximum(_six_terms(terms, row, taps) + weight, low)
        high = simd.maximum(_six_terms(terms, row + LANES, taps) + weight, high)
        row += 6 * pitch
    return low, high


@merged_kernel
def _mix(bank: _Bank, unit: int, d: int, terms: F32, row: int, pitch: int) -> Vector:
    """One unit's mixture for the duration d + 1, at _STEP starts: a pair of vectors."""
    states = np.uint64(bank.states[unit] - 1)
    taps, scale = bank.taps[states, d], splat(bank.scales[states, d])
    low = high = splat(-np.inf)
    for k in range(np.uint64(bank.first[unit]), np.uint64(bank.first[1:][unit])):
        x = y = splat(0.0)
        for j in range(bank.states[unit] + bank.summed):
            x = x + load(terms, row + taps[j])
            y = y + load(terms, row + taps[j] + LANES)
            row += pitch
        weight = splat(bank.log_weights[k])
        x, y = fma(x, scale, weight), fma(y, scale, weight)
        if bank.logsum:
            low, high = simd.logaddexp(x, low), simd.logaddexp(y, high)
        else:
            low, high = simd.maximum(x, low), simd.maximum(y, high)
    return low, high


@bare_kernel
def _segments(
    bank: _Bank, unit: int, work: _Work, at: int, count: int, left: int, out: F32, column: int
) -> None:
    """Mix one unit's trajectories for `count` starts and every duration, into out[:, column]."""
    pitch, _, densities, sums, _, block = work
    terms = sums if bank.summed else densities[at:]
    width, stride = out.shape[2], out.shape[1] * out.shape[2]
    durations, nothing = bank.durations[unit], splat(-np.inf)
    usual = bank.summed and not bank.logsum and bank.states[unit] == 5
    longest = 0
    for d in range(width):
        _store_pair(block, d * _STEP, nothing, nothing)
        longest = d + 1 if d < len(durations) and durations[d] > -np.inf else longest
    for t in range(0, count, _STEP):
        for d in range(longest):
            if durations[d] == -np.inf:
                continue
            if usual:
                low, high = _best_of_six(bank, unit, d, terms, t, pitch)
            else:
                low, high = _mix(bank, unit, d, terms, t, pitch)
            low, high = low + splat(durations[d]), high + splat(durations[d])
            if left - t - d < _STEP:
                room = splat(left - t - d) - simd.iota()
                low = simd.where(room > splat(0), low, nothing)
                high = simd.where(room > splat(LANES), high, nothing)
            _store_pair(block, d * _STEP, low, high)
        for half in range(0, _STEP, LANES):
            row = (t + half) * stride + column * width
            for d in range(0, width, LANES):
                if d < longest:
                    simd.transpose(block, d * _STEP + half, _STEP, out, row + d, stride)
                else:
                    for lane in range(LANES):
                        store(out, row + lane * stride + d, nothing)
            # The lines that the next transposition writes are seldom in cache.
            for lane in range(_STEP, _STEP + LANES):
                for line in range(0, width, 16):
                    simd.prefetch(out, row + lane * stride + line)


@bare_kernel
def _tile(bank: _Bank, features: F32, count: int, units: I64, work: _Work, out: F32) -> None:
    """`out` [starts, U, padded D] for `units` [U], at the first `count` of `features` [T, F]."""
    pitch, powers, densities, _, chosen, _ = work
    left, per_trajectory = len(features), bank.taps.shape[0]
    reach = min(left, count + bank.durations.shape[1] - 1)
    if len(bank.basis.centre):
        fill_powers(features[:reach], bank.basis, powers)
    done = 0
    while done < len(units):
        n, upto = 0, done
        while upto < len(units) and n < _GROUP:
            for k in range(bank.first[units[upto]], bank.first[units[upto] + 1]):
                for q in range(bank.states[units[upto]]):
                    chosen[n] = k * per_trajectory + q
                    n += 1
            upto += 1
        if len(bank.basis.centre):
            for i in range(n, n + _ROWS):
                chosen[i] = 0
            _product(work, reach, bank.rows, n)
        else:
            for i in range(n):
                for t in range(reach):
                    densities[i * pitch + t] = bank.rows[chosen[i], int(features[t, 0])]
        at = 0
        for column in range(done, upto):
            unit = np.uint64(units[column])
            states, mixed = bank.states[unit], bank.first[1:][unit] - bank.first[unit]
            for k in range(mixed if bank.summed else 0):
                _prefix(work, at + k * states * pitch, states, reach, k * (states + 1) * pitch)
            _segments(bank, unit, work, at, count, left, out, column)
            at += mixed * states * pitch
        done = upto


def _array(tensor: Tensor, dtype: Any = np.float32) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy(), dtype)


class Scorer:
    granule = TILE

    def __init__(self, trajectories: Trajectories) -> None:
        self.trajectories = bank = trajectories
        states = bank.emissions.shape[1]
        first, end, scales = state_frame_table(states, bank.longest, bank.sampling)
        rows, basis = make_rows(bank)
        self._bank = _Bank(
            rows,
            basis,
            _array(bank.first, np.int64),
            _array(bank.state_counts, np.int64),
            _array(bank.log_weights),
            _array(bank.durations),
            np.concatenate([first, end[..., -1:]], -1),
            np.ascontiguousarray(scales[..., 0]),
            bank.sampling == "frames",
            bank.reduce == "logsum",
        )
        self._tallest = int((bank.counts * (bank.state_counts + 1)).max())

    @functools.cached_property
    def on_demand(self) -> OnDemandScorer | None:
        """A scorer of only what a beam reaches, if there is one for these trajectories."""
        bank = self.trajectories
        able = bank.sampling == "frames" and not isinstance(bank.emissions, Tables)
        return OnDemandScorer(bank, self._bank.rows, self._bank.basis) if able else None

    def __call__(
        self,
        features: Tensor,
        lengths: np.ndarray,
        start: int,
        stop: int,
        units: np.ndarray | None = None,
        threads: int = 1,
        borrow: bool = False,
    ) -> Tensor:
        emissions, longest = self.trajectories.emissions, self.trajectories.longest
        features = features[:, start : stop + longest - 1]
        frames = _array(
            emissions.codes(features)[..., None] if isinstance(emissions, Tables) else features
        )
        columns = np.arange(self.trajectories.units) if units is None else units.astype(np.int64)
        count = stop - start
        shape = (len(frames), round_up(count, _STEP), len(columns), round_up(longest))
        size = shape[0] * shape[1] * shape[2] * shape[3]
        out = (simd.scratch("scores", size) if borrow else simd.allocate(size)).reshape(shape)

        def score(place: tuple[int, int]) -> None:
            b, t = place
            rest = frames[b, t : max(lengths[b] - start, 0)]
            starts = min(len(rest), count - t, TILE)
            out[b, t + starts : min(t + TILE, count)] = -np.inf
            if starts:
                self._tile(rest, starts, columns, out[b, t:])

        places = [(b, t) for b in range(len(frames)) for t in range(0, count, TILE)]
        thread_map(score, places, threads)
        scores = torch.from_numpy(out[:, :count, :, :longest].transpose(0, 1, 3, 2))
        # The search reads this, padding and all, instead of making its own copy.
        scores.duration_major = out[:, :count]  # type: ignore[attr-defined]
        return scores

    def _tile(self, frames: np.ndarray, count: int, units: np.ndarray, out: np.ndarray) -> None:
        # An odd number of cache lines, so that the rows of a unit fall in different cache sets.
        pitch = round_up(round_up(count, _STEP) + out.shape[2] + 1, 32) + 16
        rows = _GROUP + _ROWS + self._tallest
        shape = -(-pitch // _STEP), self._bank.basis.size, _STEP
        work = _Work(
            pitch,
            simd.scratch("powers", math.prod(shape)).reshape(shape),
            simd.scratch("densities", rows * pitch),
            simd.scratch("sums", self._tallest * pitch),
            simd.scratch("chosen", rows, np.uint32),
            simd.scratch("block", out.shape[2] * _STEP),
        )
        _tile(self._bank, frames, count, units, work, out)
