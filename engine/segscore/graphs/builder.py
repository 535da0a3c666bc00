"""A graph under construction, grown backward as prefix trees that share their equal parts."""

from array import array
from collections.abc import Iterable, Sequence
from operator import itemgetter

import numpy as np

from segscore.kernels.semi_markov import NO_UNIT, Graph
from segscore.models.context import Topology

# An arc that has no source yet: (target, unit, weight, label, low, high). It leads on to the words
# at the leaves low to high - 1 of the lexicon's tree, which is what LM look-ahead asks about.
Exit = tuple[int, int, float, int, int, int]
Branch = tuple[Sequence[int], Sequence[Exit]]  # steps to take, and then any of these


def make_epsilon(target: int, weight: float = 0.0, label: int = 0, leaf: int | None = None) -> Exit:
    """Make an exit to `target` that takes no time."""
    return (target, NO_UNIT, weight, label, *((0, 0) if leaf is None else (leaf, leaf + 1)))


class Builder:
    """Collects the states and arcs of a graph.

    Args:
        states: How many states there are to begin with.
        steps: For each step's number, its topology, its count of inner states and its first label.
    """

    def __init__(self, states: int, steps: Sequence[tuple[Topology, int, int]]) -> None:
        self.states = states
        self._steps = steps
        self.spans: dict[int, tuple[int, int]] = {}  # the leaves that lie ahead of a state
        self.finals_of: dict[int, int] = {}  # a path may end in a key as it may in its value
        self._numbers, self._weights = array("i"), array("f")
        self._built: dict[tuple[int, tuple[Exit, ...]], list[Exit]] = {}

    def add_state(self) -> int:
        self.states += 1
        return self.states - 1

    def add(self, source: int, target: int, unit: int, weight: float, label: int = 0) -> None:
        self._numbers.extend((source, target, unit, label))
        self._weights.append(weight)

    def attach(self, source: int, exits: Iterable[Exit]) -> None:
        """Add `exits` as arcs that leave `source`."""
        for target, unit, weight, label, _, _ in exits:
            self._numbers.extend((source, target, unit, label))
            self._weights.append(weight)

    def build_tree(self, branches: list[Branch]) -> Sequence[Exit]:
        """Build one prefix tree of `branches`, and return the ways in. Ties keep their order."""
        if len(branches) == 1:
            steps, exits = branches[0]
            for step in reversed(steps):
                exits = self.add_step(step, exits)
            return exits
        pending: list[list[Exit]] = [[]]  # for each depth of the last branch
        last: Sequence[int] = ()
        for steps, exits in (*sorted(branches, key=itemgetter(0)), ((), ())):
            while steps[: len(pending) - 1] != last[: len(pending) - 1]:
                inner = pending.pop()
                pending[-1] += self.add_step(last[len(pending) - 1], inner)
            pending += ([] for _ in steps[len(pending) - 1 :])
            pending[-1] += exits
            last = steps
        return pending[0]

    def add_step(self, step: int, exits: Sequence[Exit]) -> list[Exit]:
        """Put `step` before `exits`, and return the ways into it.

        The best weight ahead is paid on the way in, so that a beam sees it early. Only this step
        enters the state after it, so a topology may loop there.
        """
        if len(exits) == 1:
            target, unit, best, label, low, high = exits[0]
            rest: tuple[Exit, ...] = ((target, unit, 0.0, label, low, high),)
        else:
            _, _, weights, _, lows, highs = zip(*exits, strict=True)
            best = max(weights)
            low = min(lows)
            high = max(highs)
            rest = tuple(
                [(t, u, w - best, n, a, b) for t, u, w, n, a, b in exits] if best else exits
            )
        key = (step, rest)
        ways = self._built.get(key)
        if ways is None:
            topology, inner, label = self._steps[step]
            first = self.states - 1  # the topology's state 1 is the next new one
            self.states += 1 + inner
            ways = self._built[key] = []
            for a, b, unit, weight in topology:
                if a:
                    self.add(first + a, first + b, unit, weight)
                else:
                    ways.append((first + b, unit, weight, label, low, high))
            self.attach(first + 1, rest)
            if high:
                self.spans.update(dict.fromkeys(range(first + 1, self.states), (low, high)))
        if not best:
            return ways
        return [(t, unit, w + best, label, low, high) for t, unit, w, label, _, _ in ways]

    def finish(self, finals: dict[int, float]) -> tuple[Graph, np.ndarray]:
        """Return the graph, and each arc's label."""
        sources, targets, units, labels = np.frombuffer(self._numbers, np.int32).reshape(-1, 4).T
        ends = np.full(self.states, -np.inf, np.float32)
        ends[list(finals)] = list(finals.values())
        ends[list(self.finals_of)] = ends[list(self.finals_of.values())]
        weights = np.frombuffer(self._weights, np.float32)
        return Graph(sources, targets, units, weights, ends), labels.copy()
