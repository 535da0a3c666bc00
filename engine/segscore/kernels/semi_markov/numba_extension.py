"""The CPU search's step from a frame's tokens into the segments that leave them.

An arc adds its source's α to a unit's D scores, and merges them into its target's slot. What is
already more than the beam below the best arrival at its frame is dropped at once, since that best
can only rise.
"""

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, merged_kernel
from segscore.kernels.segment_scores.numba_on_demand import Decodable, locate
from segscore.kernels.semi_markov.composition import bound_crossing, cross, memo_row
from segscore.kernels.semi_markov.forward import Tokens
from segscore.kernels.semi_markov.graph import FlatGraph
from segscore.kernels.semi_markov.node_table import place_of
from segscore.kernels.semi_markov.numba_frontier import (
    HANDFUL,
    LIVE,
    SLOT_STAMP,
    Entries,
    Frontier,
    Rules,
    choose_pointers,
)
from segscore.kernels.simd import LANES, load, overwrite, reinterpret, splat, store


@merged_kernel
def _prefetch_arcs(flat: FlatGraph, state: int) -> None:
    graph, units, lm, _ = flat
    a = np.int64(graph.first[2 * state + 1])
    simd.prefetch(lm.lookups, a)
    simd.prefetch(graph.weights, a)
    simd.prefetch(units, a)
    simd.prefetch(graph.targets, a)
    simd.prefetch(graph.arcs, a)
    simd.prefetch(lm.state_spans, state)


@bare_kernel
def _list_entries(
    flat: FlatGraph,
    front: Frontier,
    tokens: Tokens,
    token: int,
    row: int,
    decodable: Decodable,
    beam: float,
) -> tuple[int, int]:
    """List the arcs that the sound allows, from `token` on, until there is a handful.

    It returns the next token, and the count: -1 if one token has more arcs than there is room for.
    """
    graph, units, lm, _ = flat
    entries, scores, first, end = (
        front.entries,
        decodable.scores,
        tokens.first[row],
        tokens.first[row + 1],
    )
    # Scores on demand cost more to make than they would save here, and so do longer rows.
    listens = not len(decodable.ready) and scores.shape[2] == LANES
    bar, here, count = load(front.top, 0) - splat(beam), row * scores.shape[1] * LANES, 0
    while token < end and count < HANDFUL:
        state, alpha = tokens.states[np.uint64(token)], tokens.scores[np.uint64(token)]
        begin, stop = graph.first[2 * state + 1], graph.first[2 * state + 2]
        if stop - begin > len(front.slot_keys):
            return token, -1
        if len(lm.lookups):
            _prefetch_arcs(flat, tokens.states[np.uint64(min(token + 4, end - 1))])
        most = alpha + bound_crossing(lm, state)
        for a in range(begin, stop):
            entries.tokens[np.uint64(count)], entries.arcs[np.uint64(count)] = token - first, a
            if listens:
                segments = load(scores, here + np.int64(units[a]) * LANES)
                count += simd.any_lane(splat(most + graph.weights[a]) + segments > bar)
            else:
                count += 1
        token += 1
    return token, count


@bare_kernel
def _score_entries(flat: FlatGraph, entries: Entries, tokens: Tokens, row: int, count: int) -> int:
    """Take the entries across any n-gram model, and keep and count those above the floor."""
    graph, _, lm, memo = flat
    first, floor, kept = np.uint64(tokens.first[row]), tokens.floors[row], 0
    for i in range(np.uint64(count if len(lm.lookups) else 0)):  # so that the misses overlap
        token, a = first + entries.tokens[i], entries.arcs[i]
        simd.prefetch(memo, memo_row(memo, np.int64(tokens.histories[token]), lm.lookups[a]))
    for i in range(np.uint64(count)):
        token, a, to = first + entries.tokens[i], entries.arcs[i], np.uint64(kept)
        after, added = cross(lm, memo, tokens.states[token], tokens.histories[token], a)
        entry = tokens.scores[token] + graph.weights[a] + added
        entries.arcs[to], entries.histories[to], entries.scores[to] = a, after, entry
        kept += entry > floor
    return kept


@bare_kernel
def _offer_segments(
    flat: FlatGraph, front: Frontier, count: int, row: int, decodable: Decodable, rules: Rules
) -> None:
    """Merge each entry's segments into its target's slot."""
    graph, units, _, _ = flat
    longest, beam = rules.longest, np.float32(rules.beam)
    slots, top, scores, entries = front.slots, front.top, decodable.scores, front.entries
    live, stamp, lanes = front.counters[LIVE], front.counters[SLOT_STAMP], scores.shape[2]
    ahead = 0 if len(decodable.ready) else 2 * scores.shape[1] * lanes
    for i in range(np.uint64(count)):
        a, entry = entries.arcs[i], entries.scores[i]
        source, slot = locate(decodable, np.int64(units[a]), row), -1
        for d in range(0, lanes, LANES):
            # What is live now mostly is two frames on, and those scores are seldom in cache.
            simd.prefetch(scores, source + d + ahead)
            offered, best = splat(entry) + load(scores, source + d), load(top, d)
            if not simd.any_lane(offered > best - splat(beam)):
                continue
            overwrite(top, d, simd.maximum(offered, best))
            if slot < 0:
                key = np.int64(entries.histories[i]) << 32 | np.int64(graph.targets[a])
                slot = place_of(front.slot_table, front.slot_keys, stamp, live, key)
                if slot == live:
                    live += 1
                    for at in range(2 * slot * lanes, (2 * slot + 1) * lanes, LANES):
                        store(slots, at, splat(-np.inf))
            at = 2 * slot * lanes + d
            held = load(slots, at)
            arrows = splat(graph.arcs[a] * longest + d) + simd.iota()
            old = reinterpret(load(slots, at + lanes))
            overwrite(slots, at + lanes, reinterpret(choose_pointers(offered, held, arrows, old)))
            overwrite(slots, at, simd.maximum(offered, held))
    front.counters[LIVE] = live


@bare_kernel
def extend_tokens(
    flat: FlatGraph, front: Frontier, tokens: Tokens, row: int, decodable: Decodable, rules: Rules
) -> bool:
    """Offer every segment that leaves one of this frame's tokens to its target, if all fit.

    The cheapest test comes first. Each step is a loop of its own, so that what it rules out costs
    no mispredicted branch.
    """
    token, beam = tokens.first[row], np.float32(rules.beam)
    while token < tokens.first[row + 1]:
        token, count = _list_entries(flat, front, tokens, token, row, decodable, beam)
        if count < 0 or front.counters[LIVE] + count > len(front.slot_keys):
            return False
        count = _score_entries(flat, front.entries, tokens, row, count)
        _offer_segments(flat, front, count, row, decodable, rules)
    return True
