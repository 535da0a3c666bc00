"""The queue of the best-first search: buckets of trie nodes, by their bounds.

An entry is a node that has a bound and waits in a bucket. A state is a node that has been opened:
it has a column of the recursion, with the query's positions in the lanes. The entries of one bucket
do not depend on each other, so they are all opened, and then all their children are bounded, which
lets the cache misses overlap.
"""

from typing import NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, I32, I64, bare_kernel, merged_kernel
from segscore.kernels.pair_scores.numba_bounds import CARRY, HALF, LEAST_CELL, PROFILE, START
from segscore.kernels.pair_scores.numba_semirings import finish_folds, fold, plus, put, roll, times
from segscore.kernels.simd import LANES, Vector, element, load, maximum, splat, store, where

BUCKETS = 1024
_MOST_ENTRIES = _MOST_TABLES = 1 << 22  # pages are touched as needed
_MOST_CELLS = 1 << 24
_BATCH = 128  # entries, or a few more
_YES, _NO = np.True_, np.False_  # for True and False, Numba would type a function twice


class Queue(NamedTuple):
    heads: I32  # [BUCKETS] the latest entry of each, or -1
    links: I32  # [E] the entry before it in its bucket
    entries: I64  # [E] its node + 2³² · its parent's state
    states: I32  # [S, 4] its table's place, h + 256 · its direction, its children's span
    columns: F32  # [(S + 1) · width] of each state, after one that is unused
    halves: F32  # [S] the weight that has reached position h, times V[h]
    tables: F32  # [roots · rows · width]
    terms: F32  # [batch · LANES] those of both bounds, folded into one vector
    allowances: I32  # [batch] their bits
    leaves: I32  # [E] those of the bucket that was drained last


# Of states whose children are bounded, of all states, and of entries, or -1 if those have no room.
Counts = tuple[int, int, int]
# A bucket, the counts, the size of the alphabet, `unit`, `Tries.nodes`, `Edits.staying`, the queue.
Operands = tuple[int, Counts, int, float, I32, F32, Queue]


