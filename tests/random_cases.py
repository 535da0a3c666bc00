"""Seeded random inputs for the kernels, and the search done by enumeration."""

import math

import numpy as np
import torch

from segscore.kernels.segment_scores import Gaussians, Tables, Trajectories
from segscore.kernels.semi_markov import Graph


def random_trajectories(seed, units, states, features, longest, discrete=False, **modes):
    source = torch.Generator().manual_seed(seed)

    def rand(*shape):
        return torch.rand(*shape, generator=source)

    counts = (rand(units) * 4).long() + 1
    shape = (int(counts.sum()), states)
    if discrete:
        emissions = Tables(rand(*shape, 11).log_softmax(-1), rand(11, features) * 2 - 1)
    else:
        emissions = Gaussians(rand(*shape, features) * 2 - 1, rand(*shape, features) + 0.5)
    durations = (-3 * rand(units, longest)).masked_fill(rand(units, longest) < 0.2, -math.inf)
    used = (rand(units) * states).long() + 1
    return Trajectories(
        emissions, counts, -rand(shape[0]), durations, rand(units, states) + 0.5, used, **modes
    )


def random_graph(seed, states, arcs, units, whole_numbers=False):
    """Loops, parallel arcs, and arcs without a unit in an order that is not the states' own."""
    rng = np.random.default_rng(seed)
    rank = rng.permutation(states)
    sources, targets = rng.integers(states, size=(2, arcs))
    epsilon = (rank[sources] < rank[targets]) & (rng.random(arcs) < 0.5)
    weights = rng.normal(size=arcs)
    finals = np.where(rng.random(states) < 0.6, rng.normal(size=states), -np.inf)
    if whole_numbers:
        weights, finals = weights.round(), finals.round()
    labels = np.where(epsilon, -1, rng.integers(units, size=arcs))
    return Graph(sources, targets, labels, weights, finals)


def every_path(scores, graph, length, t=0, state=0):
    """(score, [(arc, start, duration)]) of each path through `scores` [T, D, U]."""
    if t == length and graph.finals[state] > -math.inf:
        yield float(graph.finals[state]), []
    for arc in np.flatnonzero(graph.sources == state).tolist():
        unit = graph.units[arc]
        for d in [0] if unit < 0 else range(1, min(scores.shape[1], length - t) + 1):
            step = float(graph.weights[arc]) + (float(scores[t, d - 1, unit]) if d else 0)
            if step > -math.inf:
                for rest, path in every_path(scores, graph, length, t + d, graph.targets[arc]):
                    yield step + rest, [(arc, t, d), *path]
