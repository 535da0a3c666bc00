"""Pair scores on the CPU.

Query strings of similar length fill the lanes of two vectors, and walk a trie of the targets
together, so a prefix that targets share is scored once. Shorter queries are padded in front with
cells of probability zero, which leaves their arithmetic untouched: a score does not depend on which
strings share its vector. Results are put back in the targets' order and transposed in registers.
"""

import math
from typing import Any

import numpy as np
import torch

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, merged_kernel
from segscore.kernels.pair_scores.numba_logs import log_sum, wide_sums
from segscore.kernels.pair_scores.numba_pairs import LOGS, recursion, replace_farthest, side
from segscore.kernels.pair_scores.numba_semirings import across
from segscore.kernels.pair_scores.numba_walks import (
    GROUP,
    LEVELS,
    MIRRORED,
    RATIOS,
    build_trie,
    walk,
)
from segscore.kernels.pair_scores.operands import RATIO_START, EditWeights, Words
from segscore.kernels.simd import LANES, load, maximum, splat, store, where

# Among many queries, those of one group are nearly equal in length. Its results (TILE[1] × GROUP
# floats) stay in the L2 cache.
TILE = (4096, 4096)
_STRIP = 64  # target words converted and transposed at a time, in the L1 cache


class Targets:
    """One tile's targets, laid out for any number of queries."""

    def __init__(
        self, words: Words, weights: EditWeights, summed: bool, device: torch.device, mirrored: bool
    ) -> None:
        self._recursion = recursion(weights, summed)
        mode = self._recursion.mode
        self._mode = MIRRORED if mirrored and mode == RATIOS else mode
        self._side = side(words, self._recursion, False)
        width = min(int(words.lengths.max()) + 1, LEVELS)
        heads = words.padded(np.arange(len(words.lengths)), width, fill=-1)
        self._trie = build_trie(words.symbols, words.starts, np.lexsort(heads.T[::-1]))

    def score(self, queries: Words, absolute: bool, out: torch.Tensor) -> None:
        """Fill `out` [queries, targets], which may be a window on a wider matrix."""
        _, table, weights = self._recursion
        cells = (int(queries.lengths.max()) + 1) * GROUP
        span = (len(queries) - 1) * out.stride(0) + out.shape[1]
        order = np.argsort(queries.lengths, kind="stable")
        # A row is written by the first of its word's strings, and lowered by the others.
        merge = np.ones(len(order), np.bool_)
        merge[np.unique(queries.owners[order], return_index=True)[1]] = False
        strings = np.pad(order, (0, -len(order) % GROUP), mode="edge")
        spoken = side(queries, self._recursion, True)
        rows = queries.owners[strings] * out.stride(0)
        _score(
            spoken,
            (strings, spoken.offsets[strings], spoken.identity[strings], rows, merge),
            self._side,
            self._trie,
            weights,
            table,
            self._mode,
            absolute,
            (
                simd.scratch("pair profile", cells * (table.shape[1] + 1)),
                simd.scratch("pair stack", cells * (LEVELS + 1)),
                simd.scratch("pair results", len(self._side.starts) * GROUP),
                simd.scratch("pair strip", 2 * _STRIP * GROUP),
                np.empty(2 * cells + GROUP),
            ),
            out.as_strided((span,), (1,)).numpy(),
        )


def keep_nearest(
    distances: torch.Tensor,
    first: int,
    row_groups: torch.Tensor,
    column_groups: torch.Tensor,
    keys: torch.Tensor,
) -> None:
    """See the torch back end."""
    bits = distances.contiguous().view(torch.int32).numpy()
    _keep_nearest(bits, first, row_groups.numpy(), column_groups.numpy(), keys.numpy())


@bare_kernel
def _keep_nearest(bits: Any, first: int, row_groups: Any, column_groups: Any, keys: Any) -> None:
    """Each row of `keys` is a heap with the farthest on top, which few vectors get past."""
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
                    replace_farthest(heap, key)
            limit = splat(heap[0] >> 32)


@bare_kernel
def _score(
    queries: Any, lanes: Any, targets: Any, trie: Any, weights: Any, table: Any, mode: int,
    absolute: bool, buffers: Any, out: Any,
) -> None:  # fmt: skip
    (nodes, slots), (profile, stack, raw, strip, _) = trie, buffers
    strings, offsets, identity, rows, merge = lanes
    ratios = mode in (RATIOS, MIRRORED)
    for first in range(0, len(strings), GROUP):
        group, cells = strings[first : first + GROUP], 0
        if mode == LOGS:
            raw.fill(np.inf)  # as if every pair had overflowed
        else:
            cells = _begin(queries, group, table, weights[1], ratios, profile, stack)
            walk(cells, mode, (nodes, profile, weights[2], stack, raw))
        for word in range(0, len(targets.firsts) - 1, _STRIP):
            bounds = targets.firsts[word : word + _STRIP + 1]
            own = offsets[first:], identity[first:], rows[first:], out[word:]
            if _convert(raw, slots, bounds, own, targets, ratios, absolute, strip):
                sides = queries, group, targets
                _rescore(slots, bounds, sides, weights, cells, absolute, buffers)
            _write(strip, len(bounds) - 1, rows[first:], merge[first : first + GROUP], out, word)


@bare_kernel
def _begin(
    queries: Any, group: Any, table: Any, deletion: Any, summed: bool, profile: Any, stack: Any
) -> int:
    """Lay out a group's profile and its column for the empty target; return a column's size."""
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
    raw: Any, slots: Any, bounds: Any, lanes: Any, targets: Any, logarithm: bool, absolute: bool,
    strip: Any,
) -> bool:  # fmt: skip
    """Raw results to `strip` [word, lane], the least over a word's strings. True on overflow."""
    offsets, identity, rows, out = lanes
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
def _entry(value: Any, own: Any, targets: Any, string: int, absolute: bool) -> Any:
    offsets, identity = own
    value = value + (offsets + splat(targets.offsets[string]))
    if absolute:
        magnitude = simd.reinterpret(simd.reinterpret(value) & splat(0x7FFFFFFF))
        value = where(identity == splat(targets.identity[string]), splat(0.0), magnitude)
    return value


@bare_kernel
def _rescore(
    slots: Any, bounds: Any, sides: Any, weights: Any, cells: int, absolute: bool, buffers: Any
) -> None:
    """Redo the entries of the strip that an overflow reached: in float64, or else in logarithms."""
    (queries, group, targets), (profile, stack, raw, strip, column) = sides, buffers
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
                offset = queries.offsets[query] + targets.offsets[target]
                total = raw[slots[target] * GROUP + lane]
                if total < np.inf:  # it was another of the word's strings that overflowed
                    value = across(False, simd.log(splat(total))) + offset
                elif cells and sums[lane] < np.inf:
                    value = math.log(sums[lane]) + offset
                else:
                    spoken = queries.symbols[queries.starts[query] : queries.starts[query + 1]]
                    value = log_sum(spoken, heard, weights, column)
                    value -= queries.reference[query] + targets.reference[target]
                if absolute:
                    same = queries.identity[query] == targets.identity[target]
                    value = 0.0 if same else abs(value)
                at = word * GROUP + lane
                strip[at] = value if target == bounds[word] else min(value, strip[at])


@bare_kernel
def _write(strip: Any, words: int, rows: Any, merge: Any, out: Any, column: int) -> None:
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
