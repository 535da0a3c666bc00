"""A first alignment without a model: each transcript's phones share its loud frames equally."""

from collections.abc import Mapping, Sequence

import numpy as np

from segscore.formats.store import Arrays
from segscore.models.context import SILENCE
from segscore.training.alignments import Alignment, Labels, make_table
from segscore.training.durations import LONGEST_PAUSE
from segscore.training.worker import Worker

_SHORTEST_PAUSE = 15  # frames; a shorter dip is a stop or a weak fricative
_UNKNOWN = (-1,) * 4  # the room that is left for an unknown word
_EDGE = 3  # frames taken for silence at each end, where energy shows none


def fill_pause(start: int, end: int) -> list[tuple[int, int, int]]:
    """Fill these frames with segments of silence."""
    return [(SILENCE, at, min(LONGEST_PAUSE, end - at)) for at in range(start, end, LONGEST_PAUSE)]


def label_evenly(
    spellings: Mapping[str, Sequence[int]],
    longest: int,
    _: Worker,
    alignment: Alignment,
    number: int,
) -> Arrays:
    """Make a batch's `Labels` from `spellings`, the units of each known word."""
    batch = alignment.read_batch(number)
    segments = []
    for said, (start, end) in zip(batch.transcripts, batch.spans, strict=True):
        units = [unit for word in said for unit in spellings.get(word, _UNKNOWN)]
        speech = _find_speech(batch.loud[start:end]) if units else np.zeros(end - start, bool)
        for first, last in _find_runs(~speech):
            segments += fill_pause(start + first, start + last)
        if not units:
            continue
        for unit, share in zip(units, np.array_split(speech.nonzero()[0], len(units)), strict=True):
            # A share that spans a pause keeps its longest side.
            side = max(np.split(share, (np.diff(share) > 1).nonzero()[0] + 1), key=len)[:longest]
            if unit >= 0 and len(side):
                segments.append((unit, start + side[0], len(side)))
    scores = np.zeros(len(batch.utterances))
    return Labels(make_table(segments, 3), make_table([], 5), make_table([], 3), scores)._asdict()


def _find_speech(loud: np.ndarray) -> np.ndarray:
    speech = loud.copy()
    for first, last in _find_runs(~loud):
        if first > 0 and last < len(loud) and last - first < _SHORTEST_PAUSE:
            speech[first:last] = True
    if loud.all() and len(loud) > 8 * _EDGE:
        speech[:_EDGE] = speech[-_EDGE:] = False
    return speech


def _find_runs(mask: np.ndarray) -> list[list[int]]:
    return np.diff(mask, prepend=False, append=False).nonzero()[0].reshape(-1, 2).tolist()
