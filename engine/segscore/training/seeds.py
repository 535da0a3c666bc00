"""The first utterances of a corpus of chapters, found with no model and in any language.

A flat start needs to know which words are in which seconds. Here an HMM with one state for each
phone learns that by Baum-Welch, from loudness at first, and then from its own Gaussians. It has to
keep every placing in play until the phones take shape, so it needs posteriors, not a best path.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segscore.kernels.chain_posteriors import Chain, chain_posteriors

FRAME = 0.03  # seconds

# The classes of states. A preamble is speech before the text begins.
_PAUSE, _PREAMBLE, _UNKNOWN, _FIRST_PHONE = range(4)
_UNKNOWN_PHONES = 5  # the room that is left for an unknown word
_STAY_IN_PAUSE = 0.9
_STAY_IN_PREAMBLE = 0.98
_PAUSE_AFTER_WORD = 0.1
_PAUSE_AFTER_SENTENCE = 0.7
# Scores of a frame.
_FLOOR = -8.0  # the least, below the best class
_IN_PAUSE = -1.0  # of other speech in a pause
_IN_PREAMBLE = -0.1  # of any speech in a preamble
_SONORITY = 1.5  # of a vowel, for being louder than its neighbours
_QUIET = 2.0  # of a pause, for being quiet
_SCALE = 0.5  # of the Gaussians' scores
_LEVEL_SCALE = 0.5  # of the scores from loudness beside them
_PRIOR_FRAMES = 10.0
_FOLDS = 8
_FOLD_FRAMES = 50

# A trial takes the first seconds of a few chapters. In its first rounds, a path has to end near
# where the chapter's pace would take it: within a share of the phones, and some more.
_TRIAL_CHAPTERS = 6
_TRIAL_SECONDS = 100
_TRIAL_ROUNDS = 7
_PACED_ROUNDS = 4
_PACE_SHARE = 0.08
_PACE_PHONES = 30.0
_PREAMBLES = (0, 8, 16, 24, 32, 40)  # seconds, supposed in turn
_LONGEST_PREAMBLE = 90  # seconds
_LEARNT = 1.0  # the fit that ends the trials: those that fail reach 0.7, the others 1.3 at least
_SURE = 0.9  # the least posterior of a cut
_LEAST_PAUSE = 4  # frames of a cut
_SHORTEST = 2.0  # seconds of a seed
_LONGEST = 25.0


class Opening(NamedTuple):
    """The start of a chapter."""

    frames: np.ndarray  # [T, F] after CMVN, `FRAME` apart
    energy: np.ndarray  # [T]
    loud: np.ndarray  # [T] the share of each frame that is loud
    words: Sequence[Sequence[str]]  # the phones of each; none if it is unknown
    find_sentence_starts: Sequence[bool]  # of each word
    total: float  # loud frames of the whole chapter


class Seed(NamedTuple):
    """The words `first` to `last - 1` of a chapter, and their seconds."""

    chapter: int
    start: float
    end: float
    first: int
    last: int


class _Chapter:
    """A state for each phone of an opening, and one that may be left out between two words."""

    def __init__(self, opening: Opening, classes: dict[str, int], vowels: np.ndarray) -> None:
        self.frames = opening.frames.astype(np.float64)
        self._loud = opening.loud
        states = [_PREAMBLE]
        onward = [1.0]
        for phones, ends in zip(
            opening.words, [*opening.find_sentence_starts[1:], True], strict=True
        ):
            own = [classes[phone] for phone in phones] or [_UNKNOWN] * _UNKNOWN_PHONES
            states += [*own, _PAUSE]
            onward += [1.0] * (len(own) - 1)
            onward += [_PAUSE_AFTER_SENTENCE if ends else _PAUSE_AFTER_WORD, 1.0]
        kinds = np.array(states)
        self._phones = np.cumsum(kinds >= _UNKNOWN)
        self.words = np.cumsum(kinds == _PAUSE)
        self._pace = self._phones[-1] / max(opening.total, 1)
        stay = np.where(kinds == _PAUSE, _STAY_IN_PAUSE, 1 - np.clip(0.9 * self._pace, 0.05, 0.9))
        stay[0] = _STAY_IN_PREAMBLE
        stay[-1] = 1
        self.chain = Chain(kinds, stay, (1 - stay) * onward, (1 - stay) * np.subtract(1, onward))
        self.by_level = _score_by_level(opening, vowels)

    def compute_posteriors(
        self, scores: np.ndarray, preamble: int = 0, paced: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Place the first frames, of which about `preamble` are supposed to have no text."""
        emissions = np.exp((scores - scores.max(1, keepdims=True)).clip(_FLOOR))
        emissions[: 3 * preamble // 4, _PREAMBLE + 1 :] = 0
        emissions[round(_LONGEST_PREAMBLE / FRAME) :, _PREAMBLE] = 0
        due = self._pace * self._loud[preamble : len(scores)].sum()
        misses = (self._phones - due) / (_PACE_SHARE * due + _PACE_PHONES)
        return chain_posteriors(emissions, self.chain, np.exp(-(misses**2) / 2) if paced else None)


class _Gaussians:
    """A mean for each class, and one full covariance.

    A frame is scored by the means of the other folds. Its own would confirm any mistake.
    """

    def __init__(self, chapters: Sequence[_Chapter], shares: Sequence[np.ndarray]) -> None:
        frames = np.concatenate([c.frames[: len(s)] for c, s in zip(chapters, shares, strict=True)])
        folds = np.concatenate([_assign_folds(len(own), i) for i, own in enumerate(shares)])
        gamma = np.concatenate(shares)
        counts = np.stack([gamma[folds == k].sum(0) for k in range(_FOLDS)])[..., None]
        sums = np.stack([gamma[folds == k].T @ frames[folds == k] for k in range(_FOLDS)])
        count = counts.sum(0)
        total = sums.sum(0)
        speech = total[_FIRST_PHONE:].sum(0) / (count[_FIRST_PHONE:].sum() + 1)
        self._means = (total - sums + _PRIOR_FRAMES * speech) / (count - counts + _PRIOR_FRAMES)
        within = (frames.T @ frames - total.T @ (total / (count + _PRIOR_FRAMES))) / len(frames)
        self._precision = np.linalg.inv(within + 0.01 * np.eye(len(within)))
        self._priors = (count[_FIRST_PHONE:, 0] + 1) / (count[_FIRST_PHONE:] + 1).sum()

    def score_frames(self, frames: np.ndarray, chapter: int) -> np.ndarray:
        """Score each frame in each class, [T, C], relative to speech of any phone."""
        scores = np.empty((len(frames), self._means.shape[1]))
        folds = _assign_folds(len(frames), chapter)
        for k, means in enumerate(self._means):
            weights = _SCALE * self._precision @ means.T
            scores[folds == k] = frames[folds == k] @ weights - (means.T * weights).sum(0) / 2
        scores -= scores[:, _FIRST_PHONE:].max(1, keepdims=True)
        scores -= np.log(np.exp(scores[:, _FIRST_PHONE:]) @ self._priors)[:, None]
        scores[:, _UNKNOWN] = 0
        scores[:, _PREAMBLE] = scores[:, _PAUSE].clip(_IN_PREAMBLE)
        scores[:, _PAUSE] = scores[:, _PAUSE].clip(_IN_PAUSE)
        return scores


def find_seeds(openings: Sequence[Opening]) -> list[Seed]:
    """Find stretches of the chapters whose words are known well enough to train on."""
    phones = sorted({phone for each in openings for word in each.words for phone in word})
    classes = {phone: number for number, phone in enumerate(phones, _FIRST_PHONE)}
    vowels = _guess_vowels(openings, classes)
    chapters = [_Chapter(each, classes, vowels) for each in openings]
    trials = []
    for seconds in _PREAMBLES:
        trials.append(_run_trial(chapters[:_TRIAL_CHAPTERS], round(seconds / FRAME)))
        if trials[-1][0] >= _LEARNT:
            break
    model = max(trials, key=lambda trial: trial[0])[1]
    for count in (round(2 * _TRIAL_SECONDS / FRAME), None):
        scores = [model.score_frames(c.frames[:count], i) for i, c in enumerate(chapters)]
        found = [c.compute_posteriors(own) for c, own in zip(chapters, scores, strict=True)]
        model = _Gaussians(chapters, [shares for shares, _, _ in found])
    fits = {}
    for number, (shares, states, sure) in enumerate(found):
        for start, end in itertools.pairwise(_find_cuts(chapters[number], states, sure)):
            first, last = chapters[number].words[states[[start, end]]].tolist()
            if first < last and (end - start) * FRAME <= _LONGEST:
                seed = Seed(number, start * FRAME, end * FRAME, first, last)
                fits[seed] = _measure_fit([shares[start:end]], [scores[number][start:end]])
    least = np.percentile([*fits.values(), 0], 75) / 2
    return [seed for seed, fit in fits.items() if fit > least]


def _run_trial(chapters: Sequence[_Chapter], preamble: int) -> tuple[float, _Gaussians]:
    """Learn Gaussians from nothing. Return how well they fit, and the Gaussians."""
    count = preamble + round(_TRIAL_SECONDS / FRAME)
    scores = levels = [chapter.by_level[:count] for chapter in chapters]
    for done in range(_TRIAL_ROUNDS):
        paced = done < _PACED_ROUNDS
        shares = [
            chapter.compute_posteriors(own, preamble * paced, paced)[0]
            for chapter, own in zip(chapters, scores, strict=True)
        ]
        model = _Gaussians(chapters, shares)
        learnt = [
            model.score_frames(chapter.frames[:count], i) for i, chapter in enumerate(chapters)
        ]
        scores = [own + _LEVEL_SCALE * level for own, level in zip(learnt, levels, strict=True)]
    return _measure_fit(shares, learnt), model


def _measure_fit(shares: Sequence[np.ndarray], scores: Sequence[np.ndarray]) -> float:
    """Measure how much better than any speech the placed phones fit, for each frame of speech."""
    gamma = np.concatenate(shares)
    own = np.concatenate(scores)
    speech = gamma[:, _FIRST_PHONE:].sum() + (gamma * (own <= _IN_PAUSE))[:, _PAUSE].sum()
    return float((gamma * own)[:, _FIRST_PHONE:].sum() / (speech + 1))


def _find_cuts(chapter: _Chapter, states: np.ndarray, sure: np.ndarray) -> Iterator[int]:
    """Yield the middles of pauses whose place in the text is certain, some seconds apart."""
    edges = [0, *(np.flatnonzero(np.diff(states)) + 1).tolist(), len(states)]
    last = -np.inf
    for start, end in itertools.pairwise(edges):
        middle = (start + end) // 2 if start else max(end - _LEAST_PAUSE, 0)  # after any preamble
        pause = chapter.chain.classes[states[start]] < _UNKNOWN and end - start >= _LEAST_PAUSE
        if pause and sure[middle] > _SURE and (middle - last) * FRAME >= _SHORTEST:
            last = middle
            yield middle


def _assign_folds(count: int, chapter: int) -> np.ndarray:
    return (np.arange(count) // _FOLD_FRAMES + chapter) % _FOLDS


def _guess_vowels(openings: Sequence[Opening], classes: dict[str, int]) -> np.ndarray:
    """Give each class [C] 1 if it seems to be a vowel, and -1 if a consonant.

    The two alternate, so they are the sides of the graph of neighbours. Every word has a vowel.
    """
    words = [[classes[p] for p in word] for each in openings for word in each.words if word]
    pairs = np.array([pair for word in words for pair in itertools.pairwise(word)], int)
    links = np.zeros((len(classes) + _FIRST_PHONE,) * 2)
    np.add.at(links, tuple(pairs.reshape(-1, 2).T), 1)
    links += links.T
    scales = (links.sum(1) + 1) ** -0.5
    sides = np.sign(np.linalg.eigh(scales[:, None] * links * scales)[1][:, 0]) * links.any(1)
    lacking = [sum(side not in sides[word] for word in words[:2000]) for side in (1, -1)]
    return sides if lacking[0] <= lacking[1] else -sides


def _score_by_level(opening: Opening, vowels: np.ndarray) -> np.ndarray:
    """Score [T, C] by energy alone: pauses are quiet, and vowels louder than what is near."""

    def smooth(values: np.ndarray, reach: int) -> np.ndarray:
        window = np.full(2 * reach + 1, 1 / (2 * reach + 1))
        return np.convolve(np.pad(values, reach, "edge"), window, "valid")

    energy = np.maximum(opening.energy, np.percentile(opening.energy, 20))
    rise = energy - smooth(energy, 3)
    scores = _SONORITY * np.tanh(rise / (rise.std() + 1e-6))[:, None] * vowels
    scores[:, _PAUSE] = np.where(smooth(opening.loud, 1) < 0.1, _QUIET, -_QUIET)
    scores[:, _PREAMBLE] = scores[:, _PAUSE].clip(_IN_PREAMBLE)
    return scores
