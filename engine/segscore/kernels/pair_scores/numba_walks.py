"""The CPU recursion: a group of queries, one to a lane, walks a trie of targets.

A column is the cells F[0..n, j] of every lane, laid out [position, lane]. Its head stays in
registers from node to node, and goes to `stack` only where the trie branches; the rest is always on
the stack. `profile` has, for each target symbol, a column of the queries' substitution weights;
then one of their deletion weights.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from segscore.kernels.compiling import F32, I32, I64, bare_kernel, intrinsic, kernel
from segscore.kernels.pair_scores.operands import Words
from segscore.kernels.simd import LANES, call_llvm

GROUP = 2 * LANES  # two independent chains hide the latency along a column
LEVELS = 32  # prefixes are shared up to this length
# What a cell holds. MIRRORED is RATIOS with its two gaps added in the other order, which gives the
# same bits when queries and targets have changed places.
RATIOS, MIRRORED, BEST = range(3)
_UNROLLED_LENGTHS = range(2, 14)
_HELD_CELLS = (13 if LANES == 16 else 7) * GROUP  # more would spill registers
_FIELDS = 6  # of a node
_INDEX = ir.IntType(64)
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_HALVES = _INDEX(0), _INDEX(LANES)


def make_trie(words: Words) -> tuple[I32, I32]:
    """Sort the words' strings, and return what `_build_trie` makes of them."""
    width = min(int(words.lengths.max()) + 1, LEVELS)
    heads = words.pad(np.arange(len(words.lengths)), width, fill=-1)
    return _build_trie(words.symbols, words.starts, np.lexsort(heads.T[::-1]))


@kernel
def _build_trie(symbols: I32, starts: I64, order: I64) -> tuple[I32, I32]:
    """Nodes [N, 6] in depth-first order, and the slot [P] that each string's result lands in.

    A node is (the stack's level before it, its level after it, whether to load the column's head
    first, whether to save it afterwards, symbol, slot). Slots are filled in order, since scattered
    stores would stall the walk. Empty strings share slot 0. `order` [P] sorts the strings.
    """
    nodes = np.empty((len(symbols), _FIELDS), np.int32)
    slots = np.zeros(len(order), np.int32)
    passed = np.zeros(LEVELS, np.int64)  # the latest node at each depth
    count = before = before_length = 0
    for rank, string in enumerate(order):
        start, length = starts[string], starts[string + 1] - starts[string]
        shared, most = 0, min(length - 1, before_length, LEVELS - 1)
        while shared < most and symbols[start + shared] == symbols[before + shared]:
            shared += 1
        for depth in range(shared, length):
            restore = depth == shared and (shared == 0 or shared < before_length)
            nodes[count, 0], nodes[count, 1] = min(depth, LEVELS), min(depth + 1, LEVELS)
            nodes[count, 2], nodes[count, 3] = restore, False
            nodes[count, 4], nodes[count, 5] = symbols[start + depth], rank + 1
            if restore and shared:
                nodes[passed[shared], 3] = True
            if depth + 1 < LEVELS:
                passed[depth + 1] = count
            slots[string] = rank + 1
            count += 1
        before, before_length = start, length
    return nodes[:count], slots


