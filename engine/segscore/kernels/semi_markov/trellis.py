"""The search over time chunks, within a memory budget, on any back end."""

import functools
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.compiling import kernel
from segscore.kernels.segment_scores.numba_on_demand import Decodable
from segscore.kernels.semi_markov.composition import cross
from segscore.kernels.semi_markov.forward import (
    Forward,
    Scores,
    SearchBatch,
    Steps,
    Trace,
    decodable,
)
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph, arc_place
from segscore.kernels.semi_markov.lattice import Lattice, LatticeBuilder, Mentions, mentions_in
from segscore.kernels.semi_markov.trial import SEARCH
from segscore.kernels.simd import padded

_HOST = torch.device("cpu")
_ON_DEMAND_BYTES = 1024  # for each frame, which is held squared and plain


@dataclass(frozen=True)
class ScoreSource:
    """Segment scores that are computed when asked for: all that the search knows of a model."""

    rows: Callable[[int, int], Tensor]  # (start, stop) to S [B, stop - start, D, U]
    units: int
    device: torch.device
    dtype: torch.dtype = torch.float32
    granule: int = 1  # `start` must be a multiple of this
    # (start, stop, item) to scores that the CPU search computes as it goes, in place of `rows`
    on_demand: Callable[[int, int, int], Decodable] | None = None


class Path(NamedTuple):
    """A path, arc by arc. An arc without a unit has the unit -1 and the duration 0."""

    arcs: np.ndarray
    units: np.ndarray
    starts: np.ndarray
    durations: np.ndarray
    scores: np.ndarray  # each segment's score, without its arc's weight

    @property
    def segments(self) -> list[tuple[int, int, int]]:
        """(unit, start, duration) of each arc that takes time."""
        rows = np.stack([self.units, self.starts, self.durations], 1)[self.durations > 0]
        return [(unit, start, duration) for unit, start, duration in rows.tolist()]


class Trellis:
    """The forward pass, run on construction, and what can be read from it.

    Half the budget goes to a chunk, and half to the traces of earlier ones. A chunk whose trace
    does not fit keeps only the frontier that it began with, and is run again on the way back.
    """

    def __init__(self, source: ScoreSource, search: SearchBatch, backend: str, memory_mb: float):
        arcs = max(len(graph.units) for graph in search.graphs)
        if (arcs + 1) * padded(search.longest) >= 2**31:
            raise InputError(f"{arcs} arcs × {search.longest} durations is too many: 2³¹ at most")
        composed = any(graph.composition for graph in search.graphs)  # only the CPU search can
        module = SEARCH.load(*(("numba", _HOST) if composed else (backend, source.device)))
        self._recursion: Forward = module.Forward(search, source.device, source.dtype)
        self._source, self._search, self._frames = source, search, int(search.lengths.max())
        self._held: tuple[int, Scores] | None = None
        self._lattices: dict[float, list[Lattice | None]] = {}

        budget = min(memory_mb, 2**40) * 2**19
        scores = 4 * len(search.lengths) * padded(search.longest) * source.units
        scores = _ON_DEMAND_BYTES if source.on_demand else scores
        size = max(int(budget // (scores + self._recursion.frame_bytes)), search.longest)
        size = max(size // source.granule, 1) * source.granule
        self._chunks: list[tuple[int, int, Trace | None, Any]] = []
        for start in range(0, max(self._frames, 1), size):
            last = start + size >= self._frames
            stop = self._frames + 1 if last else start + size
            saved = None if last or search.logsum else self._recursion.save()
            trace = self._recursion.advance(self._scores(start, stop), start, stop)
            budget -= trace.nbytes
            if last or (budget >= 0 and not search.logsum):
                self._chunks.append((start, stop, trace, None))
            else:
                self._chunks.append((start, stop, None, saved))
        self.scores, self._final_states = self._recursion.totals()
        self.totals = self.scores.detach().cpu().numpy()

    def ends(self) -> Tensor:
        """[B, N]: the score of ending in each state."""
        return self._recursion.ends()

    def paths(self) -> list[Path | None]:
        """Each item's best path, or None if it has none."""
        found = self.totals > -np.inf
        frames = np.where(found, self._search.lengths, -1)
        cursors = np.stack([frames, self._final_states, np.full_like(frames, -1)], 1)
        parts = [self._trace(*chunk).follow(cursors) for chunk in reversed(self._chunks)]
        return [
            _path(graph, [part[b] for part in parts]) if found[b] else None
            for b, graph in enumerate(self._search.graphs)
        ]

    def lattices(self, margin: float, items: Container[int] | None = None) -> list[Lattice | None]:
        """The lattice of each item that has a path; with `items`, of those alone."""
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
                builder.add(trace.tokens(b), decodable(scores, b), chunk[0], search.longest)
        return [builders[b].build() if b in builders else None for b in range(len(self.totals))]

    def mentions(self, margin: float, scale: float, words: np.ndarray) -> list[Mentions | None]:
        """`mentions_in` the lattice of each item that has a path. The items share their graph."""
        self._lattices = {margin: self.lattices(margin)}  # an N-best list asks for them next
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


def _path(graph: Graph, parts: list[Steps]) -> Path:
    steps = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
    return Path(*_forward(*graph.operands(), graph.sources, graph.units, graph.weights, *steps))


@kernel
def _forward(
    graph: Any, lm: Any, memo: Any, sources: Any, units: Any, weights: Any, arcs: Any, ends: Any,
    totals: Any,
) -> Any:  # fmt: skip
    """The fields of `Path`, from those of `Steps`."""
    count = len(arcs)
    taken, spent = np.empty(count, np.int64), np.empty(count, np.int32)
    starts, durations, scores = (
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty(count),
    )
    frame, total, history = 0, 0.0, np.int64(lm.ngrams.start)
    for i in range(count):
        step = count - 1 - i
        taken[i], spent[i] = arcs[step], units[arcs[step]]
        starts[i], durations[i] = frame, ends[step] - frame
        if len(lm.lookups):
            source = sources[arcs[step]]
            history, added = cross(lm, memo, source, history, arc_place(graph, source, arcs[step]))
            total += added
        scores[i] = 0.0 if spent[i] == NO_UNIT else totals[step] - total - weights[arcs[step]]
        frame, total = ends[step], totals[step]
    return taken, spent, starts, durations, scores
