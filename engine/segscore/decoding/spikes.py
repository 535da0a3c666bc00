"""Reading a CTC path: a token is a spike among blanks, and its word is wider than its spikes."""

from collections.abc import Sequence

import numpy as np

from segscore.decoding.parses import Parse, Said, Stretch, make_records, read_path
from segscore.graphs.labels import UnitGraph
from segscore.kernels.semi_markov import Path
from segscore.models.context import SILENCE

# In seconds, from `model=english` alignments of LibriSpeech; nothing was fitted to TIMIT.
# Beside a pause, a word reaches this far beyond its spikes.
_LEAD = 0.025
_TAIL = 0.075
# A shorter gap than this is no pause. The next word takes a share of it, up to a limit.
_LEAST_PAUSE = 0.17
_SHARE = 0.55
_MOST_SHARED = 0.055


def read_spikes(path: Path, graph: UnitGraph, gains: np.ndarray | None = None) -> Parse:
    """`read_path`, with each token's frames as one arc, and without the blanks."""
    units, labelled = path.units, graph.labels[path.arcs] > 0
    opens = labelled | (units > SILENCE) & (units != np.append(SILENCE, units[:-1]))
    if not len(firsts := np.flatnonzero(opens)):
        return Parse()
    ends = np.maximum.reduceat((path.starts + path.durations) * (opens | (units > SILENCE)), firsts)
    starts = path.starts[firsts]
    gains = None if gains is None else np.add.reduceat(gains, firsts)
    merged = Path(path.arcs[firsts], units[firsts], starts, ends - starts, path.scores[firsts])
    return read_path(merged, graph, gains, with_units=False)


def widen_spikes(words: Sequence[Said], frames: int, shift: float) -> list[Said]:
    """Words that meet unless there is a pause, each divided among its tokens."""
    lead, tail = _LEAD / shift, _TAIL / shift
    spoken = [i for i, said in enumerate(words) if said.phones]
    starts = np.array([words[i].phones[0].start for i in spoken], float)
    ends = np.array([words[i].phones[-1].end for i in spoken], float)
    gaps = starts[1:] - ends[:-1]
    meeting = starts[1:] - (gaps * _SHARE).clip(max=_MOST_SHARED / shift)
    joined = gaps < _LEAST_PAUSE / shift
    starts, ends = (starts - lead).clip(0), (ends + tail).clip(max=frames)
    starts[1:][joined] = ends[:-1][joined] = meeting[joined]
    result = list(words)
    for i, start, end in zip(spoken, starts.tolist(), ends.tolist(), strict=True):
        (symbol, _, _, gain), pronunciation, tokens, _ = words[i]
        names, (_, *inner), _, gains = zip(*tokens, strict=True)
        rows = zip(names, (start, *inner), (*inner, end), gains, strict=True)
        tokens = list(make_records(Stretch, rows))
        result[i] = Said(Stretch(symbol, start, end, gain), pronunciation, tokens, [])
    for i, said in enumerate(words):  # a skipped word has a moment of its own, between the others
        if not said.phones:
            at = result[i - 1].word.end if i else 0
            result[i] = said._replace(word=said.word._replace(start=at, end=at))
    return result
