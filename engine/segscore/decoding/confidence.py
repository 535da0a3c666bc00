"""How sure each decoded word is: its lattice posterior, calibrated into a probability."""

from collections.abc import Sequence

import numpy as np

from segscore.decoding.parses import Said
from segscore.kernels.compiling import kernel
from segscore.kernels.semi_markov import Mentions

MARGIN = 6.0  # of the lattice, in units of the model's LM weight
SCALE = 0.75  # of scores, over the model's LM weight
# Logistic regressions on the log odds of posteriors: a bias, and the weights of a word's own, its
# neighbours' and its utterance's mean; then that of its fit.
_SMALL_VOCABULARY = (-0.1, 0.51, -0.04, 0.43, 0.25)
_LARGE_VOCABULARY = (-2.92, 0.52, 0.16, 0.56, 0.0)
_LEAST_LARGE = 2000  # words
# For CTC, whose scores are log probabilities already. A word's gain is how far its tokens fall
# below the network's own choice.
CTC_MARGIN = 6.0
CTC_SCALE = 0.9
_CTC_WEIGHTS = {"bias": -1.13, "own": 0.77, "neighbours": 0.29, "gain": 0.7, "spelt": -0.35}
_FLOOR = 0.01
_NEAR = 5  # frames beyond its span at which a rival path may still name the same word


def compute_posteriors(mentions: Mentions, said: Sequence[tuple[int, int, int, int]]) -> np.ndarray:
    """For each (word, start, end, frame that names it), the share of paths that have it there."""
    table = np.array(said, np.int64).reshape(-1, 4)
    # Not in the kernel: loading Numba's `searchsorted` imports SciPy, which slows every start.
    places = np.searchsorted(table[:, 3], mentions.frames)
    return _gather_mentions(table, places, *mentions).clip(max=1)


def calibrate(
    posteriors: np.ndarray, words: Sequence[Said], vocabulary: int, open_odds: float = 0.0
) -> list[float]:
    """The probability that each word of an utterance is right.

    A lattice lacks OOVs and what was pruned, so its posteriors are too sure, and more so in open
    speech. Doubt about the words around says how often that happens here.
    """
    if not len(posteriors):
        return []
    own, around = _compute_log_odds(posteriors)
    bias, *weights = _SMALL_VOCABULARY if vocabulary < _LEAST_LARGE else _LARGE_VOCABULARY
    bias += open_odds * (vocabulary >= _LEAST_LARGE)
    odds = bias + weights[0] * own + weights[1] * around + weights[2] * own.mean()
    gains, frames = np.array([(w.gain, w.end - w.start) for w, *_ in words]).T
    odds += weights[3] * (gains / frames - gains.sum() / frames.sum())
    return (1 / (1 + np.exp(-odds))).tolist()


def calibrate_for_ctc(posteriors: np.ndarray, gains: np.ndarray, spelt: np.ndarray) -> list[float]:
    """`gains` are how far each word's tokens fall below the network's own choice, and `spelt`
    says which words a language model lacks."""
    if not len(posteriors):
        return []
    own, around = _compute_log_odds(posteriors)
    weights = _CTC_WEIGHTS
    odds = weights["bias"] + weights["own"] * own + weights["neighbours"] * around
    odds += weights["gain"] * gains.clip(-100) + weights["spelt"] * spelt
    return (1 / (1 + np.exp(-odds))).tolist()


def _compute_log_odds(posteriors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each word, and the mean of its neighbours'."""
    own = np.log((posteriors + _FLOOR) / (1 + _FLOOR - posteriors))
    padded = np.concatenate([own[:1], own, own[-1:]])
    return own, (padded[:-2] + padded[2:]) / 2


@kernel
def _gather_mentions(
    said: np.ndarray,  # [n, 4] int64: word, start, end, and the frame that names it
    places: np.ndarray,  # [m] int64: where each mention falls among those words
    words: np.ndarray,  # [m] of each mention
    frames: np.ndarray,  # [m]
    shares: np.ndarray,  # [m] float
) -> np.ndarray:
    """Each mention counts for the nearest place where its word is said, if one is near."""
    totals = np.zeros(len(said))
    for e in range(len(words)):
        at, nearest, least = places[e], -1, np.inf
        for i in range(max(at - 2, 0), min(at + 2, len(said))):
            word, start, end, named = said[i]
            gap = abs(frames[e] - named)
            if word == words[e] and gap < min(least, (end - start) / 2 + _NEAR):
                nearest, least = i, gap
        if nearest >= 0:
            totals[nearest] += shares[e]
    return totals
