"""The CPU search's inner loops: only live nodes are visited, with durations in the vector lanes.

In each frame, the segments that end there become tokens, which are pruned, follow epsilon arcs, and
set out on new segments.
"""

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, I32, bare_kernel, merged_kernel
from segscore.kernels.segment_scores.numba_on_demand import Decodable
from segscore.kernels.semi_markov.composition import bound_crossing, cross
from segscore.kernels.semi_markov.forward import START, Tokens
from segscore.kernels.semi_markov.graph import Adjacency, FlatGraph
from segscore.kernels.semi_markov.node_table import place_of
from segscore.kernels.semi_markov.numba_extension import extend_tokens
from segscore.kernels.semi_markov.numba_frontier import (
    CELL_STAMP,
    FRAME,
    LIVE,
    SLOT_STAMP,
    Frontier,
    Rules,
    choose_pointers,
)
from segscore.kernels.simd import LANES, load, overwrite, splat, store

FINISHED, NEEDS_TOKENS, NEEDS_NODES = range(3)
_STATE = 0xFFFFFFFF  # of a node's key, whose high half is its history
# A chunk's first frame, one past its last, the item's length, and the most tokens that a frame
# makes beyond one for each slot.
Span = tuple[int, int, int, int]


@merged_kernel
def _restamp(front: Frontier, counter: int, table: I32) -> int:
    front.counters[counter] += len(table)
    if front.counters[counter] > 1 << 30:
        for i in range(len(table)):
            table[i] = 0
        front.counters[counter] = 1
    return front.counters[counter]


@merged_kernel
def _add_token(tokens: Tokens, place: int, key: int, score: float, pointer: int) -> None:
    at = np.uint64(place)
    tokens.states[at], tokens.histories[at] = key & _STATE, key >> 32
    tokens.scores[at], tokens.pointers[at] = score, pointer


@bare_kernel
def _arrive(front: Frontier, tokens: Tokens, count: int, beam: float) -> int:
    """Make a token of each slot's first lane, and slide the rest down. It returns the new count."""
    slots, top, lanes = front.slots, front.top, front.slots.shape[1] // 2
    best = top[0] if top[0] > -np.inf else np.float32(0)
    front.offset[0] += best
    for d in range(0, lanes, LANES):
        store(top, d, load(top, d + 1) - splat(best))
    stamp, kept = _restamp(front, SLOT_STAMP, front.slot_table), 0
    for slot in range(front.counters[LIVE]):
        key, score = front.slot_keys[slot], slots[slot, 0] - best
        _add_token(tokens, count, key, score, np.float32(slots[slot, lanes]).view(np.int32))
        count += score > -beam
        row, to, alive = 2 * slot * lanes + 1, 2 * kept * lanes, False
        for d in range(0, lanes, LANES):
            inside = simd.iota() < splat(lanes - 1 - d)
            later = simd.where(inside, load(slots, row + d) - splat(best), splat(-np.inf))
            pointers = load(slots, row + lanes + d)
            store(slots, to + d, later)
            store(slots, to + lanes + d, pointers)
            alive |= simd.any_lane(later > load(top, d) - splat(beam))
        if alive:
            place_of(front.slot_table, front.slot_keys, stamp, kept, key)
            kept += 1
    front.counters[LIVE] = kept
    return count


@bare_kernel
def _prune_histories(bests: F32, tokens: Tokens, first: int, end: int, beam: float) -> int:
    """Drop the tokens that are `beam` behind the best in their own state; give the new end."""
    states, scores, count = tokens.states[first:end], tokens.scores[first:end], first
    for i in range(len(states)):
        bests[states[i]] = max(bests[states[i]], scores[i])
    for i in range(len(states)):
        scores[i] = scores[i] if scores[i] > bests[states[i]] - beam else -np.inf
    for i in range(len(states)):
        bests[states[i]], score, at = -np.inf, scores[i], np.uint64(first + i)
        key = np.int64(tokens.histories[at]) << 32 | np.int64(states[i])
        _add_token(tokens, count, key, score, tokens.pointers[at])
        count += score > -np.inf
    return count


@bare_kernel
def _cutoff(scores: F32, keep: int) -> np.float32:
    """The greatest float below the `keep`-th best of these scores, none of which is positive."""
    bits, low, high = scores.view(np.int32), np.int64(0), np.int64(0x7F800000)
    while low < high:
        middle, count = np.int32((low + high) >> 1), np.int32(0)
        for i in range(len(bits)):
            count = np.int32(count + (np.int32(bits[i] & 0x7FFFFFFF) <= middle))
        low, high = (low, np.int64(middle)) if count >= keep else (np.int64(middle) + 1, high)
    return -np.int32(low + 1).view(np.float32)


@merged_kernel
def _offer(front: Frontier, cell: int, level: int, score: float, pointer: int) -> None:
    if not front.links[cell]:
        front.links[cell], front.heads[level] = front.heads[level] + 1, cell + 1
        front.scores[cell], front.pointers[cell] = score, pointer
    elif score >= front.scores[cell] and (
        score > front.scores[cell] or pointer < front.pointers[cell]
    ):
        front.scores[cell], front.pointers[cell] = score, pointer


