"""The CPU search: memory for the loops of `numba_frames` and `numba_dense`, an item at a time."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.backends import thread_map
from segscore.kernels.semi_markov import numba_dense as dense
from segscore.kernels.semi_markov import numba_frames as frames
from segscore.kernels.semi_markov.backtrace import follow
from segscore.kernels.semi_markov.forward import Scores, SearchBatch, Steps, Tokens, decodable
from segscore.kernels.semi_markov.graph import Graph
from segscore.kernels.semi_markov.numba_frontier import (
    FRAME,
    HANDFUL,
    LIVE,
    Entries,
    Frontier,
    Rules,
)

_THREAD = threading.local()
_ENTRY_TYPES = np.uint32, np.uint32, np.int32, np.float32


class _Saved(NamedTuple):
    """What an item's frontier holds between chunks."""

    slots: np.ndarray
    keys: np.ndarray
    top: np.ndarray
    frame: int
    offset: float


def _frontier(graph: Graph, saved: _Saved, size: int) -> Frontier:
    """This thread's frontier for graphs of this kind, of at least `size`, holding `saved`."""
    width, plain = saved.slots.shape[1], graph.composition is None
    size = 1 << (max(size, len(saved.keys), 64) - 1).bit_length()
    held: dict[tuple[int, bool], Frontier] = _THREAD.__dict__.setdefault("frontiers", {})
    front = held.get((width, plain))
    if (
        front is None
        or len(front.slot_keys) < size
        or len(front.links if plain else front.state_bests) < graph.states
        or len(front.heads) <= graph.depth
    ):
        size = size if front is None else max(size, len(front.slot_keys))
        cells = 2 * graph.states if plain else size
        front = held[width, plain] = Frontier(
            simd.allocate((size + 1) * width).reshape(-1, width),
            np.zeros(size, np.int64),
            np.zeros(2 * size, np.int32),
            simd.allocate(len(saved.top)),
            np.zeros(4, np.int64),
            np.zeros(1),
            np.zeros(cells, np.uint32),
            np.zeros(cells, np.float32),
            np.zeros(cells, np.int32),
            np.zeros(size, np.int64),
            np.zeros(2 * size, np.int32),
            np.full(0 if plain else graph.states, -np.inf, np.float32),
            np.zeros(2 * graph.depth + 1, np.uint32),
            Entries._make(np.zeros(size + HANDFUL, kind) for kind in _ENTRY_TYPES),
        )
    live = len(saved.keys)
    front.slots[:live], front.slot_keys[:live], front.top[:] = saved[:3]
    front.counters[FRAME], front.counters[LIVE], front.offset[0] = saved.frame, live, saved.offset
    return front._replace(heads=front.heads[: graph.depth + 1])


def _empty_tokens(count: int, each: int) -> Tokens:
    """For `count` frames, with room for `each` token in a frame."""
    kinds = np.uint32, np.int32, np.float32, np.int32
    columns = (np.empty(count * each + 1, kind) for kind in kinds)
    first = np.zeros(count + 1, np.int64)
    return Tokens._make([first, *columns, np.empty(count), np.empty(count, np.float32)])


def _with_room(tokens: Tokens, used: int, size: int) -> Tokens:
    grown = [np.empty(size, old.dtype) for old in tokens[1:5]]
    for new, old in zip(grown, tokens[1:5], strict=True):
        new[:used] = old[:used]
    return Tokens._make([tokens.first, *grown, tokens.offsets, tokens.floors])


@dataclass(frozen=True)
class SparseTrace:
    search: SearchBatch
    start: int
    items: list[Tokens]

    @property
    def nbytes(self) -> int:
        return sum(16 * int(tokens.first[-1]) for tokens in self.items)

    def follow(self, cursors: np.ndarray) -> list[Steps]:
        longest, start = self.search.longest, self.start
        return [
            Steps(*follow(g.flatten(), g.sources, tokens, start, longest, cursor))
            for tokens, g, cursor in zip(self.items, self.search.graphs, cursors, strict=True)
        ]

    def tokens(self, item: int) -> Tokens:
        return self.items[item]


