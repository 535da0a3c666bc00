"""The best that any string below a node of a trie can score against a query a₁…aₙ.

Weights are relative (see `EditWeights.relative`) and written as probabilities, so a target t with
the score Ẑ(t) is at a distance of at least -log Ẑ(t). For costs, read max for + and + for ×.

**The whole query.** Cut each alignment just after it has taken the node's symbol. If E[i] is the
weight of the first parts that have used i query symbols, and Bᵢ(s) is the score of aᵢ₊₁…aₙ against
the rest s of the target, then Ẑ(t) = Σᵢ E[i]·Bᵢ(s). For a rest that starts with the symbol b,

    Bᵢ(b s) = deletion[aᵢ₊₁]·Bᵢ₊₁(b s) + substitution[aᵢ₊₁, b]·Bᵢ₊₁(s) + insertion[b]·Bᵢ(s).

No weight is negative. So if U[r - 1, i] ≥ Bᵢ(s) for every s of r - 1 symbols, then putting it in
place of Bᵢ(s), and taking the largest result over b, gives such a U[r, i]. That step is monotone:
once U[r] ≤ U[r - 1] in every place, U[r] holds for all longer rests too. A node knows the fewest
and the most symbols below it, and its bound is Σᵢ E[i]·(the largest U[r, i] between those).

**Half of it.** Let f(t) be the summed weight of all ways in which a₁…aₕ give some prefix of t, and
g(t) that of the other symbols and some suffix. An alignment is one of each, with only insertions
between, whose weights are at most 1. So Ẑ ≤ f·g ≤ max(f², g²). The forward trie need find only the
targets with f² ≥ Ẑ, and the backward trie finds the others. Each thus allows half the distance in
the half that it reads first, where a trie is bushiest. Below a node, f is at most the weight that
has reached position h already, plus Σᵢ E[i]·V[i]. V obeys the recursion above with V[h] = 1 and no
limit on the length, so V[i] is on both sides, and solving for it divides by 1 - insertion[b].

Raising a weight or a cell keeps every bound true. Floors therefore keep out subnormal numbers,
which some processors are very slow at.
"""

from typing import NamedTuple

import numpy as np

from segscore.kernels import simd
from segscore.kernels.compiling import F32, I32, bare_kernel, merged_kernel
from segscore.kernels.pair_scores.numba_semirings import across, plus, times
from segscore.kernels.pair_scores.operands import EditWeights
from segscore.kernels.simd import LANES, load, maximum, splat, store

START = 2.0**60  # of a column of probabilities
LEAST_CELL = 2.0**-20
_LEAST_WEIGHT = 2.0**-26
_LEAST_BOUND = 2.0**-70
_MOST_GROWTH = 2.0**30
# A query's table has rows of one float for each position. Rows 0 to 3 hold the weight of deleting
# the 1, 2, 4 and 8 symbols before a position within its vector, and CARRY that of deleting all
# since the vector before. HALF is V. From PROFILE on there is a row of substitution weights for
# each target symbol, and then a pair of rows for each label of a node: the largest U of rests that
# are at least, and at most, that long.
CARRY, HALF, PROFILE = 4, 5, 6


class Edits(NamedTuple):
    """Relative weights in D directions. A row has room for the end symbol, and whole vectors."""

    substitution: F32  # [D, A, A′]
    deletion: F32  # [D, A]
    insertion: F32  # [D, A′]
    repeats: F32  # [D, A′] the weight of any number of insertions
    staying: F32  # [D, A′] `insertion`, but the end symbol leaves a column as it is
    growth: F32  # [D, A] no cell exceeds the product of these over the query


def stack_edits(directions: list[EditWeights], summed: bool) -> Edits:
    arrays = zip(*(weights.arrays for weights in directions), strict=True)
    substitution, deletion, insertion = map(np.stack, arrays)
    size = insertion.shape[1]
    spare = [(0, 0), (0, simd.round_up(size + 1) - size)]
    substitution = np.pad(substitution, [(0, 0), *spare], constant_values=-np.inf)
    insertion = np.pad(insertion, spare, constant_values=-np.inf)
    repeats, growth = np.zeros_like(insertion), np.ones_like(deletion)
    if summed:
        substitution, deletion, insertion = (
            np.maximum(np.exp(np.minimum(logs, 40)), np.float32(_LEAST_WEIGHT))
            for logs in (substitution, deletion, insertion)
        )
        repeats = 1 / (1 - insertion)
        growth = (substitution.max(2) + deletion) * repeats.max(1, keepdims=True)
    staying = insertion.copy()
    staying[:, size] = 1 if summed else 0
    return Edits(substitution, deletion, insertion, repeats, staying, growth)


