"""The queue of the best-first search: buckets of trie nodes, by their bounds.

An entry is a node that has a bound and waits in a bucket. A state is a node that has been opened:
it has a column of the recursion, with the query's positions in the lanes. The entries of one bucket
do not depend on each other, so they are all opened, and then all their children are bounded, which
lets the cache misses overlap.
"""

from typing import Any, NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, merged_kernel
from segscore.kernels.pair_scores.numba_bounds import CARRY, HALF, LEAST_CELL, PROFILE, START
from segscore.kernels.pair_scores.numba_semirings import (
    across,
    bits_of,
    float_of,
    plus,
    put,
    rolled,
    times,
)
from segscore.kernels.simd import LANES, element, load, maximum, splat, store, where

BUCKETS = 1024
_MOST_ENTRIES, _MOST_CELLS, _MOST_TABLES = 1 << 22, 1 << 24, 1 << 22  # pages are touched as needed
_YES, _NO = np.True_, np.False_  # for True and False, Numba would type a function twice


class Queue(NamedTuple):
    heads: np.ndarray  # [BUCKETS] the latest entry of each, or -1
    entries: np.ndarray  # [E, 3] the entry before it in its bucket, its node, its parent's state
    states: np.ndarray  # [S, 4] its table's place, `packed` facts, its first and last child + 1
    columns: np.ndarray  # of each state, after one that is unused
    halves: np.ndarray  # [S] the weight that has reached position h
    tables: np.ndarray  # of each root
    leaves: np.ndarray  # those of the bucket that was drained last


