"""One pair's distance, with the very bits that it has in a tile; and the heap of the nearest."""

import math
from typing import Any, NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, merged_kernel
from segscore.kernels.pair_scores.numba_logs import log_sum
from segscore.kernels.pair_scores.numba_semirings import across, multiply_add
from segscore.kernels.pair_scores.numba_walks import BEST, RATIOS
from segscore.kernels.pair_scores.operands import RATIO_START, EditWeights, Words

LOGS = -1  # the mode of weights that have no ratios


class Side(NamedTuple):
    """`Words` in a form that Numba takes."""

    symbols: np.ndarray
    starts: np.ndarray
    firsts: np.ndarray
    identity: np.ndarray
    reference: np.ndarray
    offsets: np.ndarray


class Recursion(NamedTuple):
    """`EditWeights` in a form that Numba takes."""

    mode: int
    table: np.ndarray  # the ratios in that mode, and else the substitution weights
    weights: tuple[np.ndarray, np.ndarray, np.ndarray]


def recursion(weights: EditWeights, summed: bool) -> Recursion:
    if summed and weights.ratios is not None:
        return Recursion(RATIOS, weights.ratios, weights.arrays)
    return Recursion(LOGS if summed else BEST, weights.substitution, weights.arrays)


def side(words: Words, recursion: Recursion, spoken: bool) -> Side:
    gaps = recursion.weights[1 if spoken else 2] if recursion.mode == RATIOS else None
    fields = words.symbols, words.starts, words.firsts, words.identity, words.reference
    return Side(*fields, words.offsets(gaps))


@bare_kernel
def word_distance(spoken: Any, k: int, heard: Any, j: int, recursion: Any, columns: Any) -> Any:
    """d(k, j). `columns` is a float32 and a float64 array, each longer than any string."""
    least = np.float32(np.inf)
    for p in range(spoken.firsts[k], spoken.firsts[k + 1]):
        a = spoken.symbols[spoken.starts[p] : spoken.starts[p + 1]]
        for q in range(heard.firsts[j], heard.firsts[j + 1]):
            if spoken.identity[p] == heard.identity[q]:
                return np.float32(0)
            b = heard.symbols[heard.starts[q] : heard.starts[q + 1]]
            value = _score(a, b, spoken.offsets[p] + heard.offsets[q], recursion, columns)
            if value == np.inf:
                score = log_sum(a, b, recursion.weights, columns[1])
                value = np.float32(score - (spoken.reference[p] + heard.reference[q]))
            least = min(least, abs(value))
    return least


@bare_kernel
def word_scores(
    spoken: Any, chosen: Any, heard: Any, q: int, recursion: Any, columns: Any, out: Any
) -> None:
    """Z of each chosen word's best string against the string q. All references are 0."""
    b = heard.symbols[heard.starts[q] : heard.starts[q + 1]]
    for i, k in enumerate(chosen):
        out[i] = -np.inf
        for p in range(spoken.firsts[k], spoken.firsts[k + 1]):
            a = spoken.symbols[spoken.starts[p] : spoken.starts[p + 1]]
            value = _score(a, b, spoken.offsets[p] + heard.offsets[q], recursion, columns)
            if value == np.inf:
                value = np.float32(log_sum(a, b, recursion.weights, columns[1]))
            out[i] = max(out[i], value)


@merged_kernel
def _score(a: Any, b: Any, offset: Any, recursion: Any, columns: Any) -> Any:
    """Z less the reference: in float32, or else in float64. Infinite if it needs logarithms."""
    if recursion.mode == BEST:
        return _best(a, b, recursion.weights, columns[0])
    if recursion.mode == RATIOS:
        total = _sum(a, b, recursion.table, columns[0])
        if math.isfinite(total):
            return across(False, simd.log(simd.splat(total))) + offset
        wide = _wide_sum(a, b, recursion.table, columns[1])
        if math.isfinite(wide):
            return np.float32(math.log(wide) + offset)
    return np.float32(np.inf)


@merged_kernel
def _best(spoken: Any, heard: Any, weights: Any, row: Any) -> Any:
    substitution, deletion, insertion = weights
    row[0] = 0
    for j in range(len(heard)):
        row[j + 1] = row[j] + simd.element(insertion, heard[j])
    for a in spoken:
        corner, delete, at = row[0], simd.element(deletion, a), a * len(insertion)
        row[0] = cell = corner + delete
        for j in range(len(heard)):
            replaced, corner = corner + simd.element(substitution, at + heard[j]), row[j + 1]
            cell = max(max(replaced, corner + delete), cell + simd.element(insertion, heard[j]))
            row[j + 1] = cell
    return row[len(heard)]


@merged_kernel
def _sum(spoken: Any, heard: Any, ratios: Any, column: Any) -> Any:
    for i in range(len(spoken)):
        column[i] = RATIO_START
    cell = np.float32(RATIO_START)
    for b in heard:
        corner = cell = np.float32(RATIO_START)
        for i in range(len(spoken)):
            ratio = simd.element(ratios, spoken[i] * ratios.shape[1] + b)
            cell, corner = multiply_add(corner, ratio, column[i]) + cell, column[i]
            column[i] = cell
    return cell


@bare_kernel
def _wide_sum(spoken: Any, heard: Any, ratios: Any, column: Any) -> float:
    for i in range(len(spoken)):
        column[i] = RATIO_START
    cell = RATIO_START
    for b in heard:
        corner = cell = RATIO_START
        for i in range(len(spoken)):
            cell, corner = corner * ratios[spoken[i], b] + (column[i] + cell), column[i]
            column[i] = cell
    return cell


@merged_kernel
def replace_farthest(heap: Any, key: int) -> None:
    """`heap` has the largest key on top."""
    place = 0
    while 2 * place + 1 < len(heap):
        child = 2 * place + 1
        if child + 1 < len(heap) and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] < key:
            break
        heap[place], place = heap[child], child
    heap[place] = key
