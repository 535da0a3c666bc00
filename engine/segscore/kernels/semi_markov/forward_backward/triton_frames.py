"""The two recursions on a GPU: one program for each item, a frame and a level at a time.

A block is NODES nodes by TERMS terms. A node has a term for each arc into it without a unit, and
one for each duration of each arc with one. Log α is float64, so it needs no offsets, and only the
differences are exponentiated, in the type of the scores.

The backward pass is that of `numba_frames`. It adds posteriors in fixed point, so their bits do not
depend on the order of the atomics.
"""

# Triton evaluates the annotations of a kernel, so only its constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

ONE = tl.constexpr(2.0**40)  # in fixed point
NODES, TERMS, LANES = map(tl.constexpr, (128, 8, 1024))
OPTIONS = {"num_warps": 16, "num_stages": 1, "maxnreg": 128}
_NOTHING = tl.constexpr(float("-inf"))
_SIZES = ["frames", "longest", "units", "rows", "nodes", "levels"]


@triton.jit
def _find_arcs(first, node, inside, t, longest):
    """Where the arcs into these nodes begin, and how many terms have no unit, and in all."""
    begin = tl.load(first + 2 * node, inside, 0)
    middle = tl.load(first + 2 * node + 1, inside, 0)
    stop = tl.load(first + 2 * node + 2, inside, 0)
    return begin, middle - begin, middle - begin + (stop - middle) * tl.minimum(t, longest)


@triton.jit
def _read_terms(arcs, scores, alpha, into, done, t, sizes):
    """The next terms of each node: their values, arcs, sources, durations and units."""
    longest, units, rows, nodes = sizes
    begin, untimed, count = into
    term, durations = done + tl.arange(0, TERMS)[None, :], tl.maximum(tl.minimum(t, longest), 1)
    inside, rank = term < count[:, None], term - untimed[:, None]
    timed = inside & (rank >= 0)
    arc = begin[:, None] + tl.where(timed, untimed[:, None] + rank // durations, term)
    d = tl.where(timed, rank % durations + 1, 0)
    source, unit = tl.load(arcs.sources + arc, inside, 0), tl.load(arcs.units + arc, timed, 0)
    score = tl.load(scores + ((t - d).to(tl.int64) * longest + d - 1) * units + unit, timed, 0.0)
    value = tl.load(alpha + ((t - d) % rows).to(tl.int64) * nodes + source, inside, _NOTHING)
    value += tl.load(arcs.weights + arc, inside, 0.0) + score.to(tl.float64)
    return tl.where(value > _NOTHING, value, _NOTHING), arc, source, d, unit  # false for NaN


@triton.jit
def _share(value, total, scores):
    """exp(value - total), and 0 where the value is -inf."""
    return tl.exp(tl.where(value > _NOTHING, value - total, _NOTHING).to(scores.dtype.element_ty))


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=["scores"])
def sum_forward(arcs, items, scores, alpha, frames, longest, units, rows, nodes, levels):
    """Fill in `alpha` [B, rows, nodes] from `scores` [B, frames, longest, units].

    Frame t is in row t % rows. No race: a program changes only its item's α. A level writes its own
    nodes at t, and reads lower levels and other rows. A barrier follows each level.
    """
    item = tl.program_id(0).to(tl.int64)
    first, start = arcs.first + tl.load(items.firsts + item), tl.load(items.starts + item)
    scores, alpha = scores + item * frames * longest * units, alpha + item * rows * nodes
    bounds, sizes = items.bounds + item * (levels + 1), (longest, units, rows, nodes)
    for t in range(tl.load(items.lengths + item) + 1):
        for level in range(levels):
            stop = tl.load(bounds + level + 1)
            for low in range(tl.load(bounds + level), stop, NODES):
                node = low + tl.arange(0, NODES)
                into = _find_arcs(first, node, node < stop, t, longest)
                best = tl.where((node == start) & (t == 0), 0.0, _NOTHING).to(tl.float64)
                total = _share(best, best, scores)  # the sum so far is exp(best) · total
                for done in range(0, tl.max(into[2], 0), TERMS):
                    value = _read_terms(arcs, scores, alpha, into, done, t, sizes)[0]
                    top = tl.maximum(best, tl.max(value, 1))
                    total *= _share(best, top, scores)
                    total += tl.sum(_share(value, top[:, None], scores), 1)
                    best = top
                best += tl.log(tl.maximum(total, 1.0)).to(tl.float64)
                tl.store(alpha + tl.cast(t % rows, tl.int64) * nodes + node, best, node < stop)
            tl.debug_barrier()


