"""Pair scores on a GPU.

A program takes one query and `BLOCK` targets of similar length, one to a thread. It works through
the query in bands of `_BAND` symbols, whose cells are a tuple of registers. Global traffic is a
coalesced read of the targets' symbols, gathers within one cached row of the weights, a coalesced
write of the results and, for queries longer than a band, the edge between two bands.
"""

# Triton evaluates the annotations of a kernel, so only its constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs, disable-error-code="assignment"

import math
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr

from segscore.kernels.backends import launch_on, upload
from segscore.kernels.pair_scores import torch_backend
from segscore.kernels.pair_scores.operands import NO_NEIGHBOUR, RATIO_START, EditWeights, Words

TILE = (1024, 32768)
BLOCK = 128
_BAND = 8
_OPTIONS = {"num_warps": BLOCK // 32, "maxnreg": 128}  # or ptxas spills, to fit more threads
_MOST_EDGES = 1 << 26  # floats of working memory in one launch
_MOST_KEPT = 1024  # neighbours of a row that registers hold; the torch back end keeps more
_SCAN = constexpr(1024)
BAND, LANES = constexpr(_BAND), constexpr(BLOCK)
_RATIOS, _BEST, _LOGS = constexpr(0), constexpr(1), constexpr(2)
_START, _INF = constexpr(RATIO_START), constexpr(math.inf)
_NEVER = constexpr(NO_NEIGHBOUR | 0xFFFFFFFF)


class _Strings(NamedTuple):
    symbols: Tensor  # int32; those of a block of targets are [position, lane]
    starts: Tensor  # int64 [P or blocks] places in `symbols`
    lengths: Tensor  # int32 [P]
    identity: Tensor  # int32 [P]
    offsets: Tensor  # float32 [P] of results that are logarithms
    ratio_offsets: Tensor  # float32 [P] of those that are ratios


class Targets:
    """One tile's targets, laid out for any number of queries."""

    def __init__(
        self, words: Words, weights: EditWeights, summed: bool, device: torch.device, mirrored: bool
    ) -> None:
        self._weights, self._device = weights, device
        ratios = weights.ratios if summed else None
        self._mode = _BEST if not summed else _LOGS if ratios is None else _RATIOS
        tables = weights.substitution if ratios is None else ratios, *weights.arrays
        self._tables = tuple(map(self._send, tables))
        # The longest string is repeated to fill the last block, so no load or store needs a mask.
        order = np.argsort(words.lengths, kind="stable")
        order = np.pad(order, (0, -len(order) % BLOCK), mode="edge")
        blocks = [
            words.pad(b, int(words.lengths[b[-1]])).T.ravel() for b in order.reshape(-1, BLOCK)
        ]
        symbols = np.concatenate([*blocks, np.zeros(1, np.int32)])
        starts = np.cumsum([0, *map(len, blocks)])
        self._strings = self._describe(words, order, weights.insertion, symbols, starts)
        self._owners = self._send(words.owners[order])
        self._longest = int(words.lengths.max())

    def score(self, queries: Words, absolute: bool, out: Tensor) -> None:
        """See the torch back end."""
        out.fill_(math.inf)
        short = queries.lengths <= _BAND
        size = len(self._strings.symbols)
        step = max(1, _MOST_EDGES // size)
        for strings, edges in (np.flatnonzero(short), 0), (np.flatnonzero(~short), 1):
            for batch in np.split(strings, range(step, len(strings) * edges, step)):
                if len(batch):
                    values = self._launch(queries, batch, edges * size, absolute)
                    rows = self._send(queries.owners[batch, None])
                    torch_backend.keep_least(out, rows, self._owners, values)

    def score_tiles(self, queries: Words, tiles: np.ndarray) -> Tensor:
        """See the torch back end."""
        strings = np.arange(len(queries.lengths))
        edges = self._longest * BLOCK if queries.lengths.max() > _BAND else 0
        step = max(1, _MOST_EDGES // max(edges, 1))
        parts = np.split(tiles, range(step, len(tiles), step))
        values = [self._launch(queries, strings, edges, True, part) for part in parts]
        return values[0] if len(values) == 1 else torch.cat(values)

    def _launch(
        self,
        queries: Words,
        strings: np.ndarray,
        edges: int,
        absolute: bool,
        tiles: np.ndarray | None = None,
    ) -> Tensor:
        """[strings, targets' strings by length], or [tiles, BLOCK]. A row has `edges` of room."""
        blocks = len(self._owners) // BLOCK
        rows, width = (len(strings), blocks) if tiles is None else (len(tiles), 1)
        values = self._tables[0].new_empty(rows, width * BLOCK)
        symbols, starts = np.pad(queries.symbols, (0, 1)), queries.starts[strings]
        spoken = self._describe(queries, strings, self._weights.deletion, symbols, starts)
        listed = self._strings.starts if tiles is None else self._send(tiles)  # any, if unused
        memory = values.new_empty(rows * edges + 1), values, listed
        sizes = int(tiles is not None), edges, blocks, len(self._weights.insertion), int(absolute)
        with launch_on(self._device):
            score = _score[(rows * width,)]
            score(spoken, self._strings, self._tables, memory, *sizes, self._mode.value, **_OPTIONS)
        return values

    def _describe(
        self, words: Words, strings: np.ndarray, gaps: np.ndarray, *layout: np.ndarray
    ) -> _Strings:
        offsets = words.offsets(None), words.offsets(gaps if self._mode is _RATIOS else None)
        fields = words.lengths.astype(np.int32), words.identity, *offsets
        return _Strings._make(map(self._send, [*layout, *(field[strings] for field in fields)]))

    def _send(self, array: np.ndarray) -> Tensor:
        return upload(array, self._device)


@triton.jit
def _plus(replaced, deleted, inserted, MODE: constexpr):
    top = tl.maximum(replaced, tl.maximum(deleted, inserted))
    if MODE == _LOGS:
        base = tl.where(top > -_INF, top, 0.0)
        gaps = tl.exp(deleted - base) + tl.exp(inserted - base)
        top = base + tl.log(tl.exp(replaced - base) + gaps)
    return top


@triton.jit
def _recurse(pair, edges, table, deletion, insertion, alphabet, MODE: constexpr):
    """Each lane's last cell. The first band is padded in front with cells of probability zero."""
    spoken, length, heard, lengths, steps = pair
    one: constexpr = _START if MODE == _RATIOS else 0.0
    zero: constexpr = 0.0 if MODE == _RATIOS else -_INF
    bands = tl.maximum((length + BAND - 1) // BAND, 1)
    padding = bands * BAND - length
    start = tl.where(padding == 0, one, zero) + tl.zeros([LANES], tl.float32)  # F[i, 0]
    result = start
    for band in range(bands):
        column, rows, deletions = (start,), (), ()
        for i in tl.static_range(BAND):
            position = band * BAND + i - padding
            symbol = tl.load(spoken + tl.maximum(position, 0))
            rows += (table + symbol.to(tl.int64) * alphabet,)
            if MODE != _RATIOS:
                deletions += (tl.load(deletion + symbol),)
                start += deletions[i]
            start = tl.where(position == -1, one, start)
            column += (start,)
        result = start
        for j in range(steps):
            at = tl.cast(j, tl.int64) * LANES
            symbols = tl.load(heard + at)
            cell = column[0]
            if MODE != _RATIOS:
                insert = tl.load(insertion + symbols)
                cell = cell + insert
            if band > 0:
                cell = tl.load(edges + at)
            following = (cell,)
            for i in tl.static_range(BAND):
                weight, side = tl.load(rows[i] + symbols), column[i + 1]
                if MODE == _RATIOS:
                    cell = tl.fma(column[i], weight, side + cell)
                else:
                    cell = _plus(column[i] + weight, cell + deletions[i], side + insert, MODE)
                following += (cell,)
            column = following
            if band + 1 < bands:
                tl.store(edges + at, cell)
            result = tl.where(lengths == j + 1, cell, result)
        tl.debug_barrier()
    return result


@triton.jit(do_not_specialize=["listed", "room", "blocks", "alphabet", "absolute"])
def _score(
    queries, targets, tables, memory, listed, room, blocks, alphabet, absolute, MODE: constexpr
):
    table, substitution, deletion, insertion = tables  # float32 [A, B], [A, B], [A] and [B]
    edges, out, tiles = memory  # float32 [rows · room] and [programs, BLOCK]; int64 [programs]
    # No race: a place in `out` or `edges` belongs to one lane of one program, a value stored in
    # `edges` depends on the one that it replaces, and a barrier ends each band.
    program, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
    tile = program
    if listed != 0:
        tile = tl.load(tiles + program)
    query, block = tile // blocks, tile % blocks
    own, places = block * LANES + lanes, tl.load(targets.starts + block) + lanes
    spoken = queries.symbols + tl.load(queries.starts + query)
    heard, lengths = targets.symbols + places, tl.load(targets.lengths + own)
    steps = tl.load(targets.lengths + block * LANES + LANES - 1)
    edge = edges + tl.where(listed != 0, program * room + lanes, query * room + places)
    offset = tl.load(queries.offsets + query) + tl.load(targets.offsets + own)
    pair = spoken, tl.load(queries.lengths + query), heard, lengths, steps
    raw = _recurse(pair, edge, table, deletion, insertion, alphabet, MODE)
    if MODE == _RATIOS:
        ratio_offset = tl.load(queries.ratio_offsets + query) + tl.load(targets.ratio_offsets + own)
        value = tl.log(raw) + ratio_offset
        if tl.max(raw, 0) == _INF:
            again = _recurse(pair, edge, substitution, deletion, insertion, alphabet, _LOGS)
            value = tl.where(raw == _INF, again + offset, value)
    else:
        value = raw + offset
    if absolute != 0:
        same = tl.load(queries.identity + query) == tl.load(targets.identity + own)
        value = tl.where(same, 0.0, tl.abs(value))
    tl.store(out + program * LANES + lanes, value)


def keep_nearest(
    distances: Tensor, first: int, row_groups: Tensor, column_groups: Tensor, keys: Tensor
) -> None:
    """See the torch back end."""
    count = keys.shape[1]
    if count > _MOST_KEPT:
        return torch_backend.keep_nearest(distances, first, row_groups, column_groups, keys)
    tensors = distances.contiguous(), row_groups, column_groups, keys
    places = 128 if count <= 128 else _MOST_KEPT
    with launch_on(distances.device):
        _keep_nearest[(len(distances),)](*tensors, distances.shape[1], first, count, places)


@triton.jit(do_not_specialize=["columns", "first", "count"])
def _keep_nearest(
    distances, row_groups, column_groups, keys, columns, first, count, PLACES: constexpr
):
    # No race: a program owns one row of `keys`, and a barrier comes between reading and writing it.
    # No ties either: keys are distinct integers, so the order of a reduction cannot matter.
    row, places = tl.program_id(0).to(tl.int64), tl.arange(0, PLACES)
    kept = tl.load(keys + row * count + places, mask=places < count, other=-1)
    group, farthest = tl.load(row_groups + row), tl.max(kept, 0)
    for start in range(0, columns, _SCAN):
        at = start + tl.arange(0, _SCAN)
        distance = tl.load(distances + row * columns + at, mask=at < columns, other=0.0)
        allowed = tl.load(column_groups + at, mask=at < columns, other=group) != group
        found = distance.to(tl.int32, bitcast=True).to(tl.int64) << 32 | (at.to(tl.int64) + first)
        found = tl.where(allowed & (found >> 32 != 0x7FFFFFFF), found, _NEVER)  # a GPU's NaN
        nearest = tl.min(found, 0)
        while nearest < farthest:
            kept = tl.where(kept == farthest, nearest, kept)
            found = tl.where(found == nearest, _NEVER, found)
            nearest, farthest = tl.min(found, 0), tl.max(kept, 0)
    tl.debug_barrier()
    tl.store(keys + row * count + places, kept, mask=places < count)
