"""Segment scores that are computed when the CPU search asks for them: Kaldi's decodable.

A beam reaches few of a large model's units at any time. A unit is scored for a vector or two of
starts at once, and only to its own longest duration. A segment's score is that of the one a frame
shorter, plus a few terms: the last state at the new frame, and for each boundary between states
that moves on by a frame, the difference of those states there. So a score does not depend on when
it was asked for.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, I32, I64, U32, bare_kernel, merged_kernel
from segscore.kernels.segment_scores.numba_powers import Basis, fill_powers
from segscore.kernels.segment_scores.trajectories import Trajectories, state_frame_table
from segscore.kernels.simd import LANES, element, fma, load, round_up, splat, store

_ROWS = 4  # in one pass of the product, at two vectors of frames
_TILE = 2 * LANES


class _Bank(NamedTuple):
    rows: F32  # [groups, P+1, _ROWS] each state's linear form, less the next state's
    groups: I64  # [U+1] each unit's first
    first: I64  # [U+1] each unit's first trajectory
    states: I64  # [U]
    longest: I64  # [U]
    log_weights: F32  # [J]
    durations: F32  # [U, padded D]
    terms: U32  # [Q, ·, 2] where each is in `work`, and the duration that it completes
    term_counts: I64  # [Q, D+1] how many the durations up to each one need
    pitch: int  # of a row of densities
    logsum: bool


class Decodable(NamedTuple):
    """The D scores of a unit at a frame are side by side in `scores`, padded with -inf."""

    scores: F32  # [frames, U, D]; or on demand, [U, _TILE, D] as a ring over the frames
    ready: I32  # [U, 2] the first start that is held and one past the last; or empty
    bank: _Bank
    powers: F32  # [vectors, P, LANES] of the frames
    left: int  # frames up to the item's end
    kept: F32  # [rows, ·] the densities from each unit's last start on
    work: F32  # [rows · pitch] one unit's densities
    block: F32  # [padded D + 1, _TILE] its scores by duration


def wrap_scores(scores: np.ndarray) -> Decodable:
    return Decodable(scores, *_nothing())


@functools.cache
def _nothing() -> tuple[Any, ...]:
    def empty(axes: int, dtype: Any = np.float32) -> np.ndarray:
        return np.zeros((0,) * axes, dtype)

    ints = [empty(1, np.int64)] * 4
    terms = empty(3, np.uint32), empty(2, np.int64)
    bank = _Bank._make([empty(3), *ints, empty(1), empty(2), *terms, 0, False])
    return empty(2, np.int32), bank, empty(3), 0, empty(2), empty(1), empty(2)


class OnDemandScorer:
    """For Gaussian trajectories that score every frame."""

    def __init__(self, bank: Trajectories, weighted: F32, basis: Basis) -> None:
        """`weighted` and `basis` are what `make_rows` gives."""
        states, lanes = bank.state_counts.numpy(), round_up(bank.longest)
        own = states[bank.owners.numpy(), None] - np.arange(bank.emissions.shape[1])
        used, followed = np.flatnonzero(own > 0), (own > 1)[own > 0]
        forms = weighted[used]
        forms[followed] -= weighted[used[followed] + 1]
        counts = bank.counts.numpy() * states
        groups = np.concatenate([[0], np.cumsum(-(-counts // _ROWS))])
        gaps = _ROWS * groups[:-1] - counts.cumsum() + counts
        places = np.arange(counts.sum()) + np.repeat(gaps, counts)
        rows = np.zeros((groups[-1], forms.shape[1], _ROWS), np.float32)
        rows[places // _ROWS, :, places % _ROWS] = forms
        durations = np.full((bank.units, lanes), -np.inf, np.float32)
        durations[:, : bank.longest] = bank.durations.detach().numpy()
        longest = np.where(durations > -np.inf, np.arange(1, lanes + 1), 1).max(1)
        self._ahead = round_up(bank.longest - 1)
        pitch = self._ahead + _TILE + LANES
        self._basis = basis
        self._tallest = round_up(int(counts.max()), _ROWS)
        terms, term_counts = _terms(bank.emissions.shape[1], bank.longest, pitch)
        log_weights = bank.log_weights.detach().float().numpy()
        units = bank.first.numpy(), states, longest, log_weights, durations
        self._bank = _Bank(rows, groups, *units, terms, term_counts, pitch, bank.reduce == "logsum")

    def __call__(self, frames: np.ndarray, count: int) -> Decodable:
        """For the first `count` starts in `frames` [T, F]. It lasts until this thread's next."""
        bank, (units, lanes) = self._bank, self._bank.durations.shape
        shape = ((round_up(count) + bank.pitch) // LANES, self._basis.size, LANES)
        powers = simd.scratch("demand powers", shape[0] * shape[1] * LANES).reshape(shape)
        fill_powers(frames, self._basis, powers)
        rows = _ROWS * len(bank.rows)
        return Decodable(
            simd.scratch("demand scores", units * _TILE * lanes).reshape(units, _TILE, lanes),
            np.full((units, 2), -1, np.int32),
            bank,
            powers,
            len(frames),
            simd.scratch("demand densities", rows * self._ahead).reshape(rows, self._ahead),
            simd.scratch("demand work", self._tallest * bank.pitch),
            simd.scratch("demand block", (lanes + 1) * _TILE).reshape(-1, _TILE),
        )


@functools.cache
def _terms(most: int, longest: int, pitch: int) -> tuple[np.ndarray, np.ndarray]:
    """`_Bank`'s `terms` and `term_counts`. Most terms complete no duration, but the spare one."""
    ends = state_frame_table(most, longest, "frames")[1].astype(np.int64)
    terms = np.zeros((most, most * longest, 2), np.uint32)
    counts = np.zeros((most, longest + 1), np.int64)
    for states, d in np.ndindex(most, longest):
        before = ends[states, d - 1] * (d > 0)
        places = [
            q * pitch + t for q in range(states + 1) for t in range(before[q], ends[states, d, q])
        ]
        done = counts[states, d + 1] = counts[states, d] + len(places)
        terms[states, done - len(places) : done] = [
            (at, round_up(longest) * _TILE) for at in places
        ]
        terms[states, done - 1, 1] = d * _TILE
    return terms, counts


@merged_kernel
def locate(decodable: Decodable, unit: int, frame: int) -> int:
    """Where in the flat `scores` the segments of `unit` that start at `frame` are."""
    scores, ready = decodable.scores, decodable.ready
    if not len(ready):
        return (frame * scores.shape[1] + unit) * scores.shape[2]
    if not element(ready, 2 * unit) <= frame < element(ready, 2 * unit + 1):
        _score(decodable, unit, frame & -LANES)
    return (unit * _TILE + (frame & (_TILE - 1))) * scores.shape[2]


@merged_kernel
def _product(
    rows: F32, group: int, powers: F32, vector: int, out: F32, at: int, pitch: int
) -> None:
    """Four rows of densities at two vectors of frames, from `_Bank.rows` into `Decodable.work`."""
    inner = powers.shape[1]
    w, x = group * (inner + 1) * _ROWS, vector * inner * LANES
    a0 = b0 = splat(element(rows, w + inner * _ROWS))
    a1 = b1 = splat(element(rows, w + inner * _ROWS + 1))
    a2 = b2 = splat(element(rows, w + inner * _ROWS + 2))
    a3 = b3 = splat(element(rows, w + inner * _ROWS + 3))
    for f in range(inner):
        simd.prefetch(rows, w + f * _ROWS + 256)
        low, high = load(powers, x + f * LANES), load(powers, x + (inner + f) * LANES)
        w0, w1 = splat(element(rows, w + f * _ROWS)), splat(element(rows, w + f * _ROWS + 1))
        w2, w3 = splat(element(rows, w + f * _ROWS + 2)), splat(element(rows, w + f * _ROWS + 3))
        a0, b0, a1, b1 = fma(low, w0, a0), fma(high, w0, b0), fma(low, w1, a1), fma(high, w1, b1)
        a2, b2, a3, b3 = fma(low, w2, a2), fma(high, w2, b2), fma(low, w3, a3), fma(high, w3, b3)
    for row, (low, high) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3))):
        store(out, at + row * pitch, low)
        store(out, at + row * pitch + LANES, high)


