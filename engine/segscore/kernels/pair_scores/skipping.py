"""The nearest words on a GPU: tiles of one query and a block of targets, most of them skipped.

A block's targets are equally long and begin alike, or end alike: each target is in a block of both
kinds. A block has an envelope, a string whose score no target that the block must find can beat.

With relative weights (see `EditWeights.relative`), let p be an alignment's weight. Let x be p with
the substitutions in the target's first half squared and those in its second half set to 1, and y
the other way round. Then p = √(x·y), so by Cauchy and Schwarz Σp ≤ √(Σx · Σy) ≤ max(Σx, Σy); the
same holds for the best alignment. Σx needs only the first half, and cannot fall if each symbol
there gives way to the best of the block's symbols in that place. That is the envelope of a block
that begins alike, and Σy gives the other kind. So a target at distance d is in a block whose
envelope scores at least -d. Envelopes are scored by the same kernel as targets.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.pair_scores.numba_logs import anchor
from segscore.kernels.pair_scores.operands import ROUNDING, EditWeights, Words, spans, unfilled_keys

_LEAST_BLOCKS = 64  # with fewer, padding and waiting cost more than skipping saves
_MOST_CELLS = 1 << 25  # of any one tensor


class _Found(NamedTuple):
    """Pairs of words, each with the least distance so far between their strings."""

    pairs: Tensor  # [E] row · 2³² + column, sorted
    distances: Tensor  # [E, directions]


def is_worth_skipping(targets: Words, weights: EditWeights, block: int) -> bool:
    envelopes = len(targets.symbols) // block * len(weights.deletion)
    return len(targets.lengths) >= _LEAST_BLOCKS * block and envelopes <= _MOST_CELLS


class Skipping:
    """Targets on a device, with the method of the CPU's `Search`."""

    def __init__(
        self,
        targets: Words,
        weights: EditWeights,
        summed: bool,
        symmetric: bool,
        device: torch.device,
        backend: Any,
        penalties: np.ndarray | None = None,
    ) -> None:
        self._targets, self._device = targets, device
        strings, backward = _blocks(targets, backend.BLOCK)
        self._owners = upload(targets.owners[strings], device)
        penalties = np.zeros(len(targets), np.float32) if penalties is None else penalties
        self._penalties = upload(penalties, device)
        self._least_penalties = upload(penalties[targets.owners[strings]].min(1), device)
        self._homes = np.empty(len(targets.lengths), np.int64)  # a block that has each string
        self._homes[strings] = np.arange(len(strings))[:, None]
        sides = [(targets, weights, False)]
        if symmetric:
            spoken = anchor(targets, weights) if summed else targets
            sides.append((spoken, weights.transpose(), True))
        self._sides = [
            backend.Targets(words.apart().take(strings.ravel()), each, summed, device, mirrored)
            for words, each, mirrored in sides
        ]
        self._envelopes = [
            backend.Targets(*_envelopes(targets, strings, backward, each), summed, device, False)
            for each in weights.directions(summed, symmetric)
        ]

    def nearest(
        self,
        queries: tuple[Words, Words],
        count: int,
        reach: float,
        groups: tuple[np.ndarray, np.ndarray],
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Search.nearest`. A row's work is the number of tiles that were scored for it."""
        keys, work = unfilled_keys(len(queries[0]), count), np.zeros(len(queries[0]), np.int64)
        column_groups = upload(groups[1], self._device)
        batches = len(queries[0].lengths) * max(len(self._owners), 4 * count) // _MOST_CELLS + 1
        for rows in np.array_split(np.arange(len(keys)), min(batches, len(keys))):
            some = queries[0].take(rows), queries[1].take(rows)
            own = upload(groups[0][rows], self._device), column_groups
            found, work[rows] = self._search(some, count, reach, own)
            row, rank, key = (part.cpu().numpy() for part in _rank(found, self._penalties))
            keys[rows[row[rank < count]], rank[rank < count]] = key[rank < count]
        return keys, work

    def _search(
        self, queries: tuple[Words, Words], count: int, reach: float, groups: tuple[Tensor, Tensor]
    ) -> tuple[_Found, np.ndarray]:
        """Tiles go in waves, those with the best envelopes first, and each lowers the limits."""
        words, (blocks, block) = queries[1], self._owners.shape
        bounds, order = self._bounds(words).sort(1)
        owners = upload(words.owners, self._device)
        order += blocks * torch.arange(len(owners), device=self._device)[:, None]
        limits = bounds.new_full((len(words),), reach)
        found = _Found(order.new_empty(0), bounds.new_empty(0, len(self._sides)))
        work, first, widest = np.zeros(len(words), np.int64), 0, _MOST_CELLS // block // len(owners)
        while first < blocks:
            wave = slice(first, first := first + max(1, min(first + 2, widest)))
            wanted = bounds[:, wave] <= (limits + ROUNDING * (limits + 1))[owners, None]
            if not len(tiles := order[:, wave][wanted].cpu().numpy()):
                break
            work += np.bincount(words.owners[tiles // blocks], minlength=len(words))
            new = self._score_tiles(queries, tiles)
            rows, columns = new.pairs >> 32, new.pairs & 0xFFFFFFFF
            near = (new.distances.amin(1) <= limits[rows]) & (groups[0][rows] != groups[1][columns])
            found = _merge(found, _select(new, near))
            rows, ranks, keys = _rank(found, self._penalties)
            last = ranks == count - 1
            distances = (keys[last] >> 32).int().view(torch.float32)
            limits.scatter_reduce_(0, rows[last], distances, "amin")
            found = _select(found, found.distances.amin(1) <= limits[found.pairs >> 32])
        if len(self._sides) > 1:
            found = self._complete(queries, found)
        return found, work

    def _bounds(self, words: Words) -> Tensor:
        """[strings, blocks] a distance that those targets which the block must find are beyond."""
        shape = len(self._envelopes), len(words.lengths), len(self._owners)
        scores = torch.empty(shape, dtype=torch.float32, device=self._device)
        for envelopes, out in zip(self._envelopes, scores, strict=True):
            envelopes.score(words.apart(), False, out)
        return self._least_penalties - scores.amax(0)

    def _score_tiles(self, queries: tuple[Words, Words], tiles: np.ndarray) -> _Found:
        """Every pair of strings in the tiles, unsorted."""
        strings, blocks = np.divmod(tiles, len(self._owners))
        rows, places = (upload(x, self._device) for x in (queries[0].owners[strings], blocks))
        sides = zip(self._sides, queries, strict=False)
        distances = [side.score_tiles(words, tiles).ravel() for side, words in sides]
        pairs = rows[:, None] << 32 | self._owners[places]
        return _Found(pairs.ravel(), torch.stack(distances, 1))

    def _complete(self, queries: tuple[Words, Words], found: _Found) -> _Found:
        """A word that is near in one direction may be nearest in the other by strings not met."""
        rows, columns = np.divmod(found.pairs.cpu().numpy(), 1 << 32)
        ways = np.diff(queries[0].firsts)[rows] * np.diff(self._targets.firsts)[columns]
        heard, bounds = spans(self._targets.firsts, columns[ways > 1])
        spoken, bounds = spans(queries[0].firsts, np.repeat(rows[ways > 1], np.diff(bounds)))
        blocks, block = self._owners.shape
        tiles = np.unique(spoken * blocks + np.repeat(self._homes[heard], np.diff(bounds)))
        for first in range(0, len(tiles), _MOST_CELLS // block):
            new = self._score_tiles(queries, tiles[first : first + _MOST_CELLS // block])
            found = _merge(found, _select(new, torch.isin(new.pairs, found.pairs)))
        return found


def _select(found: _Found, kept: Tensor) -> _Found:
    places = kept.nonzero()[:, 0]
    return _Found(found.pairs[places], found.distances[places])


def _merge(old: _Found, new: _Found) -> _Found:
    pairs, places = torch.cat([old.pairs, new.pairs]).unique(return_inverse=True)
    distances = torch.cat([old.distances, new.distances])
    least = distances.new_full((len(pairs), distances.shape[1]), np.inf)
    least.scatter_reduce_(0, places[:, None].expand_as(distances), distances, "amin")
    return _Found(pairs, least)


def _rank(found: _Found, penalties: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's row, its rank in that row, and its neighbour key."""
    distances = found.distances[:, 0]
    if found.distances.shape[1] > 1:
        distances = (distances + found.distances[:, 1]) * 0.5
    distances = distances + penalties[found.pairs & 0xFFFFFFFF]
    rows, bits = found.pairs >> 32, distances.view(torch.int32).long()
    order = (rows << 32 | bits).argsort(stable=True)
    ranks = torch.arange(len(rows), device=rows.device) - torch.searchsorted(rows, rows)
    return rows, ranks, (bits << 32 | found.pairs & 0xFFFFFFFF)[order]


def _blocks(words: Words, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The strings [B, size] of each block, shortest first, and whether they end alike."""
    blocks, backward = [], []
    for length in np.unique(words.lengths).tolist():
        strings = np.flatnonzero(words.lengths == length)
        places = words.pad(strings, max(length, 1)).T
        for from_end, keys in enumerate((places[::-1], places)):
            order = np.pad(np.lexsort(keys), (0, -len(strings) % size), mode="edge")
            blocks.append(strings[order].reshape(-1, size))
            backward += [from_end] * len(blocks[-1])
    return np.concatenate(blocks), np.array(backward, bool)


def _envelopes(
    words: Words, strings: np.ndarray, backward: np.ndarray, weights: EditWeights
) -> tuple[Words, EditWeights]:
    """A string for each block, and the weights of its symbols. Symbol 0 stands for any."""
    alphabet, lengths = len(weights.insertion), words.lengths[strings[:, 0]]
    starts = np.concatenate([[0], np.cumsum(lengths)])
    symbols = np.zeros(starts[-1], np.int32)
    substitution = [np.zeros((1, len(weights.deletion)), np.float32)]
    insertion, count = [weights.insertion.max(keepdims=True)], 1
    for depth in range((int(lengths.max()) + 1) // 2):
        blocks = np.flatnonzero(2 * depth < lengths)
        places = np.where(backward[blocks], lengths[blocks] - 1 - depth, depth)
        heard = words.symbols[words.starts[strings[blocks]] + places[:, None]]
        owners, heard = np.divmod(np.unique(blocks[:, None] * alphabet + heard), alphabet)
        heads = np.searchsorted(owners, blocks)
        power = np.where(2 * depth + 1 == lengths[blocks], 1, 2)  # a middle symbol is in no half
        best = np.maximum.reduceat(weights.substitution.T[heard], heads)
        substitution.append(power[:, None] * best)
        insertion.append(np.maximum.reduceat(weights.insertion[heard], heads))
        symbols[starts[blocks] + places] = count + np.arange(len(blocks))
        count += len(blocks)
    each = np.arange(len(lengths) + 1)
    identity, reference = np.full(len(lengths), -1, np.int32), np.zeros(len(lengths))
    tables = np.concatenate(substitution).T, weights.deletion, np.concatenate(insertion)
    return Words(symbols, starts, each, identity, reference), EditWeights(*tables)
