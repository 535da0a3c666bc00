"""Cutting the spanning tree into classes: D'Orta's equations 17 and 18."""

import numpy as np

from segscore.distance.trees import Tree, join

# An edge that ties with its threshold stays, however the sums were rounded. Costs tie often.
_MARGIN = 1 + 1e-6


def cut_edges(tree: Tree, alpha: float, beta: float, depth: int) -> np.ndarray:
    """Tell for each edge [N - 1] whether w > μ + α·σ (equation 17) or w > β·μ (equation 18).

    μ and σ are those of the other edges within `depth` steps, at both ends together. An edge
    with none stays. An infinite edge is cut, and is no edge's neighbour.
    """
    finite = np.isfinite(tree.weights)
    weights = np.where(finite, tree.weights, 0).astype(np.float64)
    count, total, squares = (
        _sum_neighbours(tree, values, depth) for values in (finite * 1.0, weights, weights**2)
    )
    with np.errstate(invalid="ignore", divide="ignore"):  # NaN compares false
        mean = np.maximum(total, 0) / count
        deviation = np.sqrt(np.maximum(squares / count - mean**2, 0))
        limit = np.fmin(mean + alpha * deviation, beta * mean)
        return ~finite | ((count > 0) & (weights > limit * _MARGIN))


def number_classes(tree: Tree, cut: np.ndarray) -> np.ndarray:
    """Find each word's class [N], numbered from 0 in the order of their first words."""
    roots, _ = join(np.arange(len(cut) + 1), tree.ends[~cut])
    return np.unique(roots, return_inverse=True)[1]


def _sum_neighbours(tree: Tree, values: np.ndarray, depth: int) -> np.ndarray:
    """Sum `values` over each edge's neighbours, in linear time even round a hub."""
    beyond = np.zeros(tree.ends.shape)  # the sum past each end of each edge
    for _ in range(depth):
        seen_from = values[:, None] + beyond[:, ::-1]
        at_words = np.bincount(tree.ends.ravel(), seen_from.ravel(), len(values) + 1)
        beyond = at_words[tree.ends] - seen_from
    return beyond.sum(1)
