"""The criteria of every level: samples of one word agree, and different words differ.

Both measures take the `distances` [n, n] between samples, and each sample's word [n]. There must
be two words, and one that comes twice. A tie counts as half a mistake.
"""

from collections.abc import Sequence

import numpy as np

from segscore.kernels.pair_scores import EditWeights, pair_scores
from segscore.settings.runtime import Runtime

_GAP = 0.75  # the cost of a missing or extra symbol
_STEPS = 64  # costs are multiples of 1/64, so that their sums are exact on every back end


def compare_strings(
    strings: Sequence[Sequence[int]], costs: np.ndarray, runtime: Runtime
) -> np.ndarray:
    """Return edit distances [n, n] over the longer length. `costs` [S, S] are about 1."""
    symbols = list(map(str, range(len(costs))))
    gaps = np.full(len(costs), -_GAP)
    weights = EditWeights(-np.round(costs * _STEPS) / _STEPS, gaps, gaps)
    texts = [[symbols[symbol] for symbol in string] for string in strings]
    scores = pair_scores(
        texts,
        texts,
        symbols,
        weights,
        reduce="best",
        device=runtime.device,
        backend=runtime.backend,
        threads=runtime.threads,
    )
    lengths = np.array([max(len(text), 1) for text in texts])
    return -scores.cpu().numpy() / np.maximum(lengths, lengths[:, None])


def measure_confusion(distances: np.ndarray, words: np.ndarray) -> float:
    """Measure how often another word has a sample nearer than any other of one's own word.

    A word may be said in several ways and still score 0, as it may in a network.
    """
    apart = np.where(np.eye(len(words), dtype=bool), np.inf, distances)
    kinds = np.unique(words)
    nearest = np.stack([apart[:, words == word].min(1) for word in kinds], 1)
    return _count_mistakes(nearest, words[:, None] == kinds)


def measure_disagreement(distances: np.ndarray, words: np.ndarray) -> float:
    """Measure how often a random sample of another word is nearer than one of one's own word."""
    apart = np.where(np.eye(len(words), dtype=bool), np.inf, distances)
    return _count_mistakes(apart, words[:, None] == words)


def _count_mistakes(distances: np.ndarray, same: np.ndarray) -> float:
    shares = []
    for row, mask in zip(distances, same, strict=True):
        if len(own := row[mask & (row < np.inf)]):
            others = np.sort(row[~mask])
            nearer = (others.searchsorted(own, "left") + others.searchsorted(own, "right")) / 2
            shares.append(nearer.mean() / len(others))
    return float(np.mean(shares))
