"""Rewrites that rid a word graph of epsilon cycles and of needless states and arcs.

All keep every word sequence and the weight of its best path. Weights must not be positive.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from segscore.graphs.words import WordArc, WordGraph

T = TypeVar("T")


def list_neighbours(arcs: Iterable[WordArc]) -> tuple[dict[int, list[int]], dict[int, list[int]]]:
    """List each state's successors, and its predecessors."""
    forward, backward = defaultdict(list), defaultdict(list)
    for source, target, _, _ in arcs:
        forward[source].append(target)
        backward[target].append(source)
    return forward, backward


def find_reachable(starts: Iterable[T], following: Mapping[T, Iterable[T]]) -> set[T]:
    """Find all that can be reached from `starts`, themselves included."""
    seen = set(starts)
    pending = list(seen)
    while pending:
        for state in following.get(pending.pop(), ()):
            if state not in seen:
                seen.add(state)
                pending.append(state)
    return seen


def trim_graph(graph: WordGraph) -> WordGraph:
    """Keep only the states that lie on a whole path, and number them afresh."""
    forward, backward = list_neighbours(graph.arcs)
    alive = find_reachable([0], forward) & find_reachable(graph.finals, backward)
    number = {state: new for new, state in enumerate(sorted(alive))}
    arcs = [
        WordArc(number[source], number[target], label, weight)
        for source, target, label, weight in graph.arcs
        if source in alive and target in alive
    ]
    finals = {number[state]: weight for state, weight in graph.finals.items() if state in alive}
    return WordGraph(max(len(alive), 1), arcs, finals)


def remove_epsilon_cycles(graph: WordGraph, spend: Callable[[int], None]) -> WordGraph:
    """Give each way into a knot of epsilon arcs its own tree of best paths through the knot.

    State 0 must lie on no cycle. The work can be quadratic in a knot's size, so it is reported
    to `spend`, which may raise.
    """
    knot_of = _find_knots(graph)
    inner: dict[int, list[WordArc]] = defaultdict(list)
    outer: list[WordArc] = []
    for arc in graph.arcs:
        knotted = arc.source in knot_of and knot_of[arc.source] == knot_of.get(arc.target)
        (inner[arc.source] if knotted and not isinstance(arc.label, str) else outer).append(arc)

    states = graph.states
    arcs = []
    roots = {}
    for entry in sorted({arc.target for arc in outer} & inner.keys()):
        copy = {entry: states}
        for arc in _find_best_tree(entry, inner, spend):
            copy[arc.target] = states + len(copy)
            arcs.append(arc._replace(source=copy[arc.source], target=copy[arc.target]))
        # The original state keeps the arcs that leave the knot, for all its copies to share.
        arcs += [WordArc(new, old, None) for old, new in copy.items()]
        roots[entry] = states
        states = states + len(copy)
    arcs += [
        arc._replace(target=roots[arc.target]) if arc.target in roots else arc for arc in outer
    ]
    return WordGraph(states, arcs, graph.finals)


def _find_best_tree(
    root: int, leaving: Mapping[int, list[WordArc]], spend: Callable[[int], None]
) -> Iterator[WordArc]:
    """Yield the arcs of Dijkstra's tree, each after the one that reaches its source."""
    seen: set[int] = set()
    heap = [(0.0, root, root, 0)]
    while heap:
        cost, state, source, index = heapq.heappop(heap)
        if state in seen:
            continue
        seen.add(state)
        spend(2 * len(leaving[state]))
        if state != root:
            yield leaving[source][index]
        for index, arc in enumerate(leaving[state]):
            heapq.heappush(heap, (cost - arc.weight, arc.target, state, index))