@bare_kernel
def _score(decodable: Decodable, unit: int, start: int) -> None:
    scores, ready, bank, powers, left, kept, work, block = decodable
    u, pitch, lanes = np.uint64(unit), bank.pitch, scores.shape[2]
    first, end, longest = bank.groups[u], bank.groups[1:][u], bank.longest[u]
    ahead = (longest - 2 + LANES) & -LANES
    known = ahead if ready[u, 1] == start else 0
    reach = known + ((ahead - known + _TILE + LANES - 1) & -_TILE)
    count = reach - ahead
    for group in range(first, end):
        at, row = (group - first) * _ROWS * pitch, group * _ROWS * kept.shape[1]
        for i in range(_ROWS):
            for t in range(0, known, LANES):
                store(work, at + i * pitch + t, load(kept, row + i * kept.shape[1] + t))
        for t in range(known, reach, _TILE):
            _product(bank.rows, group, powers, (start + t) // LANES, work, at + t, pitch)
        for i in range(_ROWS):
            for t in range(0, ahead, LANES):
                store(kept, row + i * kept.shape[1] + t, load(work, at + i * pitch + count + t))

    nothing, states, at = splat(-np.inf), bank.states[u], 0
    for place in range(0, lanes * _TILE, LANES):
        store(block, place, nothing)
    terms = bank.terms[states - 1]
    for k in range(bank.first[u], bank.first[1:][u]):
        low = high = splat(element(bank.log_weights, k))
        for term in range(bank.term_counts[states - 1, longest]):
            place, to = at + terms[term, 0], np.int64(terms[term, 1])
            low, high = low + load(work, place), high + load(work, place + LANES)
            if not bank.logsum:
                simd.overwrite(block, to, simd.maximum(low, load(block, to)))
                simd.overwrite(block, to + LANES, simd.maximum(high, load(block, to + LANES)))
            elif to < lanes * _TILE:
                store(block, to, simd.logaddexp(low, load(block, to)))
                store(block, to + LANES, simd.logaddexp(high, load(block, to + LANES)))
        at += states * pitch

    for half in range(0, count, LANES):
        to = (unit * _TILE + ((start + half) & (_TILE - 1))) * lanes
        for d in range(0, lanes, LANES):
            simd.transpose(block, d * _TILE + half, _TILE, scores, to + d, lanes)
            durations = load(bank.durations, unit * lanes + d)
            for t in range(LANES):
                fits = simd.iota() < splat(left - start - half - t - d)
                total = load(scores, to + t * lanes + d) + durations
                store(scores, to + t * lanes + d, simd.where(fits, total, nothing))
    ready[u, 0], ready[u, 1] = start, start + count
