"""The two recursions on the CPU, for a block of L items that share a graph.

The forward pass keeps log α, less an offset for each frame, so no range of scores can underflow.
The backward pass needs no β. It hands each node's posterior γ back along the arcs into the node:

    posterior of an arc = γ[t, target] · exp(α[t-d, source] + weight + score - α[t, target])

A *junction* is a node into which many arcs without a unit lead. Its sum is first tried in plain
probabilities, with one product for an arc. If that leaves the range where it is exact, as it does
far below the frame's best, it is done again in logarithms.
"""

import math
from typing import NamedTuple

import numpy as np

from segscore.kernels.compiling import F64, I64, bare_kernel, merged_kernel
from segscore.kernels.semi_markov.forward_backward import numba_lanes as lanes
from segscore.kernels.semi_markov.forward_backward.layout import Layout
from segscore.kernels.semi_markov.forward_backward.numba_lanes import fma, pick, read, spread, write
from segscore.kernels.semi_markov.forward_backward.numba_tiles import (
    Strided,
    Tiling,
    add_row,
    fill_row,
)
from segscore.kernels.simd import Vector, element

# The logarithms that keep a junction's sum within float32. A node's probability is raised by
# `_LIFT`, dropped below `_FLOOR` and capped at `_CEILING`. No arc's ratio is below `LEAST_RATIO`.
# So no product is denormal, and neither limit matters to a sum between `_LOW` and `_HIGH`.
_LIFT, _FLOOR, _CEILING, LEAST_RATIO, _LOW, _HIGH = 40.0, -60.0, 87.0, -25.0, -36.0, 55.0
_LOWEST, _HIGHEST, _UNLIFT = math.exp(_LOW), math.exp(_HIGH), math.exp(-_LIFT)
TRACE = 1e-30  # a sum of products starts from this rather than 0, so that it is never denormal


class Weights(NamedTuple):
    arcs: np.ndarray  # [E]
    tops: np.ndarray  # [M] the best weight into a junction, and -inf for other nodes; or [0]
    ratios: np.ndarray  # [E] exp(weight - top), of the arcs into junctions


class Block(NamedTuple):
    """What the forward pass leaves for the backward pass. See `numba_lanes` for L."""

    tiling: Tiling
    weights: Weights
    alpha: np.ndarray  # [R, M, L] frame t is in row t % R; R is T + 1, or D + 1 for no gradient
    offsets: F64  # [T+1, L]
    last: F64  # [L, M] log α at each item's last frame


class Work(NamedTuple):
    """Memory for one frame, t. Along D, index d is about the segments of d + 1 frames."""

    tile: np.ndarray  # [D, C, L] the scores of the segments that end at t
    shifts: np.ndarray  # [D, L] the offset where they begin, less that of t
    rows: I64  # [D] the first cell of `alpha` where they begin
    terms: np.ndarray  # [the most terms of a node's sum, L]
    probabilities: np.ndarray  # [M, L] if there are junctions
    live: np.ndarray  # [L] 1 up to the item's length, and then 0


class Posteriors(NamedTuple):
    """What the backward pass starts from, and what it adds to."""

    endings: F64  # [L, M] of ending in each node
    scales: F64  # [L] the gradient of each item's total
    nodes: np.ndarray  # [D+1, M, L] `TRACE` at first; γ of frame t is in row t % (D + 1)
    rows: I64  # [D] as in `Work`, for `nodes`
    segments: np.ndarray  # [D, C, L] zeros at first; as `Work.tile`
    arcs: np.ndarray  # [E, L] `TRACE` at first, then expected counts; [0, L] if none are wanted


@merged_kernel
def _choose_offsets(block: Block, work: Work, peaks: F64, t: int) -> None:
    """The best that a segment could arrive with, from `peaks` [T+1, L]: each frame's best log α."""
    tile, durations = work.tile, min(t, len(work.tile))
    for d in range(durations):
        best = spread(tile, -np.inf)
        for c in range(len(block.tiling.units)):
            best = lanes.larger(read(tile, d * tile.shape[1] + c), best)
        write(work.shifts, d, best)
    for lane in range(tile.shape[2]):
        bound = -np.inf
        for d in range(durations):
            bound = max(bound, peaks[t - d - 1, lane] + work.shifts[d, lane])
        block.offsets[t, lane] = bound if bound > -np.inf else 0.0