@merged_kernel
def table_rows(alphabet: int, length: int, labels: int) -> int:
    return PROFILE + alphabet + 1 + 2 * max(2 * length + 10, labels)


@bare_kernel
def lay_out(
    summed: bool,
    query: I32,  # [n]
    half: int,
    lean: float,
    edits: Edits,
    direction: int,
    table: F32,  # [rows · width]
    width: int,
    spare: F32,  # [A′] working space
) -> bool:
    """Fill the query's `table`, with V[h] = `lean`. False if the bounds cannot be had."""
    substitution, deletion = edits.substitution[direction], edits.deletion[direction]
    insertion, repeats = edits.insertion[direction], edits.repeats[direction]
    zero, one = np.float32(0 if summed else -np.inf), np.float32(1 if summed else 0)
    floor = np.float32(_LEAST_BOUND if summed else -np.inf)
    n, (alphabet, padded), growth = len(query), substitution.shape, 1.0
    for symbol in query:
        growth *= edits.growth[direction, symbol]
    if growth > _MOST_GROWTH:
        return False
    bounds = (PROFILE + alphabet + 1) * width
    for at in range(0, bounds + 4 * width, LANES):
        store(table, at, splat(zero))
    for i in range(1, n + 1):
        for b in range(alphabet):
            weight = simd.element(substitution, query[i - 1] * padded + b)
            table[np.uint64((PROFILE + b) * width + i)] = weight
        run, lane, row = one, i % LANES, 0
        for count in range(1, min(i, lane + 1) + 1):
            run = times(summed, run, deletion[query[i - count]])
            run = max(run, np.float32(_LEAST_WEIGHT**2)) if summed else run
            if count == lane + 1:
                table[CARRY * width + i] = run
            elif count == 1 << row:
                table[row * width + i], row = run, row + 1

    table[HALF * width + half] = lean
    for at in range(0, padded, LANES):
        store(spare, at, splat(lean))
    for i in range(half - 1, -1, -1):
        symbol, most = query[i], splat(zero)
        delete, later = splat(deletion[symbol]), splat(table[HALF * width + i + 1])
        for at in range(0, padded, LANES):
            replaced = times(summed, load(substitution, symbol * padded + at), later)
            value = plus(summed, times(summed, load(spare, at), delete), replaced)
            store(spare, at, value)
            most = maximum(most, times(summed, value, load(repeats, at)))
        table[HALF * width + i] = bound = max(across(False, most), floor)
        for at in range(0, padded, LANES):
            inserted = times(summed, load(insertion, at), splat(bound))
            store(spare, at, plus(summed, load(spare, at), inserted))

    # A leaf has the label 0, and takes the last cell of its parent's column. Label r + 1 has U[r].
    table[bounds + n] = table[bounds + width + n] = table[bounds + 2 * width + n] = one
    for i in range(n - 1, -1, -1):
        at = bounds + 2 * width + i
        table[at] = max(times(summed, table[at + 1], deletion[query[i]]), floor)
    label, falling = 1, False
    while label < n + 3 or not falling:
        label, falling = label + 1, True
        row = bounds + 2 * label * width
        if row + 2 * width > len(table):
            return False
        for at in range(0, width, LANES):
            store(table, row + at, splat(zero))
        for at in range(0, padded, LANES):
            store(spare, at, splat(zero))
        for i in range(n, -1, -1):
            symbol, most = query[i] if i < n else 0, splat(zero)
            shorter = simd.element(table, row - 2 * width + i)
            later = splat(simd.element(table, row - 2 * width + i + 1) if i < n else zero)
            delete = splat(simd.element(deletion, symbol))
            for at in range(0, padded, LANES):
                value = times(summed, load(substitution, symbol * padded + at), later)
                value = plus(summed, value, times(summed, load(insertion, at), splat(shorter)))
                value = plus(summed, value, times(summed, load(spare, at), delete))
                store(spare, at, value)
                most = maximum(most, value)
            table[np.uint64(row + i)] = bound = max(across(False, most), floor)
            falling &= bound <= shorter
    for at in range(bounds, bounds + width, LANES):
        rising = sinking = splat(zero)
        for step in range(1, label + 1):
            rising = maximum(rising, load(table, at + 2 * step * width))
            store(table, at + (2 * step + 1) * width, rising)
        for longer in range(at + 2 * (label + 1) * width, len(table), 2 * width):
            store(table, longer, load(table, at + 2 * label * width))
            store(table, longer + width, rising)
        for step in range(label, 0, -1):
            sinking = maximum(sinking, load(table, at + 2 * step * width))
            store(table, at + 2 * step * width, sinking)
    return True
