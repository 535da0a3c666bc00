"""The sum over alignments in float64, for the pairs that leave the range of float32."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from segscore.kernels.compiling import bare_kernel
from segscore.kernels.pair_scores.numba_walks import GROUP
from segscore.kernels.pair_scores.operands import EditWeights, Words


def anchored(words: Words, weights: EditWeights) -> Words:
    """`words` as the side that distances are measured from: each string's reference is Z(k, k)."""
    column, scores = np.empty(words.lengths.max() + 1), np.empty(len(words.lengths))
    _self_scores(words.symbols, words.starts, weights.arrays, column, scores)
    return replace(words, reference=scores)


@bare_kernel
def wide_sums(heard: Any, profile: Any, empty: Any, columns: Any, sums: Any) -> None:
    """Fill `sums` [GROUP] with G for one target, as a walk would. It lasts to some 80 symbols.

    `empty` is the column of the empty target, and `columns` is room for two such.
    """
    cells, width = np.uint64(len(empty)), np.uint64(GROUP)
    old, new = columns[:cells], columns[cells:]
    for at in range(cells):
        old[at] = new[at] = empty[at]
    for symbol in heard:
        weights = profile[symbol * len(empty) :]
        for at in range(width, cells):
            new[at] = old[at - width] * weights[at] + (old[at] + new[at - width])
        old, new = new, old
    for lane in range(width):
        sums[lane] = old[cells - width + lane]


@bare_kernel
def log_sum(spoken: Any, heard: Any, weights: Any, column: Any) -> float:
    """Z(spoken, heard), slowly and safely. `column` is working space, one longer than `spoken`."""
    substitution, deletion, insertion = weights
    column[0] = 0.0
    for i in range(len(spoken)):
        column[i + 1] = column[i] + deletion[spoken[i]]
    for b in heard:
        corner = column[0]
        column[0] += insertion[b]
        for i in range(len(spoken)):
            replaced, corner = corner + substitution[spoken[i], b], column[i + 1]
            deleted, inserted = column[i] + deletion[spoken[i]], corner + insertion[b]
            top = max(replaced, max(deleted, inserted))
            if top > -math.inf:
                gaps = math.exp(deleted - top) + math.exp(inserted - top)
                top += math.log(math.exp(replaced - top) + gaps)
            column[i + 1] = top
    return column[len(spoken)]


@bare_kernel
def _self_scores(symbols: Any, starts: Any, weights: Any, column: Any, scores: Any) -> None:
    """Fill `scores` [P] with each string's score against itself."""
    for string in range(len(scores)):
        text = symbols[starts[string] : starts[string + 1]]
        scores[string] = log_sum(text, text, weights, column)
