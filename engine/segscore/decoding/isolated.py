"""Isolated words: one prefix tree with an end for each word, so one search scores them all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from segscore.decoding.viterbi import ViterbiBatch
from segscore.formats.lexicon import Lexicon
from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import UnitGraph
from segscore.graphs.words import word_list_graph
from segscore.kernels.compiling import kernel
from segscore.kernels.semi_markov import Graph
from segscore.models.context import ContextDependency


class WordTree:
    """Word i ends in the state i + 1, in the whole tree and in a part of it."""

    def __init__(self, context: ContextDependency, lexicon: Lexicon, lm_weight: float = 1) -> None:
        self.words = list(lexicon.entries)
        self.graph = Compiler(context, lexicon).compile(word_list_graph(self.words), lm_weight)
        graph = self.graph.graph
        self._entering = np.argsort(graph.targets, kind="stable")
        self._first = np.searchsorted(graph.targets[self._entering], np.arange(graph.states + 1))

    def part(self, words: np.ndarray) -> UnitGraph:
        """The tree of only these words, which it numbers in this order."""
        whole = self.graph.graph
        arcs, numbers, count = _ancestors(words + 1, self._first, self._entering, whole.sources)
        finals = np.full(count, -np.inf)
        finals[1 : len(words) + 1] = 0
        sources, targets = numbers[whole.sources[arcs]], numbers[whole.targets[arcs]]
        graph = Graph(sources, targets, whole.units[arcs], whole.weights[arcs], finals)
        return UnitGraph(graph, self.graph.labels[arcs], self.graph.symbols)


def word_scores(search: ViterbiBatch, count: int) -> Sequence[np.ndarray]:
    """For each item of a search of a tree of `count` words, the score of every word."""
    return list(search.ends()[:, 1 : count + 1].cpu().numpy())


@kernel
def _ancestors(ends: Any, first: Any, entering: Any, sources: Any) -> Any:
    """The arcs that lead to `ends`, in order; new numbers for their states; how many those are."""
    numbers, states = np.full(len(first) - 1, -1, np.int32), np.empty(len(first), np.int32)
    count, done = len(ends) + 1, 0
    states[0] = 0
    states[1:count] = ends
    for i in range(count):
        numbers[states[i]] = i
    kept = np.zeros(len(sources), np.bool_)
    while done < count:
        for place in range(first[states[done]], first[states[done] + 1]):
            arc = entering[place]
            kept[arc] = True
            if numbers[sources[arc]] < 0:
                numbers[sources[arc]], states[count] = count, sources[arc]
                count += 1
        done += 1
    return np.flatnonzero(kept), numbers, count
