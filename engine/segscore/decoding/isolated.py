"""Isolated words: one prefix tree with an end for each word, so one search scores them all."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from segscore.decoding.viterbi import ViterbiBatch
from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import UnitGraph
from segscore.graphs.words import build_word_list_graph
from segscore.kernels.compiling import bare_kernel
from segscore.kernels.semi_markov import Graph
from segscore.lexicons.lexicon import Lexicon
from segscore.models.context import ContextDependency


class WordTree:
    """Word i ends in the state i + 1, in the whole tree and in a part of it."""

    def __init__(self, context: ContextDependency, lexicon: Lexicon, lm_weight: float = 1) -> None:
        self.words = list(lexicon.entries)
        self.graph = Compiler(context, lexicon).compile(
            build_word_list_graph(self.words), lm_weight
        )
        graph = self.graph.graph
        self._entering = np.argsort(graph.targets, kind="stable")
        self._sources = graph.sources[self._entering]
        self._first = np.searchsorted(graph.targets[self._entering], np.arange(graph.states + 1))

    def parts(self, lists: Iterable[np.ndarray]) -> Iterator[UnitGraph]:
        """The tree of only each list's words, which it numbers in that order."""
        whole = self.graph.graph
        numbers, states = np.full((2, whole.states), -1, np.int32)
        found = np.empty((len(self._entering), 3), np.int32)
        for words in lists:
            size, count = _find_ancestors(
                words + 1, self._first, self._entering, self._sources, numbers, states, found
            )
            order = np.argsort(found[:size, 0])
            arcs, sources, targets = found.take(order, 0).T
            finals = np.full(count, -np.inf)
            finals[1 : len(words) + 1] = 0
            graph = Graph(sources, targets, whole.units[arcs], whole.weights[arcs], finals)
            yield UnitGraph(graph, self.graph.labels[arcs], self.graph.symbols)


def read_word_scores(search: ViterbiBatch, count: int) -> Sequence[np.ndarray]:
    """For each item of a search of a tree of `count` words, the score of every word."""
    return list(search.ends()[:, 1 : count + 1].cpu().numpy())


@bare_kernel
def _find_ancestors(
    ends: np.ndarray,  # [E] int: states
    first: np.ndarray,  # [N+1] int: where each state's arcs begin in `entering`
    entering: np.ndarray,  # [A] int: arcs, by target
    sources: np.ndarray,  # [A] int
    numbers: np.ndarray,  # [N] int scratch
    states: np.ndarray,  # [N] int, out
    found: np.ndarray,  # [A, 3] int, out
) -> tuple[int, int]:
    """How many arcs lead to `ends`, and their states. `numbers` is all -1, before and after.

    `found` gets a row for each arc: its number, and the new numbers of its source and target.
    """
    count, done, size = len(ends) + 1, 0, 0
    for i in range(count):
        states[i] = ends[i - 1] if i else 0
        numbers[states[i]] = i
    while done < count:
        for place in range(first[states[done]], first[states[done] + 1]):
            source = sources[place]
            if numbers[source] < 0:
                numbers[source], states[count] = count, source
                count += 1
            found[size, 0], found[size, 1], found[size, 2] = entering[place], numbers[source], done
            size += 1
        done += 1
    for i in range(count):
        numbers[states[i]] = -1
    return size, count
