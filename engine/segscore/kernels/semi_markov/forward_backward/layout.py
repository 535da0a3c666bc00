"""A graph as the forward-backward kernels read it: factored, and sorted by the node arrived at.

Arcs that share a target and a unit need only one sum over durations. So each such group gets a node
of its own: the arcs lead there without a unit, and one arc with the unit leads on to the target.
If fewer groups share a source and a unit, the same is done the other way round.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from segscore.kernels.compiling import F64, I32, U32
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph


class Layout(NamedTuple):
    """M nodes in order of level, so that an arc without a unit leads to a later one, and E arcs."""

    first: U32  # [2M+1]: into node m lead first[2m]:first[2m+1] without a unit, then those with one
    sources: U32  # [E]
    columns: U32  # [E] the place of the arc's unit in `units`, if it has one
    units: U32  # [C] those in use
    origins: I32  # [E] the arc's index in the graph, or A for one that was added
    nodes: U32  # [N] of the graph's states
    levels: U32  # [M]


_layouts: WeakKeyDictionary[Graph, Layout] = WeakKeyDictionary()


def lay_out(graph: Graph) -> Layout:
    """The layout of a graph. It is kept for as long as the graph is."""
    if graph not in _layouts:
        _layouts[graph] = _sort_arcs(graph, *_factor(graph))
    return _layouts[graph]


def read_weights(graph: Graph) -> tuple[F64, F64]:
    """The weights [E] and final weights [M] of the layout, in all the precision they were given."""
    layout = lay_out(graph)
    weights, finals = (each.detach().double().cpu().numpy() for each in graph.get_tensors())
    endings = np.full(len(layout.levels), -np.inf)
    endings[layout.nodes] = finals
    return np.append(weights, 0)[layout.origins], endings


def _factor(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """The arcs [3, E] as sources, targets and units, with the added ones last, and the levels."""
    arcs = np.stack([graph.sources, graph.targets, graph.units]).astype(np.int64)
    timed = np.flatnonzero(graph.units != NO_UNIT)
    groupings = [
        np.unique(arcs[2, timed] << 32 | ends, return_inverse=True, return_counts=True)
        for ends in arcs[:2, timed]
    ]
    end = int(len(groupings[1][0]) <= len(groupings[0][0]))  # 0 for the source, 1 for the target
    keys, groups, sizes = groupings[end]
    shared = sizes > 1
    nodes = graph.states + np.cumsum(shared) - 1
    moved, groups = timed[shared[groups]], groups[shared[groups]]
    arcs[end, moved], arcs[2, moved] = nodes[groups], NO_UNIT
    added = np.empty((3, shared.sum()), np.int64)
    added[end], added[1 - end], added[2] = (
        keys[shared] & 0xFFFFFFFF,
        nodes[shared],
        keys[shared] >> 32,
    )
    level = graph.depth + 1 if end else -1
    levels = np.concatenate([graph.adjacency.levels, np.full(shared.sum(), level)])
    return np.concatenate([arcs, added], 1), levels - levels.min()


def _sort_arcs(graph: Graph, arcs: np.ndarray, levels: np.ndarray) -> Layout:
    sources, targets, units = arcs
    nodes = np.empty(len(levels), np.uint32)
    # Within a level by their arcs, since a GPU's block of nodes takes as long as its largest.
    nodes[np.lexsort((np.bincount(targets, minlength=len(levels)), levels))] = np.arange(
        len(levels)
    )
    keys = 2 * nodes[targets] + (units != NO_UNIT)
    order = np.argsort(keys, kind="stable")
    return Layout(
        first=np.bincount(keys + 1, minlength=2 * len(nodes) + 1).cumsum().astype(np.uint32),
        sources=nodes[sources[order]],
        columns=np.searchsorted(graph.used_units, units[order]).astype(np.uint32),
        units=graph.used_units.astype(np.uint32),
        origins=np.minimum(order, len(graph.units)).astype(np.int32),
        nodes=nodes[: graph.states],
        levels=np.sort(levels).astype(np.uint32),
    )
