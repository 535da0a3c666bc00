"""A transcript's graph in which a path may pass over words, and through sound that has none.

Each departure from the text has a cost to open, and little to go on with. So a paragraph is passed
over in one piece, rather than scattered over whatever its short words happen to fit.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segscore.alignment.searches import FoundPath
from segscore.graphs.labels import Skip, UnitGraph
from segscore.kernels.semi_markov import NO_UNIT, Graph, Path
from segscore.models.context import FILLER, SILENCE


class Leniency(NamedTuple):
    """Costs, in the model's own scores."""

    skip: float  # of a run of words that were not said
    skipped_word: float  # and of each
    extra: float  # of a stretch of sound with no words
    extra_step: float  # and of each of the filler's segments in it
    abrupt: float  # and of each of its ends that is not at a pause
    replaced: float  # of the filler in the place of a word
    mid_sentence: float  # of each end of a run or a stretch that is not between sentences


def build_lenient_graph(
    strict: UnitGraph, breaks: Sequence[bool], costs: Leniency, pause: int
) -> UnitGraph:
    """From the graph of a transcript, whose state i lies before word i.

    `breaks` says which of those states are between sentences, and a `pause` is so many frames.
    """
    graph, symbols, count = strict.graph, [*strict.symbols, Skip("")], len(breaks) - 1
    skip = len(strict.symbols)
    arcs: list[tuple[int, int, int, float, int]] = []
    new_states = itertools.count(graph.states)
    edges = [0.0 if between else costs.mid_sentence for between in breaks]

    def skip_cost(first: int, last: int) -> float:
        return costs.skip + costs.skipped_word * (last - first) + edges[first] + edges[last]

    def add_pause(source: int, target: int, cost: float) -> None:
        states = [source, *itertools.islice(new_states, pause - 1), target]
        for a, b in itertools.pairwise(states):
            arcs.append((a, b, SILENCE, cost * (a == source), 0))

    # A skip spends a frame of silence, since a chain of arcs that take no time is slow to search.
    for first, last in itertools.combinations(range(count + 1), 2):
        arcs.append((first, last, SILENCE, skip_cost(first, last), skip))
    insides = list(itertools.islice(new_states, count + 1))
    for state, inside in enumerate(insides):
        opening = costs.extra + 2 * edges[state]
        arcs += [(inside, inside, FILLER, costs.extra_step, 0), (inside, inside, SILENCE, 0.0, 0)]
        arcs.append((state, inside, FILLER, opening + costs.abrupt, 0))
        arcs.append((inside, state, NO_UNIT, costs.abrupt, 0))
        add_pause(state, inside, opening)
        add_pause(inside, state, 0.0)
        if state:
            arcs.append((state - 1, inside, FILLER, costs.replaced - costs.abrupt, skip))

    finals = np.full(next(new_states), -np.inf, np.float32)
    finals[: graph.states] = graph.finals
    finals[:count] = [-skip_cost(state, count) for state in range(count)]
    finals[insides] = finals[: count + 1]
    sources, targets, units, spent, labels = np.array(arcs).T
    wider = Graph(
        np.append(graph.sources, sources),
        np.append(graph.targets, targets),
        np.append(graph.units, units),
        np.append(graph.weights, -spent),
        finals,
    )
    return UnitGraph(wider, np.append(strict.labels, labels.astype(np.int32)), symbols)


def expand_skips(found: FoundPath, graph: Graph, count: int) -> FoundPath:
    """A path through `count` words, with each skip's arc once for every word that it passes."""
    path, gains = found
    sources, targets = graph.sources[path.arcs], graph.targets[path.arcs]
    skips = (path.units == SILENCE) & (sources < targets) & (targets <= count)
    rows = np.repeat(np.arange(len(gains)), np.where(skips, targets - sources, 1))
    own = np.diff(rows, prepend=-1) > 0
    arcs, units, starts, durations, scores = (column[rows] for column in path)
    return FoundPath(Path(arcs, units, starts, durations * own, scores * own), gains[rows] * own)
