"""From the evidence of phones to their scores, and to the phones that were heard.

The basis is the goodness of pronunciation (GOP): how a phone's score compares with its rivals'. A
`Fit` is the product of two logistic regressions on such measures. One gives the score that people
would, and the other the probability that no other phone was said in its place.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segscore.assessment.evidence import Evidence
from segscore.models.acoustic import AcousticModel

_FLOOR = 30.0  # no rival counts as further below the best, in log probability
_ENCODER_SCALE = 0.2  # a discriminant of hundreds of columns is far too sure of itself
_NEARBY = 25  # phones on each side, which is a sentence or so
_TRUST = 3.0  # the log odds by which a rival must beat the expected phone to be heard
_LENIENCY = 4.0  # without a fit, the log odds of the expected phone before any sound is heard
_GOP_MEASURES = 5
_OTHER_MEASURES = 9
_VIEWS = 5  # of each measure: its own, its two neighbours', its word's and its sentence's


class EncoderName(NamedTuple):
    name: str  # on the hub, or a folder's absolute path
    digest: str  # of the weights
    layer: int


@dataclass(frozen=True, eq=False)
class Fit:
    """What one model's evidence means, as learnt from people's scores."""

    model: str  # its digest
    phones: tuple[str, ...]
    scale: float  # turns the model's scores into log probabilities
    weights: np.ndarray  # [count_measures] of `describe_phones`
    biases: np.ndarray  # [P] of the expected phone
    detector: np.ndarray  # [count_measures + 1] to the log odds against a substitution
    encoder: EncoderName | None = None
    discriminant: np.ndarray | None = None  # [H + 1, P] from the encoder's states to phones
    about: str = ""  # whose speech it was fitted on

    def score(self, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
        """Return each phone's score [N], and the column of `rivals` that was heard [N]."""
        rivals, encoded = to_logs(evidence.freed, self.scale), None
        if self.discriminant is not None:
            encoded = classify_states(evidence.states, self.discriminant)
            # The encoder has no class for silence, so that is as likely as the expected phone.
            rivals += np.column_stack([encoded, _pick(encoded, evidence.phones)])
        measures = describe_phones(evidence, self.scale, encoded)
        scores = sigmoid(measures @ self.weights + self.biases[evidence.phones])
        scores *= sigmoid(measures @ self.detector[:-1] + self.detector[-1])
        return scores, _find_heard(rivals, evidence.phones)


@dataclass(frozen=True)
class Posterior:
    """The score where there is no fit: the probability that the expected phone was said."""

    scale: float

    def score(self, evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
        """Return each phone's score [N], and the column of `rivals` that was heard [N]."""
        own, others = _split_rivals(to_logs(evidence.rivals, self.scale), evidence.phones)
        scores = sigmoid(own - np.logaddexp.reduce(others, 1) + _LENIENCY)
        return scores, _find_heard(to_logs(evidence.freed, self.scale), evidence.phones)


def choose_scale(model: AcousticModel) -> float:
    """Return the acoustic scale: likelihoods of overlapping frames overstate their case."""
    return 1 / max(model.decoding.lm_weight, 1)


def sigmoid(logits: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -logits))


def to_logs(scores: np.ndarray, scale: float) -> np.ndarray:
    """Return each row's scores as finite log odds against its best."""
    finite = np.nan_to_num(scores.astype(float), nan=-1e30, neginf=-1e30)
    return (scale * (finite - finite.max(1, keepdims=True))).clip(-_FLOOR)


def classify_states(states: np.ndarray, discriminant: np.ndarray) -> np.ndarray:
    """Return the log odds [N, P] of each phone, from an encoder's states [N, H]."""
    return to_logs(states @ discriminant[:-1] + discriminant[-1], _ENCODER_SCALE)


def count_measures(has_encoder: bool) -> int:
    return _VIEWS * (_OTHER_MEASURES + _GOP_MEASURES * (2 + has_encoder))


def describe_phones(evidence: Evidence, scale: float, encoded: np.ndarray | None) -> np.ndarray:
    """Return the measures [N, count_measures] that a fit weighs. A stored fit relies on them.

    A measure of one short phone is noisy, and listeners judge a phone with its word. So each comes
    with those of the phones on either side, and with its mean over the word and the sentence.
    """
    phones, rivals = evidence.phones, to_logs(evidence.rivals, scale)
    words, utterances = evidence.opens_word.cumsum(), evidence.opens_utterance.cumsum()
    word = _find_runs(words)
    gains = scale * evidence.gains
    doubtful = evidence.rivals.argmax(1) != phones
    freed = np.where(doubtful[:, None], to_logs(evidence.freed, scale), rivals)
    columns = [
        np.log(evidence.seconds),
        np.log1p(100 * evidence.pauses.clip(0, 2)),
        evidence.levels.clip(-10, 10),
        np.arcsinh(gains),
        np.arcsinh(gains / (10 * evidence.seconds)),
        np.arcsinh(_pick(rivals, phones) - rivals[:, -1]),
        np.log(word[1] - word[0]),
        evidence.opens_word,
        np.roll(evidence.opens_word, -1),
        *_measure_gop(rivals, phones),
        *_measure_gop(freed, phones),
        *(() if encoded is None else _measure_gop(encoded, phones)),
    ]
    own = np.column_stack(columns)
    rows = np.arange(len(own))
    first, end = _find_runs(utterances)
    sentence = np.maximum(rows - _NEARBY, first), np.minimum(rows + _NEARBY + 1, end)
    before, after = own[np.maximum(rows - 1, first)], own[np.minimum(rows + 1, end - 1)]
    return np.hstack([own, before, after, _average(own, *word), _average(own, *sentence)])


def weigh_sentence(weights: np.ndarray) -> np.ndarray:
    """Return weights that give, near enough, the mean of what these give over a sentence."""
    views = weights.reshape(_VIEWS, -1)
    return np.concatenate([np.zeros(views[:-1].size), views.sum(0)])


def _measure_gop(logs: np.ndarray, phones: np.ndarray) -> list[np.ndarray]:
    """Compare each expected phone with its rivals: by margin, rank and posterior probability."""
    own, others = _split_rivals(logs, phones)
    posterior = own - np.logaddexp.reduce(logs, 1)
    return [
        np.arcsinh(own - others.max(1).clip(-_FLOOR)),
        np.arcsinh(own - logs.mean(1)),
        np.log1p((others > own[:, None]).sum(1)),
        np.exp(posterior),
        np.arcsinh(posterior),
    ]


def _find_heard(logs: np.ndarray, phones: np.ndarray) -> np.ndarray:
    own, others = _split_rivals(logs, phones)
    return np.where(others.max(1) > own + _TRUST, others.argmax(1), phones)


def _split_rivals(logs: np.ndarray, phones: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's entry for its phone, and the rows with -inf in that place."""
    is_own = np.arange(logs.shape[1]) == phones[:, None]
    return logs[is_own], np.where(is_own, -math.inf, logs)


def _pick(logs: np.ndarray, phones: np.ndarray) -> np.ndarray:
    return logs[np.arange(len(phones)), phones]


def _find_runs(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of these rising numbers, return where the run of its equals starts and ends."""
    return numbers.searchsorted(numbers), numbers.searchsorted(numbers, "right")


def _average(rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    sums = np.pad(rows.cumsum(0), ((1, 0), (0, 0)))
    return (sums[ends] - sums[starts]) / (ends - starts)[:, None]