def new_queue(alphabet: int) -> Queue:
    batch = _BATCH + alphabet + 1 + LANES
    return Queue(
        heads=np.empty(BUCKETS, np.int32),
        links=np.empty(_MOST_ENTRIES + LANES, np.int32),
        entries=np.empty(_MOST_ENTRIES, np.int64),
        states=np.empty((_MOST_CELLS // LANES, 4), np.int32),
        columns=simd.allocate(_MOST_CELLS, make=np.empty),
        halves=np.empty(_MOST_CELLS // LANES, np.float32),
        tables=simd.allocate(_MOST_TABLES, make=np.empty),
        terms=simd.allocate(batch * LANES),
        allowances=simd.allocate(batch, np.int32),
        leaves=np.empty(_MOST_ENTRIES, np.int32),
    )


@merged_kernel
def buckets_of(summed: bool, weights: Vector, unit: float) -> Vector:
    """They never fall as weights do. Buckets are 0.17 nats wide, or 2% of `unit` + a cost."""
    if summed:
        found = (simd.reinterpret(splat(START)) - simd.reinterpret(weights)) >> splat(21)
    else:
        costs = splat(unit) - weights
        found = (simd.reinterpret(costs) - simd.reinterpret(splat(unit))) >> splat(18)
    return where(found < splat(BUCKETS), found, splat(BUCKETS - 1))


@bare_kernel
def drain(summed: bool, width: int, operands: Operands) -> tuple[Counts, int]:
    """Open the nodes in a bucket, and those that this adds to it. New counts, and of leaves."""
    one, two = np.int64(LANES), np.int64(2 * LANES)
    if width == one:
        return _drain(_YES, one, operands) if summed else _drain(_NO, one, operands)
    if width == two:
        return _drain(_YES, two, operands) if summed else _drain(_NO, two, operands)
    return _drain(summed, width, operands)


@merged_kernel
def _drain(summed: bool, width: int, operands: Operands) -> tuple[Counts, int]:
    bucket, (done, opened, count), alphabet, unit, nodes, staying, queue = operands
    heads, links, entries, states, columns, halves, tables, terms, allowances, leaves = queue
    zero, found = splat(0.0 if summed else -np.inf), 0
    while True:
        while done < opened:
            if count + _BATCH + alphabet > _MOST_ENTRIES:
                return (0, 0, -1), 0
            batch = 0
            while done < opened and batch < _BATCH:
                table, column = np.int64(element(states, 4 * done)), (done + 1) * width
                inserts = (element(states, 4 * done + 1) >> 8) * staying.shape[1]
                bounds = table + (PROFILE + alphabet + 1) * width
                passed = where(simd.iota() == splat(0), splat(element(halves, done)), zero)
                first, stop = element(states, 4 * done + 2), element(states, 4 * done + 3)
                for child in range(np.int64(first), np.int64(stop)):
                    label = element(nodes, 3 * child + 1)
                    fewest = bounds + 2 * (label >> 16 & 255) * width
                    most = bounds + (2 * (label >> 24 & 255) + 1) * width
                    profile = table + (PROFILE + (label & 0xFFFF)) * width
                    insert = splat(element(staying, inserts + (label & 0xFFFF)))
                    whole, half = zero, passed
                    for at in range(0, width, LANES):
                        weights = load(tables, profile + at)
                        cells = _enter_symbol(summed, columns, column + at, weights, insert)
                        a, b = load(tables, fewest + at), load(tables, most + at)
                        a = times(summed, cells, where(a < b, a, b))
                        b = times(summed, cells, load(tables, table + HALF * width + at))
                        whole, half = plus(summed, whole, a) if at else a, plus(summed, half, b)
                    store(terms, batch * LANES, fold(summed, whole, half))
                    put(allowances, batch, (element(nodes, 3 * child + 2),))
                    put(entries, count + batch, (done << 32 | child,))
                    batch += 1
                done += 1
            _enqueue(summed, count, batch, bucket, unit, queue)
            count += batch
        entry = np.int64(element(heads, bucket))
        if entry < 0:
            return (done, opened, count), found
        put(heads, bucket, (-1,))
        while entry >= 0:
            node, parent = element(entries, entry) & 0xFFFFFFFF, element(entries, entry) >> 32
            entry = np.int64(element(links, entry))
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
            insert = splat(element(staying, (facts >> 8) * staying.shape[1] + symbol))
            before = zero
            for at in range(0, width, LANES):
                weights = load(tables, table + (PROFILE + symbol) * width + at)
                cells = _enter_symbol(summed, columns, (parent + 1) * width + at, weights, insert)
                cells = _add_deletions(summed, cells, tables, table + at, width)
                if at:
                    carry = load(tables, table + CARRY * width + at)
                    cells = plus(summed, cells, times(summed, simd.last_lane(before), carry))
                before = maximum(cells, splat(LEAST_CELL)) if summed else cells
                store(columns, column + at, before)
            lean = element(tables, table + HALF * width + (facts & 255))
            reached = times(summed, element(columns, column + (facts & 255)), lean)
            put(halves, opened, (plus(summed, element(halves, parent), reached),))
            opened += 1


@merged_kernel
def _enqueue(summed: bool, first: int, batch: int, bucket: int, unit: float, queue: Queue) -> None:
    """Finish a batch's bounds, an entry to a lane, and link each into `bucket` or a later one."""
    heads, links = queue.heads, queue.links
    for at in range(0, batch, LANES):
        allowance = simd.reinterpret(load(queue.allowances, at))
        whole, half = finish_folds(summed, queue.terms, at * LANES, allowance)
        half = half * splat(1 / START) * half if summed else half + half
        bounds = times(summed, where(whole < half, whole, half), allowance)
        places = buckets_of(summed, bounds, unit)
        store(links, first + at, where(places > splat(bucket), places, splat(bucket)))
    for entry in range(first, first + batch):
        place = element(links, entry)
        put(links, entry, (element(heads, place),))
        put(heads, place, (entry,))


@merged_kernel
def _enter_symbol(summed: bool, columns: F32, at: int, weights: Vector, insert: Vector) -> Vector:
    """A vector of E, from the parent's column. Position 0 has no substitution to take it up."""
    replaced = times(summed, load(columns, at - 1), weights)
    return plus(summed, replaced, times(summed, load(columns, at), insert))


@merged_kernel
def _add_deletions(summed: bool, cells: Vector, tables: F32, at: int, width: int) -> Vector:
    cells = plus(summed, cells, times(summed, roll(cells, 1), load(tables, at)))
    cells = plus(summed, cells, times(summed, roll(cells, 2), load(tables, at + width)))
    cells = plus(summed, cells, times(summed, roll(cells, 4), load(tables, at + 2 * width)))
    if LANES > 8:
        cells = plus(summed, cells, times(summed, roll(cells, 8), load(tables, at + 3 * width)))
    return cells
