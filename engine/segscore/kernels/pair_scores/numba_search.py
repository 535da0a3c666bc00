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
from typing import Any, NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, merged_kernel
from segscore.kernels.pair_scores.allowances import Allowances
from segscore.kernels.pair_scores.numba_bounds import LEAST_CELL, START, edits, lay_out, table_rows
from segscore.kernels.pair_scores.numba_logs import anchored
from segscore.kernels.pair_scores.numba_pairs import (
    recursion,
    replace_farthest,
    side,
    word_distance,
)
from segscore.kernels.pair_scores.numba_queue import Queue, buckets_of, drain, new_queue
from segscore.kernels.pair_scores.numba_semirings import across, bits_of, float_of, put, times
from segscore.kernels.pair_scores.numba_walks import BEST, GROUP
from segscore.kernels.pair_scores.operands import (
    NO_NEIGHBOUR,
    ROUNDING,
    EditWeights,
    Words,
    unfilled_keys,
)
from segscore.kernels.pair_scores.tries import build_tries
from segscore.kernels.simd import LANES

_LONGEST = 120  # symbols of a query, so that its bounds stop changing before labels stop counting
# Work is counted in nodes bounded. One costs about as much as a pair in a tile, and a search that
# has done more work than the tiles would is given up.
_PAIR_WORK, _LEAST_PATIENCE = 16, 1 << 15