class Forward:
    def __init__(self, search: SearchBatch, device: torch.device, dtype: torch.dtype) -> None:
        self.search, lanes = search, simd.round_up(search.longest)
        top = np.full(lanes + simd.LANES, -np.inf, np.float32)
        empty = _Saved(np.zeros((0, 2 * lanes), np.float32), np.zeros(0, np.int64), top, 0, 0.0)
        self._saved = [empty] * len(search.graphs)
        # Nodes and α + final weight at each item's last frame.
        self._last = [(np.zeros(0, np.int64), np.zeros(0))] * len(search.graphs)
        most = np.inf if search.beam == np.inf else 2048
        self.frame_bytes = int(sum(16 * min(graph.states, most) for graph in search.graphs))
        pruning = search.beam, search.max_active or 2**62, search.entry_beam, search.state_beam
        self._rules = Rules(search.longest, *pruning)

    def save(self) -> list[_Saved]:
        return list(self._saved)

    def restore(self, saved: list[_Saved]) -> None:
        self._saved = list(saved)

    def advance(self, scores: Scores, start: int, stop: int) -> SparseTrace:
        def work(item: int) -> Tokens:
            return self._advance(item, scores, start, stop)

        items = range(len(self._saved))
        return SparseTrace(self.search, start, thread_map(work, items, self.search.threads))

    def _advance(self, item: int, scores: Scores, start: int, stop: int) -> Tokens:
        search, graph = self.search, self.search.graphs[item]
        length = int(search.lengths[item])
        if (stop := min(stop, length + 1)) <= start:
            return _empty_tokens(0, 1)
        full = graph.transitions is not None and len(graph.transitions) >= simd.LANES
        exact = search.beam == np.inf and isinstance(scores, Tensor)
        run = self._all_states if full and exact else self._live_states
        tokens = run(item, scores, (start, stop, length))
        if stop == length + 1:
            last = slice(tokens.first[-2], tokens.first[-1])
            states, histories = tokens.states[last], tokens.histories[last].astype(np.int64)
            alpha = tokens.scores[last].astype(np.float64) + tokens.offsets[-1]
            ends = alpha + graph.score_endings(states, histories)
            self._last[item] = histories << 32 | states, ends
        return tokens

    def _live_states(self, item: int, scores: Scores, span: tuple[int, int, int]) -> Tokens:
        graph = self.search.graphs[item]
        start, stop, length = span
        front = _frontier(graph, self._saved[item], min(2 * graph.states, 4096))
        tokens = _empty_tokens(stop - start, min(graph.states, 4096))
        source = decodable(scores, item)
        while True:
            size = len(front.slot_keys)
            spare = 1 + (graph.epsilon_targets if graph.composition is None else size)
            flat = graph.flatten()
            need = frames.run_frames(flat, front, tokens, source, (*span, spare), self._rules)
            if need == frames.FINISHED:
                break
            if need == frames.NEEDS_NODES:  # rare, since a thread keeps what it has grown
                front = _frontier(graph, self._saved[item], 2 * size)
            else:
                used = tokens.first[front.counters[FRAME] - start]
                tokens = _with_room(tokens, used, 2 * len(tokens.states) + size + spare)
        if stop <= length:
            live = slice(front.counters[LIVE])
            copies = front.slots[live].copy(), front.slot_keys[live].copy(), front.top.copy()
            self._saved[item] = _Saved(*copies, stop, float(front.offset[0]))
        return tokens

    def _all_states(self, item: int, scores: Any, span: tuple[int, int, int]) -> Tokens:
        graph, saved = self.search.graphs[item], self._saved[item]
        assert graph.transitions is not None
        start, stop, _ = span
        pending = dense.nothing_pending(len(graph.transitions), self.search.longest)
        if start:
            pending[:] = saved.slots
        tokens = _empty_tokens(stop - start, graph.states)
        own = scores[item].detach().float().contiguous().cpu().numpy()
        offset = dense.run_frames(graph.transitions, own, pending, tokens, span, saved.offset)
        self._saved[item] = saved._replace(slots=pending, frame=stop, offset=offset)
        return tokens

    def totals(self) -> tuple[Tensor, np.ndarray]:
        totals, chosen = [], []
        for nodes, scores in self._last:
            best = scores.max(initial=-np.inf)
            chosen.append(min(nodes[scores == best], default=0))
            totals.append(best)
        return torch.from_numpy(np.array(totals, np.float64)), np.array(chosen, np.int64)

    def ends(self) -> Tensor:
        """Of graphs without an n-gram model."""
        ends = np.full((len(self._last), max(g.states for g in self.search.graphs)), -np.inf)
        for row, (states, scores) in zip(ends, self._last, strict=True):
            row[states] = scores
        return torch.from_numpy(ends)
