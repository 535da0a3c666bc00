"""Learning a `Fit` from the evidence of phones and the scores that people gave them."""

from typing import NamedTuple

import numpy as np

from segscore.assessment.evidence import Evidence
from segscore.assessment.ratings import correlate
from segscore.assessment.rivals import list_phones
from segscore.assessment.scoring import (
    EncoderName,
    Fit,
    choose_scale,
    classify_states,
    describe_phones,
    sigmoid,
    to_logs,
    weigh_sentence,
)
from segscore.assessment.storage import identify_model
from segscore.errors import InputError
from segscore.models.acoustic import AcousticModel
from segscore.records.assessments import MARKED_DOWN

_FOLDS = 5
_LEAST_RATED = 100  # phones
_LEAST_GOOD = 50
_PENALTIES = (3.0, 10.0, 30.0, 100.0, 300.0)  # on the squared weights of standardised measures
_NEWTON_STEPS = 8
_LEAST_SHRINKAGE = 0.1
_PLANTED_EVERY = 7  # phones; closer ones would spoil the context that each is judged in
_PLANTINGS = 3
# Higher values of these two find more substitutions, and agree less with people.
_SUBSTITUTION_RATE = 0.02  # that is assumed of a usual sentence
_FLUENCY_WEIGHT = 0.7


class Examples(NamedTuple):
    """Aligned phones, some of which people have scored."""

    evidence: Evidence
    targets: np.ndarray  # [N] from 0 to 1, or NaN where nobody gave a score
    speakers: np.ndarray  # [N] a number for each


class _Problem(NamedTuple):
    """The rows of a regression."""

    inputs: np.ndarray  # [R, I]
    targets: np.ndarray  # [R]
    folds: np.ndarray  # [R]

    def solve(self, penalty: float, without: int) -> np.ndarray:
        """Return the weights [I + 1] of the inputs and of 1, learnt `without` that fold."""
        kept = self.folds != without
        mean, deviation = self.inputs.mean(0), self.inputs.std(0).clip(0.1)
        standard = np.column_stack([(self.inputs[kept] - mean) / deviation, np.ones(kept.sum())])
        weights = _regress(standard, self.targets[kept], penalty)
        slopes = weights[:-1] / deviation
        return np.append(slopes, weights[-1] - slopes @ mean)


def learn_fit(
    model: AcousticModel, encoder: EncoderName | None, examples: Examples
) -> tuple[Fit, float | None]:
    """Return the fit, and Pearson's r on speakers who were held out in turn.

    With fewer than five speakers, utterances are held out instead.
    """
    evidence, targets, _ = examples
    phones, scale = list_phones(model), choose_scale(model)
    rated, good = np.isfinite(targets), ~(targets < MARKED_DOWN)
    folds = _assign_folds(examples, rated)
    if good.sum() < _LEAST_GOOD or np.ptp(targets[rated]) == 0:
        raise InputError(
            f"fit=new needs {_LEAST_GOOD} phones with high scores, and some with lower"
        )

    discriminant = encoded = None
    if encoder:
        # The regressions must see the discriminant as it does on speech that it has not heard.
        encoded = np.zeros((len(targets), len(phones)))
        for fold in range(_FOLDS):
            own = _estimate_discriminant(evidence, good & (folds != fold), len(phones))
            encoded[folds == fold] = classify_states(evidence.states[folds == fold], own)
        discriminant = _estimate_discriminant(evidence, good, len(phones))

    measures = describe_phones(evidence, scale, encoded)[rated]
    expected = np.eye(len(phones))[evidence.phones[rated]]
    rating = _Problem(np.hstack([measures, expected]), targets[rated], folds[rated])
    planted = _plant_substitutions(evidence, scale, encoded, good, folds)

    # The last row of weights is learnt from every fold, and each other without one.
    tried = [np.array([rating.solve(p, fold) for fold in range(_FOLDS + 1)]) for p in _PENALTIES]
    raters = min(tried, key=lambda own: np.square(_predict(own, rating) - rating.targets).sum())
    detectors = [
        _set_prior(planted.solve(_PENALTIES[0], fold), rater[: measures.shape[1]], measures)
        for fold, rater in enumerate(raters)
    ]
    kept = _predict(np.array(detectors), rating._replace(inputs=measures))
    held_out = correlate(_predict(raters, rating) * kept, rating.targets)

    weights, biases, bias = np.split(raters[-1], [measures.shape[1], -1])
    digest = identify_model(model)
    fit = Fit(digest, phones, scale, weights, biases + bias, detectors[-1], encoder, discriminant)
    return fit, held_out


