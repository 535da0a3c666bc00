"""Pair scores as tensor code: the definition that the other back ends are tested against."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from segscore.kernels.backends import upload
from segscore.kernels.pair_scores.operands import NO_NEIGHBOUR, EditWeights, Words

TILE = (256, 4096)
BLOCK = 128  # targets of a tile that can be skipped
_MOST_CELLS = 1 << 22  # of one anti-diagonal, over all the pairs that are scored together


class Targets:
    """One tile's targets, laid out for any number of queries.

    If `mirrored`, the weights are transposed, and a score must have the very bits that it has with
    the strings the other way round. Here the recursion is symmetric, so that needs no care.
    """

    def __init__(
        self, words: Words, weights: EditWeights, summed: bool, device: torch.device, mirrored: bool
    ) -> None:
        self._words, self._summed, self._device = words, summed, device
        self._weights = [upload(array, device) for array in weights.arrays]

    def score(self, queries: Words, absolute: bool, out: Tensor) -> None:
        """Fill `out` [queries, targets] with the least, over each pair of words' strings, of

        Z - (the two references), or if `absolute` its magnitude, and 0 for identical strings.
        """
        out.fill_(math.inf)
        for width, columns in _group_by_width(self._words):
            heard, lengths, identity, reference, owners = self._take(self._words, columns, width)
            for height, strings in _group_by_width(queries):
                step = max(1, _MOST_CELLS // (len(columns) * (height + 1)))
                for rows in np.split(strings, range(step, len(strings), step)):
                    query = [x[:, None] for x in self._take(queries, rows, height)]
                    values = self._recurse(query[0], query[1], heard, lengths)
                    values = values - (query[3] + reference)
                    if absolute:
                        values = values.abs().masked_fill(query[2] == identity, 0)
                    keep_least(out, query[4], owners, values.float())

    def score_tiles(self, queries: Words, tiles: np.ndarray) -> Tensor:
        """[N, BLOCK] distances between strings. A tile is query string · blocks + block.

        The targets must be whole blocks of equally long strings, shortest first.
        """
        symbols, starts, lengths, identity, reference = self._blocks
        strings, blocks = np.divmod(tiles, len(starts))
        widths = np.maximum(self._words.lengths[blocks * BLOCK], 1)
        out = torch.empty(len(tiles), BLOCK, dtype=torch.float32, device=self._device)
        for height, members in _group_by_width(queries):
            inside = np.isin(strings, members)
            for width in np.unique(widths[inside]).tolist():
                places = np.flatnonzero(inside & (widths == width))
                step = max(1, _MOST_CELLS // (BLOCK * (height + 1)))
                for some in np.split(places, range(step, len(places), step)):
                    query = [x[:, None] for x in self._take(queries, strings[some], height)]
                    own = upload(blocks[some], self._device)
                    heard = symbols[starts[own, :, None] + torch.arange(width, device=self._device)]
                    values = self._recurse(query[0], query[1], heard, lengths[own])
                    values = (values - (query[3] + reference[own])).abs()
                    values = values.masked_fill(query[2] == identity[own], 0)
                    out[upload(some, self._device)] = values.float()
        return out

    @cached_property
    def _blocks(self) -> list[Tensor]:
        words = self._words
        fields = words.starts[:-1], words.lengths, words.identity, words.reference
        symbols = np.pad(words.symbols, (0, 1)).astype(np.int64)
        return [upload(x, self._device) for x in (symbols, *(f.reshape(-1, BLOCK) for f in fields))]

    def _take(self, words: Words, strings: np.ndarray, width: int) -> list[Tensor]:
        fields = words.lengths, words.identity, words.reference, words.owners
        arrays = words.pad(strings, width).astype(np.int64), *(x[strings] for x in fields)
        return [upload(array, self._device) for array in arrays]

    def _recurse(self, spoken: Tensor, n: Tensor, heard: Tensor, m: Tensor) -> Tensor:
        """F[n, m] for `spoken` [R, 1, N] and `heard` [C, M] or [R, C, M], by anti-diagonals."""
        substitution, deletion, insertion = self._weights
        plus = torch.logaddexp if self._summed else torch.maximum
        spoken, heard = pad(spoken, (1, 0)), pad(heard, (1, 0))
        i = torch.arange(spoken.shape[-1], device=self._device)
        shape = len(spoken), heard.shape[-2], len(i)
        older = torch.full(shape, -math.inf, dtype=torch.float64, device=self._device)
        last = older.masked_fill(i == 0, 0)
        result, end = last[..., 0].clone(), n[..., None].expand(*shape[:2], 1)
        for diagonal in range(1, len(i) + heard.shape[-1] - 1):
            # Cells with j < 0 stay at -inf, and those beyond a string's end are never read.
            symbol = heard[..., (diagonal - i).clamp(0, heard.shape[-1] - 1)]
            gaps = plus(_shift(last) + deletion[spoken], last + insertion[symbol])
            older, last = last, plus(_shift(older) + substitution[spoken, symbol], gaps)
            result = torch.where(n + m == diagonal, last.gather(-1, end)[..., 0], result)
        return result


def _group_by_width(words: Words) -> list[tuple[int, np.ndarray]]:
    """The strings in groups of similar length, each with a length that none of it exceeds."""
    lengths = np.maximum(words.lengths, 1)
    widths = np.where(lengths <= 16, (lengths + 3) // 4 * 4, 2 ** np.ceil(np.log2(lengths)))
    return [(int(width), np.flatnonzero(widths == width)) for width in np.unique(widths)]


def _shift(cells: Tensor) -> Tensor:
    return pad(cells[..., :-1], (1, 0), value=-math.inf)


def keep_least(out: Tensor, rows: Tensor, columns: Tensor, values: Tensor) -> None:
    """out[rows, columns] = min(itself, values), for `rows` [R, 1] and `columns` [C] that repeat."""
    merged = values.new_full((len(values), out.shape[1]), math.inf)
    merged.scatter_reduce_(1, columns.expand_as(values), values, "amin")
    out.scatter_reduce_(0, rows.expand_as(merged), merged, "amin")


def keep_nearest(
    distances: Tensor, first: int, row_groups: Tensor, column_groups: Tensor, keys: Tensor
) -> None:
    """Merge a tile [R, C], whose first column is number `first`, into each row's `keys` [R, K].

    A row ignores the columns of its own group. Tiles must come in the order of their columns, and
    the order of a row's keys is the back end's own.
    """
    columns = torch.arange(first, first + distances.shape[1], device=distances.device)
    found = distances.view(torch.int32).long() << 32 | columns
    found = found.masked_fill(row_groups[:, None] == column_groups, NO_NEIGHBOUR | 0xFFFFFFFF)
    keys.copy_(torch.cat([keys, found], 1).topk(keys.shape[1], largest=False).values)
