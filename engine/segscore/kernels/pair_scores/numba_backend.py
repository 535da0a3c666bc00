"""Pair scores on the CPU.

Query strings of similar length fill the lanes of two vectors, and walk a trie of the targets
together, so a prefix that targets share is scored once. Shorter queries are padded in front with
cells of probability zero, which leaves their arithmetic untouched: a score does not depend on which
strings share its vector. Results are put back in the targets' order and transposed in registers.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.compiling import F32, F64, I32, I64, Bool, bare_kernel, merged_kernel
from segscore.kernels.pair_scores import numba_pairs, numba_walks
from segscore.kernels.pair_scores.numba_logs import log_sum, wide_sums
from segscore.kernels.pair_scores.numba_pairs import Recursion, Side, recursion, side
from segscore.kernels.pair_scores.numba_semirings import across
from segscore.kernels.pair_scores.numba_walks import GROUP, MIRRORED, RATIOS, walk
from segscore.kernels.pair_scores.operands import RATIO_START, EditWeights, Words
from segscore.kernels.simd import LANES, Vector, load, maximum, splat, store, where

# Among many queries, those of one group are nearly equal in length. Its results (TILE[1] × GROUP
# floats) stay in the L2 cache.
TILE = (4096, 4096)
_STRIP = 64  # target words converted and transposed at a time, in the L1 cache


class _Queries(NamedTuple):
    """Strings by length, one to a lane. The last is repeated, so that L is whole groups."""

    side: Side
    strings: I64  # [L]
    offsets: F32  # [L]
    identity: I32  # [L]
    rows: I64  # [L] where the row of each one's word begins in the flat result
    merge: Bool  # [P] whether an earlier string has written that row, which this one lowers


class _Targets(NamedTuple):
    side: Side
    nodes: I32  # [N, 6] from `make_trie`
    slots: I32  # [P] likewise
    recursion: Recursion


class _Work(NamedTuple):
    profile: F32  # [(B + 1) · cells]
    stack: F32  # [(numba_walks.LEVELS + 1) · cells]
    raw: F32  # [slots · GROUP]
    strip: F32  # [2 · _STRIP · GROUP]
    wide: F64  # [GROUP + 2 · cells]


class Targets:
    """One tile's targets, laid out for any number of queries."""

    def __init__(
        self, words: Words, weights: EditWeights, summed: bool, device: torch.device, mirrored: bool
    ) -> None:
        scoring = recursion(weights, summed)
        self._mode = MIRRORED if mirrored and scoring.mode == RATIOS else scoring.mode
        nodes, slots = numba_walks.make_trie(words)
        self._targets = _Targets(side(words, scoring, False), nodes, slots, scoring)

    def score(self, queries: Words, absolute: bool, out: Tensor) -> None:
        """Fill `out` [queries, targets], which may be a window on a wider matrix."""
        targets = self._targets
        cells = (int(queries.lengths.max()) + 1) * GROUP
        span = (len(queries) - 1) * out.stride(0) + out.shape[1]
        order = np.argsort(queries.lengths, kind="stable")
        merge = np.ones(len(order), np.bool_)
        merge[np.unique(queries.owners[order], return_index=True)[1]] = False
        order = np.pad(order, (0, -len(order) % GROUP), mode="edge")
        spoken = side(queries, targets.recursion, True)
        rows = queries.owners[order] * out.stride(0)
        lanes = _Queries(spoken, order, spoken.offsets[order], spoken.identity[order], rows, merge)
        work = _Work(
            simd.scratch("pair profile", cells * (targets.recursion.table.shape[1] + 1)),
            simd.scratch("pair stack", cells * (numba_walks.LEVELS + 1)),
            simd.scratch("pair results", len(targets.side.starts) * GROUP),
            simd.scratch("pair strip", 2 * _STRIP * GROUP),
            np.empty(2 * cells + GROUP),
        )
        _score(lanes, targets, self._mode, absolute, work, out.as_strided((span,), (1,)).numpy())


def keep_nearest(
    distances: Tensor, first: int, row_groups: Tensor, column_groups: Tensor, keys: Tensor
) -> None:
    """See the torch back end."""
    bits = distances.contiguous().view(torch.int32).numpy()
    _keep_nearest(bits, first, row_groups.numpy(), column_groups.numpy(), keys.numpy())


