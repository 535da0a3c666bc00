"""Interpolated modified Kneser-Ney estimation (Chen and Goodman, 1998), an order at a time.

    P(w | h) = (a(hw) - D(a(hw))) / sum_v a(hv)  +  b(h) P(w | h without its first word)
    b(h) = sum_v D(a(hv)) / sum_v a(hv)

The count `a` is how often the n-gram occurs, if it is of the highest order or starts with <s>, and
otherwise how many different words precede it. Below the unigrams is the uniform distribution.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from segscore.formats.progress import progress
from segscore.formats.text import StrPath
from segscore.lm.ngrams import Level, NgramModel, join_levels
from segscore.lm.sentences import Sentences

_START, _END = 0, 1
_FALLBACK = np.array([0, 0.5, 1, 1.5])  # the discounts of the counts 0, 1, 2, and 3 or more


class _Counted(NamedTuple):
    """The distinct n-grams of one order, sorted. Prefixes and suffixes index the order below."""

    prefixes: np.ndarray
    suffixes: np.ndarray
    words: np.ndarray
    counts: np.ndarray


def estimate_kneser_ney(text: Sentences, order: int, path: StrPath | None = None) -> NgramModel:
    """Estimate an unpruned model of `order`, or of a lower one if no sentence is that long."""
    with progress("estimating the language model", "orders", order) as bar:
        counted = []
        for each in _count_ngrams(text, order):
            counted.append(each)
            bar.update()
    levels: list[Level] = []
    lower = np.full(1, 1 / (len(text.vocabulary) - 1))
    openings = 1  # the n-grams that start with <s> come first in every order: so many of them
    while counted:
        prefixes, suffixes, words, counts = counted.pop(0)
        first = np.append(0, np.cumsum(np.bincount(prefixes, minlength=len(lower)))).astype("i4")
        openings = first[openings] if levels else 1
        if counted:
            counts[openings:] = np.bincount(counted[0].suffixes, minlength=len(words))[openings:]
        if not levels:
            counts[_START] = 0
        taken = _estimate_discounts(counts)[np.minimum(counts, 3)]
        totals = np.bincount(prefixes, counts, len(lower))
        left = np.ones(len(lower))
        np.divide(np.bincount(prefixes, taken, len(lower)), totals, left, where=totals > 0)
        lower = (counts - taken) / totals[prefixes] + left[prefixes] * lower[suffixes]
        if levels:
            levels[-1].backoffs[:] = np.log(left)
        log_probs = np.log(lower).astype(np.float32)
        levels.append(Level(first, words, log_probs, np.zeros(len(words), np.float32)))
    levels[0].log_probs[_START] = -np.inf
    return join_levels(text.vocabulary, levels, path)


def _count_ngrams(text: Sentences, order: int) -> Iterator[_Counted]:
    words = text.words
    size = len(text.vocabulary)
    empty = np.zeros(size, np.int32)
    yield _Counted(empty, empty, np.arange(size), np.bincount(words, minlength=size))
    nodes = words.copy()  # at each place, the n-gram that starts there, if one does
    places = np.arange(len(words), dtype=np.int32)
    for last in range(1, order):
        places = places[words[places + (last - 1)] != _END]
        if not len(places):
            return
        keys = nodes[places].astype(np.int64)
        keys *= size
        keys += words[places + last]
        ranked = places[np.argsort(keys)]
        keys.sort()
        new = np.append(True, keys[1:] != keys[:-1])
        del keys
        starts = np.flatnonzero(new)
        seen = ranked[starts]
        counts = np.diff(starts, append=len(new)).astype(np.int32)
        yield _Counted(nodes[seen], nodes[seen + 1], words[seen + last], counts)
        nodes[ranked] = np.cumsum(new, dtype=np.int32) - 1


def _estimate_discounts(counts: np.ndarray) -> np.ndarray:
    """Estimate discounts from how many n-grams have each count. A small text gets fixed ones."""
    n = np.bincount(np.minimum(counts, 5), minlength=6)[1:5]
    if not n[:3].all():
        return _FALLBACK
    k = np.arange(1, 4)
    discounts = k - (k + 1) * n[0] / (n[0] + 2 * n[1]) * n[1:] / n[:3]
    return np.append(0, discounts) if (discounts > 0).all() else _FALLBACK
