"""One pair's distance, with the very bits that it has in a tile; and the heap of the nearest."""

import math
from typing import NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, F64, I32, I64, bare_kernel, merged_kernel
from segscore.kernels.pair_scores.numba_logs import log_sum
from segscore.kernels.pair_scores.numba_semirings import across, multiply_add
from segscore.kernels.pair_scores.numba_walks import BEST, RATIOS
from segscore.kernels.pair_scores.operands import RATIO_START, EditWeights, Weights, Words

LOGS = -1  # the mode of weights that have no ratios
Columns = tuple[F32, F64]  # working space, each longer than any string


class Side(NamedTuple):
    """`Words` in a form that Numba takes."""

    symbols: I32
    starts: I64
    firsts: I64
    identity: I32
    reference: F64
    offsets: F32  # [P] from `Words.offsets`


class Recursion(NamedTuple):
    """`EditWeights` in a form that Numba takes."""

    mode: int
    table: F32  # [A, B] the ratios in that mode, and else the substitution weights
    weights: Weights


def recursion(weights: EditWeights, summed: bool) -> Recursion:
    if summed and weights.ratios is not None:
        return Recursion(RATIOS, weights.ratios, weights.arrays)
    return Recursion(LOGS if summed else BEST, weights.substitution, weights.arrays)


def side(words: Words, recursion: Recursion, spoken: bool) -> Side:
    gaps = recursion.weights[1 if spoken else 2] if recursion.mode == RATIOS else None
    fields = words.symbols, words.starts, words.firsts, words.identity, words.reference
    return Side(*fields, words.offsets(gaps))


@bare_kernel
def word_distance(
    spoken: Side, k: int, heard: Side, j: int, recursion: Recursion, columns: Columns
) -> np.float32:
    """d(k, j), between word k of `spoken` and word j of `heard`."""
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
    spoken: Side, chosen: I64, heard: Side, q: int, recursion: Recursion, room: Columns, out: F32
) -> None:
    """`out` [n] is Z of the `chosen` [n] words' best strings against string q. References are 0."""
    b = heard.symbols[heard.starts[q] : heard.starts[q + 1]]
    for i, k in enumerate(chosen):
        out[i] = -np.inf
        for p in range(spoken.firsts[k], spoken.firsts[k + 1]):
            a = spoken.symbols[spoken.starts[p] : spoken.starts[p + 1]]
            value = _score(a, b, spoken.offsets[p] + heard.offsets[q], recursion, room)
            if value == np.inf:
                value = np.float32(log_sum(a, b, recursion.weights, room[1]))
            out[i] = max(out[i], value)


@merged_kernel
def _score(a: I32, b: I32, offset: float, recursion: Recursion, columns: Columns) -> np.float32:
    """Z(a [N], b [M]) less the reference, in float32 or float64. Infinite if it needs logs."""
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
def _best(spoken: I32, heard: I32, weights: Weights, row: F32) -> np.float32:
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
def _sum(spoken: I32, heard: I32, ratios: F32, column: F32) -> np.float32:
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
def _wide_sum(spoken: I32, heard: I32, ratios: F32, column: F64) -> float:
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
def replace_farthest(heap: I64, key: int) -> None:
    """`heap` [K] has the largest key on top."""
    place = 0
    while 2 * place + 1 < len(heap):
        child = 2 * place + 1
        if child + 1 < len(heap) and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] < key:
            break
        heap[place], place = heap[child], child
    heap[place] = key
