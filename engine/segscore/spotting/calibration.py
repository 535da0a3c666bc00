"""From the evidence for a hit to the probability that it is right, by logistic regressions."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segscore.models.acoustic import AcousticModel
from segscore.models.model import Model

WEIGHTS = Path(__file__).parents[1] / "bundled" / "spotting.json"

_FLOOR = 0.01


class Evidence(NamedTuple):
    """What speaks for each of N runs of first-pass words being a term. Each field is [N]."""

    length: np.ndarray  # the log of the term's count of phones or letters
    edits: np.ndarray  # the cost of turning those into the run's
    sureness: np.ndarray  # the log odds of the run's least confident word
    rarity: np.ndarray  # minus the log probability that the language model gave the run
    known: np.ndarray  # 1 if the first pass could have written the term, and else 0
    gain: np.ndarray  # the term's acoustic score less the run's, as a log probability

    def take(self, chosen: np.ndarray) -> "Evidence":
        return Evidence(*(column[chosen] for column in self))


class Calibration(NamedTuple):
    """Each regression is a `bias`, and the weights of some fields of `Evidence`."""

    written: dict[str, float]  # for a term that the first pass wrote
    unverified: dict[str, float]  # for other words, before `gain` is known
    verified: dict[str, float]


def name_kind(model: AcousticModel, has_language: bool) -> str:
    """Return the name of the calibration for a model, with or without a language model."""
    if model.tokens:
        kind = "ctc"
    else:
        kind = "network" if isinstance(model, Model) and model.network else "gaussians"
    return kind + " with lm" * has_language


def load_calibration(kind: str) -> Calibration:
    """Read the weights that `scripts/fit_spotting.py` wrote."""
    return Calibration(**json.loads(WEIGHTS.read_text("utf-8"))[kind])


def estimate_chances(weights: dict[str, float], evidence: Evidence) -> np.ndarray:
    """Return each run's probability by one regression."""
    odds = np.full(len(evidence.length), float(weights["bias"]))
    for name, column in evidence._asdict().items():
        odds += weights.get(name, 0.0) * column
    return (1 + np.tanh(odds / 2)) / 2


def compute_log_odds(confidences: np.ndarray) -> np.ndarray:
    return np.log((confidences + _FLOOR) / (1 + _FLOOR - confidences))
