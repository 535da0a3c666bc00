"""Baum-Welch training of the phonemic sources from spoken and decoded phones (equation 14)."""

import math
from collections.abc import Sequence

import numpy as np

from segscore.errors import InputError
from segscore.kernels.compiling import kernel
from segscore.models.sources import PhonemicSources

_MOST_ROUNDS = 12
_CONVERGED = 1e-3  # nats gained for each spoken phone
_BAND = 24  # phones either side of the diagonal, which keeps an hour's transcript linear in cost
_PRIOR_COUNT = 4.0  # imagined examples of each phone; they are all that an unseen phone has
_PRIOR_CORRECT = 0.6
# Labelling aligned segments (equation 13) gives one label for each spoken phone, so the data can
# show no gaps at all. Words of different lengths must still be comparable.
_LEAST_GAP = 0.02


def train_sources(
    pairs: Sequence[tuple[Sequence[str], Sequence[str]]], symbols: Sequence[str]
) -> PhonemicSources:
    """Fit sources to (spoken phones, decoded phones) pairs. Every probability stays above zero."""
    index = {symbol: i for i, symbol in enumerate(symbols)}
    count = len(index)
    sources = _reestimate(tuple(index), np.zeros((count + 1, count + 1)))
    before = -math.inf
    for _ in range(_MOST_ROUNDS):
        # The last row and column stand for "nothing": insertions and deletions.
        scores, counts = np.zeros((2, count + 1, count + 1))
        scores[:-1, :-1] = np.log(sources.substitution)
        scores[:-1, -1], scores[-1, :-1] = np.log(sources.deletion), np.log(sources.insertion)
        total = sum(
            _expect(_number_phones(spoken, index), _number_phones(decoded, index), scores, counts)
            for spoken, decoded in pairs
        )
        sources = _reestimate(sources.symbols, counts)
        if total - before <= _CONVERGED * counts[:-1].sum():
            break
        before = total
    return sources


def _number_phones(phones: Sequence[str], index: dict[str, int]) -> np.ndarray:
    try:
        return np.array([index[phone] for phone in phones], np.int64)
    except KeyError as error:
        raise InputError(f"the phone {error} is not among the sources' symbols") from None


def _reestimate(symbols: tuple[str, ...], counts: np.ndarray) -> PhonemicSources:
    """Estimate smoothed probabilities from expected counts [V + 1, V + 1]."""
    size = len(symbols)
    replaced = counts[:-1, :-1]
    deleted = counts[:-1, -1]
    inserted = counts[-1, :-1]
    spoken = counts[:-1].sum(1)
    inserting = max(inserted.sum() / (counts.sum() + _PRIOR_COUNT), _LEAST_GAP)
    deleting = max(deleted.sum() / (spoken.sum() + _PRIOR_COUNT), _LEAST_GAP)
    deletion = np.maximum((deleted + _PRIOR_COUNT * deleting) / (spoken + _PRIOR_COUNT), _LEAST_GAP)
    prior = _PRIOR_CORRECT * np.eye(size) + (1 - _PRIOR_CORRECT) / max(size, 1)
    substitution = replaced + _PRIOR_COUNT * prior
    substitution *= ((1 - deletion) / substitution.sum(1))[:, None]
    return PhonemicSources(
        symbols,
        substitution=(1 - inserting) * substitution,
        deletion=(1 - inserting) * deletion,
        insertion=inserting * (inserted + 1) / (inserted.sum() + size),
    )


@kernel
def _expect(
    spoken: np.ndarray, decoded: np.ndarray, scores: np.ndarray, counts: np.ndarray
) -> float:
    """Add one pair's expected counts to `counts`, and return its log probability."""
    n = len(spoken)
    m = len(decoded)
    nothing = len(scores) - 1
    width = min(m + 1, 2 * (_BAND + m // max(n, 1)) + 1)
    first = np.empty(n + 1, np.int64)  # cell (i, j) is stored at [i, j - first[i]]
    for i in range(n + 1):
        first[i] = min(max(i * m // max(n, 1) - width // 2, 0), m + 1 - width)
    forward = np.full((n + 1, width), -np.inf)
    posterior = np.zeros((n + 1, width))
    forward[0, 0] = 0.0
    posterior[n, width - 1] = 1.0
    cells = (n + 1) * width
    for step in range(2 * cells):
        # Out through every cell, then back, handing each cell's posterior to its predecessors.
        i, k = divmod(step if step < cells else 2 * cells - 1 - step, width)
        j = first[i] + k
        for up, left in ((1, 1), (1, 0), (0, 1)):
            if i < up or not 0 <= j - left - first[i - up] < width:
                continue
            origin = (i - up, j - left - first[i - up])
            move = (spoken[i - 1] if up else nothing, decoded[j - 1] if left else nothing)
            score = forward[origin] + scores[move]
            if step < cells:
                forward[i, k] = np.logaddexp(forward[i, k], score)
            elif posterior[i, k] > 0:
                share = posterior[i, k] * math.exp(score - forward[i, k])
                posterior[origin] += share
                counts[move] += share
    return forward[n, width - 1]
