"""Dividing a table of pair scores into tiles, among threads or along a GPU's queue."""

import copy
import threading
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
import torch

from segscore.kernels.backends import pick_device, thread_count, thread_map, upload
from segscore.kernels.pair_scores.allowances import allowances_of
from segscore.kernels.pair_scores.numba_levenshtein import Levenshtein, is_worth_walking
from segscore.kernels.pair_scores.numba_logs import anchor
from segscore.kernels.pair_scores.operands import EditWeights, Words, cut_keys, unfilled_keys
from segscore.kernels.pair_scores.trial import PAIR_SCORES
from segscore.settings.runtime import Runtime

Layout = TypeVar("Layout")

_LEAST_ROWS = 128  # with fewer, strings of very different lengths share a vector
_NEAREST_ROWS = 512  # a tile that is searched at once should stay in the cache
_SEARCHED_ROWS = 128  # of one thread's task, at least


class _Tile(NamedTuple):
    """Some targets, as a back end lays them out."""

    forward: Any
    backward: Any  # for the other direction of a symmetric distance, or None
    penalties: torch.Tensor | None


class PairTable:
    """Every query word against every target word, computed when rows of it are asked for.

    `form` is what an entry holds:

    - `score`: Z(query, target);
    - `cost`: |Z(query, target)|, the least over the words' strings, and 0 if they share one;
    - `distance`: the same, but of Z(query, query) - Z(query, target) if `summed`;
    - `symmetric`: the mean of that distance in both directions, the same to the last bit in each.

    `penalties` [targets], in float32 and not negative, are added to every row of distances.

    An entry does not depend on which rows are asked for together, or on the number of threads.
    """

    def __init__(
        self,
        queries: Words,
        targets: Words,
        weights: EditWeights,
        *,
        summed: bool,
        form: Literal["score", "cost", "distance", "symmetric"],
        runtime: Runtime,
        penalties: np.ndarray | None = None,
    ) -> None:
        self.shape = len(queries), len(targets)
        self.device = PAIR_SCORES.place(runtime.backend, pick_device(runtime.device))
        self._backend = PAIR_SCORES.load(runtime.backend, self.device)
        # The other back ends are parallel inside each call.
        self._threaded = self._backend.__name__.endswith("numba_backend")
        self._threads = thread_count(runtime.threads) if self._threaded else 1
        self._queries, self._weights, self._summed, self._form = queries, weights, summed, form
        self._penalties = penalties
        self._height, width = self._backend.TILE
        self._spans = [slice(at, at + width) for at in range(0, len(targets), width)]
        self._targets, self._layouts, self._lock = targets, dict[str, Any](), threading.Lock()

    def with_queries(self, queries: Words) -> "PairTable":
        """Other queries against the same targets, which are not laid out again."""
        table = copy.copy(self)
        table.shape, table._queries = (len(queries), self.shape[1]), queries
        return table

    def rows(self, rows: np.ndarray, out: torch.Tensor | None = None) -> torch.Tensor:
        """[len(rows), targets] float32 on the device; in `out`, if that is given."""
        out = self._empty(len(rows), self.shape[1]) if out is None else out
        tiles = self._once(self._tiles)
        # Equal tiles, and enough of them that no thread waits long for the last.
        for_threads = 4 * self._threads // max(len(self._spans), 1)
        shares = max(-(-len(rows) // self._height), for_threads, 1)
        height = max(-(-len(rows) // shares), min(_LEAST_ROWS, self._height))
        places = [slice(at, at + height) for at in range(0, len(rows), height)]
        blocks = thread_map(self._block, [rows[place] for place in places], self._threads)

        def fill(tile: tuple[int, int]) -> None:
            span, place = tile
            self._fill(blocks[place], tiles[span], out[places[place], self._spans[span]])

        # Neighbouring tasks write different rows, so two threads seldom fault on one new page.
        thread_map(fill, list(np.ndindex(len(self._spans), len(places))), self._threads)
        return out

    def nearest(
        self,
        rows: np.ndarray,
        count: int,
        row_groups: np.ndarray,
        column_groups: np.ndarray,
        within: float | None = None,
    ) -> np.ndarray:
        """Each row's `count` nearest columns outside its own group, as sorted neighbour keys.

        With `within`, only those that are nearer than that. Most pairs are never scored, unless
        they are all scored more quickly as bits.
        """
        if self._walks_in_bits(len(rows), count, within):
            walk, groups = self._once(self._levenshtein), (row_groups, column_groups)
            keys, left = walk.nearest(self._queries.take(rows), count, groups, self._threads)
        else:
            keys, work = self.prune(rows, count, row_groups, column_groups, within)
            left = np.flatnonzero(work < 0)
        if len(left):
            keys[left] = self._scan(rows[left], count, row_groups[left], column_groups)
        return cut_keys(np.sort(keys), within)

    def prune(
        self,
        rows: np.ndarray,
        count: int,
        row_groups: np.ndarray,
        column_groups: np.ndarray,
        within: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The search's keys, and its work for each row; -1 where it does not pay, or cannot run."""
        if not (search := self._once(self._search)):
            return unfilled_keys(len(rows), count), np.full(len(rows), -1)
        reach = np.inf if within is None or within > 1e38 else within

        def part(place: slice) -> tuple[np.ndarray, np.ndarray]:
            groups = row_groups[place], column_groups
            return search.nearest(self._block(rows[place]), count, reach, groups)

        step = max(_SEARCHED_ROWS, len(rows) // (4 * self._threads))
        step = step if self._threaded else len(rows)
        places = [slice(at, at + step) for at in range(0, len(rows), step)]
        keys, work = zip(*thread_map(part, places, self._threads), strict=True)
        return np.concatenate(keys), np.concatenate(work)

    def _once(self, make: Callable[[], Layout]) -> Layout:
        """A layout of the targets, made when it is first needed."""
        with self._lock:
            if make.__name__ not in self._layouts:
                self._layouts[make.__name__] = make()
            return self._layouts[make.__name__]

    def _walks_in_bits(self, rows: int, count: int, within: float | None) -> bool:
        plain = not self._summed and self._penalties is None and self._form != "score"
        worth = plain and is_worth_walking(self._weights, self._targets, rows, count, within)
        return self._threaded and worth

    def _levenshtein(self) -> Levenshtein:
        return Levenshtein(self._targets, len(self._weights.deletion))

    def _search(self) -> Any:
        targets, weights, symmetric = self._targets, self._weights, self._form == "symmetric"
        summed, penalties = self._summed, self._penalties
        if self._form in ("score", "cost"):
            return None
        if self._threaded:
            from segscore.kernels.pair_scores.numba_search import Search

            bounded = allowances_of(weights, summed, symmetric, penalties)
            return bounded and Search(targets, weights, summed, symmetric, bounded, self._threads)
        from segscore.kernels.pair_scores.skipping import Skipping, is_worth_skipping

        if not weights.directions(summed, symmetric) or not is_worth_skipping(
            targets, weights, self._backend.BLOCK
        ):
            return None
        return Skipping(targets, weights, summed, symmetric, self.device, self._backend, penalties)

    def _tiles(self) -> list[_Tile]:
        weights, summed, lay_out = self._weights, self._summed, self._backend.Targets
        mirrored = weights.transpose() if self._form == "symmetric" else None

        def arrange(span: slice) -> _Tile:
            words = self._targets.take(np.arange(*span.indices(self.shape[1])))
            forward = lay_out(words, weights, summed, self.device, False)
            backward = penalties = None
            if mirrored is not None:
                backward = lay_out(self._anchor(words), mirrored, summed, self.device, True)
            if self._penalties is not None:
                penalties = upload(self._penalties[span], self.device)
            return _Tile(forward, backward, penalties)

        return thread_map(arrange, self._spans, self._threads)

    def _scan(
        self, rows: np.ndarray, count: int, row_groups: np.ndarray, column_groups: np.ndarray
    ) -> np.ndarray:
        """`nearest`, by scoring every pair."""
        layouts = self._once(self._tiles)
        height = min(self._height, _NEAREST_ROWS) if self.device.type == "cpu" else self._height
        shares = -(-len(rows) // (height * self._threads)) * self._threads
        # Longest first: a part's words are alike in length, and the last parts are the quickest.
        order = np.argsort(-self._queries.lengths[self._queries.firsts[rows]], kind="stable")

        def search(places: np.ndarray) -> np.ndarray:
            block = self._block(rows[places])
            space = self._empty(len(places), min(self._backend.TILE[1], self.shape[1])).view(-1)

            def tiles() -> Iterable[torch.Tensor]:
                for layout, span in zip(layouts, self._spans, strict=True):
                    width = len(column_groups[span])
                    tile = space[: len(places) * width].view(len(places), width)
                    self._fill(block, layout, tile)
                    yield tile

            groups = row_groups[places], column_groups
            return nearest_keys(tiles(), count, *groups, self.device, self._backend)

        parts = np.array_split(order, min(shares, -(-len(rows) // _LEAST_ROWS)))
        return np.concatenate(thread_map(search, parts, self._threads))[np.argsort(order)]

    def _block(self, rows: np.ndarray) -> tuple[Words, Words]:
        alone = len(rows) == len(self._queries) == 1  # a query of an index: microseconds count
        words = self._queries if alone else self._queries.take(rows)
        return self._anchor(words), words

    def _anchor(self, words: Words) -> Words:
        """`words` as the side that distances are measured from."""
        if self._form in ("score", "cost") or not self._summed:
            return words
        return anchor(words, self._weights)

    def _fill(self, block: tuple[Words, Words], layout: _Tile, out: torch.Tensor) -> None:
        forward, backward, penalties = layout
        forward.score(block[0], self._form != "score", out)
        if backward is not None:
            other = self._empty(*out.shape)
            backward.score(block[1], True, other)
            if out.is_cpu:  # torch would start its own threads inside each of ours
                mean = out.numpy()
                mean += other.numpy()
                mean *= 0.5
            else:
                out.add_(other).mul_(0.5)
        if penalties is not None and out.is_cpu:
            np.add(out.numpy(), penalties.numpy(), out=out.numpy())
        elif penalties is not None:
            out.add_(penalties)

    def _empty(self, *shape: int) -> torch.Tensor:
        if self.device.type == "cpu":  # NumPy asks for huge pages, and torch does not
            return torch.from_numpy(np.empty(shape, np.float32))
        return torch.empty(shape, dtype=torch.float32, device=self.device)


def nearest_keys(
    tiles: Iterable[torch.Tensor],
    count: int,
    row_groups: np.ndarray,
    column_groups: np.ndarray,
    device: torch.device,
    backend: Any = None,
) -> np.ndarray:
    """[R, count] sorted neighbour keys, from the tiles [R, C] of some rows, left to right."""
    backend = backend or PAIR_SCORES.load("auto", device)
    keys = upload(unfilled_keys(len(row_groups), count), device)
    own, other = (upload(np.asarray(a, np.int64), device) for a in (row_groups, column_groups))
    first = 0
    for tile in tiles:
        backend.keep_nearest(tile, first, own, other[first : first + tile.shape[1]], keys)
        first += tile.shape[1]
    return np.sort(keys.cpu().numpy())
