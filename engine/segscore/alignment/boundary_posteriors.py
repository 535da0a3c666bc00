"""Where each boundary of a known sequence of phones is expected to lie.

A boundary may move a few frames from where the search put it. Each way to place them all has a
score, and the time of each is its mean under the posterior, so it may fall between frames.
"""

from typing import Any, NamedTuple

import numpy as np

from segscore.formats.utterances import Seconds
from segscore.kernels.compiling import bare_kernel
from segscore.models.boundaries import BoundaryModel
from segscore.models.context import FILLER, SILENCE

_REACH = 0.05  # seconds that a boundary may move
_DEVIATION = 0.02  # seconds, of a normal prior about the search's time
_ACOUSTIC_SCALE = 14.0  # for each second of a frame's shift: neighbours share their evidence
_CHANGE_WEIGHT = 1.5  # for each deviation that the spectrum moves toward the next state
_PAUSE_PRIOR = 5.0  # frames' worth of the model's silence
_IMPOSSIBLE = -1e30
_NEGLIGIBLE = -20.0  # below the best term of a sum


class Chain(NamedTuple):
    """Link i has the frames `edges[i]` to `edges[i+1] - 1`. There is one at least."""

    labels: np.ndarray  # [n]
    edges: np.ndarray  # [n+1]

    @classmethod
    def of(cls, stretches: np.ndarray, frames: int) -> "Chain":
        """From the label, start and end [·, 3] of all that is not silence."""
        labels, starts, ends = stretches[stretches[:, 2] > stretches[:, 1]].T
        edges = np.unique(np.concatenate([[0, frames], starts, ends]))
        links = np.full(len(edges) - 1, SILENCE)
        links[edges.searchsorted(starts)] = labels
        return cls(links, edges)

    def between(self, start: int, stop: int) -> "Chain":
        """What lies in these frames, counted from `start`."""
        first, last = self.edges.searchsorted(start, "right") - 1, self.edges.searchsorted(stop)
        edges = self.edges[first : last + 1].clip(start, stop)
        return Chain(self.labels[first:last], edges - start)


def state_chain(phones: Chain, stops: np.ndarray) -> tuple[Chain, np.ndarray]:
    """The states of `phones`, a stop being cut in half, and where each old edge is in the new."""
    labels, edges = phones
    halved = (stops[labels] > 0) & (edges[1:] - edges[:-1] > 1)
    kept = np.concatenate([[0], (1 + halved).cumsum()])
    states, cuts = np.empty(kept[-1], np.int64), np.empty(kept[-1] + 1, np.int64)
    states[kept[:-1]], cuts[kept[1:] - 1] = 2 * labels, (edges[:-1] + edges[1:]) // 2
    states[kept[1:] - 1], cuts[kept] = 2 * labels + 1, edges
    return Chain(states, cuts), kept


class BoundaryPosteriors:
    def __init__(self, model: BoundaryModel, shift: Seconds) -> None:
        self._model, reach = model, max(round(_REACH / shift), 1)
        self._moves = np.arange(-reach, reach + 1)
        self._prior = -((self._moves * shift / _DEVIATION) ** 2) / 2
        self._scale = _ACOUSTIC_SCALE * shift

    def expected(self, chain: Chain, cepstra: np.ndarray) -> np.ndarray:
        """[n+1]: the edges of a chain of states over `cepstra` [T, K], a frame apart at least.

        The first and the last stay, and so do the filler's, whose sound is not known.
        """
        places, scores = self.scores(chain, cepstra)
        return (posteriors(scores) * places).sum(1)

    def scores(self, chain: Chain, cepstra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each edge's W places [n+1, W], and each state's score between any two [n, W, W]."""
        (states, edges), (frames, size) = chain, cepstra.shape
        places = edges[:, None] + self._moves
        fixed = np.concatenate([[True], states // 2 == FILLER, [True]])
        fixed = (fixed[:-1] | fixed[1:])[:, None]
        allowed = np.where(fixed, self._moves == 0, (places > 0) & (places < frames))
        inside = places.clip(0, frames)

        sums = np.zeros((frames + 1, 2 * size + 1))
        sums[1:, :size], sums[1:, size:-1], sums[1:, -1] = cepstra**2, cepstra, 1
        sums = sums.cumsum(0, out=sums)[inside]
        means, precisions = self._means(states, sums), 1 / self._model.variances[states]
        constants = (np.log(precisions) - means**2 * precisions).sum(1, keepdims=True) / 2
        # A state's score of a frame x is linear in [x², x, 1].
        forms = self._scale * np.hstack([-precisions / 2, means * precisions, constants])
        opening = -np.einsum("nwk,nk->nw", sums[:-1], forms)
        closing = np.einsum("nwk,nk->nw", sums[1:], forms)
        closing[:-1] += self._prior + _CHANGE_WEIGHT * self._changes(means, inside[1:-1], cepstra)
        opening[~allowed[:-1]], closing[~allowed[1:]] = _IMPOSSIBLE, _IMPOSSIBLE

        # Durations depend on the difference of two moves alone.
        width = len(self._moves)
        lengths = (edges[1:] - edges[:-1])[:, None] + np.arange(1 - width, width)
        logs, (mean, precision) = np.log(np.maximum(lengths, 1)), self._model.durations[states].T
        lasting = -precision[:, None] * (logs - mean[:, None]) ** 2 / 2
        lasting -= logs * (precision > 0)[:, None]
        lasting[lengths < 1] = _IMPOSSIBLE
        lasting = lasting.take(self._moves - self._moves[:, None] + width - 1, 1)
        return places, lasting + opening[:, :, None] + closing[:, None]

    def _means(self, states: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """[n, K]. A pause takes that of its own frames, so that noise is not taken for speech."""
        means, pauses = self._model.means[states], np.flatnonzero(states // 2 == SILENCE)
        unmoved = sums[:, len(self._moves) // 2, means.shape[1] :]
        own = unmoved[pauses + 1] - unmoved[pauses]
        means[pauses] = (own[:, :-1] + _PAUSE_PRIOR * means[pauses]) / (own[:, -1:] + _PAUSE_PRIOR)
        return means

    def _changes(self, means: np.ndarray, places: np.ndarray, cepstra: np.ndarray) -> np.ndarray:
        """[n-1, W]: how far the spectrum moves at each place, from one state toward the next."""
        toward = np.einsum("nk,kj->nj", means[1:] - means[:-1], self._model.precision)
        distances = np.sqrt(np.abs((toward * (means[1:] - means[:-1])).sum(1, keepdims=True)))
        steps = np.zeros((len(cepstra) + 1, cepstra.shape[1]))
        steps[1:-1] = cepstra[1:] - cepstra[:-1]
        return np.einsum("nwk,nk->nw", steps[places], toward / np.maximum(distances, 1e-9))


def posteriors(scores: np.ndarray) -> np.ndarray:
    """[n+1, W] of each edge's places, given the `scores` [n, W, W] of neighbouring edges' pairs."""
    forward, backward = np.zeros((2, len(scores) + 1, scores.shape[1]))
    _sweep(np.ascontiguousarray(scores.transpose(0, 2, 1)), forward)
    _sweep(np.ascontiguousarray(scores[::-1]), backward)
    both = forward + backward[::-1]
    shares = np.exp(both - both.max(1, keepdims=True))
    return shares / shares.sum(1, keepdims=True)


@bare_kernel
def _sweep(scores: Any, sums: Any) -> None:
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
