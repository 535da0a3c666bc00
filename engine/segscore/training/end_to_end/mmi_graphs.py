"""The two graphs of lattice-free MMI: what was said, and all that might have been."""

import numpy as np
from numpy.typing import ArrayLike

from segscore.kernels.semi_markov import NO_UNIT, Graph
from segscore.models.context import FILLER, SILENCE

HOLD = -2.0  # the log weight of repeating a unit, for a phone that outlasts one segment


def build_numerator(units: np.ndarray) -> Graph:
    """These units in order, each for one segment or more."""
    before = np.arange(len(units))
    return Graph(
        np.concatenate([before, before + 1]),
        np.tile(before + 1, 2),
        np.tile(units, 2),
        np.concatenate([np.zeros(len(units)), _weigh_repeats(units)]),
        np.append(np.full(len(units), -np.inf), 0),
    )


def build_denominator(pairs: np.ndarray, counts: np.ndarray, size: int) -> Graph:
    """A bigram of `size` units, from the `counts` [n] of the `pairs` [n, 2] that training has.

    A unit is a phone with its neighbours, so this is about as strong as a trigram of phones. It is
    not smoothed, and so every path has units that suit their neighbours.
    """
    units = np.delete(np.arange(size), FILLER)
    first, second = pairs.T
    totals = np.bincount(first, counts, size)
    starts = (totals[units] + 1) / (totals[units] + 1).sum()
    before = 1 + np.arange(size)
    after = before + size
    arcs: list[tuple[ArrayLike, ...]] = [
        (before[units], after[units], units, 0.0),
        (0, before[units], NO_UNIT, np.log(starts)),
        (after[units], before[units], NO_UNIT, _weigh_repeats(units)),
        (after[first], before[second], NO_UNIT, np.log(counts / totals[first])),
    ]
    columns = zip(*(np.broadcast_arrays(*kind) for kind in arcs), strict=True)
    sources, targets, labels, weights = map(np.concatenate, columns)
    finals = np.where(np.arange(1 + 2 * size) > size, 0, -np.inf)
    return Graph(sources, targets, labels, weights, finals)


def _weigh_repeats(units: np.ndarray) -> np.ndarray:
    return np.where(units == SILENCE, 0, HOLD)
