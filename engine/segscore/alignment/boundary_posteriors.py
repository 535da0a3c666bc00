"""Where each boundary of a known sequence of phones is expected to lie.

A boundary may move a few frames from where the search put it. Each way to place them all has a
score, and the time of each is its mean under the posterior, so it may fall between frames.
"""

import math
from typing import NamedTuple

import numpy as np

from segscore.kernels.compiling import bare_kernel
from segscore.models.boundaries import BoundaryModel
from segscore.models.context import FILLER, SILENCE
from segscore.records.utterances import Seconds

_REACH = 0.05  # seconds that a boundary may move
_DEVIATION = 0.02  # seconds, of a normal prior about the search's time
_ACOUSTIC_SCALE = 14.0  # for each second of a frame's shift: neighbours share their evidence
_CHANGE_WEIGHT = 1.5  # for each deviation that the spectrum moves toward the next state
_PAUSE_PRIOR = 5.0  # frames' worth of the model's silence
_IMPOSSIBLE = -1e30
_NEGLIGIBLE = -20.0  # below the best term of a sum


class StateChain(NamedTuple):
    """Link i has the frames `edges[i]` to `edges[i+1] - 1`. There is one at least."""

    labels: np.ndarray  # [n]
    edges: np.ndarray  # [n+1]

    @classmethod
    def of(cls, stretches: np.ndarray, frames: int) -> "StateChain":
        """From the label, start and end [·, 3] of all that is not silence."""
        labels, starts, ends = stretches[stretches[:, 2] > stretches[:, 1]].T
        edges = np.unique(np.concatenate([[0, frames], starts, ends]))
        links = np.full(len(edges) - 1, SILENCE)
        links[edges.searchsorted(starts)] = labels
        return cls(links, edges)

    def between(self, start: int, stop: int) -> "StateChain":
        """What lies in these frames, counted from `start`."""
        first, last = self.edges.searchsorted(start, "right") - 1, self.edges.searchsorted(stop)
        edges = self.edges[first : last + 1].clip(start, stop)
        return StateChain(self.labels[first:last], edges - start)


def build_state_chain(phones: StateChain, stops: np.ndarray) -> tuple[StateChain, np.ndarray]:
    """The states of `phones`, a stop being cut in half, and where each old edge is in the new."""
    labels, edges = phones
    halved = (stops[labels] > 0) & (edges[1:] - edges[:-1] > 1)
    kept = np.concatenate([[0], (1 + halved).cumsum()])
    states, cuts = np.empty(kept[-1], np.int64), np.empty(kept[-1] + 1, np.int64)
    states[kept[:-1]], cuts[kept[1:] - 1] = 2 * labels, (edges[:-1] + edges[1:]) // 2
    states[kept[1:] - 1], cuts[kept] = 2 * labels + 1, edges
    return StateChain(states, cuts), kept


class BoundaryPosteriors:
    def __init__(self, model: BoundaryModel, shift: Seconds) -> None:
        reach = max(round(_REACH / shift), 1)
        self._moves = np.arange(-reach, reach + 1)
        self._prior = -((self._moves * shift / _DEVIATION) ** 2) / 2
        self._scale = _ACOUSTIC_SCALE * shift
        tables = model.means, 1 / model.variances, model.precision, model.durations
        self._model = tuple(np.ascontiguousarray(table, np.float64) for table in tables)

    def estimate_edges(self, chain: StateChain, cepstra: np.ndarray) -> np.ndarray:
        """[n+1]: the edges of a chain of states over `cepstra` [T, K], a frame apart at least.

        The first and the last stay, and so do the filler's, whose sound is not known.
        """
        (states, edges), width = chain, len(self._moves)
        scores = np.empty((len(states), width, width))
        work = np.empty((3, cepstra.shape[1])), np.empty((3, 2 * width))
        _score(states, edges, cepstra, *self._model, self._prior, self._scale, *work, scores)
        return edges + np.einsum("nw,w->n", posteriors(scores), self._moves)


