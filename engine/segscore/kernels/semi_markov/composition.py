"""A loop of words composed with an n-gram model as it is searched, with exact back-off.

A node of the composition is a state of the lexicon's prefix tree and a history. Each state has a
*span*: the leaves (pronunciations) that lie ahead of it. On entering a new span, a path

- backs off for as long as its history has no n-gram in the span. Every word ahead would back off
  there anyway, so this is exact, and paths that differ only in what no longer matters recombine.
- holds the best log probability of any word in the span (LM look-ahead), in place of what it held.

The arc of a word exchanges what is held for that word's own probability, and moves the history on.
"""

import threading
import weakref
from typing import NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, I32, bare_kernel, merged_kernel
from segscore.kernels.semi_markov.ngram_states import NgramStates

_MOST_REMEMBERED = 2**20  # 16 MB for each thread; a fetch from memory beats a second look-up
_THREAD = threading.local()
Step = tuple[np.int64, np.float32]  # a history, and a log weight


class Composition(NamedTuple):
    ngrams: NgramStates
    spans: I32  # [R, 2] the first leaf and one past the last. Span 0 is between words.
    ceilings: F32  # [R] the best unigram in each
    state_spans: I32  # [N]
    lookups: I32  # [A] as in `Adjacency`: the span that an arc enters, ~leaf, or else 0
    weight: float  # of the model's log probabilities
    between: float  # what a path holds between words, in place of a look-ahead; at most 0


def compose(
    ngrams: NgramStates,
    sources: np.ndarray,
    targets: np.ndarray,
    leaves: np.ndarray,
    spans: np.ndarray,
    weight: float,
    between: float,
) -> Composition:
    """From each arc's ends and its leaf or -1, in `Adjacency`'s order, and `spans` [N, 2]."""
    keys = spans[:, 0].astype(np.int64) << 32 | spans[:, 1]
    # Numbered as arcs first reach them, so that one state's lookups share lines of the cache.
    reached = np.concatenate([[0], keys[targets], keys])
    distinct, firsts, places = np.unique(reached, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    state_spans = np.argsort(order)[places[-len(keys) :]].astype(np.int32)
    table = np.stack([distinct >> 32, distinct & 0xFFFFFFFF], 1)[order].astype(np.int32)
    unigrams = np.append(ngrams.log_probs[: ngrams.first[1]], np.float32(0))
    ceilings = np.maximum.reduceat(unigrams, table.ravel())[::2].copy()
    entered = np.where(state_spans[targets] == state_spans[sources], 0, state_spans[targets])
    lookups = np.where(leaves >= 0, ~leaves, entered).astype(np.int32)
    return Composition(ngrams, table, ceilings, state_spans, lookups, float(weight), float(between))


def _nothing() -> Composition:
    ints, floats = np.zeros(0, np.int32), np.zeros(0, np.float32)
    ngrams = NgramStates(ints, ints, floats, ints, floats, ints, floats, 0)
    return Composition(ngrams, ints.reshape(0, 2), floats, ints, ints, 1.0, 0.0)


PLAIN = _nothing()  # what the kernels are given for a graph that has no n-gram model


def memo_of(lm: Composition) -> I32:
    """This thread's cache of `look_up`, as flat rows of (history, lookup, next history, value)."""
    if lm is PLAIN:
        return lm.lookups
    if (owner := _THREAD.__dict__.get("owner")) is None or owner() is not lm.ceilings:
        rows = min(16 << len(lm.ngrams.leaves).bit_length(), _MOST_REMEMBERED)
        _THREAD.memo = simd.allocate(4 * rows, np.int32)
        _THREAD.owner = weakref.ref(lm.ceilings)
    return _THREAD.memo


@merged_kernel
def memo_row(memo: I32, history: int, lookup: int) -> int:
    return (((history * 0x9E3779B1 >> 12) + lookup) << 2) & (len(memo) - 1)


@merged_kernel
def look_up(lm: Composition, memo: I32, history: int, lookup: int) -> Step:
    """The history after an arc, and its log probability or back-off weights and look-ahead."""
    if not history and lookup > 0:
        return np.int64(0), lm.ceilings[np.uint32(lookup)]
    at = memo_row(memo, history, lookup)
    if memo[at] != history or memo[at + 1] != lookup:
        _remember(lm, memo, np.int64(history), np.int64(lookup))
    return np.int64(memo[at + 2]), np.int32(memo[at + 3]).view(np.float32)


@bare_kernel
def _remember(lm: Composition, memo: I32, history: int, lookup: int) -> None:
    ngrams, word = lm.ngrams, lookup < 0
    low, high = (~lookup, -lookup) if word else (lm.spans[lookup, 0], lm.spans[lookup, 1])
    h, after, best, paid = np.int64(history), -1, np.float32(-np.inf), np.float32(0)
    while h:
        at, end = np.int64(ngrams.first[h]), np.int64(ngrams.first[h + 1])
        size = end - at
        while size > 1:  # a binary search without branches
            half = size >> 1
            at += half if ngrams.leaves[np.uint64(at + half - 1)] < low else 0
            size -= half
        at += at < end and ngrams.leaves[at] < low
        if at < end and ngrams.leaves[at] < high:
            if word:
                after, best = ngrams.targets[at], paid + ngrams.log_probs[at]
                break
            after = int(h) if after < 0 else after
            while at < end and ngrams.leaves[np.uint64(at)] < high:
                best = max(best, paid + ngrams.log_probs[np.uint64(at)])
                at += 1
        paid, h = paid + ngrams.backoffs[h], np.int64(ngrams.shorter[h])
    if not h and word:
        after, best = ngrams.targets[low], paid + ngrams.log_probs[low]
    elif not h:
        after, best = max(after, 0), max(best, paid + lm.ceilings[lookup])
    if word:
        best += np.float32(lm.between)
    at = memo_row(memo, history, lookup)
    memo[at], memo[at + 1], memo[at + 2] = history, lookup, after
    memo[at + 3] = np.float32(best).view(np.int32)


@merged_kernel
def look_ahead(lm: Composition, memo: I32, state: int, history: int) -> np.float32:
    """The look-ahead that a path holds at this node."""
    span = lm.state_spans[np.uint32(state)]
    return look_up(lm, memo, history, span)[1] if span else np.float32(lm.between)


@merged_kernel
def cross(lm: Composition, memo: I32, state: int, history: int, arc: int) -> Step:
    """The history after the arc at this place in `Adjacency`, and what the model adds to it."""
    if not len(lm.lookups) or not lm.lookups[np.uint32(arc)]:
        return np.int64(history), np.float32(0)
    before = look_ahead(lm, memo, state, history)
    after, value = look_up(lm, memo, history, lm.lookups[np.uint32(arc)])
    return after, np.float32(lm.weight) * (value - before)


@merged_kernel
def bound_crossing(lm: Composition, state: int) -> np.float32:
    """The most that `cross` can add to an arc from this state, whatever the history.

    Within a word, a path holds the best that any word ahead can give, and so can only lose. The arc
    of a word then adds `weight · between` at most.
    """
    between_words = len(lm.lookups) > 0 and lm.state_spans[np.uint32(state)] == 0
    return np.float32(np.inf if between_words else 0)
