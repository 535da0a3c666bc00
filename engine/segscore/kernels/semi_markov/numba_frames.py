"""The CPU search's inner loops: only live states are visited, with durations in the vector lanes.

A state that something is on its way to holds a slot: a row of scores and a row of back-pointers
for the coming frames. An arc adds its source's α to a unit's D scores and merges them into its
target's slot. A lane that is already more than the beam below the best arrival at its frame is
not stored, which changes nothing, since that best can only rise.
"""

from typing import Any, NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, inline, kernel
from segscore.kernels.semi_markov.forward import START
from segscore.kernels.semi_markov.graph import NO_UNIT
from segscore.kernels.simd import LANES, load, splat, store

# Every SHIFT frames the slots slide down and scores are re-centred, so float32 sums never drift.
SHIFT = 16
FRAME, LIVE, SETTLED, SLOTS_NEEDED = range(4)


class Frontier(NamedTuple):
    scores: np.ndarray  # [slots, SHIFT + D]; column i is the frame t - t % SHIFT + i
    pointers: np.ndarray  # the same shape
    order: np.ndarray  # [slots] the first LIVE of these are in use, and the rest are free
    states: np.ndarray  # [slots]
    until: np.ndarray  # [slots] the last frame with a score
    top: np.ndarray  # [D + LANES] the best arrival at each coming frame
    counters: np.ndarray  # FRAME, LIVE, SETTLED, SLOTS_NEEDED
    offset: np.ndarray  # [1] float64, what has been taken off every score


class Marks(NamedTuple):
    """Zeros between calls, so that one set serves every graph and is never cleared."""

    slots: np.ndarray  # [N] slot + 1
    links: np.ndarray  # [N] 0, or 2 + the next state of the same level; 1 ends the list
    scores: np.ndarray  # [N] valid where linked
    pointers: np.ndarray  # [N] valid where linked
    heads: np.ndarray  # [depth + 1] 0, or 1 + the first state of the level


@inline
def _link(marks: Any, state: int, level: int, score: float, pointer: int) -> None:
    marks.links[state] = marks.heads[level] + 1
    marks.heads[level] = state + 1
    marks.scores[state], marks.pointers[state] = score, pointer


@bare_kernel
def _recentre(front: Any) -> None:
    best = front.top[0] if front.top[0] > -np.inf else np.float32(0)
    width = front.scores.shape[1]
    for i in range(front.counters[LIVE]):
        row = front.order[i] * width
        for at in range(row, row + width - SHIFT, LANES):
            store(front.scores, at, load(front.scores, at + SHIFT) - splat(best))
            store(front.pointers, at, load(front.pointers, at + SHIFT))
        for at in range(row + width - SHIFT, row + width, LANES):
            store(front.scores, at, splat(-np.inf))
    for i in range(len(front.top)):
        front.top[i] -= best
    front.offset[0] += best


@inline
def _offer_in_vectors(graph: Any, marks: Any, a: int, end: int, score: float, longest: int) -> int:
    """Follow arcs from `a` on, as far as they lead to consecutive states that are linked already.

    The rows of a transition matrix do. It returns the first arc that is left.
    """
    while a + LANES <= end:
        target = np.int64(graph.targets[np.uint64(a)])
        misplaced = load(graph.targets, a) - simd.iota() - splat(target)
        if simd.any_lane((misplaced | splat(0) - misplaced) < splat(0)):  # any that is not 0
            break
        if simd.any_lane(load(marks.links, target) == splat(0)):
            break
        offered, held = splat(score) + load(graph.weights, a), load(marks.scores, target)
        arrows, old = load(graph.arcs, a) * splat(longest), load(marks.pointers, target)
        store(marks.pointers, target, _winners(offered, held, arrows, old))
        store(marks.scores, target, simd.maximum(offered, held))
        a += LANES
    return a


@inline
def _winners(offered: Any, held: Any, arrows: Any, old: Any) -> Any:
    """The back-pointers of the better scores, and the lower of two that tie."""
    tied = simd.where(arrows < old, arrows, old)
    return simd.where(offered > held, arrows, simd.where(offered == held, tied, old))


@bare_kernel
def _settle(
    graph: Any, front: Any, marks: Any, tokens: Any, row: int, longest: int, beam: float,
    logsum: bool,
) -> None:  # fmt: skip
    """Turn this frame's arrivals into tokens, following arcs without a unit level by level."""
    t, live = front.counters[FRAME], front.counters[LIVE]
    column = np.uint64(t % SHIFT)
    if t > 0 and column == 0:
        _recentre(front)
    floor = front.top[0] - beam
    if t == 0:
        _link(marks, 0, graph.levels[0], 0.0, START)
    kept = 0
    for i in range(live):
        slot = front.order[i]
        state, score = front.states[slot], front.scores[slot, column]
        if score > floor:
            _link(marks, state, graph.levels[state], score, front.pointers[slot, column])
        if front.until[slot] > t:
            front.order[i], front.order[kept] = front.order[kept], slot
            kept += 1
        else:
            marks.slots[state] = 0

    count, fan_out = tokens.first[row], 0
    for level in range(len(marks.heads)):
        following = np.int64(marks.heads[level])
        marks.heads[level] = 0
        while following:
            state = np.uint32(following - 1)
            following, score = marks.links[state] - 1, marks.scores[state]
            marks.links[state] = 0
            tokens.states[count], tokens.scores[count] = state, score
            tokens.pointers[count] = marks.pointers[state]
            count += 1
            fan_out += graph.first[2 * state + 2] - graph.first[2 * state + 1]
            first, end = graph.first[2 * state], graph.first[2 * state + 1]
            if end >= first + LANES and not logsum:
                left = _offer_in_vectors(graph, marks, np.int64(first), end, score, longest)
                first = np.uint32(left)
            for a in range(first, end):
                offered, target = score + graph.weights[a], graph.targets[a]
                if not offered > floor:
                    continue
                if not marks.links[target]:
                    _link(marks, target, graph.levels[target], offered, graph.arcs[a] * longest)
                elif logsum:
                    marks.scores[target] = np.logaddexp(marks.scores[target], offered)
                elif offered >= marks.scores[target]:
                    pointer = graph.arcs[a] * longest
                    if offered > marks.scores[target] or pointer < marks.pointers[target]:
                        marks.scores[target], marks.pointers[target] = offered, pointer
    tokens.first[row + 1], tokens.offsets[row] = count, front.offset[0]
    for at in range(0, len(front.top) - LANES, LANES):
        store(front.top, at, load(front.top, at + 1))
    front.counters[LIVE], front.counters[SETTLED] = kept, 1
    front.counters[SLOTS_NEEDED] = min(kept + np.int64(fan_out), len(graph.levels))