@bare_kernel
def _score(
    states: np.ndarray,  # [n] int: the class of each state
    edges: np.ndarray,  # [n+1] int: frames
    cepstra: np.ndarray,  # [T, K] float64
    means: np.ndarray,  # [classes, K]
    precisions: np.ndarray,  # [classes, K]
    pooled: np.ndarray,  # [K]
    durations: np.ndarray,  # a row for each class
    prior: np.ndarray,  # [W] of each move
    scale: float,
    vectors: np.ndarray,  # [3, K] scratch
    terms: np.ndarray,  # [3, 2W] scratch
    scores: np.ndarray,  # [n, W, W] out
) -> None:
    """`scores[n, i, j]`: of state n, if its edges make the moves i and j; less a constant."""
    (frames, size), width, count = cepstra.shape, len(prior), len(states)
    mean, before, toward = vectors[0], vectors[1], vectors[2]
    opening, closing, lasting = terms[0], terms[1], terms[2]
    for n in range(count):
        state, start, end = states[n], edges[n], edges[n + 1]
        # A pause takes the mean of its own frames, so that noise is not taken for speech.
        own = end - start if state // 2 == SILENCE else 0
        for k in range(size):
            total = _PAUSE_PRIOR * means[state, k]
            for t in range(start, start + own):
                total += cepstra[t, k]
            before[k], mean[k] = mean[k], total / (own + _PAUSE_PRIOR)
        distance = constant = 0.0
        for k in range(size):
            constant += math.log(precisions[state, k])
            toward[k] = 0.0
            for j in range(size if n else 0):
                toward[k] += (mean[j] - before[j]) * pooled[j, k]
            distance += toward[k] * (mean[k] - before[k]) if n else 0.0
        weight = _CHANGE_WEIGHT / (math.sqrt(abs(distance)) + 1e-12)

        for side in range(2):  # the frames that each edge passes, and the change at the first
            edge, out, passed = n + side, terms[side], 0.0
            fixed = edge in (0, count) or FILLER in (states[edge - 1] // 2, states[edge] // 2)
            for i in range(width):
                t = edges[edge] + i - width // 2
                allowed = t == edges[edge] if fixed else 0 < t < frames
                out[i] = (passed if side else prior[i] - passed) if allowed else _IMPOSSIBLE
                if 0 <= t < frames:
                    density, change = constant, 0.0
                    for k in range(size):
                        density -= (cepstra[t, k] - mean[k]) ** 2 * precisions[state, k]
                        change += (cepstra[t, k] - cepstra[t - 1, k]) * toward[k]
                    passed += scale * density / 2
                    out[i] += 0.0 if side else weight * change
        centre, precision = durations[state, 0], durations[state, 1]
        for i in range(2 * width - 1):
            lasting[i], length = _IMPOSSIBLE, end - start + i + 1 - width
            if length > 0:
                log = math.log(length)
                lasting[i] = -precision * (log - centre) ** 2 / 2 - log * (precision > 0)
        for i in range(width):
            for j in range(width):
                scores[n, i, j] = opening[i] + closing[j] + lasting[j - i + width - 1]


def posteriors(scores: np.ndarray) -> np.ndarray:
    """[n+1, W] of each edge's places, given the `scores` [n, W, W] of neighbouring edges' pairs."""
    forward, backward = np.zeros((2, len(scores) + 1, scores.shape[1]))
    _sweep(np.ascontiguousarray(scores.transpose(0, 2, 1)), forward)
    _sweep(np.ascontiguousarray(scores[::-1]), backward)
    both = forward + backward[::-1]
    shares = np.exp(both - both.max(1, keepdims=True))
    return shares / shares.sum(1, keepdims=True)


@bare_kernel
def _sweep(
    scores: np.ndarray,  # [n, W, W] float64
    sums: np.ndarray,  # [n+1, W] float64, of which row 0 is given
) -> None:
    """sums[n+1, j] = log Σ_i exp(sums[n, i] + scores[n, j, i])"""
    count, width, _ = scores.shape
    for n in range(count):
        for j in range(width):
            best, total = -np.inf, 0.0
            for i in range(width):
                best = max(best, sums[n, i] + scores[n, j, i])
            for i in range(width):
                term = sums[n, i] + scores[n, j, i] - best
                if term > _NEGLIGIBLE:
                    total += np.exp(term)
            sums[n + 1, j] = best + np.log(total)