class _Walk:
    """Writes the walk as LLVM IR.

    Given the column's size as a Python int, it unrolls every loop over the column, whose head then
    becomes registers. Numba's own loops leave that to the optimiser, which does not manage it.
    """

    def __init__(self, builder: Any, pointers: list[Any], cells: Any, mode: int) -> None:
        self.builder, self.cells, self.mode, self.summed = builder, cells, mode, mode != BEST
        self.nodes, self.profile, self.insertion, self.stack, self.raw = pointers
        self.size = _INDEX(cells) if isinstance(cells, int) else cells
        self.held = min(cells, _HELD_CELLS) if isinstance(cells, int) else GROUP
        self.head = self.registers(self.held)
        self.corners, self.aboves = self.registers(GROUP), self.registers(GROUP)

    def emit(self, count: Any, alphabet: Any) -> None:
        builder = self.builder
        self.copy(self.stack, self.head, 0, self.held)
        last = builder.gep(self.stack, [builder.sub(self.size, _INDEX(GROUP))])
        self.copy(last, self.raw, 0, GROUP)
        with cgutils.for_range(builder, count) as loop:
            node = builder.gep(self.nodes, [builder.mul(loop.index, _INDEX(_FIELDS))])
            before, after, restore, save, symbol, slot = (
                builder.sext(builder.load(builder.gep(node, [_INDEX(i)])), _INDEX)
                for i in range(_FIELDS)
            )
            before, after = self.nth(self.stack, before), self.nth(self.stack, after)
            first = GROUP if self.summed else 0  # G[0, j] never changes
            with builder.if_then(builder.icmp_signed("!=", restore, _INDEX(0))):
                self.copy(before, self.head, first, self.held)
            self.advance(before, after, symbol, self.nth(self.profile, alphabet))
            with builder.if_then(builder.icmp_signed("!=", save, _INDEX(0))):
                self.copy(self.head, after, first, self.held)
            result = builder.gep(self.raw, [builder.mul(slot, _INDEX(GROUP))])
            self.copy(self.aboves, result, 0, GROUP)  # a string's last node writes last

    def advance(self, before: Any, after: Any, symbol: Any, deletions: Any) -> None:
        """Column j - 1 to column j, whose last cells are left in `aboves`."""
        builder, add, weights = self.builder, self.builder.fadd, self.nth(self.profile, symbol)
        weight = builder.load(builder.gep(self.insertion, [symbol]))
        insert = builder.insert_element(_VECTOR(None), weight, _INDEX(0))
        insert = builder.shuffle_vector(insert, insert, ir.VectorType(ir.IntType(32), LANES)(None))
        for half in _HALVES:
            self.put(self.corners, half, top := self.get(self.head, half))
            if not self.summed:
                self.put(self.head, half, top := add(top, insert))
            self.put(self.aboves, half, top)
        for position, source, target in self.positions(before, after):
            for half in _HALVES:
                at = builder.add(position, half)
                corner, side = self.get(self.corners, half), self.get(source, at)
                above = self.get(self.aboves, half)
                if self.summed:
                    # `above` has only just been computed, so it is better added last.
                    early, late = (above, side) if self.mode == MIRRORED else (side, above)
                    cell = add(self.fma(corner, self.get(weights, at), early), late)
                else:
                    cell = self.larger(add(corner, self.get(weights, at)), add(side, insert))
                    cell = self.larger(cell, add(above, self.get(deletions, at)))
                self.put(target, at, cell)
                self.put(self.corners, half, side)
                self.put(self.aboves, half, cell)

    def positions(self, before: Any, after: Any) -> Iterator[tuple[Any, Any, Any]]:
        """Each position but the first, with where its cells are read and where they are written."""
        if isinstance(self.cells, int):
            for at in range(GROUP, self.cells, GROUP):
                yield _INDEX(at), *((self.head, self.head) if at < self.held else (before, after))
            return
        with cgutils.for_range_slice(self.builder, _INDEX(GROUP), self.size, _INDEX(GROUP)) as loop:
            yield loop[0], before, after

    def registers(self, floats: int) -> Any:
        vectors = cgutils.alloca_once(self.builder, ir.ArrayType(_VECTOR, floats // LANES))
        return self.builder.bitcast(vectors, self.stack.type)

    def copy(self, source: Any, target: Any, start: int, stop: int) -> None:
        for at in map(_INDEX, range(start, stop, LANES)):
            self.put(target, at, self.get(source, at))

    def nth(self, columns: Any, index: Any) -> Any:
        return self.builder.gep(columns, [self.builder.mul(index, self.size)])

    def get(self, floats: Any, at: Any) -> Any:
        return self.builder.load(self.vector(floats, at), align=4)

    def put(self, floats: Any, at: Any, value: Any) -> None:
        self.builder.store(value, self.vector(floats, at), align=4)

    def vector(self, floats: Any, at: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(floats, [at]), _VECTOR.as_pointer())

    def larger(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def fma(self, *values: Any) -> Any:
        return call_llvm(self.builder, f"llvm.fmuladd.v{LANES}f32", _VECTOR, *values)


@intrinsic
def _walk(_: Any, cells: Any, mode: Any, operands: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        members = zip(operands, cgutils.unpack_tuple(builder, values[2]), strict=True)
        arrays = [context.make_array(kind)(context, builder, value) for kind, value in members]
        count, alphabet = (builder.extract_value(arrays[i].shape, 0) for i in (0, 2))
        done = builder.append_basic_block()
        by_mode = builder.switch(values[1], done)
        for known in RATIOS, MIRRORED, BEST:
            by_mode.add_case(_INDEX(known), block := builder.append_basic_block())
            builder.position_at_end(block)
            cases = [(values[0], builder.append_basic_block())]
            by_size = builder.switch(*cases[0])
            for length in _UNROLLED_LENGTHS:
                cases.append(((length + 1) * GROUP, builder.append_basic_block()))
                by_size.add_case(*cases[-1])
            for size, block in cases:
                builder.position_at_end(block)
                _Walk(builder, [array.data for array in arrays], size, known).emit(count, alphabet)
                builder.branch(done)
        builder.position_at_end(done)

    return types.void(types.int64, types.int64, operands), emit


@bare_kernel
def walk(cells: int, mode: int, operands: tuple[I32, F32, F32, F32, F32]) -> None:
    """Fill `raw` [slot, lane] with G, or in the mode BEST with the best alignment's score.

    `operands` is nodes [N, 6], profile [B + 1, cells], insertion weights [B], stack
    [LEVELS + 1, cells] and raw. The first column of the stack is that of the empty target.
    """
    _walk(cells, mode, operands)