@bare_kernel
def _keep_nearest(bits: I32, first: int, row_groups: I64, column_groups: I64, keys: I64) -> None:
    """A row of `keys` [R, K] is a heap with the farthest on top, which few `bits` [R, C] pass."""
    rows, columns = bits.shape
    for row in range(rows):
        heap = keys[row]
        limit = splat(heap[0] >> 32)
        for start in range(0, columns, LANES):
            whole = start + LANES <= columns
            if whole and not simd.any_lane(limit > load(bits, row * columns + start)):
                continue
            for column in range(start, min(start + LANES, columns)):
                key = np.int64(bits[row, column]) << 32 | first + column
                if key < heap[0] and row_groups[row] != column_groups[column]:
                    numba_pairs.replace_farthest(heap, key)
            limit = splat(heap[0] >> 32)


@bare_kernel
def _score(
    queries: _Queries, targets: _Targets, mode: int, absolute: bool, work: _Work, out: F32
) -> None:
    """`out` is the flat result. It is filled a group of rows and a strip of columns at a time."""
    profile, stack, raw, strip, _ = work
    ratios = mode in (RATIOS, MIRRORED)
    for first in range(0, len(queries.strings), GROUP):
        group = queries.strings[first : first + GROUP]
        rows, merge = queries.rows[first:], queries.merge[first : first + GROUP]
        lanes = queries.offsets[first:], queries.identity[first:], rows
        cells = 0
        if mode == numba_pairs.LOGS:
            raw.fill(np.inf)  # as if every pair had overflowed
        else:
            cells = _begin(queries.side, group, targets.recursion, ratios, work)
            walk(cells, mode, (targets.nodes, profile, targets.recursion.weights[2], stack, raw))
        for word in range(0, len(targets.side.firsts) - 1, _STRIP):
            bounds = targets.side.firsts[word : word + _STRIP + 1]
            if _convert(lanes, targets, bounds, ratios, absolute, work, out[word:]):
                _rescore(queries.side, group, targets, bounds, cells, absolute, work)
            _write(strip, len(bounds) - 1, rows, merge, out, word)


@bare_kernel
def _begin(queries: Side, group: I64, recursion: Recursion, summed: bool, work: _Work) -> int:
    """Lay out the profile of `group` [GROUP] and its first column. It returns a column's size."""
    _, table, (_, deletion, _) = recursion
    profile, stack = work.profile, work.stack
    starts, alphabet = queries.starts, table.shape[1]
    longest = starts[group[-1] + 1] - starts[group[-1]]
    cells = (longest + 1) * GROUP
    for lane, string in enumerate(group):
        padding = longest - (starts[string + 1] - starts[string])
        for position in range(longest + 1):
            at = position * GROUP + lane
            # Any symbol's weights will do for padding, which they leave at probability zero.
            symbol = 0
            if position > padding:
                symbol = queries.symbols[starts[string] + position - padding - 1]
            if summed:
                stack[at] = RATIO_START if position >= padding else 0.0
            elif position > padding:
                stack[at] = stack[at - GROUP] + deletion[symbol]
            else:
                stack[at] = 0.0 if position == padding else -np.inf
            for heard in range(alphabet):
                profile[np.uint64(heard * cells + at)] = table[np.uint64(symbol), heard]
            profile[alphabet * cells + at] = deletion[symbol]
    return cells


