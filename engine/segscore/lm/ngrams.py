"""A back-off n-gram model as a trie in arrays, and how it is made from lists of n-grams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from segscore.formats.text import StrPath
from segscore.kernels.compiling import bare_kernel

START = "<s>"
END = "</s>"
UNKNOWN = "<unk>"
MAX_ORDER = 32
LN_10 = math.log(10)
LOG10_ZERO = -99.0  # how the toolkits write a probability of zero


class NgramList(NamedTuple):
    """K n-grams of one order N, in any order. Natural logs."""

    words: np.ndarray  # int32 [K, N], indices in the vocabulary
    log_probs: np.ndarray  # float32 [K]
    backoffs: np.ndarray  # float32 [K]


class Level(NamedTuple):
    """The K nodes of one order, whose parents are the P nodes of the order below."""

    first: np.ndarray  # [P + 1], from 0
    words: np.ndarray  # [K]
    log_probs: np.ndarray  # [K]
    backoffs: np.ndarray  # [K]


@dataclass(frozen=True, eq=False)
class NgramModel:
    """A trie of N nodes, numbered breadth first. Natural logs.

    Node 0 is the empty history and node `1 + w` is word w alone. Every prefix of an n-gram has a
    node: one that the model does not list has the log probability NaN and the back-off weight 0.
    """

    vocabulary: tuple[str, ...]
    levels: tuple[int, ...]  # the n-grams of order n are the nodes levels[n]:levels[n + 1]
    first: np.ndarray  # int32 [N + 1]: a node's children are first[node]:first[node + 1], by word
    words: np.ndarray  # int32 [N]: the last word
    log_probs: np.ndarray  # float32 [N]
    backoffs: np.ndarray  # float32 [N]: 0 in the highest order
    path: StrPath | None = None

    @property
    def order(self) -> int:
        return len(self.levels) - 2

    @property
    def counts(self) -> list[int]:
        """How many n-grams of each order are listed, from 1."""
        spans = zip(self.levels[1:], self.levels[2:], strict=False)
        return [int(np.count_nonzero(~np.isnan(self.log_probs[low:high]))) for low, high in spans]

    @cached_property
    def indices(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.vocabulary)}

    def log_probability(self, ngram: Sequence[str]) -> float:
        """log P(last word | the words before it), backing off as far as needed."""
        total = 0.0
        for skip in range(max(len(ngram) - self.order, 0), len(ngram)):
            node = self._find_node(ngram[skip:])
            if node >= 0 and not np.isnan(self.log_probs[node]):
                return total + float(self.log_probs[node])
            history = self._find_node(ngram[skip:-1])
            if history >= 0:
                total += float(self.backoffs[history])
        return -math.inf

    def _find_node(self, ngram: Sequence[str]) -> int:
        node = 0
        for word in ngram:
            if (node := child(self.first, self.words, node, self.indices.get(word, -1))) < 0:
                break
        return node


def add_unigrams(lm: NgramModel, words: Sequence[str], log_prob: float) -> NgramModel:
    """Give the model with these new words, each at `log_prob`. It is not normalised again."""
    at, count = lm.levels[2], len(words)
    places = np.full(count, at)
    first = np.insert(lm.first, places, lm.first[at])
    first[1:] += count
    return NgramModel(
        (*lm.vocabulary, *words),
        (0, 1, *(level + count for level in lm.levels[2:])),
        first,
        np.insert(lm.words, places, len(lm.vocabulary) + np.arange(count)),
        np.insert(lm.log_probs, places, log_prob),
        np.insert(lm.backoffs, places, 0),
        lm.path,
    )


def add_unknown(lm: NgramModel, least: float) -> NgramModel:
    """Give the model with `<unk>` as a unigram, at a log probability of at least `least`."""
    if UNKNOWN not in lm.indices:
        lm = add_unigrams(lm, [UNKNOWN], least)
    log_probs = lm.log_probs.copy()
    node = 1 + lm.indices[UNKNOWN]
    log_probs[node] = np.fmax(log_probs[node], least)
    return replace(lm, log_probs=log_probs)


@bare_kernel
def child(first: np.ndarray, words: np.ndarray, node: int, word: int) -> int:
    """Find the node that extends `node` by `word`, or -1.

    `first` (int32 [N + 1]) and `words` (int32 [N]) are those of an `NgramModel`.
    """
    low, high = first[node], first[node + 1]
    while low < high:
        middle = (low + high) >> 1
        if words[middle] < word:
            low = middle + 1
        else:
            high = middle
    return low if low < first[node + 1] and words[low] == word else -1


def merge_markers(words: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Merge spellings of `<s>`, `</s>` and `<unk>` that differ in case.

    Returns the new vocabulary, and each old word's index in it.
    """
    indices: dict[str, int] = {}
    spelt = (word.lower() if word.lower() in (START, END, UNKNOWN) else word for word in words)
    moved = np.array([indices.setdefault(word, len(indices)) for word in spelt], np.int32)
    return list(indices), moved