def new_queue() -> Queue:
    return Queue(
        heads=np.empty(BUCKETS, np.int32),
        entries=np.empty((_MOST_ENTRIES, 3), np.int32),
        states=np.empty((_MOST_CELLS // LANES, 4), np.int32),
        columns=simd.aligned(_MOST_CELLS, make=np.empty),
        halves=np.empty(_MOST_CELLS // LANES, np.float32),
        tables=simd.aligned(_MOST_TABLES, make=np.empty),
        leaves=np.empty(_MOST_ENTRIES, np.int32),
    )


@merged_kernel
def bucket_of(summed: bool, weight: Any, unit: Any) -> int:
    """It never falls as the weight does. Buckets are 0.17 nats wide, or 2% of `unit` + a cost."""
    if summed:
        return (bits_of(START) - bits_of(weight)) >> 21
    return (bits_of(unit - weight) - bits_of(unit)) >> 18


@bare_kernel
def drain(summed: bool, width: int, operands: Any) -> Any:
    """Open the nodes in a bucket, and those that this adds to it. Gives new counts, and of leaves.

    `operands` is (bucket, counts, the size of the alphabet, (unit, step), tries, staying, queue).
    The counts are of states whose children are bounded, of all states, and of entries; the last
    becomes -1 if there is no room. The usual cases are compiled with their loops unrolled.
    """
    one, two = np.int64(LANES), np.int64(2 * LANES)
    if width == one:
        return _drain(_YES, one, operands) if summed else _drain(_NO, one, operands)
    if width == two:
        return _drain(_YES, two, operands) if summed else _drain(_NO, two, operands)
    return _drain(summed, width, operands)


@merged_kernel
def _drain(summed: bool, width: int, operands: Any) -> Any:
    bucket, (done, opened, count), alphabet, (unit, step), tries, staying, queue = operands
    (heads, entries, states, columns, halves, tables, leaves), nodes = queue, tries.nodes
    zero, found = splat(-np.inf), 0
    while True:
        unlinked = count
        for state in range(done, opened):
            table, facts = np.int64(element(states, 4 * state)), element(states, 4 * state + 1)
            first, stop = element(states, 4 * state + 2), element(states, 4 * state + 3)
            if count + stop - first > _MOST_ENTRIES:
                return (0, 0, -1), 0
            column, passed, top = (state + 1) * width, element(halves, state), facts >> 8 & 255
            bounds = table + (PROFILE + alphabet + 1) * width
            inserts = (facts >> 16) * staying.shape[1]
            # Costs that split evenly are left to the forward trie, so here g is a step less than f.
            lean = np.float32(1 / START if summed else -step if first > tries.backward else 0)
            for child in range(first, stop):
                label = element(nodes, 3 * child + 1)
                fewest = bounds + 2 * min(label >> 16 & 255, top) * width
                most = bounds + (2 * min(label >> 24 & 255, top) + 1) * width
                profile = table + (PROFILE + (label & 0xFFFF)) * width
                insert = splat(element(staying, inserts + (label & 0xFFFF)))
                whole = half = zero
                for at in range(0, width, LANES):
                    weights = load(tables, profile + at)
                    cells = _entering(summed, columns, column + at, weights, insert)
                    a, b = load(tables, fewest + at), load(tables, most + at)
                    a = times(summed, cells, where(a < b, a, b))
                    b = times(summed, cells, load(tables, table + HALF * width + at))
                    whole, half = (plus(summed, whole, a), plus(summed, half, b)) if at else (a, b)
                part, bound = plus(summed, across(summed, half), passed), across(summed, whole)
                part = times(summed, times(summed, part, lean), part)
                allowance = float_of(element(nodes, 3 * child + 2))
                bound = times(summed, bound if bound < part else part, allowance)
                put(entries, 3 * count, (bucket_of(summed, bound, unit), child, state))
                count += 1
        # In a loop of its own: where store bypass is disabled, as on many virtual machines, every
        # load waits for the address of each store before it.
        for new in range(unlinked, count):
            place = min(max(element(entries, 3 * new), bucket), BUCKETS - 1)
            put(entries, 3 * new, (element(heads, place),))
            put(heads, place, (new,))
        done, entry = opened, np.int64(element(heads, bucket))
        if entry < 0:
            return (done, opened, count), found
        put(heads, bucket, (-1,))
        while entry >= 0:
            node, parent = element(entries, 3 * entry + 1), element(entries, 3 * entry + 2)
            entry = np.int64(element(entries, 3 * entry))
            first, symbol = element(nodes, 3 * node), element(nodes, 3 * node + 1) & 0xFFFF
            if symbol == alphabet:
                put(leaves, found, (node,))
                found += 1
                continue
            column = (opened + 1) * width
            if column + width > _MOST_CELLS:
                return (0, 0, -1), 0
            table, facts = np.int64(element(states, 4 * parent)), element(states, 4 * parent + 1)
            simd.prefetch(nodes, 3 * first)
            simd.prefetch(nodes, 3 * first + 15)
            put(states, 4 * opened, (table, facts, first, element(nodes, 3 * node + 3)))
            insert = splat(element(staying, (facts >> 16) * staying.shape[1] + symbol))
            before = zero
            for at in range(0, width, LANES):
                weights = load(tables, table + (PROFILE + symbol) * width + at)
                cells = _entering(summed, columns, (parent + 1) * width + at, weights, insert)
                cells = _with_deletions(summed, cells, tables, table + at, width)
                if at:
                    carry = load(tables, table + CARRY * width + at)
                    cells = plus(summed, cells, times(summed, simd.last_lane(before), carry))
                before = maximum(cells, splat(LEAST_CELL)) if summed else cells
                store(columns, column + at, before)
            reached = element(columns, column + (facts & 255))
            put(halves, opened, (plus(summed, element(halves, parent), reached),))
            opened += 1


@merged_kernel
def packed(half: int, last_label: int, direction: int) -> int:
    return half | last_label << 8 | direction << 16


@merged_kernel
def _entering(summed: bool, columns: Any, at: int, substitution: Any, insertion: Any) -> Any:
    """A vector of E, from the parent's column. Position 0 has no substitution to take it up."""
    replaced = times(summed, load(columns, at - 1), substitution)
    return plus(summed, replaced, times(summed, load(columns, at), insertion))


@merged_kernel
def _with_deletions(summed: bool, cells: Any, tables: Any, at: int, width: int) -> Any:
    cells = plus(summed, cells, times(summed, rolled(cells, 1), load(tables, at)))
    cells = plus(summed, cells, times(summed, rolled(cells, 2), load(tables, at + width)))
    cells = plus(summed, cells, times(summed, rolled(cells, 4), load(tables, at + 2 * width)))
    if LANES > 8:
        cells = plus(summed, cells, times(summed, rolled(cells, 8), load(tables, at + 3 * width)))
    return cells
