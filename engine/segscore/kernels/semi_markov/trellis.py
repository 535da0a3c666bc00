"""A batch's search on any back end, and what can be read from it."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.compiling import F32, F64, I32, I64, kernel
from segscore.kernels.semi_markov.composition import cross
from segscore.kernels.semi_markov.forward import ScoreSource, SearchBatch, Steps
from segscore.kernels.semi_markov.graph import NO_UNIT, FlatGraph, Graph, arc_place
from segscore.kernels.semi_markov.lattice import Lattice, Mentions
from segscore.kernels.semi_markov.replay import run_search
from segscore.kernels.semi_markov.trial import SEARCH
from segscore.kernels.simd import round_up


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
    """It searches on construction. `scores` [B] are on the device, and `totals` on the host."""

    def __init__(self, source: ScoreSource, search: SearchBatch, backend: str, memory_mb: float):
        graphs = self._graphs = search.graphs
        arcs = max(len(graph.units) for graph in graphs)
        if (arcs + 1) * round_up(search.longest) >= 2**31:
            raise InputError(f"{arcs} arcs × {search.longest} durations is too many: 2³¹ at most")
        backend = SEARCH.backend(backend, source.device)
        # `torch` composes no n-gram model as it goes, and `triton` only one that the batch shares.
        composed = any(graph.composition for graph in graphs)
        if composed and (backend == "torch" or len(set(graphs)) > 1):
            backend = "numba"
        self._searched = run_search(SEARCH.load(backend, source.device), source, search, memory_mb)
        self.scores, self.totals = self._searched.scores, self._searched.totals

    def ends(self) -> Tensor:
        """[B, N]: the score of ending in each state."""
        return self._searched.ends()

    def paths(self) -> list[Path | None]:
        """Each item's best path, or None if it has none."""
        rows = zip(self._graphs, self.steps(), strict=True)
        return [steps and path_of(graph, steps) for graph, steps in rows]

    def steps(self) -> list[Steps | None]:
        """`paths` as the back-trace leaves them. `path_of` does the rest, and needs no device."""
        rows = zip(self._searched.steps(), self.totals > -np.inf, strict=True)
        return [steps if found else None for steps, found in rows]

    def lattices(self, margin: float, items: Container[int] | None = None) -> list[Lattice | None]:
        """The lattice of each item that has a path; with `items`, of those alone."""
        return self._searched.lattices(margin, items)

    def mentions(self, margin: float, scale: float, words: np.ndarray) -> list[Mentions | None]:
        """`mentions_in` the lattice of each item that has a path. The items share their graph."""
        return self._searched.mentions(margin, scale, words)


def path_of(graph: Graph, steps: Steps) -> Path:
    return Path(*_read_steps(graph.flatten(), graph.sources, graph.units, graph.weights, steps))


@kernel
def _read_steps(
    flat: FlatGraph, sources: I32, units: I32, weights: F32, steps: Steps
) -> tuple[I64, I32, I64, I64, F64]:
    """The fields of `Path`. The three arrays are [A], in the graph's own order."""
    graph, _, lm, memo = flat
    arcs, ends, totals = steps
    count = len(arcs)
    taken, spent = np.empty(count, np.int64), np.empty(count, np.int32)
    starts, durations = np.empty(count, np.int64), np.empty(count, np.int64)
    scores = np.empty(count)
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
