"""The intersection of two graphs: the sequences of units that both allow."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.compiling import I32, I64, Bool, kernel
from segscore.kernels.semi_markov.graph import NO_UNIT, Adjacency, Graph


def intersect_graphs(one: Graph, other: Graph) -> Graph:
    """A graph with one path for each pair of paths that have the same units. Weights add up.

    Gradients flow back to the weights of both.
    """
    states, arcs = _pair_states(
        one.adjacency, one.sorted_units, other.adjacency, other.sorted_units
    )
    useful = one.finals[states[:, 0]] + other.finals[states[:, 1]] > -np.inf
    _mark_ancestors(arcs, useful)
    arcs = arcs[useful[arcs[:, 1]]]
    useful[0] = True
    sources, targets = (np.cumsum(useful) - 1)[arcs[:, :2].T]
    weights, finals = zip(one.get_tensors(), other.get_tensors(), strict=True)
    units = np.append(one.units, NO_UNIT)[arcs[:, 2]]
    return Graph(sources, targets, units, _add(weights, arcs[:, 2:]), _add(finals, states[useful]))


def _add(pair: tuple[Tensor, ...], places: I64) -> Tensor:
    """The sums of two vectors' values at `places` [n, 2], where -1 means 0."""
    first, second = (
        torch.nn.functional.pad(values, (0, 1))[upload(column, values.device)].cpu()
        for values, column in zip(pair, places.T, strict=True)
    )
    return first + second


@kernel
def _pair_states(one: Adjacency, units: I32, other: Adjacency, others: I32) -> tuple[I64, I64]:
    """The pairs of states [N, 2] that can be reached, and the arcs [A, 4] between them.

    An arc has its source, its target, and the arc that each graph takes, or -1. Between two units,
    `one` takes its arcs without a unit before `other` does, or their orders would each be a path.
    So a state also says whether `other` has begun.
    """
    zero: Any = np.int64(0)
    states, numbers = [(zero, zero, zero)], {(zero, zero, zero): zero}
    arcs = [(zero, zero, zero, zero) for _ in range(0)]

    def follow(source: int, left: int, right: int, begun: int, a: int, b: int) -> None:
        key = np.int64(left), np.int64(right), np.int64(begun)
        if key not in numbers:
            numbers[key] = len(states)
            states.append(key)
        arcs.append((np.int64(source), numbers[key], np.int64(a), np.int64(b)))

    source = 0
    while source < len(states):
        left, right, begun = states[source]
        for a in range(one.first[2 * left], one.first[2 * left + 1 - begun]):
            follow(source, one.targets[a], right, 0, one.arcs[a], -1)
        for b in range(other.first[2 * right], other.first[2 * right + 1]):
            follow(source, left, other.targets[b], 1, -1, other.arcs[b])
        for a in range(one.first[2 * left + 1], one.first[2 * left + 2]):
            for b in range(other.first[2 * right + 1], other.first[2 * right + 2]):
                if units[a] == others[b]:
                    follow(source, one.targets[a], other.targets[b], 0, one.arcs[a], other.arcs[b])
        source += 1
    pairs, table = np.empty((len(states), 2), np.int64), np.empty((len(arcs), 4), np.int64)
    for i in range(len(states)):
        pairs[i, 0], pairs[i, 1], _ = states[i]
    for i in range(len(arcs)):
        table[i, 0], table[i, 1], table[i, 2], table[i, 3] = arcs[i]
    return pairs, table


@kernel
def _mark_ancestors(arcs: I64, marked: Bool) -> None:
    """Mark every state that leads to a marked one. Most arcs lead forwards, so few sweeps do."""
    changed = True
    while changed:
        changed = False
        for i in range(len(arcs) - 1, -1, -1):
            if marked[arcs[i, 1]] and not marked[arcs[i, 0]]:
                marked[arcs[i, 0]] = changed = True