def _find_knots(graph: WordGraph) -> dict[int, int]:
    """Name each state's strongly connected component under epsilon arcs (Kosaraju)."""
    forward, backward = list_neighbours(arc for arc in graph.arcs if not isinstance(arc.label, str))
    finished = []
    seen = set()
    stack = [(-1, iter(list(forward)))]
    while stack:
        child = next((state for state in stack[-1][1] if state not in seen), None)
        if child is None:
            finished.append(stack.pop()[0])
        else:
            seen.add(child)
            stack.append((child, iter(forward[child])))
    knot_of: dict[int, int] = {}
    for root in reversed(finished[:-1]):
        pending = [root]
        while pending:
            if (state := pending.pop()) not in knot_of:
                knot_of[state] = root
                pending += backward[state]
    return knot_of


def compact_graph(graph: WordGraph) -> WordGraph:
    """Skip unlabelled arcs where that adds no arc, and join states that have the same future.

    The graph must be trimmed and free of epsilon cycles. State 0 and final states stay.
    """
    editor = _Editor(graph)
    editor.skip_unlabelled_arcs()
    editor.join_equal_states()
    editor.skip_unlabelled_arcs()
    return trim_graph(WordGraph(graph.states, list(editor.arcs.values()), graph.finals))


class _Editor:
    """Arcs by number, indexed from both ends."""

    def __init__(self, graph: WordGraph) -> None:
        self.fixed = {0, *graph.finals}
        self.arcs = dict(enumerate(graph.arcs))
        self.leaving: list[set[int]] = [set() for _ in range(graph.states)]
        self.entering: list[set[int]] = [set() for _ in range(graph.states)]
        for number, arc in self.arcs.items():
            self.leaving[arc.source].add(number)
            self.entering[arc.target].add(number)

    def remove(self, number: int) -> None:
        arc = self.arcs.pop(number)
        self.leaving[arc.source].remove(number)
        self.entering[arc.target].remove(number)

    def move_targets(self, old: int, new: int, extra: float) -> None:
        for number in self.entering[old]:
            source, _, label, weight = self.arcs[number]
            self.arcs[number] = WordArc(source, new, label, weight + extra)
        self.entering[new] |= self.entering[old]
        self.entering[old] = set()

    def move_sources(self, old: int, new: int, extra: float) -> None:
        for number in self.leaving[old]:
            _, target, label, weight = self.arcs[number]
            self.arcs[number] = WordArc(new, target, label, weight + extra)
        self.leaving[new] |= self.leaving[old]
        self.leaving[old] = set()

    def skip_unlabelled_arcs(self) -> None:
        for number in [number for number, arc in self.arcs.items() if arc.label is None]:
            source, target, _, weight = self.arcs[number]
            if len(self.leaving[source]) == 1 and source not in self.fixed:
                self.remove(number)
                self.move_targets(source, target, weight)
            elif len(self.entering[target]) == 1 and target not in self.fixed:
                self.remove(number)
                self.move_sources(target, source, weight)
            elif len(self.leaving[target]) == 1 and target not in self.fixed:
                # Passing a mark directly costs the search one step, not two.
                _, beyond, label, extra = self.arcs[next(iter(self.leaving[target]))]
                if not isinstance(label, str):
                    self.entering[target].remove(number)
                    self.entering[beyond].add(number)
                    self.arcs[number] = WordArc(source, beyond, label, weight + extra)

    def join_equal_states(self) -> None:
        # A state's future changes only when a target of its arcs is joined to another and so is
        # gone: an outdated key of `owners` can never be looked up again.
        owners: dict[frozenset[tuple[object, ...]], int] = {}
        pending = set(range(len(self.leaving)))
        while pending:
            batch = sorted(pending - self.fixed)
            pending = set()
            for state in batch:
                future = frozenset(self.arcs[number][1:] for number in self.leaving[state])
                if future and (twin := owners.setdefault(future, state)) != state:
                    for number in list(self.leaving[state]):
                        self.remove(number)
                    pending.update(self.arcs[number].source for number in self.entering[state])
                    self.move_targets(state, twin, 0.0)