@triton.jit(
    do_not_specialize=[*_SIZES, "counted", "written"], do_not_specialize_on_alignment=["scores"]
)
def sum_backward(
    arcs, items, scores, alpha, frames, longest, units, rows, nodes, levels, found, counted, written
):
    """Add to `found.arcs` if it has `counted` > 0 columns, and to `found.gradient` if `written`.

    No race: a program changes only its item's memory. A level reads γ of its own nodes at t, and
    changes lower levels and other rows, by atomics alone. After the barrier that follows the last
    level, each word of the frame is cleared by one lane, and another barrier ends the frame.
    """
    item = tl.program_id(0).to(tl.int64)
    first, length = arcs.first + tl.load(items.firsts + item), tl.load(items.lengths + item)
    scores, alpha = scores + item * frames * longest * units, alpha + item * rows * nodes
    bounds, sizes = items.bounds + item * (levels + 1), (longest, units, rows, nodes)
    gamma, tile = found.nodes + item * (longest + 1) * nodes, found.tile + item * longest * units
    counts, scale = found.arcs + item * counted - tl.load(first), tl.load(found.scales + item)
    gradient = found.gradient + item * frames * longest * units
    for step in range(length + 1):
        t = length - step
        row = gamma + t % (longest + 1) * nodes
        for above in range(levels):
            stop = tl.load(bounds + levels - above)
            for low in range(tl.load(bounds + levels - above - 1), stop, NODES):
                node = low + tl.arange(0, NODES)
                mass = tl.load(row + node, node < stop, 0).to(scores.dtype.element_ty)
                total = tl.load(alpha + t.to(tl.int64) * nodes + node, mass > 0, 0.0)
                into = _find_arcs(first, node, mass > 0, t, longest)
                for done in range(0, tl.max(into[2], 0), TERMS):
                    terms = _read_terms(arcs, scores, alpha, into, done, t, sizes)
                    value, arc, source, d, unit = terms
                    part = (mass[:, None] * _share(value, total[:, None], scores)).to(tl.int64)
                    before, some = gamma + (t - d) % (longest + 1) * nodes + source, part > 0
                    tl.atomic_add(before, part, some, sem="relaxed")
                    cell = tile + (d - 1) * units + unit
                    tl.atomic_add(cell, part, some & (d > 0) & (written != 0), sem="relaxed")
                    tl.atomic_add(counts + arc, part, some & (counted > 0), sem="relaxed")
            tl.debug_barrier()
        for low in range(0, nodes, LANES):
            node = low + tl.arange(0, LANES)
            tl.store(row + node, 0, node < nodes)
        cells = tl.minimum(t, longest) * units * written
        for low in range(0, cells, LANES):
            i = low + tl.arange(0, LANES)
            taken = tl.atomic_xchg(tile + i, tl.full([LANES], 0, tl.int64), i < cells, "relaxed")
            nonzero = (i < cells) & (taken > 0)
            to = gradient + (t - 1 - i // units).to(tl.int64) * longest * units + i
            added = taken.to(scores.dtype.element_ty) * (1 / ONE) * scale
            tl.store(to, tl.load(to, nonzero, 0.0) + added, nonzero)
        tl.debug_barrier()
