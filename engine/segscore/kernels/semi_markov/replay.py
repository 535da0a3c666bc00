"""The search over time chunks within a memory budget, for the back ends that keep every token."""

import functools
from collections.abc import Container
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from segscore.kernels.semi_markov import forward
from segscore.kernels.semi_markov.forward import Scores, ScoreSource, SearchBatch, Steps, Trace
from segscore.kernels.semi_markov.lattice import Lattice, LatticeBuilder, Mentions, mentions_in
from segscore.kernels.simd import round_up

_ON_DEMAND_BYTES = 1024  # for each frame, which is held squared and plain


class Searched(Protocol):
    """A batch that has been searched. `Trellis` says what its members are."""

    scores: Tensor
    totals: np.ndarray

    def ends(self) -> Tensor: ...
    def steps(self) -> list[Steps]: ...
    def lattices(self, margin: float, items: Container[int] | None) -> list[Lattice | None]: ...
    def mentions(self, margin: float, scale: float, words: np.ndarray) -> list[Mentions | None]: ...


def run_search(module: Any, source: ScoreSource, search: SearchBatch, memory_mb: float) -> Searched:
    """By a back end's own `Search` if it has one, and else by its `Forward`."""
    if hasattr(module, "Search"):
        return module.Search(source, search, memory_mb)
    return Replay(module, source, search, memory_mb)


class Replay:
    """A `Forward` recursion, run on construction.

    Half the budget goes to a chunk, and half to the traces of earlier ones. A chunk whose trace
    does not fit keeps only the frontier that it began with, and is run again on the way back.
    """

    def __init__(self, module: Any, source: ScoreSource, search: SearchBatch, memory_mb: float):
        self._recursion: forward.Forward = module.Forward(search, source.device, source.dtype)
        self._source, self._search, self._frames = source, search, int(search.lengths.max())
        self._held: tuple[int, Scores] | None = None
        self._lattices: dict[float, list[Lattice | None]] = {}

        budget = min(memory_mb, 2**40) * 2**19
        scores = 4 * len(search.lengths) * round_up(search.longest) * source.units
        scores = _ON_DEMAND_BYTES if source.on_demand else scores
        size = max(int(budget // (scores + self._recursion.frame_bytes)), search.longest)
        size = max(size // source.granule, 1) * source.granule
        self._chunks: list[tuple[int, int, Trace | None, Any]] = []
        for start in range(0, max(self._frames, 1), size):
            last = start + size >= self._frames
            stop = self._frames + 1 if last else start + size
            saved = None if last else self._recursion.save()
            trace = self._recursion.advance(self._scores(start, stop), start, stop)
            budget -= trace.nbytes
            if last or budget >= 0:
                self._chunks.append((start, stop, trace, None))
            else:
                self._chunks.append((start, stop, None, saved))
        self.scores, self._final_states = self._recursion.totals()
        self.totals = self.scores.detach().cpu().numpy()

    def ends(self) -> Tensor:
        return self._recursion.ends()

    def steps(self) -> list[Steps]:
        found = self.totals > -np.inf
        frames = np.where(found, self._search.lengths, -1)
        cursors = np.stack([frames, self._final_states, np.full_like(frames, -1)], 1)
        parts = [self._trace(*chunk).follow(cursors) for chunk in reversed(self._chunks)]
        if len(parts) == 1:
            return parts[0]
        return [
            Steps(*map(np.concatenate, zip(*each, strict=True)))
            for each in zip(*parts, strict=True)
        ]

    def lattices(self, margin: float, items: Container[int] | None) -> list[Lattice | None]:
        if margin in self._lattices:
            found = enumerate(self._lattices[margin])
            return [each if items is None or b in items else None for b, each in found]
        search = self._search
        builders = {
            b: LatticeBuilder(search.graphs[b], int(search.lengths[b]), total - margin)
            for b, total in enumerate(self.totals)
            if total > -np.inf and (items is None or b in items)
        }
        for chunk in reversed(self._chunks):
            trace, scores = self._trace(*chunk), self._scores(*chunk[:2])
            for b, builder in builders.items():
                builder.add(trace.tokens(b), forward.decodable(scores, b), chunk[0], search.longest)
        return [builders[b].build() if b in builders else None for b in range(len(self.totals))]

    def mentions(self, margin: float, scale: float, words: np.ndarray) -> list[Mentions | None]:
        self._lattices = {margin: self.lattices(margin, None)}  # an N-best list asks for them next
        return [each and mentions_in(each, words, scale) for each in self._lattices[margin]]

    def _scores(self, start: int, stop: int) -> Scores:
        if self._source.on_demand:
            return functools.partial(self._source.on_demand, start, min(stop, self._frames))
        if self._held is None or self._held[0] != start:
            self._held = None  # so that two chunks are never in memory
            self._held = start, self._source.rows(start, min(stop, self._frames))
        return self._held[1]

    def _trace(self, start: int, stop: int, trace: Trace | None, saved: Any) -> Trace:
        if trace is not None:
            return trace
        self._recursion.restore(saved)
        return self._recursion.advance(self._scores(start, stop), start, stop)
