"""The CPU search: memory for the loops of `numba_frames`, one item at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.backends import thread_map
from segscore.kernels.semi_markov import numba_frames as frames
from segscore.kernels.semi_markov.forward import SearchBatch, Steps, Tokens, duration_major
from segscore.kernels.semi_markov.numba_frames import FRAME, LIVE, SLOTS_NEEDED, Frontier, Marks


def _frontier(slots: int, lanes: int, old: Frontier | None = None) -> Frontier:
    """An empty frontier, or a copy of `old` with its live slots first."""
    width = frames.SHIFT + lanes
    new = Frontier(
        simd.aligned(slots * width, np.float32, np.empty).reshape(slots, width),
        simd.aligned(slots * width, np.int32, np.empty).reshape(slots, width),
        np.arange(slots, dtype=np.uint32),
        np.empty(slots, np.uint32),
        np.empty(slots, np.int64),
        simd.aligned(lanes + simd.LANES),
        np.zeros(4, np.int64),
        np.zeros(1),
    )
    if old is None:
        new.top[1:] = -np.inf
        return new
    live = old.order[: old.counters[LIVE]]
    for name in ("scores", "pointers", "states", "until"):
        getattr(new, name)[: len(live)] = getattr(old, name)[live]
    new.top[:], new.counters[:], new.offset[:] = old.top, old.counters, old.offset
    return new


def _marks(states: int, depth: int) -> Marks:
    return Marks(
        simd.scratch("slot_marks", states, np.uint32),
        simd.scratch("link_marks", states, np.uint32),
        simd.scratch("score_marks", states),
        simd.scratch("pointer_marks", states, np.int32),
        simd.scratch("head_marks", depth + 1, np.uint32),
    )


def _with_room(tokens: Tokens, used: int, size: int) -> Tokens:
    grown = [np.empty(size, old.dtype) for old in tokens[1:4]]
    for new, old in zip(grown, tokens[1:4], strict=True):
        new[:used] = old[:used]
    return Tokens(tokens.first, grown[0], grown[1], grown[2], tokens.offsets)


@dataclass(frozen=True)
class SparseTrace:
    search: SearchBatch
    start: int
    items: list[Tokens]

    @property
    def nbytes(self) -> int:
        return sum(12 * int(tokens.first[-1]) for tokens in self.items)

    def follow(self, cursors: np.ndarray) -> list[Steps]:
        longest = self.search.longest
        return [
            Steps(*frames.follow(tokens, self.start, graph.sources, graph.units, longest, cursor))
            for tokens, graph, cursor in zip(self.items, self.search.graphs, cursors, strict=True)
        ]

    def tokens(self, item: int) -> Tokens:
        return self.items[item]


class Forward:
    def __init__(self, search: SearchBatch, device: torch.device, dtype: torch.dtype) -> None:
        self.search, self._lanes = search, simd.padded(search.longest)
        self._fronts = [_frontier(min(g.states, 1024), self._lanes) for g in search.graphs]
        # States and α + final weight at each item's last frame.
        self._last = [(np.zeros(0, np.uint32), np.zeros(0))] * len(search.graphs)
        most = np.inf if search.beam == np.inf else 4096
        self.frame_bytes = int(sum(12 * min(graph.states, most) for graph in search.graphs))

    def save(self) -> Any:
        return [_frontier(front.counters[LIVE], self._lanes, front) for front in self._fronts]

    def restore(self, saved: Any) -> None:
        self._fronts = [_frontier(len(front.order), self._lanes, front) for front in saved]

    def advance(self, scores: Tensor, start: int, stop: int) -> SparseTrace:
        def work(item: int) -> Tokens:
            return self._advance(item, duration_major(scores, item), start, stop)

        items = range(len(self._fronts))
        return SparseTrace(self.search, start, thread_map(work, items, self.search.threads))

    def _advance(self, item: int, scores: np.ndarray, start: int, stop: int) -> Tokens:
        search, front = self.search, self._fronts[item]
        graph, length = search.graphs[item], int(search.lengths[item])
        stop = max(min(stop, length + 1), start)
        count, spare = stop - start, graph.epsilon_targets + 1
        size = count * min(graph.states, 512) + 2 * spare
        columns = (np.empty(size, np.uint32), np.empty(size, np.float32), np.empty(size, np.int32))
        tokens = Tokens(np.zeros(count + 1, np.int64), *columns, np.empty(count))
        marks = _marks(graph.states, graph.depth)
        while count:
            frames.run_frames(
                graph.adjacency, graph.sorted_units, front, marks, tokens, scores, start, stop,
                length, spare, search.longest, search.beam, search.logsum,
            )  # fmt: skip
            if front.counters[FRAME] == stop:
                break
            if front.counters[SLOTS_NEEDED] > len(front.order):
                slots = min(2 * front.counters[SLOTS_NEEDED], graph.states)
                front = self._fronts[item] = _frontier(slots, self._lanes, front)
            else:
                size = 2 * len(tokens.states) + front.counters[LIVE]
                tokens = _with_room(tokens, tokens.first[front.counters[FRAME] - start], size)
        if count and stop == length + 1:
            last = slice(tokens.first[-2], tokens.first[-1])
            states = tokens.states[last].copy()
            alpha = tokens.scores[last].astype(np.float64) + tokens.offsets[-1]
            self._last[item] = states, alpha + graph.finals[states]
        return tokens

    def totals(self) -> tuple[Tensor, np.ndarray]:
        totals, chosen = [], []
        for states, scores in self._last:
            best, state = frames.best_end(states, scores)
            chosen.append(state)
            totals.append(np.logaddexp.reduce(scores) if self.search.logsum else best)
        return torch.from_numpy(np.array(totals, np.float64)), np.array(chosen, np.int64)

    def ends(self) -> Tensor:
        ends = np.full((len(self._last), max(g.states for g in self.search.graphs)), -np.inf)
        for row, (states, scores) in zip(ends, self._last, strict=True):
            row[states] = scores
        return torch.from_numpy(ends)
