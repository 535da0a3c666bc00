"""The targets as two tries, one read from each end, for the search that prunes."""

from typing import NamedTuple

import numpy as np

from segscore.kernels.backends import thread_map
from segscore.kernels.compiling import I32
from segscore.kernels.pair_scores.operands import Words

_FARTHEST = 255  # a node counts the symbols below it up to here


class Tries(NamedTuple):
    """N nodes, a level at a time, so that a node's children lie together.

    Every string has one more symbol, the size of the alphabet, which ends it. So the leaves are the
    distinct strings. A node's label is its symbol, plus 2¹⁶ times the fewest and 2²⁴ times the most
    symbols from it to a leaf. Its allowance is the largest of the words below it, a float32.
    """

    nodes: I32  # [N + 1, 3] the first child, the label, the allowance's bits
    leaves: I32  # [N + 1] each node's first place in `words`
    words: I32  # [2P] the words that have each leaf's string
    backward: int  # the second root; the first is node 0
    labels: int  # one more than the most symbols that a label counts


def build_tries(words: Words, allowances: np.ndarray, alphabet: int, threads: int) -> Tries:
    each = allowances.astype(np.float32)[words.owners]
    forward, backward = thread_map(
        lambda step: _trie(words, each, alphabet, step), (1, -1), threads
    )
    root, count = len(forward[0]), len(forward[0]) + len(backward[0])
    nodes = np.concatenate([forward[0], backward[0], np.array([[count - root, 0, 0]], np.int32)])
    nodes[root:, 0] += root
    leaves = np.concatenate([forward[1], backward[1] + root])
    places = np.zeros(count + 1, np.int32)
    np.add.at(places[1:], leaves, np.int32(1))
    owners = np.tile(words.owners.astype(np.int32), 2)[np.argsort(leaves)]
    labels = min(int(words.lengths.max()), _FARTHEST) + 1
    return Tries(nodes, places.cumsum(out=places), owners, root, labels)


def _trie(
    words: Words, allowances: np.ndarray, alphabet: int, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and each string's leaf. With a `step` of -1, strings are read from their ends."""
    left = words.lengths.astype(np.int32)
    places = words.starts[:-1] if step > 0 else words.starts[1:] - 1
    strings, parents = np.arange(len(left), dtype=np.int32), np.zeros(len(left), np.int64)
    levels, leaves, count = [np.zeros((1, 3), np.int32)], np.empty(len(left), np.int32), 1
    while len(strings):
        symbols = np.full(len(strings), alphabet)
        symbols[left > 0] = words.symbols[places[left > 0]]
        edges = parents * (alphabet + 1) + symbols
        order = np.argsort(edges)
        strings, edges, left, places = strings[order], edges[order], left[order], places[order]
        new = np.diff(edges, prepend=-1) > 0
        heads = np.flatnonzero(new)
        above, labels = np.divmod(edges[heads], alphabet + 1)
        children = np.bincount(above, minlength=len(levels[-1]))
        levels[-1][:, 0] = count + children.cumsum() - children
        for extreme, shift in (np.minimum, 16), (np.maximum, 24):
            labels |= np.minimum(extreme.reduceat(left, heads), _FARTHEST).astype(np.int64) << shift
        parents, going = new.cumsum() - 1, left > 0
        leaves[strings[~going]] = count + parents[~going]
        count += len(heads)
        levels.append(np.full((len(heads), 3), count, np.int32))
        levels[-1][:, 1] = labels.astype(np.int32)
        levels[-1][:, 2] = np.maximum.reduceat(allowances[strings], heads).view(np.int32)
        strings, parents = strings[going], parents[going]
        left, places = left[going] - 1, places[going] + step
    return np.concatenate(levels), leaves