def _predict(weights: np.ndarray, problem: _Problem) -> np.ndarray:
    """Return each row's probability, by the `weights` [folds, I + 1] that never saw its fold."""
    own = weights[problem.folds]
    return sigmoid((problem.inputs * own[:, :-1]).sum(1) + own[:, -1])


def _set_prior(detector: np.ndarray, rater: np.ndarray, measures: np.ndarray) -> np.ndarray:
    """Return the detector for a real rate of substitutions, and bolder in better sentences.

    A rival's win means more where the model follows the rest of the sentence well.
    """
    fluency = _FLUENCY_WEIGHT * weigh_sentence(rater)
    prior = np.log((1 / _SUBSTITUTION_RATE - 1) / (_PLANTED_EVERY - 1))
    return detector + np.append(-fluency, prior + measures.mean(0) @ fluency)


def _assign_folds(examples: Examples, rated: np.ndarray) -> np.ndarray:
    """Return the fold [N] of each phone, or refuse scores that are too few to learn from."""
    for groups in (examples.speakers, examples.evidence.opens_utterance.cumsum()):
        names = np.unique(groups[rated])
        if len(names) >= _FOLDS and rated.sum() >= _LEAST_RATED:
            return names.searchsorted(groups) % _FOLDS
    raise InputError(
        f"fit=new needs the scores of {_LEAST_RATED} spoken phones in {_FOLDS} utterances, and "
        f"has those of {rated.sum()} in {len(names)}"
    )


def _plant_substitutions(
    evidence: Evidence,
    scale: float,
    encoded: np.ndarray | None,
    good: np.ndarray,
    folds: np.ndarray,
) -> _Problem:
    """Return the `good` phones, some as if the text had asked for another. Their target is 0.

    People's low scores come in runs, from weak speakers. A regression on those alone forgives a
    plainly wrong phone in a fluent sentence.
    """
    random = np.random.default_rng(0)
    rows, count = np.arange(len(good)), evidence.rivals.shape[1] - 1
    scores = to_logs(evidence.rivals, scale) / scale
    parts = []
    for _ in range(_PLANTINGS):
        chosen = good & (random.integers(_PLANTED_EVERY, size=len(rows)) == 0)
        phones = (evidence.phones + chosen * random.integers(1, count, len(rows))) % count
        gains = evidence.gains + scores[rows, phones] - scores[rows, evidence.phones]
        measures = describe_phones(evidence._replace(phones=phones, gains=gains), scale, encoded)
        parts.append((measures[good], 1.0 - chosen[good], folds[good]))
    return _Problem(*map(np.concatenate, zip(*parts, strict=True)))


def _estimate_discriminant(evidence: Evidence, rows: np.ndarray, count: int) -> np.ndarray:
    """Return [H + 1, P]: the log densities of Gaussians of the phones, with one covariance."""
    if not rows.any():
        raise InputError("fit=new with encoder= needs phones with high scores from more speakers")
    states, phones = evidence.states[rows].astype(float), evidence.phones[rows]
    members = np.eye(count)[phones]
    means = (members.T @ states + states.mean(0)) / (members.sum(0) + 1)[:, None]
    centred = states - means[phones]
    covariance = centred.T @ centred / len(centred)
    size = len(covariance)
    shrinkage = max(size / (size + len(centred)), _LEAST_SHRINKAGE)
    diagonal = np.diag(covariance.diagonal() + 1e-6)
    slopes = np.linalg.solve((1 - shrinkage) * covariance + shrinkage * diagonal, means.T)
    return np.vstack([slopes, -0.5 * (means.T * slopes).sum(0)])


def _regress(inputs: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
    """Return the weights of a logistic regression, by Newton's method. The last input is 1."""
    penalties = np.append(np.full(inputs.shape[1] - 1, penalty), 1e-3)
    weights = np.zeros(inputs.shape[1])
    for _ in range(_NEWTON_STEPS):
        scores = sigmoid(inputs @ weights)
        gradient = inputs.T @ (targets - scores) - penalties * weights
        scaled = inputs * np.sqrt(scores * (1 - scores))[:, None]
        weights += np.linalg.solve(scaled.T @ scaled + np.diag(penalties), gradient)
    return weights
