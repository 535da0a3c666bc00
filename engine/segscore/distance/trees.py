"""An exact minimum spanning tree of all words, from lists of near neighbours.

This is Borůvka's algorithm. Each word remembers its nearest few words. While one of them lies
outside its component, the first such is its exact way out. Once none does, the last of them is a
lower bound, and the word is scored again only if that bound could beat its component's best edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from segscore.kernels.pair_scores.operands import split_keys

# (some words, every word's component) to those words' sorted neighbour keys outside their own.
Nearest = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Tree(NamedTuple):
    """N - 1 edges, shortest first."""

    ends: np.ndarray  # [N - 1, 2], the lower word first
    weights: np.ndarray  # [N - 1] float32


def find_spanning_tree(count: int, nearest: Nearest) -> Tree:
    """Find the tree of `count` words, whose distances must be symmetric."""
    words = groups = np.arange(count)
    ends, weights = np.zeros((0, 2), np.int64), np.zeros(0, np.float32)
    columns, distances = split_keys(nearest(words, groups))
    while len(ends) < count - 1:
        outside = (columns >= 0) & (groups[columns] != groups[:, None])
        choice = outside.argmax(1)
        able = outside.any(1)
        offers = distances[words, choice]
        ranked = np.flatnonzero(able)[np.argsort(offers[able], kind="stable")]
        offering, places = np.unique(groups[ranked], return_index=True)
        best = np.full(count, np.nan, np.float32)
        best[offering] = offers[ranked[places]]
        stale = ~able & ~(distances[:, -1] >= best[groups])
        chosen = ranked[places][~np.isin(offering, groups[stale])]
        # Merges cost no scoring, and often spare it, so they come first while there are many.
        if 8 * len(chosen) >= count - len(ends):
            found = np.stack([chosen, columns[chosen, choice[chosen]]], 1)
            groups, joined = join(groups, found)
            ends = np.concatenate([ends, found[joined]])
            weights = np.concatenate([weights, offers[chosen][joined]])
        else:  # the largest component need not look: the others will find it
            rows = np.flatnonzero(stale & (groups != np.bincount(groups).argmax()))
            columns[rows], distances[rows] = split_keys(nearest(rows, groups))
    ends.sort(1)
    order = np.lexsort((ends[:, 1], ends[:, 0], weights))
    return Tree(ends[order], weights[order])


def join(groups: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add `edges` [E, 2]. Return the new components, and which edges closed no cycle.

    A component is named by its lowest word.
    """
    parents = list(range(len(groups)))
    joined = []
    for pair in groups[edges].tolist():
        for side, node in enumerate(pair):
            while parents[node] != node:
                parents[node] = parents[parents[node]]
                node = parents[node]
            pair[side] = node
        parents[max(pair)] = min(pair)
        joined.append(pair[0] != pair[1])
    roots = np.array(parents)
    while (roots != roots[roots]).any():
        roots = roots[roots]
    return roots[groups], np.array(joined, bool)
