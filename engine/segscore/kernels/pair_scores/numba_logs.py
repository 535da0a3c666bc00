"""The sum over alignments in float64, for the pairs that leave the range of float32."""

import math
from dataclasses import replace

import numpy as np

from segscore.kernels.compiling import F32, F64, I32, I64, bare_kernel
from segscore.kernels.pair_scores.numba_walks import GROUP
from segscore.kernels.pair_scores.operands import EditWeights, Weights, Words


def anchor(words: Words, weights: EditWeights) -> Words:
    """`words` as the side that distances are measured from: each string's reference is Z(k, k)."""
    column, scores = np.empty(words.lengths.max() + 1), np.empty(len(words.lengths))
    _self_scores(words.symbols, words.starts, weights.arrays, column, scores)
    return replace(words, reference=scores)


@bare_kernel
def wide_sums(heard: I32, profile: F32, empty: F32, columns: F64, sums: F64) -> None:
    """Fill `sums` [GROUP] with G for the target `heard` [M], as a walk would, for M up to 80.

    `profile` is a walk's, `empty` [cells] the empty target's column, and `columns` room for two.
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
def log_sum(spoken: I32, heard: I32, weights: Weights, column: F64) -> float:
    """Z(spoken [N], heard [M]), slowly and safely. `column` [N + 1] is working space."""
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
def _self_scores(symbols: I32, starts: I64, weights: Weights, column: F64, scores: F64) -> None:
    """Fill `scores` [P] with the score of each string of `Words` against itself."""
    for string in range(len(scores)):
        text = symbols[starts[string] : starts[string + 1]]
        scores[string] = log_sum(text, text, weights, column)
