"""The one graph type that every search runs on."""

import copy
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.compiling import F32, I32, I64, U32, bare_kernel, kernel, merged_kernel
from segscore.kernels.semi_markov.composition import PLAIN, Composition, compose, cross, memo_of
from segscore.kernels.semi_markov.ngram_states import NgramStates
from segscore.kernels.semi_markov.node_table import place_of
from segscore.kernels.simd import round_up

NO_UNIT = -1
Row = ArrayLike | Tensor


class Adjacency(NamedTuple):
    """Arcs sorted by source. A state's epsilon arcs, which have no unit, come first."""

    first: U32  # [2N+1]: state s has first[2s]:first[2s+1] without, then those with a unit
    arcs: U32  # [A] each arc's index in the graph
    targets: U32  # [A]
    weights: F32  # [A]
    levels: U32  # [N] the most arcs without a unit in a row that can lead to a state


class FlatGraph(NamedTuple):
    """A `Graph` as the CPU kernels of one thread take it."""

    adjacency: Adjacency
    units: I32  # [A] in the order of `adjacency`
    lm: Composition
    memo: I32  # from `memo_of`


class Graph:
    """A weighted graph whose arcs carry units. Paths start in state 0.

    Arc a leads from `sources[a]` to `targets[a]`, adds the log weight `weights[a]`, and spends one
    segment in `units[a]`. An arc whose unit is -1 takes no time; such arcs must form no cycle.
    `finals` [N] is the weight of ending in each state, -inf where a path may not end.

    The weights are copied. If they are tensors that need a gradient, a search gives them one, so a
    training loop builds its graph again after each update.
    """

    def __init__(self, sources: Row, targets: Row, units: Row, weights: Row, finals: Row) -> None:
        self.sources, self.targets = _to_array(sources, np.int32), _to_array(targets, np.int32)
        self.units = _to_array(units, np.int32)
        self.weights, self.finals = _to_array(weights, np.float32), _to_array(finals, np.float32)
        shapes = [v.shape for v in (self.sources, self.targets, self.units, self.weights)]
        if len(set(shapes)) != 1 or len(shapes[0]) != 1:
            raise InputError(f"sources, targets, units and weights must all be [A], not {shapes}")
        if self.finals.ndim != 1 or not len(self.finals):
            raise InputError(f"finals must be [N] with N ≥ 1, not {[*self.finals.shape]}")
        if not ((self.weights < np.inf).all() and (self.finals < np.inf).all()):
            raise InputError("a graph's weights must be numbers below +inf")
        *arrays, fault = _index(self.sources, self.targets, self.units, self.weights, self.states)
        if fault == 1:
            raise InputError(f"an arc has a unit below -1 or a state outside 0..{self.states - 1}")
        if fault == 2:
            raise InputError("the graph's arcs without a unit form a cycle")
        self.adjacency = Adjacency(*arrays)
        self.learnt_weights = _copy_if_learnt(weights)
        self.learnt_finals = _copy_if_learnt(finals)
        self.composition: Composition | None = None
        self.transitions: np.ndarray | None = None  # of `fully_connected`, in whole vectors
        self._compact: tuple[int, np.ndarray, Graph] | None = None

    @classmethod
    def from_arcs(
        cls, arcs: Iterable[tuple[int, int, int, float]], finals: Mapping[int, float]
    ) -> "Graph":
        """From (source, target, unit, weight) tuples and the final states' weights."""
        columns = list(zip(*arcs, strict=True)) or [(), (), (), ()]
        if min(finals, default=0) < 0:
            raise InputError(f"a final state cannot be negative, as {min(finals)} is")
        ends = np.full(max(0, 0, *columns[0], *columns[1], *finals) + 1, -np.inf)
        ends[list(finals)] = list(finals.values())
        return cls(columns[0], columns[1], columns[2], columns[3], ends)

    @classmethod
    def fully_connected(cls, transitions: ArrayLike | Tensor) -> "Graph":
        """Any sequence of units, where v after u adds `transitions[u, v]`: a semi-Markov CRF."""
        weights = _to_array(transitions, np.float32)
        if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
            raise InputError(f"transitions must be [U, U], not {[*weights.shape]}")
        # A state before and one after each unit, so that U arcs take time rather than U².
        units = np.arange(count := len(weights))
        before, after = 1 + units, 1 + count + units
        graph = cls(
            np.concatenate([before, 0 * units, after.repeat(count)]),
            np.concatenate([after, before, np.tile(before, count)]),
            np.concatenate([units, np.full(count + count * count, NO_UNIT)]),
            np.concatenate([np.zeros(2 * count), weights.ravel()]),
            np.where(np.arange(1 + 2 * count) > count, 0, -np.inf),
        )
        if (learnt := _copy_if_learnt(transitions)) is not None:
            graph.learnt_weights = torch.cat([learnt.new_zeros(2 * count), learnt.ravel()])
        graph.transitions = np.full((count, round_up(count)), -np.inf, np.float32)
        graph.transitions[:, :count] = weights
        return graph

    @property
    def states(self) -> int:
        return len(self.finals)

    @property
    def needs_gradient(self) -> bool:
        return self.learnt_weights is not None or self.learnt_finals is not None

    def get_tensors(self) -> tuple[Tensor, Tensor]:
        """`weights` and `finals`. Autograd follows those that need a gradient."""
        weights, finals = self.learnt_weights, self.learnt_finals
        return (
            torch.from_numpy(self.weights) if weights is None else weights,
            torch.from_numpy(self.finals) if finals is None else finals,
        )

    @functools.cached_property
    def depth(self) -> int:
        return int(self.adjacency.levels.max())

    @functools.cached_property
    def by_level(self) -> np.ndarray:
        """The states in order of level."""
        return np.argsort(self.adjacency.levels, kind="stable").astype(np.int32)

    @functools.cached_property
    def epsilon_targets(self) -> int:
        """How many states an arc without a unit leads to."""
        return int(np.count_nonzero(self.adjacency.levels))

    @functools.cached_property
    def used_units(self) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.units + 1)[1:])

    @functools.cached_property
    def sorted_units(self) -> np.ndarray:
        """`units` in the order of `adjacency`."""
        return self.units[self.adjacency.arcs]

    def flatten(self) -> FlatGraph:
        lm = self.composition or PLAIN
        return FlatGraph(self.adjacency, self.sorted_units, lm, memo_of(lm))

    def score_endings(self, states: np.ndarray, histories: np.ndarray) -> np.ndarray:
        """The weight of ending at these nodes."""
        if (lm := self.composition) is None:
            return self.finals[states]
        ends = lm.ngrams.finals[histories]
        return self.finals[states] + np.where(ends > -np.inf, lm.weight * ends.clip(-1e30), ends)

    def compose(
        self,
        ngrams: NgramStates,
        leaves: np.ndarray,
        spans: np.ndarray,
        weight: float,
        between: float,
    ) -> "Graph":
        """With an n-gram model over it. `leaves` [A] is each arc's word or -1."""
        graph, arcs = copy.copy(self), self.adjacency.arcs
        ends = self.sources[arcs], self.targets[arcs]
        graph.composition = compose(ngrams, *ends, leaves[arcs], spans, weight, between)
        graph._compact = None
        return graph

    def expand(self, most: int) -> "tuple[Graph, np.ndarray] | None":
        """The composition as a plain graph, and each arc's index here; None if over `most` arcs."""
        table = np.zeros(2 << (most + 1).bit_length(), np.int32)
        nodes, rows = np.empty(most + 1, np.int64), np.empty((most, 3), np.int64)
        added = np.empty(most, np.float32)
        node_count, arc_count = _expand(self.flatten(), table, nodes, rows, added)
        if arc_count < 0:
            return None
        nodes, rows = nodes[:node_count], rows[:arc_count]
        # Lower arcs win ties, so they keep their order.
        order = np.argsort(self.adjacency.arcs[rows[:, 2]], kind="stable")
        sources, targets, places = rows[order].T
        arcs = self.adjacency.arcs[places]
        finals = self.score_endings(nodes & 0xFFFFFFFF, nodes >> 32)
        weights = self.weights[arcs] + added[order]
        return Graph(sources, targets, self.units[arcs], weights, finals), arcs

    def compact(self, leading: int) -> "tuple[np.ndarray, Graph]":
        """The first `leading` units and those in use, and the graph `over` them. It is kept."""
        if self._compact is None or self._compact[0] != leading:
            used = self.used_units
            units = np.concatenate([np.arange(leading), used[used >= leading]])
            self._compact = leading, units, self.over(units)
        return self._compact[1:]

    def end_anywhere(self) -> "Graph":
        """The same graph, in which a path may end in any state at no cost."""
        graph = copy.copy(self)
        graph.finals, graph._compact = np.zeros_like(self.finals), None
        return graph

    def over(self, units: np.ndarray) -> "Graph":
        """The same graph for scores that have a column for only these units, in rising order."""
        graph = copy.copy(self)
        columns = np.full(units.max(initial=0) + 2, NO_UNIT, np.int32)
        columns[units] = np.arange(len(units))
        graph.units, graph.transitions, graph._compact = columns[self.units], None, None
        for name in ("used_units", "sorted_units"):
            graph.__dict__.pop(name, None)
        return graph