@merged_kernel
def _offer_in_vectors(
    graph: Adjacency, front: Frontier, a: int, end: int, score: float, longest: int
) -> int:
    """Follow arcs from `a` on, as far as they lead to consecutive states that are linked already.

    The rows of a transition matrix do. It returns the first arc that is left.
    """
    while a + LANES <= end:
        target = np.int64(graph.targets[np.uint64(a)])
        misplaced = load(graph.targets, a) - simd.iota() - splat(target)
        if simd.any_lane((misplaced | splat(0) - misplaced) < splat(0)):  # any that is not 0
            break
        if simd.any_lane(load(front.links, target) == splat(0)):
            break
        offered, held = splat(score) + load(graph.weights, a), load(front.scores, target)
        arrows, old = load(graph.arcs, a) * splat(longest), load(front.pointers, target)
        overwrite(front.pointers, target, choose_pointers(offered, held, arrows, old))
        overwrite(front.scores, target, simd.maximum(offered, held))
        a += LANES
    return a


@bare_kernel
def _close(
    flat: FlatGraph, front: Frontier, tokens: Tokens, row: int, end: int, floor: float, rules: Rules
) -> int:
    """Prune these tokens, and follow epsilon arcs level by level. The new end; -1 if it is full."""
    graph, _, lm, memo = flat
    first, longest = tokens.first[row], rules.longest
    plain, table, keys = not len(lm.lookups), front.cell_table, front.cell_keys
    naming = np.float32(lm.weight * lm.between)
    stamp, cells, count = _restamp(front, CELL_STAMP, table), 0, first
    for i in range(np.uint64(first), np.uint64(end)):
        state, score = tokens.states[i], tokens.scores[i]
        key = np.int64(tokens.histories[i]) << 32 | np.int64(state)
        if not graph.levels[state]:
            _add_token(tokens, count, key, score, tokens.pointers[i])
            count += score > floor
        elif score > floor:
            cell = np.uint32(state if plain else place_of(table, keys, stamp, cells, key))
            cells += not plain
            _offer(front, cell, graph.levels[state], score, tokens.pointers[i])
    for level in range(len(front.heads)):
        following, front.heads[level] = np.int64(front.heads[level]), 0
        while following:
            cell = np.uint32(following - 1)
            following, front.links[cell] = np.int64(front.links[cell]) - 1, 0
            key = np.int64(cell) if plain else keys[cell]
            _add_token(tokens, count, key, front.scores[cell], front.pointers[cell])
            count += 1
        for i in range(np.uint64(first), np.uint64(count)):
            state = tokens.states[i]
            begin, stop = np.int64(graph.first[2 * state]), np.int64(graph.first[2 * state + 1])
            if begin == stop:
                continue
            score, history = tokens.scores[i], np.int64(tokens.histories[i])
            if plain:
                begin = _offer_in_vectors(graph, front, begin, stop, score, longest)
            elif cells + stop - begin > len(keys):
                return -1
            most = score + bound_crossing(lm, state)
            for a in range(np.uint64(begin), np.uint64(stop)):
                if not plain and lm.lookups[a] < 0 and most + graph.weights[a] + naming <= floor:
                    continue
                after, added = cross(lm, memo, state, history, a)
                offered, target = score + graph.weights[a] + added, graph.targets[a]
                if offered > floor:
                    key = after << 32 | np.int64(target)
                    cell = np.uint32(target if plain else place_of(table, keys, stamp, cells, key))
                    cells += not plain and cell == cells
                    pointer = graph.arcs[a] * longest
                    _offer(front, cell, graph.levels[target], offered, pointer)
        first = count
    return count


@bare_kernel
def run_frames(
    flat: FlatGraph, front: Frontier, tokens: Tokens, scores: Decodable, span: Span, rules: Rules
) -> int:
    """Go on to the end of `span`. After NEEDS_NODES, the frontier is of no further use."""
    start, stop, length, spare = span
    counters, beam = front.counters, np.float32(rules.beam)
    while counters[FRAME] < stop:
        row = counters[FRAME] - start
        first = tokens.first[row]
        if first + counters[LIVE] + spare > len(tokens.states):
            return NEEDS_TOKENS
        end, floor = _arrive(front, tokens, first, beam), -beam
        if not counters[FRAME]:
            _add_token(tokens, end, np.int64(flat.lm.ngrams.start) << 32, np.float32(0), START)
            end += 1
        if len(flat.lm.lookups) and rules.state_beam < np.inf:
            end = _prune_histories(front.state_bests, tokens, first, end, rules.state_beam)
        if end - first > rules.max_active:
            floor = _cutoff(tokens.scores[first:end], rules.max_active)
        end = _close(flat, front, tokens, row, end, floor, rules)
        tokens.first[row + 1], tokens.offsets[row] = end, front.offset[0]
        narrowed = floor + (beam - rules.entry_beam)
        tokens.floors[row] = narrowed if rules.entry_beam < np.inf else -np.inf
        going_on = counters[FRAME] < length
        if end < 0 or (going_on and not extend_tokens(flat, front, tokens, row, scores, rules)):
            return NEEDS_NODES
        counters[FRAME] += 1
    return FINISHED
