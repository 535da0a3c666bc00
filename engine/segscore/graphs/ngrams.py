"""An n-gram model over a lexicon's words, as the histories and entries that the search walks."""

import itertools
import logging

import numpy as np

from segscore.errors import InputError, examples
from segscore.kernels.compiling import bare_kernel
from segscore.kernels.ranges import join_ranges
from segscore.kernels.semi_markov.ngram_states import NgramStates
from segscore.lexicons.lexicon import Lexicon
from segscore.lm.ngrams import END, START, UNKNOWN, NgramModel, child

_STRETCH = 1 << 18  # entries are sorted for about this many n-grams at a time, to bound memory

_log = logging.getLogger(__name__)


def spellings(lm: NgramModel, lexicon: Lexicon) -> dict[str, str]:
    """Find the lexicon's spelling of each word of `lm`, and warn of those that it lacks."""
    found = {word: lexicon.find(word) for word in lm.vocabulary if word not in (START, END)}
    spelling = {word: known for word, known in found.items() if known is not None}
    missing = [word for word in found if word not in spelling and word != UNKNOWN]
    unigrams = np.nan_to_num(lm.log_probs[1 : lm.levels[2]], nan=-np.inf).tolist()
    missing.sort(key=lambda word: -unigrams[lm.indices[word]])
    listed = examples(missing)
    if not spelling:
        raise InputError(f"the lexicon has none of the language model's words: {listed}", lm.path)
    if missing:
        _log.warning(
            "%s: the lexicon lacks %d of the language model's %d words, which cannot be "
            "recognised; likeliest first: %s",
            lm.path,
            len(missing),
            len(missing) + len(spelling),
            listed,
        )
    return spelling


def ngram_states(lm: NgramModel, leaves: np.ndarray) -> NgramStates:
    """Lay `lm` over a prefix tree whose leaf i is the word `lm.vocabulary[leaves[i]]`.

    A word may have several leaves. The n-grams of a word that has none are left out.
    """
    start, end = lm.indices.get(START, -1), lm.indices.get(END, -1)
    leaves = np.asarray(leaves, np.int64)
    copies = np.bincount(leaves, minlength=len(lm.vocabulary))
    if len(copies) > len(lm.vocabulary) or np.isin(leaves, (start, end)).any():
        raise ValueError(f"a leaf must be a word of the model, and neither {START} nor {END}")
    opening = 1 + start if lm.order > 1 else 0  # the node in which a sentence starts

    size = len(lm.words)
    reached, kept = np.zeros(size, np.bool_), np.zeros(size, np.bool_)
    reached[[0, opening]] = kept[[0, opening]] = True
    suffixes = np.zeros(size, np.int32)
    log_probs = lm.log_probs.copy()
    entries = np.zeros(lm.levels[-2], np.int32)
    trie = (lm.first, lm.words, lm.backoffs)
    _link(*trie, copies, end, reached, kept, suffixes, log_probs, entries)

    nodes = np.flatnonzero(kept)
    targets, owed = np.zeros(size, np.int32), np.zeros(size, np.float32)
    targets[nodes] = np.arange(len(nodes))
    finals = np.empty(len(nodes), np.float32)
    _fold(*trie, end, reached, kept, suffixes, log_probs, targets, owed, finals)
    if not (finals > -np.inf).any():
        _log.warning("%s: %s has no probability, so a sentence may end anywhere", lm.path, END)
        finals[:] = 0
    backoffs = lm.backoffs[nodes] + owed[suffixes[nodes]]
    shorter = targets[suffixes[nodes]]
    log_probs += owed
    del suffixes, owed

    first = np.concatenate([[0], np.cumsum(entries[nodes], dtype=np.int64)])
    if first[-1] > np.iinfo(np.int32).max:
        raise InputError(f"with every pronunciation, it has {first[-1]:,} n-grams", lm.path)
    columns = _list_entries(lm, leaves, nodes, first, log_probs, targets)
    return NgramStates(
        first.astype(np.int32), *columns, backoffs, shorter, finals, int(targets[opening])
    )


@bare_kernel
def _link(
    first: np.ndarray,
    words: np.ndarray,
    backoffs: np.ndarray,
    copies: np.ndarray,
    end: int,
    reached: np.ndarray,
    kept: np.ndarray,
    suffixes: np.ndarray,
    log_probs: np.ndarray,
    entries: np.ndarray,
) -> None:
    """Mark the nodes that a sentence can reach, and keep as histories those that it can continue.

    Each reached node gets its longest proper suffix in the trie, as in Aho and Corasick's
    automaton, and if it is not listed, the probability that backing off gives it.
    """
    for parent in range(len(entries)):
        if not reached[parent]:
            continue
        for node in range(first[parent], first[parent + 1]):
            word = words[node]
            if copies[word] == 0 and word != end:
                continue
            reached[node] = word != end
            kept[parent] = True
            entries[parent] += copies[word]
            history = np.int64(parent)
            suffix = -1
            weight = 0.0
            while history and suffix < 0:
                weight += backoffs[history]
                history = suffixes[history]
                suffix = child(first, words, history, word) if history else 1 + word
            suffixes[node] = max(suffix, 0)
            if np.isnan(log_probs[node]):
                log_probs[node] = weight + log_probs[suffix] if parent else -np.inf


@bare_kernel
def _fold(
    first: np.ndarray,
    words: np.ndarray,
    backoffs: np.ndarray,
    end: int,
    reached: np.ndarray,
    kept: np.ndarray,
    suffixes: np.ndarray,
    log_probs: np.ndarray,
    targets: np.ndarray,
    owed: np.ndarray,
    finals: np.ndarray,
) -> None:
    """Give each node the history that stands for it, and the back-off weights on the way there."""
    for node in range(len(words)):
        suffix = suffixes[node]
        if kept[node]:
            last = child(first, words, node, end)
            if last >= 0:
                finals[targets[node]] = log_probs[last]
            elif node:
                finals[targets[node]] = backoffs[node] + owed[suffix] + finals[targets[suffix]]
            else:
                finals[0] = -np.inf
        elif reached[node]:
            targets[node] = targets[suffix]
            owed[node] = backoffs[node] + owed[suffix]


def _list_entries(
    lm: NgramModel,
    leaves: np.ndarray,
    nodes: np.ndarray,
    first: np.ndarray,
    log_probs: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the leaf, weight and target of each child of `nodes`, for each leaf of its word."""
    by_word = np.argsort(leaves, kind="stable")
    copies = np.bincount(leaves, minlength=len(lm.vocabulary))
    places = np.cumsum(copies) - copies
    size = first[-1]
    out = np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.int32)
    cuts = np.unique([*np.searchsorted(first, np.arange(0, size, _STRETCH)), len(nodes)])
    for low, high in itertools.pairwise(cuts):
        begins = lm.first[nodes[low:high]]
        children = join_ranges(begins, lm.first[nodes[low:high] + 1] - begins)
        words = lm.words[children]
        found = by_word[join_ranges(places[words], copies[words])]
        histories = np.repeat(np.arange(high - low), np.diff(first[low : high + 1]))
        order = np.argsort(histories * len(leaves) + found)
        children = np.repeat(children, copies[words])[order]
        values = found[order], log_probs[children], targets[children]
        for column, value in zip(out, values, strict=True):
            column[first[low] : first[high]] = value
    return out