def _copy_if_learnt(values: Row) -> Tensor | None:
    """Return a copy that autograd still follows, if these are weights that need a gradient."""
    return values.clone() if isinstance(values, Tensor) and values.requires_grad else None


def _to_array(values: Row, kind: type) -> np.ndarray:
    return np.array(values.detach().cpu().numpy() if isinstance(values, Tensor) else values, kind)


@merged_kernel
def arc_place(graph: Adjacency, source: int, arc: int) -> np.int64:
    """Where in the `Adjacency` an arc that leaves `source` is."""
    place = np.int64(graph.first[2 * source])
    while graph.arcs[place] != arc:
        place += 1
    return place


@kernel
def _index(sources: I32, targets: I32, units: I32, weights: F32, states: int) -> tuple:
    """The fields of `Adjacency` from [A] arcs, and a fault: 1 for a bad index, 2 for a cycle."""
    count = len(sources)
    first, levels = np.zeros(2 * states + 2, np.uint32), np.zeros(states, np.uint32)
    arcs, heads = np.empty(count, np.uint32), np.empty(count, np.uint32)
    costs = np.empty(count, np.float32)
    waiting, ready = np.zeros(states, np.uint32), np.empty(states, np.uint32)
    for a in range(count):
        if not (0 <= sources[a] < states and 0 <= targets[a] < states and units[a] >= NO_UNIT):
            return first, arcs, heads, costs, levels, 1
        key = 2 * sources[a] + (units[a] != NO_UNIT)
        if key + 2 < len(first):
            first[key + 2] += 1
        waiting[targets[a]] += units[a] == NO_UNIT
    for key in range(1, len(first)):
        first[key] += first[key - 1]
    for a in range(count):
        key = 2 * sources[a] + (units[a] != NO_UNIT) + 1
        arcs[first[key]], heads[first[key]], costs[first[key]] = a, targets[a], weights[a]
        first[key] += 1

    found = done = 0
    for state in range(states):
        if waiting[state] == 0:
            ready[found] = state
            found += 1
    while done < found:
        source = ready[done]
        done += 1
        for i in range(first[2 * source], first[2 * source + 1]):
            levels[heads[i]] = max(levels[heads[i]], levels[source] + 1)
            waiting[heads[i]] -= 1
            if waiting[heads[i]] == 0:
                ready[found] = heads[i]
                found += 1
    return first, arcs, heads, costs, levels, 0 if found == states else 2


@bare_kernel
def _expand(flat: FlatGraph, table: I32, nodes: I64, rows: I64, weights: F32) -> tuple[int, int]:
    """List the `nodes` that can be reached, and count them and their arcs: -1 if too many.

    `rows` [A, 3] has each arc's source, target and place, and `weights` [A] what the model adds.
    """
    graph, _, lm, memo = flat
    place_of(table, nodes, 1, 0, np.int64(lm.ngrams.start) << 32)
    source, count, arcs = 0, 1, 0
    while source < count:
        state, history = nodes[source] & 0xFFFFFFFF, nodes[source] >> 32
        for a in range(np.int64(graph.first[2 * state]), np.int64(graph.first[2 * state + 2])):
            after, added = cross(lm, memo, state, history, a)
            if added > -np.inf:
                if arcs == len(rows):
                    return count, -1
                target = place_of(table, nodes, 1, count, after << 32 | np.int64(graph.targets[a]))
                rows[arcs, 0], rows[arcs, 1], rows[arcs, 2] = source, target, a
                weights[arcs], count, arcs = added, count + (target == count), arcs + 1
        source += 1
    return count, arcs
