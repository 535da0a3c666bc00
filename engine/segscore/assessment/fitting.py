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
)
from segscore.assessment.storage import identify_model
from segscore.errors import InputError
from segscore.models.acoustic import AcousticModel
from segscore.records.assessments import MARKED_DOWN

_FOLDS = 5
_LEAST_RATED = 100  # phones
_PENALTIES = (3.0, 10.0, 30.0, 100.0, 300.0)  # on the squared weights of standardised measures
_NEWTON_STEPS = 8
_LEAST_SHRINKAGE = 0.1


class Examples(NamedTuple):
    """Aligned phones, some of which people have scored."""

    evidence: Evidence
    targets: np.ndarray  # [N] from 0 to 1, or NaN where nobody gave a score
    speakers: np.ndarray  # [N] a number for each


def learn_fit(
    model: AcousticModel, encoder: EncoderName | None, examples: Examples
) -> tuple[Fit, float | None]:
    """Return the fit, and Pearson's r on speakers who were held out in turn.

    With fewer than five speakers, utterances are held out instead.
    """
    evidence, targets, _ = examples
    phones, scale = list_phones(model), choose_scale(model)
    rated = np.isfinite(targets)
    folds = _assign_folds(examples, rated)

    discriminant = encoded = None
    if encoder:
        # The regression must see the discriminant as it does on speech that it has not heard.
        good = ~(targets < MARKED_DOWN)
        encoded = np.zeros((len(targets), len(phones)))
        for fold in range(_FOLDS):
            own = _estimate_discriminant(evidence, good & (folds != fold), len(phones))
            encoded[folds == fold] = classify_states(evidence.states[folds == fold], own)
        discriminant = _estimate_discriminant(evidence, good, len(phones))

    measures = describe_phones(evidence, scale, encoded)
    inputs = np.hstack([measures, np.eye(len(phones))[evidence.phones]])[rated]
    targets, folds = targets[rated], folds[rated]
    mean, deviation = inputs.mean(0), inputs.std(0).clip(0.1)
    inputs = np.column_stack([(inputs - mean) / deviation, np.ones(len(inputs))])
    held_out = {each: _predict_held_out(inputs, targets, folds, each) for each in _PENALTIES}
    penalty = min(_PENALTIES, key=lambda each: np.square(held_out[each] - targets).sum())

    found = _regress(inputs, targets, penalty)
    slopes = found[:-1] / deviation
    weights, biases = np.split(slopes, [measures.shape[1]])
    biases = biases + found[-1] - slopes @ mean
    fit = Fit(identify_model(model), phones, scale, weights, biases, encoder, discriminant)
    return fit, correlate(held_out[penalty], targets)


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


def _estimate_discriminant(evidence: Evidence, rows: np.ndarray, count: int) -> np.ndarray:
    """Return [H + 1, P]: the log densities of Gaussians of the phones, with one covariance."""
    if not rows.any():
        raise InputError("fit=new with encoder= needs phones that were scored as well pronounced")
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


def _predict_held_out(
    inputs: np.ndarray, targets: np.ndarray, folds: np.ndarray, penalty: float
) -> np.ndarray:
    predicted = np.empty(len(targets))
    for fold in range(_FOLDS):
        held = folds == fold
        predicted[held] = sigmoid(inputs[held] @ _regress(inputs[~held], targets[~held], penalty))
    return predicted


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