class _Space(NamedTuple):
    """One thread's working memory."""

    queue: Queue
    seen: np.ndarray  # the number of the last search that met each word; then that of this one
    words: np.ndarray
    query: np.ndarray
    spare: np.ndarray
    pair: tuple[np.ndarray, np.ndarray]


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
        self._symmetric, self._recursion = symmetric, recursion(weights, summed)
        self._allowances, self._charges = allowances, allowances.charges(len(targets))
        self._edits, each = edits(allowances.directions, summed), -self._charges
        if summed:
            with np.errstate(over="ignore"):
                each = np.exp(allowances.spreads(targets), dtype=np.float32)
        self._tries = build_tries(targets, each, len(weights.insertion), threads)
        heard = spoken = side(targets, self._recursion, False)
        if symmetric:
            spoken = side(anchored(targets, weights) if summed else targets, self._recursion, True)
        self._targets, self._longest = (heard, spoken), int(targets.lengths.max())
        costs = -np.concatenate([array[:256].ravel() for array in weights.arrays])
        costs = costs[(costs > 0) & (costs < np.inf)]
        self._unit = np.float32(np.quantile(costs, 0.05) if len(costs) else 1)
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
        spoken = side(queries[0], self._recursion, True)
        heard = side(queries[1], self._recursion, False) if self._symmetric else spoken
        keys, work = unfilled_keys(len(queries[0]), count), np.empty(len(queries[0]), np.int64)
        # A tile takes as long for one row as for a group of them.
        patience = len(self._targets[0].identity) * max(2, GROUP // len(keys))
        spreads = self._allowances.spreads(queries[0])
        try:
            space = self._spaces.get_nowait()
        except Empty:
            space = self._new_space()
        _search(
            (self._tries, self._edits, self._unit, float(self._allowances.step), self._charges),
            ((spoken, heard), self._targets, self._recursion, self._symmetric),
            groups,
            (self._allowances.reach(reach), spreads, max(patience, _LEAST_PATIENCE)),
            space,
            keys,
            work,
        )
        self._spaces.put(space)
        return keys, work

    def _new_space(self) -> _Space:
        longest = max(self._longest, _LONGEST) + 1
        return _Space(
            queue=new_queue(self._edits.deletion.shape[1]),
            seen=np.zeros(len(self._targets[0].firsts), np.int64),
            words=np.empty(len(self._charges), np.int64),
            query=np.empty(_LONGEST, np.int32),
            spare=simd.aligned(self._edits.insertion.shape[1]),
            pair=(np.empty(longest, np.float32), np.empty(longest)),
        )


@bare_kernel
def _search(
    index: Any, scoring: Any, groups: Any, limits: Any, space: Any, keys: Any, work: Any
) -> None:
    (tries, edits, unit, step, charges), (queries, targets, recursion, symmetric) = index, scoring
    (reach, spreads, patience), queue = limits, space.queue
    summed, alphabet = recursion.mode != BEST, edits.deletion.shape[1]
    for row in range(len(keys)):
        heap, work[row] = keys[row], -1
        starts = queries[0].starts[queries[0].firsts[row] : queries[0].firsts[row + 1] + 1]
        roots, width = _begin(summed, queries[0].symbols, starts, tries, edits, step, space)
        if not roots:
            continue
        space.seen[-1] += 1
        strings = (len(starts) - 1) * (1 + symmetric)
        counts, scored, bucket = (np.int64(0), roots, np.int64(0)), 0, np.int64(0)
        last = _last_bucket(summed, reach + spreads[row], unit)
        while bucket <= last and counts[2] >= 0 and counts[2] + scored <= patience * strings:
            operands = bucket, counts, alphabet, unit, tries.nodes, edits.staying, queue
            counts, leaves = drain(summed, width, operands)
            fresh = _unseen(queue.leaves[:leaves], tries, groups[0][row], groups[1], targets, space)
            for word in space.words[:fresh]:
                gap = word_distance(queries[0], row, targets[0], word, recursion, space.pair)
                if symmetric:
                    gap += word_distance(targets[1], word, queries[1], row, recursion, space.pair)
                    gap *= np.float32(0.5)
                ways = targets[0].firsts[word + 1] - targets[0].firsts[word]
                scored += _PAIR_WORK * strings * ways
                key = bits_of(gap) << 32 | word
                if key < heap[0]:
                    replace_farthest(heap, key)
            if fresh and heap[0] < NO_NEIGHBOUR:
                farthest = float_of(np.int32(heap[0] >> 32)) + charges[heap[0] & 0xFFFFFFFF]
                last = min(last, _last_bucket(summed, farthest + spreads[row], unit))
            while bucket <= last and queue.heads[bucket] < 0:
                bucket += 1
        if bucket > last and counts[2] >= 0:
            work[row] = counts[2] + scored


@merged_kernel
def _unseen(leaves: Any, tries: Any, own: int, groups: Any, targets: Any, space: Any) -> int:
    """List the leaves' new words outside the group `own`, and fetch what scoring them will read."""
    count, seen, heard = 0, space.seen, targets[0]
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
        simd.prefetch(targets[1].offsets, string)
    return count


@bare_kernel
def _begin(
    summed: bool, symbols: Any, starts: Any, tries: Any, edits: Any, step: float, space: Any
) -> tuple[int, int]:
    """Open a root for each string, direction and trie. Gives their number, and a column's size."""
    (directions, alphabet), queue, longest = edits.deletion.shape, space.queue, 0
    for string in range(len(starts) - 1):
        longest = max(longest, starts[string + 1] - starts[string])
    width, roots = (longest // LANES + 1) * LANES, 2 * directions * (len(starts) - 1)
    size = table_rows(alphabet, longest, tries.labels) * width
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
        lean = np.float32(1 if summed else -step / 2 * backward)
        if not lay_out(summed, query, half, lean, edits, direction, table, width, space.spare):
            return 0, 0
        root, facts = backward * tries.backward, half | direction << 8
        children = tries.nodes[root, 0], tries.nodes[root + 1, 0]
        put(queue.states, 4 * state, (state * size, facts, children[0], children[1]))
        queue.halves[state] = times(summed, column[half], lean)
    return roots, width


@merged_kernel
def _last_bucket(summed: bool, distance: float, unit: Any) -> int:
    distance += ROUNDING * (distance + summed)
    weights = simd.splat(START * math.exp(-distance) if summed else -distance)
    return int(across(False, simd.to_float(buckets_of(summed, weights, unit))))