@merged_kernel
def _shift_tile(block: Block, work: Work, t: int) -> None:
    """Take the offsets into the scores, make NaN -inf, and fill in `work.rows`."""
    tile, (rows, nodes, _) = work.tile, block.alpha.shape
    for d in range(min(t, len(tile))):
        work.rows[d] = (t - d - 1) % rows * nodes
        for lane in range(tile.shape[2]):
            work.shifts[d, lane] = block.offsets[t - d - 1, lane] - block.offsets[t, lane]
        shift = read(work.shifts, d)
        for cell in range(d * tile.shape[1], d * tile.shape[1] + len(block.tiling.units)):
            write(tile, cell, lanes.larger(read(tile, cell) + shift, spread(tile, -np.inf)))


@merged_kernel
def _lift(alpha: Vector) -> Vector:
    lifted = alpha + spread(alpha, _LIFT)
    probability = lanes.exp(pick(lifted, _CEILING, spread(alpha, _CEILING), lifted))
    return pick(lifted, _FLOOR, probability, spread(alpha, 0.0))


@merged_kernel
def _is_outside(x: Vector, low: float, high: float, live: Vector) -> bool:
    """Whether x is out of this range in any lane where `live` is positive."""
    return lanes.is_positive(pick(x, high, live, pick(x, low, spread(x, 0.0), live)))


@merged_kernel
def _sum_products(layout: Layout, weights: Weights, work: Work, first: int, stop: int) -> Vector:
    """Over these arcs, in four sums so that no product waits for the one before."""

    def add(arc: int, total: Vector) -> Vector:
        probability = read(work.probabilities, element(layout.sources, arc))
        return fma(probability, spread(total, element(weights.ratios, arc)), total)

    a = b = c = d = spread(work.probabilities, 0.0)
    while first + 4 <= stop:
        a, b, c, d = add(first, a), add(first + 1, b), add(first + 2, c), add(first + 3, d)
        first += 4
    for arc in range(first, stop):
        a = add(arc, a)
    return (a + b) + (c + d)


@merged_kernel
def _sum_nodes(layout: Layout, block: Block, work: Work, t: int) -> Vector:
    """Fill in α at frame t, and return the largest."""
    sources, weights, alpha = layout.sources, block.weights, block.alpha
    tile, terms, live = work.tile, work.terms, read(work.live, 0)
    row, columns, durations = t % len(alpha) * alpha.shape[1], tile.shape[1], min(t, len(tile))
    peak = nothing = spread(alpha, -np.inf)
    for node in range(alpha.shape[1]):
        first, middle, stop = _find_arcs(layout, node)
        best, count = nothing, 0
        if len(weights.tops) and element(weights.tops, node) > -np.inf:
            total = _sum_products(layout, weights, work, first, middle)
            if not _is_outside(total, _LOWEST, _HIGHEST, live):
                top = spread(alpha, element(weights.tops, node))
                total = lanes.log(total * spread(alpha, _UNLIFT)) + top
                best, count, first = pick(live, 0.0, total, nothing), 1, middle
                write(terms, 0, best)
        if t == 0 and node == layout.nodes[0]:
            write(terms, count, spread(alpha, 0.0))
            best, count = lanes.larger(spread(alpha, 0.0), best), count + 1
        for arc in range(first, middle):
            weight = spread(alpha, element(weights.arcs, arc))
            offered = read(alpha, row + element(sources, arc)) + weight
            write(terms, count, offered)
            best, count = lanes.larger(offered, best), count + 1
        for arc in range(middle, stop):
            weight = spread(alpha, element(weights.arcs, arc))
            source, column = element(sources, arc), element(layout.columns, arc)
            for d in range(durations):
                score = read(tile, d * columns + column) + weight
                offered = read(alpha, element(work.rows, d) + source) + score
                write(terms, count, offered)
                best, count = lanes.larger(offered, best), count + 1
        if count > 1:
            total = spread(alpha, 0.0)
            for i in range(count):
                total = total + lanes.share(read(terms, i) - best)
            best = best + lanes.log(lanes.larger(total, spread(alpha, 1.0)))
        write(alpha, row + node, best)
        if len(weights.tops):
            write(work.probabilities, node, _lift(best))
        peak = lanes.larger(best, peak)
    return peak


@merged_kernel
def _find_arcs(layout: Layout, node: int) -> tuple[np.int64, np.int64, np.int64]:
    """Where the arcs into a node begin, where those with a unit do, and where they end."""
    first, middle = element(layout.first, 2 * node), element(layout.first, 2 * node + 1)
    return np.int64(first), np.int64(middle), np.int64(element(layout.first, 2 * node + 2))


