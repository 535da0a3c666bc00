import statistics

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from segscore.distance.cuts import cut_edges, number_classes
from segscore.distance.trees import Tree, find_spanning_tree
from segscore.kernels.pair_scores.tiles import nearest_keys


def tree_of(matrix, remembered, asked=None):
    def nearest(rows, groups):
        (asked if asked is not None else []).append(len(rows))
        tiles = [torch.from_numpy(matrix[rows])]
        return nearest_keys(tiles, remembered, groups[rows], groups, torch.device("cpu"))

    return find_spanning_tree(len(matrix), nearest)


def clustered(count, seed, rounded):
    """Tight clusters exhaust every list of neighbours, and rounding makes ties and zeros."""
    rng = np.random.default_rng(seed)
    points = rng.normal(0, 20, (6, 2))[rng.integers(0, 6, count)] + rng.normal(0, 1, (count, 2))
    matrix = np.linalg.norm(points[:, None] - points, axis=2).astype(np.float32)
    return matrix.round() if rounded else matrix


def adjacency(ends, count):
    joined = np.zeros((count, count))
    joined[tuple(ends.T)] = 1
    return joined


@given(st.integers(1, 120), st.integers(0, 999), st.booleans(), st.sampled_from([1, 3, 200]))
def test_the_tree_spans_the_words_with_scipy_s_weight(count, seed, rounded, remembered):
    matrix = clustered(count, seed, rounded)
    tree = tree_of(matrix, remembered)
    # To SciPy 0 means no edge. Adding 1 to every edge changes no choice.
    expected = minimum_spanning_tree(np.triu(matrix.astype(float) + 1, 1)).sum() - (count - 1)
    assert tree.weights.sum(dtype=float) == pytest.approx(expected)
    assert np.array_equal(tree.weights, matrix[tuple(tree.ends.T)])
    assert len(tree.ends) == count - 1
    assert connected_components(adjacency(tree.ends, count), directed=False)[0] == 1


def test_few_words_are_scored_twice():
    asked, points = [], np.random.default_rng(0).random((1000, 5), np.float32)
    tree_of(np.linalg.norm(points[:, None] - points, axis=2), 16, asked)
    assert asked[0] == 1000 and sum(asked[1:]) < 100


def test_words_infinitely_far_apart_are_in_different_classes():
    matrix = np.float32([[0, 1, np.inf], [1, 0, np.inf], [np.inf, np.inf, 0]])
    tree = tree_of(matrix, 1)
    assert number_classes(tree, cut_edges(tree, 1, 1, 2)).tolist() == [0, 0, 1]


@given(st.integers(1, 40), st.integers(0, 999), st.integers(1, 4), st.booleans())
def test_edges_are_cut_by_equations_17_and_18(count, seed, depth, whole):
    rng = np.random.default_rng(seed)
    ends = np.array([[rng.integers(word), word] for word in range(1, count)], int).reshape(-1, 2)
    weights = np.float32(rng.integers(0, 4, count - 1) if whole else rng.random(count - 1))
    alpha, beta = rng.choice([0, 1, 2, np.inf]), rng.choice([1, 1.5, 2, np.inf])
    expected = []
    for edge, weight in enumerate(weights.tolist()):
        near = [edge]
        for _ in range(depth):
            near = np.flatnonzero(np.isin(ends, ends[near]).any(1))
        others = [float(weights[other]) for other in near if other != edge] or [np.nan]
        mean, deviation = statistics.fmean(others), float(np.std(others))
        limits = mean + float(alpha) * deviation, float(beta) * mean
        expected.append(any(weight > limit + 1e-9 for limit in limits))
    cut = cut_edges(Tree(ends, weights), alpha, beta, depth)
    assert cut.tolist() == expected
    pieces = connected_components(adjacency(ends[~cut], count), directed=False)[1]
    assert np.array_equal(number_classes(Tree(ends, weights), cut), pieces)
