"""The nearest words on the CPU: a best-first search of two tries of the targets.

`numba_bounds` gives each node a distance that the targets it must find cannot be nearer than. Nodes
wait in buckets of nearly equal bounds, and the nearest bucket is opened next. So no threshold has
to be guessed: the search ends at the bucket of the last neighbour, and has opened no node beyond
it.

The bounds only choose words. Each is then scored by `word_distance`, so the keys are those that
scoring every pair gives. Two words are as near as their nearest strings, and a mean of two
directions is no less than the smaller, so a query's strings and directions all share the buckets.
"""

import math
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, F64, I32, I64, bare_kernel, merged_kernel
from segscore.kernels.pair_scores import numba_bounds as bounds
from segscore.kernels.pair_scores import numba_pairs as pairs
from segscore.kernels.pair_scores import operands
from segscore.kernels.pair_scores.allowances import Allowances
from segscore.kernels.pair_scores.numba_bounds import LEAST_CELL, START, Edits, lay_out
from segscore.kernels.pair_scores.numba_logs import anchor
from segscore.kernels.pair_scores.numba_pairs import Recursion, Side, recursion, side
from segscore.kernels.pair_scores.numba_queue import Queue, buckets_of, drain, new_queue
from segscore.kernels.pair_scores.numba_semirings import across, put, times
from segscore.kernels.pair_scores.numba_walks import BEST, GROUP
from segscore.kernels.pair_scores.operands import NO_NEIGHBOUR, EditWeights, Words
from segscore.kernels.pair_scores.tries import Tries, build_tries
from segscore.kernels.simd import LANES

_LONGEST = 120  # symbols of a query, so that its bounds stop changing before labels stop counting
# Work is counted in nodes bounded. One costs about as much as a pair in a tile, and a search that
# has done more work than the tiles would is given up.
_PAIR_WORK = 16
_LEAST_PATIENCE = 1 << 15


class _Space(NamedTuple):
    """One thread's working memory."""

    queue: Queue
    seen: I64  # [W + 1] the number of the last search that met each word; then this one's
    words: I64  # [W] those that are yet to be scored
    query: I32  # [_LONGEST]
    spare: F32  # [A′]
    pair: pairs.Columns


class _Index(NamedTuple):
    """The W targets, as the search reads them."""

    tries: Tries
    edits: Edits
    unit: np.float32  # a small cost, which sets the width of buckets
    step: float  # as in `Allowances`
    charges: F64  # [W]
    penalties: F32  # [W], or empty
    targets: tuple[Side, Side]  # as heard, and as spoken
    recursion: Recursion
    symmetric: bool


class _Rows(NamedTuple):
    """R queries, and what is found for them."""

    queries: tuple[Side, Side]  # as spoken, and as heard
    groups: tuple[I64, I64]  # [R] of the queries, and [W] of the targets
    spreads: F64  # [R]
    keys: I64  # [R, K]
    work: I64  # [R]


