"""Feedback to Level I: a metric (I-d) that parts what the higher levels must tell apart.

The phones say which straight-line segments are the same sound, and the phonemes which are not.
The metric shrinks the directions in which a phone's own segments vary. It stretches those between
two phones of different phonemes, as far as Level I has given those phones the same units.
"""

import functools

import numpy as np

from segscore.discovery.subphones import count_static_features, fit_lines
from segscore.kernels.ranges import join_ranges
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.models.context import FIRST_UNIT
from segscore.training.alignments import PHONE, Alignment
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_RIDGE = 0.1  # of a scatter's mean variance, added in every direction
_STRETCH = 0.5


def learn_metric(
    trainer: Trainer, labelled: Alignment, units: int, aligned: Alignment, phonemes: np.ndarray
) -> np.ndarray:
    """Learn a metric [2F, 2F] from Level I's labels, Level II's alignment and `phonemes` [P]."""
    work = functools.partial(
        _accumulate, aligned, (len(phonemes), units), count_static_features(trainer)
    )
    heard, sums, products = (part.cpu().numpy() for part in trainer.sum_batches(work, labelled))
    return solve_metric(heard, sums, products, phonemes)


def solve_metric(
    heard: np.ndarray, sums: np.ndarray, products: np.ndarray, phonemes: np.ndarray
) -> np.ndarray:
    """Find a map of row vectors, after which they are compared by Euclidean distance.

    `heard` [P, K] counts each phone's segments by their unit, `sums` [P, N] adds up its segments'
    vectors, and `products` [N, N] is the sum of every vector's outer product.
    """
    means = sums / np.maximum(heard.sum(1), 1)[:, None]
    whiten = _raise_scatter(products - means.T @ sums, -0.5)
    clashes = (heard / np.maximum(heard.sum(0), 1)) @ heard.T * (phonemes != phonemes[:, None])
    means = means @ whiten
    between = means.T @ (np.diag(clashes.sum(1)) - clashes) @ means  # Σ clash · gap gapᵀ
    return whiten @ _raise_scatter(between, _STRETCH)


def _raise_scatter(scatter: np.ndarray, exponent: float) -> np.ndarray:
    """Raise `scatter` to a power, at a mean variance of 1 and with the ridge."""
    variances, axes = np.linalg.eigh(scatter)
    variances = variances.clip(min=0) / max(variances.mean(), 1e-12) + _RIDGE
    return axes * variances**exponent @ axes.T


def _accumulate(
    aligned: Alignment,
    shape: tuple[int, int],
    static: int,
    _: Worker,
    labelled: Alignment,
    number: int,
) -> list[np.ndarray]:
    """Sum the arguments of `solve_metric`. A segment belongs to the phone that holds its middle."""
    frames = labelled.read_batch(number).frames
    segments = labelled.read_labels(number).segments
    owners = np.full(len(frames), -1)
    for phone, start, length in aligned.read_labels(number).phones[:, [PHONE, START, DURATION]]:
        owners[start : start + length] = phone
    phones = owners[segments[:, START] + segments[:, DURATION] // 2]
    kept = (segments[:, UNIT] >= FIRST_UNIT) & (phones >= 0)
    segments = segments[kept]
    phones = phones[kept]
    edges = np.cumsum([0, *segments[:, DURATION]])
    places = join_ranges(segments[:, START], segments[:, DURATION])
    vectors = fit_lines(frames[places, :static], edges)[0]
    heard = np.zeros(shape)
    sums = np.zeros((shape[0], 2 * static))
    np.add.at(heard, (phones, segments[:, UNIT] - FIRST_UNIT), 1)
    np.add.at(sums, phones, vectors)
    return [heard, sums, vectors.T @ vectors]