@bare_kernel
def _convert(
    lanes: tuple[F32, I32, I64],  # [GROUP] each: a group's offsets, identities and rows
    trie: _Targets,
    bounds: I64,  # [words + 1] the first string of each word of the strip
    logarithm: bool,
    absolute: bool,
    work: _Work,
    out: F32,
) -> bool:
    """Raw results to `strip` [word, lane], the least over a word's strings. True on overflow."""
    offsets, identity, rows = lanes
    targets, slots, raw, strip = trie.side, trie.slots, work.raw, work.strip
    words, largest = len(bounds) - 1, splat(0.0)
    own = (load(offsets, 0), load(identity, 0)), (load(offsets, LANES), load(identity, LANES))
    # First strings, in two short loops: the processor overlaps more turns of each than of one.
    for word in range(words):
        at = slots[np.uint64(bounds[word])] * GROUP
        for half in range(0, GROUP, LANES):
            value = load(raw, at + half)
            largest = maximum(largest, value)
            store(strip, word * GROUP + half, simd.log(value) if logarithm else value)
    for word in range(words):
        # The lines that `_write` will store to arrive from memory meanwhile.
        lane, line = np.uint64(2 * word % GROUP), word // LANES * LANES
        simd.prefetch(out, rows[lane] + line + LANES - 1)
        simd.prefetch(out, rows[lane + np.uint64(1)] + line + LANES - 1)
        string, at = np.uint64(bounds[word]), word * GROUP
        store(strip, at, _entry(load(strip, at), own[0], targets, string, absolute))
        at += LANES
        store(strip, at, _entry(load(strip, at), own[1], targets, string, absolute))
    for word in range(words if bounds[words] - bounds[0] > words else 0):
        for other in range(bounds[word] + 1, bounds[word + 1]):
            for half in range(2):
                value, at = load(raw, slots[other] * GROUP + half * LANES), word * GROUP
                largest = maximum(largest, value)
                value = simd.log(value) if logarithm else value
                value = _entry(value, own[half], targets, other, absolute)
                least = load(strip, at + half * LANES)
                store(strip, at + half * LANES, where(value < least, value, least))
    return simd.any_lane(largest == splat(np.inf))


@merged_kernel
def _entry(
    value: Vector, own: tuple[Vector, Vector], targets: Side, string: int, absolute: bool
) -> Vector:
    offsets, identity = own
    value = value + (offsets + splat(targets.offsets[string]))
    if absolute:
        magnitude = simd.reinterpret(simd.reinterpret(value) & splat(0x7FFFFFFF))
        value = where(identity == splat(targets.identity[string]), splat(0.0), magnitude)
    return value


@bare_kernel
def _rescore(
    side: Side, group: I64, trie: _Targets, bounds: I64, cells: int, absolute: bool, work: _Work
) -> None:
    """Redo the entries of the strip that an overflow reached: in float64, or else in logarithms."""
    targets, _, slots, (_, _, weights) = trie
    profile, stack, raw, strip, column = work
    sums, column = column[:GROUP], column[GROUP:]
    for word in range(len(bounds) - 1):
        lanes = 0  # a bit for each that overflowed
        for target in range(bounds[word], bounds[word + 1]):
            for lane in range(GROUP):
                lanes |= (raw[slots[target] * GROUP + lane] == np.inf) << lane
        for target in range(bounds[word], bounds[word + 1] if lanes else 0):
            heard = targets.symbols[targets.starts[target] : targets.starts[target + 1]]
            if cells:
                wide_sums(heard, profile, stack[:cells], column, sums)
            for lane, query in enumerate(group):
                if not lanes >> lane & 1:
                    continue
                offset = side.offsets[query] + targets.offsets[target]
                total = raw[slots[target] * GROUP + lane]
                if total < np.inf:  # it was another of the word's strings that overflowed
                    value = across(False, simd.log(splat(total))) + offset
                elif cells and sums[lane] < np.inf:
                    value = math.log(sums[lane]) + offset
                else:
                    spoken = side.symbols[side.starts[query] : side.starts[query + 1]]
                    value = log_sum(spoken, heard, weights, column)
                    value -= side.reference[query] + targets.reference[target]
                if absolute:
                    same = side.identity[query] == targets.identity[target]
                    value = 0.0 if same else abs(value)
                at = word * GROUP + lane
                strip[at] = value if target == bounds[word] else min(value, strip[at])


@bare_kernel
def _write(strip: F32, words: int, rows: I64, merge: Bool, out: F32, column: int) -> None:
    """Transpose `strip` into its second half, and copy each lane to its word's row of `out`."""
    turned, whole = _STRIP * GROUP, words // LANES * LANES
    for word in range(0, words, LANES):
        for half in range(0, GROUP, LANES):
            to = turned + half * _STRIP + word
            simd.transpose(strip, word * GROUP + half, GROUP, strip, to, _STRIP)
    for lane in range(len(merge)):
        source, row, merging = turned + lane * _STRIP, rows[lane] + column, merge[lane]
        for word in range(0, whole, LANES):
            value = load(strip, source + word)
            if merging:
                earlier = load(out, row + word)
                value = where(earlier < value, earlier, value)
            store(out, row + word, value)
        for word in range(whole, words):
            last = strip[source + word]
            out[row + word] = min(last, out[row + word]) if merging else last
