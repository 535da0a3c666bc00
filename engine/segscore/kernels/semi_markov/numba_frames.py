"""The CPU search's inner loops: only live nodes are visited, with durations in the vector lanes.

A node is a state and, if the graph has an n-gram model, a history. One that something is on its way
to holds a slot: a row of scores, and one of back-pointers, for the next D frames. An arc adds its
source's α to a unit's D scores and merges them into its target's slot. What is already more than
the beam below the best arrival at its frame is dropped at once, since that best can only rise.
"""

from typing import NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, F64, I32, I64, U32, bare_kernel, merged_kernel
from segscore.kernels.segment_scores.numba_on_demand import Decodable, locate
from segscore.kernels.semi_markov.composition import cross, memo_row
from segscore.kernels.semi_markov.forward import START, Tokens
from segscore.kernels.semi_markov.graph import Adjacency, FlatGraph
from segscore.kernels.semi_markov.node_table import place_of
from segscore.kernels.simd import LANES, Vector, element, load, overwrite, reinterpret, splat, store

FRAME, LIVE, SLOT_STAMP, CELL_STAMP = range(4)
FINISHED, NEEDS_TOKENS, NEEDS_NODES = range(3)
_STATE = 0xFFFFFFFF  # of a node's key, whose high half is its history
# A chunk's first frame, one past its last, the item's length, and the most tokens that a frame
# makes beyond one for each slot.
Span = tuple[int, int, int, int]


class Rules(NamedTuple):
    longest: int
    beam: float
    max_active: int
    entry_beam: float
    state_beam: float


class Frontier(NamedTuple):
    """One thread's memory for up to `size` live nodes. Scores are less `offset`.

    A hash table's entry is a place plus a stamp that rises every frame, so it is never cleared.
    """

    slots: F32  # [size + 1, 2 D] scores, then the bits of back-pointers
    slot_keys: I64  # [size]
    slot_table: I32  # [2 size]
    top: F32  # [D + LANES] the best arrival at each coming frame
    counters: I64  # FRAME, LIVE, SLOT_STAMP, CELL_STAMP
    offset: F64  # [1] what has been taken off every score
    # A node that an epsilon arc may lead to waits in a cell. A plain graph's is its state's number.
    links: U32  # [cells] 0, or 2 + the next cell of the same level; 1 ends the list
    scores: F32  # [cells] valid where linked
    pointers: I32  # [cells] valid where linked
    cell_keys: I64  # [size]
    cell_table: I32  # [2 size]
    state_bests: F32  # [states] -inf between frames; empty for a plain graph
    heads: U32  # [depth + 1] 0, or 1 + the first cell of the level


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


@merged_kernel
def _winners(offered: Vector, held: Vector, arrows: Vector, old: Vector) -> Vector:
    """The back-pointers of the better scores, and the lower of two that tie."""
    tied = simd.where(arrows < old, arrows, old)
    return simd.where(offered > held, arrows, simd.where(offered == held, tied, old))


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
        overwrite(front.pointers, target, _winners(offered, held, arrows, old))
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
            for a in range(np.uint64(begin), np.uint64(stop)):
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


@merged_kernel
def _prefetch(flat: FlatGraph, tokens: Tokens, token: int, end: int) -> None:
    """Ask for the arcs of a token some way ahead, and for the look-ups of a nearer one."""
    graph, units, lm, memo = flat
    if len(lm.lookups) and token + 8 < end:
        a = np.int64(graph.first[2 * tokens.states[np.uint64(token + 8)] + 1])
        simd.prefetch(lm.lookups, a)
        simd.prefetch(graph.weights, a)
        simd.prefetch(graph.targets, a)
        simd.prefetch(graph.arcs, a)
        simd.prefetch(units, a)
        near = np.uint64(token + 4)
        state, history = tokens.states[near], np.int64(tokens.histories[near])
        lookup = element(lm.lookups, np.int64(graph.first[2 * state + 2]) - 1)
        simd.prefetch(memo, memo_row(memo, history, lookup))
        simd.prefetch(memo, memo_row(memo, history, lm.state_spans[state]))


@bare_kernel
def _extend(
    flat: FlatGraph, front: Frontier, tokens: Tokens, row: int, decodable: Decodable, rules: Rules
) -> bool:
    """Offer every segment that leaves one of this frame's tokens to its target, if all fit."""
    graph, units, lm, memo = flat
    longest, beam = rules.longest, np.float32(rules.beam)
    slots, top, scores, floor = front.slots, front.top, decodable.scores, tokens.floors[row]
    live, stamp, lanes = front.counters[LIVE], front.counters[SLOT_STAMP], scores.shape[2]
    ahead = 0 if len(decodable.ready) else 2 * scores.shape[1] * lanes
    # Most of a CTC model's tokens are ruled out at most frames, and then cost no n-gram look-up.
    sparse, here = longest == 1 and ahead > 0, row * scores.shape[1] * lanes
    for token in range(np.uint64(tokens.first[row]), np.uint64(tokens.first[row + 1])):
        state, alpha, history = tokens.states[token], tokens.scores[token], tokens.histories[token]
        begin, stop = graph.first[2 * state + 1], graph.first[2 * state + 2]
        _prefetch(flat, tokens, np.int64(token), tokens.first[row + 1])
        if live + np.int64(stop - begin) > len(front.slot_keys):
            return False
        for a in range(begin, stop):
            if sparse and element(scores, here + np.int64(units[a]) * lanes) == -np.inf:
                continue
            after, added = cross(lm, memo, state, history, a)
            entry = alpha + graph.weights[a] + added
            if not entry > floor:
                continue
            source, slot = locate(decodable, np.int64(units[a]), row), -1
            for d in range(0, lanes, LANES):
                # What is live now mostly is two frames on, and those scores are seldom in cache.
                simd.prefetch(scores, source + d + ahead)
                offered, best = splat(entry) + load(scores, source + d), load(top, d)
                if not simd.any_lane(offered > best - splat(beam)):
                    continue
                overwrite(top, d, simd.maximum(offered, best))
                if slot < 0:
                    key = after << 32 | np.int64(graph.targets[a])
                    slot = place_of(front.slot_table, front.slot_keys, stamp, live, key)
                    if slot == live:
                        live += 1
                        for at in range(2 * slot * lanes, (2 * slot + 1) * lanes, LANES):
                            store(slots, at, splat(-np.inf))
                at = 2 * slot * lanes + d
                held = load(slots, at)
                arrows = splat(graph.arcs[a] * longest + d) + simd.iota()
                old = reinterpret(load(slots, at + lanes))
                overwrite(slots, at + lanes, reinterpret(_winners(offered, held, arrows, old)))
                overwrite(slots, at, simd.maximum(offered, held))
    front.counters[LIVE] = live
    return True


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
        if end < 0 or (going_on and not _extend(flat, front, tokens, row, scores, rules)):
            return NEEDS_NODES
        counters[FRAME] += 1
    return FINISHED
