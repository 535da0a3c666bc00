"""Where to cut a long recording: at pauses, and where the voice changes.

Long stretches without speech are left out. The rest is divided by dynamic programming over its
pauses. A piece costs the log-likelihood of one diagonal Gaussian of its cepstra, as in the BIC, so
two voices cost less apart. A cut costs less the longer and deeper its pause is.
"""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from segscore.features.frames import Features
from segscore.features.vad import DECIBEL, find_lively, smooth_energy

# All lengths are in frames of 10 ms.
LONGEST_PIECE = 3000
_LEAST_LEFT_OUT = 200  # without speech, besides the margin that `find_lively` keeps
_FAINT = 45 * DECIBEL  # below the recording's loud speech, and so a click or a distant noise
_PAUSE = 20  # the frames whose level says how good a place is for a cut
_APART = 25  # the least distance between two such places
_CUT_COST = 450.0
_LEAST_CUT_COST = 200.0
_PAUSE_WORTH = 12.0  # for each frame that is quiet, within 0.2 s of a cut
_QUIET = 20 * DECIBEL  # below the peak within a second
_PRIOR_FRAMES = 50  # of the whole stretch, that a piece's variance is mixed with


def find_pieces(item: Features) -> list[tuple[int, int]]:
    """Return the first frame of each piece and one past its last, from a recording's cepstra."""
    level = smooth_energy(item.energy)
    peaks = sliding_window_view(np.pad(level, 100, "edge"), 201)[::10].max(1)
    peaks = np.repeat(peaks, 10)[: len(level)]
    speech = find_lively(item.energy)
    if speech.any():
        speech &= peaks > np.percentile(peaks[speech], 90) - _FAINT
    pieces: list[tuple[int, int]] = []
    for start, end in _find_stretches(speech):
        quiet = level[start:end] < peaks[start:end] - _QUIET
        cuts = _choose_cuts(item, start, level[start:end], quiet)
        pieces += itertools.pairwise([start, *cuts, end])
    return pieces


def _find_stretches(speech: np.ndarray) -> list[tuple[int, int]]:
    """Return the runs of speech, with every short gap filled in."""
    frames = np.flatnonzero(speech)
    if not len(frames):
        return []
    gaps = np.flatnonzero(np.diff(frames) > _LEAST_LEFT_OUT)
    starts, ends = frames[np.append(0, gaps + 1)], frames[np.append(gaps, -1)] + 1
    if starts[0] < _LEAST_LEFT_OUT:
        starts[0] = 0
    if len(speech) - ends[-1] < _LEAST_LEFT_OUT:
        ends[-1] = len(speech)
    return list(zip(starts.tolist(), ends.tolist(), strict=True))


def _choose_cuts(item: Features, start: int, level: np.ndarray, quiet: np.ndarray) -> list[int]:
    """Return the frames at which to cut the stretch that begins at `start`."""
    places = _list_places(level)
    sums = np.zeros((len(places), 3, item.raw.shape[1]))  # count, Σx and Σx² before each place
    for i, (a, b) in enumerate(itertools.pairwise(places), 1):
        x = item.raw[start + a : start + b].numpy()[~quiet[a:b]].astype(np.float64)
        sums[i] = sums[i - 1] + [np.full(x.shape[1], len(x)), x.sum(0), (x * x).sum(0)]
    count, total, squares = sums[-1]
    spread = (squares / count.clip(1) - (total / count.clip(1)) ** 2).clip(1e-6)
    worth = _PAUSE_WORTH * 2 * _PAUSE * smooth_energy(quiet, 2 * _PAUSE)

    costs, before = np.zeros(len(places)), np.zeros(len(places), int)
    for i in range(1, len(places)):
        first = min(int(np.searchsorted(places, places[i] - LONGEST_PIECE)), i - 1)
        count, total, squares = (sums[i] - sums[first:i]).transpose(1, 0, 2)
        scatter = squares - total**2 / count.clip(1) + _PRIOR_FRAMES * spread
        variance = scatter / (count + _PRIOR_FRAMES)
        offers = costs[first:i] + (count * np.log(variance / spread)).sum(1) / 2
        before[i] = first + offers.argmin()
        costs[i] = offers.min() + max(_CUT_COST - worth[places[i] - 1], _LEAST_CUT_COST)
    cuts, i = [], before[-1]
    while i:
        cuts.append(start + int(places[i]))
        i = before[i]
    return cuts[::-1]


def _list_places(level: np.ndarray) -> np.ndarray:
    """Return the start, the quietest frame of each dip in the level, and the end."""
    smooth = smooth_energy(level, _PAUSE)
    lowest = sliding_window_view(np.pad(smooth, _APART, "edge"), 2 * _APART + 1).min(1)
    dips = np.flatnonzero(smooth == lowest)
    dips = dips[np.diff(dips, prepend=0) > _APART]
    return np.concatenate([[0], dips[dips < len(level) - _APART], [len(level)]])
