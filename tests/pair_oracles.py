"""Slow, plain definitions that the pair scores and the distances are tested against."""

import numpy as np

from segscore.kernels.pair_scores import EditWeights

LETTERS = "abcdefg"


def speechlike_weights(size=7, seed=0):
    """Likely matches and rare gaps, so that long words leave the range of float32."""
    rng = np.random.default_rng(seed)
    substitution = np.log(rng.uniform(1e-4, 0.03, (size, size)) + 0.7 * np.eye(size))
    return EditWeights(substitution, *np.log(rng.uniform(5e-4, 0.02, (2, size))))


def random_strings(count, longest, seed, shortest=0):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(shortest, longest + 1, count)
    return ["".join(rng.choice(list(LETTERS), length)) for length in lengths]


def loop_score(query, target, weights, reduce="sum", symbols=LETTERS):
    """The recursion in float64 logarithms."""
    substitution, deletion, insertion = (array.astype(float) for array in weights.arrays)
    plus = np.logaddexp if reduce == "sum" else max
    a, b = ([symbols.index(symbol) for symbol in text] for text in (query, target))
    cells = np.full((len(a) + 1, len(b) + 1), -np.inf)
    cells[0, 0] = 0
    for i, j in np.ndindex(cells.shape):
        if i and j:
            cells[i, j] = cells[i - 1, j - 1] + substitution[a[i - 1], b[j - 1]]
        if i:
            cells[i, j] = plus(cells[i, j], cells[i - 1, j] + deletion[a[i - 1]])
        if j:
            cells[i, j] = plus(cells[i, j], cells[i, j - 1] + insertion[b[j - 1]])
    return cells[-1, -1]
