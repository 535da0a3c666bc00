"""Explicit duration distributions: log-normal, with bounds."""

import numpy as np

from segscore.models.context import FILLER, FIRST_UNIT, SILENCE

LONGEST_PAUSE = 8  # frames in one segment of silence; a pause is any number of them
_LONGEST_FILLER = 4
_SHIFT = 0.01  # seconds: the frames that these lengths count
_SHORTEST = 2
_USUAL_SHORTEST = 5
_HASTE = 2.0  # for each frame that a segment lacks
_PRIOR_SEGMENTS = 5.0
_PRIOR_LENGTHS = 30.0
_LEAST_DEVIATION = 0.25
_DEVIATIONS = 3.5  # from the mean to either bound
_CHOICES = (32, 48, 64)  # whole vectors on any CPU


def make_fixed_durations(longest: int) -> np.ndarray:
    """Make the scores [2, D] of silence and the filler, which have bounds and no preference."""
    bounds = np.zeros((2, 1))
    bounds[SILENCE] = LONGEST_PAUSE
    bounds[FILLER] = _LONGEST_FILLER
    return np.where(np.arange(longest) < bounds, 0.0, -np.inf)


def fit_log_normal(
    counts: np.ndarray,
    parents: np.ndarray,
    longest: int,
    usual_shortest: int = _USUAL_SHORTEST,
    frame_shift: float = _SHIFT,
) -> np.ndarray:
    """Fit log P(d | u) [U, longest] to `counts` [U, D]. A rare unit leans on its parent's units."""
    coarseness = max(round(frame_shift / _SHIFT), 1)
    shortest = -(-_SHORTEST // coarseness)
    usual_shortest = -(-usual_shortest // coarseness)
    logs = np.log(np.arange(1, counts.shape[1] + 1))
    own = (counts[:, None] * np.stack([logs**0, logs, logs**2])).sum(2)
    own[:FIRST_UNIT] = 0
    related = np.zeros_like(own)
    np.add.at(related, parents, own)
    usual = np.log(8 / coarseness)
    overall = own.sum(0) + np.array([1, usual, usual**2 + 0.3])
    related += _PRIOR_SEGMENTS * overall / overall[0]
    own += _PRIOR_SEGMENTS * (related / related[:, :1])[parents]
    mean = own[:, 1:2] / own[:, :1]
    deviation = np.sqrt(np.maximum(own[:, 2:] / own[:, :1] - mean**2, _LEAST_DEVIATION**2))

    frames = np.arange(1, longest + 1)
    distance = (np.log(frames) - np.minimum(mean, np.log(longest))) / deviation
    # Left free, a weak phone shrinks to nothing and its neighbours learn its sound. A shorter
    # segment is still allowed, at a cost, since fast speech must find a path.
    haste = _HASTE * np.maximum(usual_shortest - frames, 0)
    inside = (distance < _DEVIATIONS) & (frames >= shortest) | (frames == shortest)
    scores = np.where(inside, -(distance**2) / 2 - np.log(frames) - haste, -np.inf)
    scores -= np.logaddexp.reduce(scores, 1, keepdims=True)
    scores[:FIRST_UNIT] = make_fixed_durations(longest)
    return scores


def fit_histogram(parents: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fit log P(d | u) [U, D] for parts of phones, which are too short for a log-normal."""
    related = np.zeros_like(counts)
    np.add.at(related, parents, counts)
    shares = counts[FIRST_UNIT:].sum(0) + 1
    for own in (related[parents], counts):
        shares = own + _PRIOR_LENGTHS * shares / shares.sum(-1, keepdims=True)
    scores = np.log(shares / shares.sum(1, keepdims=True))
    scores[:FIRST_UNIT] = make_fixed_durations(counts.shape[1])
    return scores


def fit_bounds(counts: np.ndarray, below: float = 0, above: float = 0) -> np.ndarray:
    """Give each unit 0 between its bounds and -inf outside, [U, D] (Vintsyuk's equation 6).

    The bounds leave out these shares of `counts` [U, D]. Without `below`, the least is one frame.
    A rare unit has wide bounds, since one more segment is shared among all the lengths.
    """
    longest = counts.shape[1]
    shares = counts + 1 / longest
    shares /= shares.sum(1, keepdims=True)
    upto = shares.cumsum(1)
    scores = np.where((upto > below) & (upto - shares < 1 - above), 0.0, -np.inf)
    scores[:FIRST_UNIT] = make_fixed_durations(longest)
    return scores


def choose_longest(counts: np.ndarray) -> int:
    """Choose the least D that holds nearly all of these segments. Longer ones repeat their unit."""
    shares = counts[FIRST_UNIT:].sum(0).cumsum()
    enough = (d for d in _CHOICES if shares[min(d, len(shares)) - 1] >= 0.97 * shares[-1])
    return next(enough, _CHOICES[-1])