def build_ngram_model(
    vocabulary: Sequence[str], lists: Sequence[NgramList], path: StrPath | None = None
) -> NgramModel:
    """Build the model whose n-grams of order n are `lists[n - 1]`. Of repeats, the last counts."""
    size = len(vocabulary)
    # Each n-gram's prefix of the length reached so far, as an index within that level.
    prefixes = [each.words[:, 0].copy() for each in lists]
    first = np.array([0, size], np.int32)
    last = np.arange(size, dtype=np.int32)
    levels = []
    for place, listed in enumerate(lists):
        if place:
            columns = [each.words[:, place] for each in lists[place:]]
            first, last = _build_level(prefixes[place:], columns, len(last), size)
        log_probs = np.full(len(last), np.nan, np.float32)
        backoffs = np.zeros(len(last), np.float32)
        log_probs[prefixes[place]] = listed.log_probs
        if place + 1 < len(lists):
            backoffs[prefixes[place]] = listed.backoffs
        levels.append(Level(first, last, log_probs, backoffs))
    return join_levels(vocabulary, levels, path)


def join_levels(
    vocabulary: Sequence[str], levels: Sequence[Level], path: StrPath | None
) -> NgramModel:
    starts = tuple(accumulate((len(level.words) for level in levels), initial=1))
    firsts = [level.first[:-1] + start for level, start in zip(levels, starts, strict=False)]
    childless = np.full(len(levels[-1].words) + 1, starts[-1], np.int32)
    return NgramModel(
        tuple(vocabulary),
        (0, *starts),
        np.concatenate([*firsts, childless], dtype=np.int32),
        np.concatenate([[-1], *(level.words for level in levels)], dtype=np.int32),
        np.concatenate([[np.nan], *(level.log_probs for level in levels)], dtype=np.float32),
        np.concatenate([[0], *(level.backoffs for level in levels)], dtype=np.float32),
        path,
    )


def _build_level(
    prefixes: list[np.ndarray], columns: list[np.ndarray], parents: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Build the next level's `first` and `words`. `prefixes` move down to it, in place."""

    def make_keys(nodes: np.ndarray, words: np.ndarray) -> np.ndarray:
        return nodes.astype(np.int64) * size + words

    def sort_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        keys.sort()
        keys = keys[np.diff(keys, prepend=-1) > 0]
        first = np.zeros(parents + 1, np.int32)
        np.cumsum(np.bincount(keys // size, minlength=parents), out=first[1:])
        last = (keys % size).astype(np.int32)
        found = [np.empty_like(each) for each in prefixes]
        for nodes, words, out in zip(prefixes, columns, found, strict=True):
            _find_children(first, last, nodes, np.ascontiguousarray(words), out)
        return first, last, found

    keys = make_keys(prefixes[0], columns[0])
    first, last, found = sort_keys(keys)
    # Pruning can remove "a b" and keep "a b c".
    unlisted = [
        make_keys(nodes[out < 0], words[out < 0])
        for nodes, words, out in zip(prefixes, columns, found, strict=True)
    ]
    if any(map(len, unlisted)):
        first, last, found = sort_keys(np.concatenate([keys, *unlisted]))
    for nodes, out in zip(prefixes, found, strict=True):
        nodes[:] = out
    return first, last


@bare_kernel
def _find_children(
    first: np.ndarray, last: np.ndarray, nodes: np.ndarray, words: np.ndarray, out: np.ndarray
) -> None:
    """Set `out[i]` to the child of `nodes[i]` by `words[i]`. All three are int32 [K].

    `first` (int32 [P + 1]) and `last` (int32 [C]) are a `Level`'s `first` and `words`.
    """
    for i in range(len(nodes)):
        out[i] = child(first, last, nodes[i], words[i])