@bare_kernel
def run_forward(scores: Strided, layout: Layout, block: Block, work: Work, peaks: F64) -> None:
    """Fill in `block`. `peaks` is like its offsets."""
    lengths = block.tiling.lengths
    for t in range(len(block.offsets)):
        for lane in range(len(lengths)):
            work.live[lane] = t <= lengths[lane]
        for d in range(min(t, len(work.tile))):
            fill_row(work.tile, scores, block.tiling, t, d)
        _choose_offsets(block, work, peaks, t)
        _shift_tile(block, work, t)
        write(work.terms, 0, _sum_nodes(layout, block, work, t))
        for lane in range(len(lengths)):
            offset = block.offsets[t, lane]
            peaks[t, lane] = offset + work.terms[0, lane]
            if t == lengths[lane]:
                for node in range(len(layout.levels)):
                    block.last[lane, node] = offset + block.alpha[t % len(block.alpha), node, lane]


@merged_kernel
def _hand_back(layout: Layout, block: Block, work: Work, found: Posteriors, t: int) -> None:
    """Share out γ of frame t among the arcs that arrive then, and clear its row."""
    sources, weights, alpha, tile = layout.sources, block.weights, block.alpha, work.tile
    gamma, segments, counts = found.nodes, found.segments, found.arcs
    nodes, columns, durations = alpha.shape[1], tile.shape[1], min(t, len(tile))
    row, ring, zero = t * nodes, t % len(gamma) * nodes, spread(alpha, 0.0)
    for node in range(len(weights.tops)):
        write(work.probabilities, node, _lift(read(alpha, row + node)))
    for node in range(nodes - 1, -1, -1):
        mass = lanes.flush(read(gamma, ring + node))
        write(gamma, ring + node, spread(alpha, TRACE))
        if not lanes.is_positive(mass):
            continue
        total, (first, middle, stop) = read(alpha, row + node), _find_arcs(layout, node)
        if len(weights.tops) and element(weights.tops, node) > -np.inf:
            lifted = total - spread(alpha, element(weights.tops, node)) + spread(alpha, _LIFT)
            if not _is_outside(lifted, _LOW, _HIGH, mass):
                factor = mass * lanes.exp(zero - pick(mass, 0.0, lifted, zero))
                factor = pick(factor, 1e-37, factor, zero)
                for arc in range(first, middle):
                    source, ratio = element(sources, arc), element(weights.ratios, arc)
                    term = read(work.probabilities, source) * spread(alpha, ratio)
                    write(gamma, ring + source, fma(term, factor, read(gamma, ring + source)))
                    if len(counts):
                        write(counts, arc, fma(term, factor, read(counts, arc)))
                first = middle
        for arc in range(first, middle):
            source, weight = element(sources, arc), spread(alpha, element(weights.arcs, arc))
            part = mass * lanes.share(read(alpha, row + source) + weight - total)
            write(gamma, ring + source, read(gamma, ring + source) + part)
            if len(counts):
                write(counts, arc, read(counts, arc) + part)
        for arc in range(middle, stop):
            source, weight = element(sources, arc), spread(alpha, element(weights.arcs, arc))
            column, count = element(layout.columns, arc), zero
            for d in range(durations):
                cell, before = d * columns + column, element(found.rows, d) + source
                offered = read(alpha, element(work.rows, d) + source) + (read(tile, cell) + weight)
                part = mass * lanes.share(offered - total)
                write(gamma, before, read(gamma, before) + part)
                write(segments, cell, read(segments, cell) + part)
                count = count + part
            if len(counts):
                write(counts, arc, read(counts, arc) + count)


@bare_kernel
def run_backward(
    scores: Strided, layout: Layout, block: Block, work: Work, found: Posteriors, gradient: Strided
) -> None:
    """Add to `gradient`, unless it is empty, and to `found.arcs`."""
    (rows, nodes, width), columns = found.nodes.shape, work.tile.shape[1]
    for t in range(len(block.offsets) - 1, -1, -1):
        for lane in range(width):
            if t == block.tiling.lengths[lane]:
                for node in range(nodes):
                    found.nodes[t % rows, node, lane] += lanes.flush(found.endings[lane, node])
        for d in range(min(t, rows - 1)):
            found.rows[d] = (t - d - 1) % rows * nodes
            fill_row(work.tile, scores, block.tiling, t, d)
        _shift_tile(block, work, t)
        _hand_back(layout, block, work, found, t)
        for d in range(min(t, rows - 1)):
            if len(gradient.values):
                add_row(found.segments, gradient, block.tiling, found.scales, t, d)
            for cell in range(d * columns, (d + 1) * columns):
                write(found.segments, cell, spread(work.tile, 0.0))
