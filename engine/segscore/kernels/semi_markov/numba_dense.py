"""The CPU search's inner loop for the exact best path through `Graph.fully_connected`.

Every state of that graph is live in every frame, so a frontier is only overhead. The units go in
the vector lanes, which is how callers lay their scores out. It leaves the frontier's `Tokens`.
"""

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, bare_kernel, merged_kernel
from segscore.kernels.semi_markov.forward import START, Tokens
from segscore.kernels.simd import LANES, load, overwrite, reinterpret, splat, store

_AHEAD = 512  # scores; they are read once, in order, and seldom from a cache


def nothing_pending(units: int, longest: int) -> np.ndarray:
    """[D + 2, 2, U]: scores and the bits of back-pointers, of the segments that end d frames on.

    Row D is never reached. The last row has the same of beginning each unit now.
    """
    shape = longest + 2, 2, simd.round_up(units)
    pending = simd.allocate(int(np.prod(shape))).reshape(shape)
    pending[:, 0] = -np.inf
    return pending


@merged_kernel
def _keep(tokens: Tokens, count: int, pending: F32, row: int, first: int, units: int) -> int:
    """Make tokens of a row, for the states from `first` on. It returns the new count."""
    for u in range(units):
        at, score = np.uint64(count), pending[row, 0, u]
        tokens.states[at], tokens.histories[at], tokens.scores[at] = first + u, 0, score
        tokens.pointers[at] = np.float32(pending[row, 1, u]).view(np.int32)
        count += score > -np.inf
    return count


@merged_kernel
def _transit(transitions: F32, pending: F32, longest: int) -> None:
    """The best way into each unit, from those that end now. Of equal ones, the lowest."""
    (units, width), entries = transitions.shape, (longest + 1) * 2 * transitions.shape[1]
    for v in range(0, width, LANES):
        best, source = splat(-np.inf), splat(0)
        for u in range(units):
            offered = splat(simd.element(pending, u)) + load(transitions, u * width + v)
            source = simd.where(offered > best, splat(u), source)
            best = simd.maximum(offered, best)
        arcs = (source + splat(2)) * splat(units) + simd.iota() + splat(v)
        store(pending, entries + v, best)
        store(pending, entries + width + v, reinterpret(arcs * splat(longest)))


@merged_kernel
def _extend(scores: F32, row: int, pending: F32, units: int, best: float) -> None:
    """Slide what is pending by a frame, less `best`, and offer the segments that begin now.

    These are the shortest so far, so they win ties. The last vector may overlap the one before.
    """
    (_, longest, columns), width = scores.shape, pending.shape[2]
    for d in range(longest):
        given, to = (row * longest + d) * columns, 2 * d * width
        for lane in range(0, units, LANES):
            u = min(lane, units - LANES)
            simd.prefetch(scores, given + u + _AHEAD)
            offered = load(pending, (longest + 1) * 2 * width + u) + load(scores, given + u)
            held = load(pending, to + 2 * width + u) - splat(best)
            arrows = reinterpret((simd.iota() + splat(u)) * splat(longest) + splat(d))
            old = load(pending, to + 3 * width + u)
            overwrite(pending, to + width + u, simd.where(offered >= held, arrows, old))
            overwrite(pending, to + u, simd.maximum(offered, held))


@bare_kernel
def run_frames(
    transitions: F32, scores: F32, pending: F32, tokens: Tokens, span: tuple, offset: float
) -> float:
    """Search `scores` [n, D, U] under `transitions` [U ≥ LANES, padded U]. The new offset."""
    start, stop, length = span
    units, longest, count = len(transitions), scores.shape[1], np.int64(0)
    for row in range(stop - start):
        best = np.float32(-np.inf)
        for u in range(units):
            best = max(best, pending[0, 0, u])
        best = best if best > -np.inf else np.float32(0)
        offset += float(best)
        for u in range(0, pending.shape[2], LANES):
            store(pending, u, load(pending, u) - splat(best))
        if start + row:
            count = _keep(tokens, count, pending, np.int64(0), 1 + units, units)
            _transit(transitions, pending, longest)
        else:
            tokens.states[0], tokens.histories[0], tokens.scores[0] = 0, 0, 0
            tokens.pointers[0], count = START, count + 1
            for u in range(units):
                pending[longest + 1, 0, u] = 0
                pending[longest + 1, 1, u] = np.int32((units + u) * longest).view(np.float32)
        count = _keep(tokens, count, pending, longest + 1, np.int64(1), units)
        tokens.first[row + 1], tokens.offsets[row], tokens.floors[row] = count, offset, -np.inf
        if start + row < length:
            _extend(scores, row, pending, units, best)
    return offset