class Search:
    """Targets, laid out for any number of searches, which threads may make at once."""

    def __init__(
        self,
        targets: Words,
        weights: EditWeights,
        summed: bool,
        symmetric: bool,
        allowances: Allowances,
        threads: int,
    ) -> None:
        scoring = recursion(weights, summed)
        charges = allowances.charges(len(targets))
        penalties = (
            np.zeros(0, np.float32) if allowances.penalties is None else allowances.penalties
        )
        each = allowances.weigh_targets(targets, summed)
        tries = build_tries(targets, each, len(weights.insertion), threads)
        edits = bounds.stack_edits(allowances.directions, summed)
        heard = spoken = side(targets, scoring, False)
        if symmetric:
            spoken = side(anchor(targets, weights) if summed else targets, scoring, True)
        costs = -np.concatenate([array[:256].ravel() for array in weights.arrays])
        costs = costs[(costs > 0) & (costs < np.inf)]
        unit = np.float32(np.quantile(costs, 0.05) if len(costs) else 1)
        step = float(allowances.step)
        self._index = _Index(
            tries, edits, unit, step, charges, penalties, (heard, spoken), scoring, symmetric
        )
        self._allowances = allowances
        self._longest = int(targets.lengths.max())
        self._spaces: SimpleQueue[_Space] = SimpleQueue()

    def nearest(
        self,
        queries: tuple[Words, Words],
        count: int,
        reach: float,
        groups: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Unsorted keys [R, count], and each row's work, which is -1 if it was given up.

        `queries` are the rows with their references and without. Keys beyond `reach` may be wrong.
        """
        index = self._index
        spoken = side(queries[0], index.recursion, True)
        heard = side(queries[1], index.recursion, False) if index.symmetric else spoken
        keys, work = (
            operands.unfilled_keys(len(queries[0]), count),
            np.empty(len(queries[0]), np.int64),
        )
        # A tile takes as long for one row as for a group of them.
        patience = len(index.targets[0].identity) * max(2, GROUP // len(keys))
        spreads = self._allowances.spreads(queries[0])
        try:
            space = self._spaces.get_nowait()
        except Empty:
            space = self._new_space()
        rows = _Rows((spoken, heard), groups, spreads, keys, work)
        _search(index, rows, self._allowances.reach(reach), max(patience, _LEAST_PATIENCE), space)
        self._spaces.put(space)
        return keys, work

    def _new_space(self) -> _Space:
        longest = max(self._longest, _LONGEST) + 1
        return _Space(
            queue=new_queue(self._index.edits.deletion.shape[1]),
            seen=np.zeros(len(self._index.charges) + 1, np.int64),
            words=np.empty(len(self._index.charges), np.int64),
            query=np.empty(_LONGEST, np.int32),
            spare=simd.allocate(self._index.edits.insertion.shape[1]),
            pair=(np.empty(longest, np.float32), np.empty(longest)),
        )


@bare_kernel
def _search(index: _Index, rows: _Rows, reach: float, patience: int, space: _Space) -> None:
    tries, edits, unit, _, charges, penalties, targets, recursion, symmetric = index
    queries, groups, spreads, keys, work = rows
    queue, pair = space.queue, space.pair
    summed, alphabet = recursion.mode != BEST, edits.deletion.shape[1]
    for row in range(len(keys)):
        heap, work[row] = keys[row], -1
        starts = queries[0].starts[queries[0].firsts[row] : queries[0].firsts[row + 1] + 1]
        roots, width = _open_roots(summed, queries[0].symbols, starts, index, space)
        if not roots:
            continue
        space.seen[-1] += 1
        strings = (len(starts) - 1) * (1 + symmetric)
        counts, scored, bucket = (np.int64(0), roots, np.int64(0)), 0, np.int64(0)
        last = _last_bucket(summed, reach + spreads[row], unit)
        while bucket <= last and counts[2] >= 0 and counts[2] + scored <= patience * strings:
            given = bucket, counts, alphabet, unit, tries.nodes, edits.staying, queue
            counts, leaves = drain(summed, width, given)
            fresh = _list_unseen(queue.leaves[:leaves], index, groups[0][row], groups[1], space)
            for word in space.words[:fresh]:
                gap = pairs.word_distance(queries[0], row, targets[0], word, recursion, pair)
                if symmetric:
                    gap += pairs.word_distance(targets[1], word, queries[1], row, recursion, pair)
                    gap *= np.float32(0.5)
                if len(penalties):
                    gap += penalties[word]
                ways = targets[0].firsts[word + 1] - targets[0].firsts[word]
                scored += _PAIR_WORK * strings * ways
                key = np.int64(np.float32(gap).view(np.int32)) << 32 | word
                if key < heap[0]:
                    pairs.replace_farthest(heap, key)
            if fresh and heap[0] < NO_NEIGHBOUR:
                farthest = np.int32(heap[0] >> 32).view(np.float32) + charges[heap[0] & 0xFFFFFFFF]
                last = min(last, _last_bucket(summed, farthest + spreads[row], unit))
            while bucket <= last and queue.heads[bucket] < 0:
                bucket += 1
        if bucket > last and counts[2] >= 0:
            work[row] = counts[2] + scored


@merged_kernel
def _list_unseen(leaves: I32, index: _Index, own: int, groups: I64, space: _Space) -> int:
    """List the leaves' new words outside the group `own`, and fetch what scoring them will read."""
    tries, seen = index.tries, space.seen
    heard, spoken = index.targets
    count = 0
    for leaf in leaves:
        simd.prefetch(tries.words, tries.leaves[leaf])
    for leaf in leaves:
        for word in tries.words[tries.leaves[leaf] : tries.leaves[leaf + 1]]:
            if seen[word] != seen[-1] and groups[word] != own:
                seen[word], space.words[count], count = seen[-1], word, count + 1
    for word in space.words[:count]:
        string = heard.firsts[word]
        simd.prefetch(heard.symbols, heard.starts[string])
        simd.prefetch(heard.identity, string)
        simd.prefetch(heard.offsets, string)
        simd.prefetch(spoken.offsets, string)
    return count


@bare_kernel
def _open_roots(
    summed: bool, symbols: I32, starts: I64, index: _Index, space: _Space
) -> tuple[int, int]:
    """Open a root for each string, direction and trie. Gives their number, and a column's size."""
    tries, edits, queue = index.tries, index.edits, space.queue
    directions, alphabet = edits.deletion.shape
    longest = 0
    for string in range(len(starts) - 1):
        longest = max(longest, starts[string + 1] - starts[string])
    width, roots = (longest // LANES + 1) * LANES, 2 * directions * (len(starts) - 1)
    size = bounds.table_rows(alphabet, longest, tries.labels) * width
    if longest > _LONGEST or roots * size > len(queue.tables):
        return 0, 0
    queue.heads.fill(-1)
    queue.columns[: (roots + 1) * width].fill(LEAST_CELL if summed else -np.inf)
    for state in range(roots):
        string, direction, backward = state // 2 // directions, state // 2 % directions, state % 2
        first, n = starts[string], starts[string + 1] - starts[string]
        query, half = space.query[:n], (n + 1 - backward) // 2
        column = queue.columns[(state + 1) * width :]
        column[0] = START if summed else 0
        for i in range(n):
            query[i] = symbols[first + (n - 1 - i if backward else i)]
            deleted = times(summed, column[i], edits.deletion[direction, query[i]])
            column[i + 1] = max(column[i + 1], deleted)
        table = queue.tables[state * size : (state + 1) * size]
        # Costs that split evenly are left to the forward trie, so the other's half is a step less.
        lean = np.float32(1 if summed else -index.step / 2 * backward)
        if not lay_out(summed, query, half, lean, edits, direction, table, width, space.spare):
            return 0, 0
        root, facts = backward * tries.backward, half | direction << 8
        children = tries.nodes[root, 0], tries.nodes[root + 1, 0]
        put(queue.states, 4 * state, (state * size, facts, children[0], children[1]))
        queue.halves[state] = times(summed, column[half], lean)
    return roots, width


@merged_kernel
def _last_bucket(summed: bool, distance: float, unit: float) -> int:
    distance += operands.ROUNDING * (distance + summed)
    weights = simd.splat(START * math.exp(-distance) if summed else -distance)
    return int(across(False, simd.to_float(buckets_of(summed, weights, unit))))
