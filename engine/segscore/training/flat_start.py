"""A first alignment without a model: each transcript's phones share its loud frames equally."""

from collections.abc import Callable, Sequence

import numpy as np

from segscore.models.context import SILENCE
from segscore.training.alignments import Labels, rows
from segscore.training.durations import LONGEST_PAUSE
from segscore.training.feature_store import Batch

_SHORTEST_PAUSE = 15  # frames; a shorter dip is a stop or a weak fricative
_EDGE = 3  # frames taken for silence at each end, where energy shows none


def pause(start: int, end: int) -> list[tuple[int, int, int]]:
    """Segments of silence that fill these frames."""
    return [(SILENCE, at, min(LONGEST_PAUSE, end - at)) for at in range(start, end, LONGEST_PAUSE)]


def flat_labels(batch: Batch, units_of: Callable[[int], Sequence[int]], longest: int) -> Labels:
    """`units_of(utterance)` is its units in order; a negative one holds a place and is left out."""
    segments = []
    for utterance, (start, end) in zip(batch.utterances, batch.spans, strict=True):
        units = units_of(utterance)
        speech = _speech(batch.loud[start:end]) if units else np.zeros(end - start, bool)
        for first, last in _runs(~speech):
            segments += pause(start + first, start + last)
        if not units:
            continue
        for unit, share in zip(units, np.array_split(speech.nonzero()[0], len(units)), strict=True):
            # A share that spans a pause keeps its longest side.
            side = max(np.split(share, (np.diff(share) > 1).nonzero()[0] + 1), key=len)[:longest]
            if unit >= 0 and len(side):
                segments.append((unit, start + side[0], len(side)))
    return Labels(rows(segments, 3), rows([], 5), rows([], 3), np.zeros(len(batch.utterances)))


def _speech(loud: np.ndarray) -> np.ndarray:
    speech = loud.copy()
    for first, last in _runs(~loud):
        if first > 0 and last < len(loud) and last - first < _SHORTEST_PAUSE:
            speech[first:last] = True
    if loud.all() and len(loud) > 8 * _EDGE:
        speech[:_EDGE] = speech[-_EDGE:] = False
    return speech


def _runs(mask: np.ndarray) -> list[list[int]]:
    return np.diff(mask, prepend=False, append=False).nonzero()[0].reshape(-1, 2).tolist()
