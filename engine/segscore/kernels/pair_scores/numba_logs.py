"""The sum over alignments for one pair at a time, in float64 logarithms. Slow, and always safe."""

import math
from typing import Any

from segscore.kernels.simd import bare_kernel


@bare_kernel
def log_sum(spoken: Any, heard: Any, weights: Any, column: Any) -> float:
    """Z(spoken, heard). `column` is working space, one longer than `spoken`."""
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
def self_scores(symbols: Any, starts: Any, weights: Any, column: Any, scores: Any) -> None:
    """Fill `scores` [P] with each string's score against itself."""
    for string in range(len(scores)):
        text = symbols[starts[string] : starts[string + 1]]
        scores[string] = log_sum(text, text, weights, column)