@bare_kernel
def _extend(
    graph: Any, units: Any, front: Any, marks: Any, tokens: Any, row: int, scores: Any,
    longest: int, beam: float, logsum: bool,
) -> None:  # fmt: skip
    """Offer every segment that leaves one of this frame's tokens to its arc's target."""
    t, live = front.counters[FRAME], front.counters[LIVE]
    width, lanes = front.scores.shape[1], scores.shape[2]
    frame, next_frame = row * scores.shape[1] * lanes, scores.shape[1] * lanes
    for token in range(tokens.first[row], tokens.first[row + 1]):
        state, alpha = tokens.states[np.uint64(token)], tokens.scores[np.uint64(token)]
        for a in range(graph.first[2 * state + 1], graph.first[2 * state + 2]):
            entry, source = splat(alpha + graph.weights[a]), frame + units[a] * lanes
            for d in range(0, lanes, LANES):
                # What is live now mostly is two frames on, and those scores are seldom in cache.
                simd.prefetch(scores, source + d + 2 * next_frame)
                offered, top = entry + load(scores, source + d), load(front.top, d)
                reach = simd.lanes_used(offered > top - splat(beam))
                if not reach:
                    continue
                store(front.top, d, simd.maximum(offered, top))
                target = graph.targets[a]
                slot = np.int64(marks.slots[target]) - 1
                if slot < 0:
                    slot = np.int64(front.order[live])
                    live += 1
                    marks.slots[target], front.states[slot], front.until[slot] = slot + 1, target, 0
                    for at in range(slot * width, (slot + 1) * width, LANES):
                        store(front.scores, at, splat(-np.inf))
                front.until[slot] = max(front.until[slot], t + d + reach)
                at = slot * width + t % SHIFT + 1 + d
                held = load(front.scores, at)
                if logsum:
                    offered = simd.maximum(offered, splat(-np.inf))
                    store(front.scores, at, simd.logaddexp(offered, held))
                    continue
                arrows = splat(graph.arcs[a] * longest + d) + simd.iota()
                store(front.pointers, at, _winners(offered, held, arrows, load(front.pointers, at)))
                store(front.scores, at, simd.maximum(offered, held))
    front.counters[LIVE] = live


@bare_kernel
def run_frames(
    graph: Any, units: Any, front: Any, marks: Any, tokens: Any, scores: Any, start: int, stop: int,
    length: int, spare: int, longest: int, beam: float, logsum: bool,
) -> None:  # fmt: skip
    """Go on to frame `stop`, or return early if there may be too few slots or tokens.

    A frame makes at most `spare` tokens beyond one for each slot. `scores` is [n, U, padded D].
    """
    counters = front.counters
    for i in range(counters[LIVE]):
        marks.slots[front.states[front.order[i]]] = front.order[i] + 1
    while counters[FRAME] < stop:
        row = counters[FRAME] - start
        if not counters[SETTLED]:
            if tokens.first[row] + counters[LIVE] + spare > len(tokens.states):
                break
            _settle(graph, front, marks, tokens, row, longest, np.float32(beam), logsum)
        if counters[FRAME] < length:
            if counters[SLOTS_NEEDED] > len(front.order):
                break
            _extend(
                graph, units, front, marks, tokens, row, scores, longest, np.float32(beam), logsum
            )
        counters[FRAME], counters[SETTLED] = counters[FRAME] + 1, 0
    for i in range(counters[LIVE]):
        marks.slots[front.states[front.order[i]]] = 0


@kernel
def follow(tokens: Any, start: int, sources: Any, units: Any, longest: int, cursor: Any) -> Any:
    """The fields of `Steps`, from `cursor` back to the start of these tokens."""
    arcs, ends, totals = [0][:0], [0][:0], [0.0][:0]
    t, state = cursor[0], cursor[1]
    while t >= start:
        token = tokens.first[t - start]
        while tokens.states[token] != state:
            token += 1
        if tokens.pointers[token] == START:
            t = -1
            break
        arc, extra = divmod(int(tokens.pointers[token]), longest)
        arcs.append(arc)
        ends.append(t)
        totals.append(tokens.scores[token] + tokens.offsets[t - start])
        t, state = t - (extra + 1) * (units[arc] != NO_UNIT), sources[arc]
    cursor[0], cursor[1] = t, state
    return np.array(arcs), np.array(ends), np.array(totals)


@kernel
def best_end(states: Any, scores: Any) -> Any:
    """The best score, and the lowest state that has it."""
    best, chosen = -np.inf, 0
    for i in range(len(states)):
        if scores[i] > best or (scores[i] == best and states[i] < chosen):
            best, chosen = scores[i], states[i]
    return best, chosen
