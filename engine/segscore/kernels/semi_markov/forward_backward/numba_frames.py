"""The two recursions on the CPU, for a block of L items that share a graph.

The forward pass keeps log α, less an offset for each frame, so no range of scores can underflow.
The backward pass needs no β. It hands each node's posterior γ back along the arcs into the node:

    posterior of an arc = γ[t, target] · exp(α[t-d, source] + weight + score - α[t, target])
"""

from typing import NamedTuple

import numpy as np

from segscore.kernels.compiling import F64, I64, bare_kernel, merged_kernel
from segscore.kernels.semi_markov.forward_backward import numba_lanes as lanes
from segscore.kernels.semi_markov.forward_backward.layout import Layout
from segscore.kernels.semi_markov.forward_backward.numba_lanes import put, read, spread, write
from segscore.kernels.simd import element


class Strided(NamedTuple):
    """A tensor [B, T, D, U] of any layout."""

    values: np.ndarray  # flat
    strides: tuple[int, int, int, int]


class Block(NamedTuple):
    """What the forward pass leaves for the backward pass. See `numba_lanes` for L."""

    items: I64  # [L]
    lengths: I64  # [L]; -1 in a lane without an item
    weights: np.ndarray  # [E]
    alpha: np.ndarray  # [R, M, L] frame t is in row t % R; R is T + 1, or D + 1 for no gradient
    offsets: F64  # [T+1, L]
    last: F64  # [L, M] log α at each item's last frame


class Work(NamedTuple):
    """Memory for one frame, t. Along D, index d is about the segments of d + 1 frames."""

    tile: np.ndarray  # [D, C, L] the scores of segments that end at t; then their posteriors
    shifts: np.ndarray  # [D, L] the offset where they begin, less that of t
    rows: I64  # [D] the first cell of `alpha` where they begin
    terms: np.ndarray  # [the most terms of a node's sum, L]


@merged_kernel
def _fill_tile(scores: Strided, layout: Layout, block: Block, work: Work, t: int) -> None:
    values, (by_item, by_frame, by_duration, by_unit) = scores
    tile, units, width = work.tile, layout.units, lanes.width(work.tile)
    for d in range(min(t, len(tile))):
        work.rows[d] = (t - d - 1) % len(block.alpha) * len(layout.levels)
        for lane in range(width):
            at = block.items[lane] * by_item + (t - d - 1) * by_frame + d * by_duration
            to = d * len(units) * width + lane
            if t <= block.lengths[lane]:
                for c in range(len(units)):
                    put(tile, to + c * width, element(values, at + element(units, c) * by_unit))
            else:
                for c in range(len(units)):
                    put(tile, to + c * width, -np.inf)


@merged_kernel
def _choose_offsets(block: Block, work: Work, peaks: F64, t: int) -> None:
    """The best that a segment could arrive with, from `peaks` [T+1, L]: each frame's best log α."""
    tile, columns, durations = work.tile, work.tile.shape[1], min(t, len(work.tile))
    for d in range(durations):
        best = spread(tile, -np.inf)
        for c in range(columns):
            best = lanes.larger(read(tile, d * columns + c), best)
        write(work.shifts, d, best)
    for lane in range(lanes.width(tile)):
        bound = -np.inf
        for d in range(durations):
            bound = max(bound, peaks[t - d - 1, lane] + work.shifts[d, lane])
        block.offsets[t, lane] = bound if bound > -np.inf else 0.0


@merged_kernel
def _shift_tile(block: Block, work: Work, t: int) -> None:
    """Take the offsets into the scores, and make NaN -inf."""
    tile, columns = work.tile, work.tile.shape[1]
    for d in range(min(t, len(tile))):
        for lane in range(lanes.width(tile)):
            work.shifts[d, lane] = block.offsets[t - d - 1, lane] - block.offsets[t, lane]
        shift = read(work.shifts, d)
        for cell in range(d * columns, (d + 1) * columns):
            write(tile, cell, lanes.larger(read(tile, cell) + shift, spread(tile, -np.inf)))


@merged_kernel
def _sum_nodes(layout: Layout, block: Block, work: Work, t: int) -> None:
    """Fill in α at frame t, and leave the largest in the first cell of `work.terms`."""
    first, sources, alpha, tile, terms = (
        layout.first,
        layout.sources,
        block.alpha,
        work.tile,
        work.terms,
    )
    row, columns, durations = t % len(alpha) * alpha.shape[1], tile.shape[1], min(t, len(tile))
    peak = spread(alpha, -np.inf)
    for node in range(alpha.shape[1]):
        best, count = spread(alpha, -np.inf), 0
        if t == 0 and node == layout.nodes[0]:
            best, count = spread(alpha, 0.0), 1
            write(terms, 0, best)
        middle = np.int64(element(first, 2 * node + 1))
        for arc in range(np.int64(element(first, 2 * node)), middle):
            weight = spread(alpha, element(block.weights, arc))
            offered = read(alpha, row + element(sources, arc)) + weight
            write(terms, count, offered)
            best, count = lanes.larger(offered, best), count + 1
        for arc in range(middle, np.int64(element(first, 2 * node + 2))):
            weight = spread(alpha, element(block.weights, arc))
            source, column = element(sources, arc), element(layout.columns, arc)
            for d in range(durations):
                score = read(tile, d * columns + column) + weight
                offered = read(alpha, element(work.rows, d) + source) + score
                write(terms, count, offered)
                best, count = lanes.larger(offered, best), count + 1
        if count > 1:
            total = spread(alpha, 0.0)
            for i in range(count):
                total = total + lanes.term(read(terms, i) - best)
            best = best + lanes.log(total)
        write(alpha, row + node, best)
        peak = lanes.larger(best, peak)
    write(terms, 0, peak)


@bare_kernel
def run_forward(scores: Strided, layout: Layout, block: Block, work: Work, peaks: F64) -> None:
    """Fill in `block`. `peaks` is like its offsets."""
    for t in range(len(block.offsets)):
        _fill_tile(scores, layout, block, work, t)
        _choose_offsets(block, work, peaks, t)
        _shift_tile(block, work, t)
        _sum_nodes(layout, block, work, t)
        for lane in range(len(block.items)):
            offset = block.offsets[t, lane]
            peaks[t, lane] = offset + work.terms[0, lane]
            if t == block.lengths[lane]:
                for node in range(len(layout.levels)):
                    block.last[lane, node] = offset + block.alpha[t % len(block.alpha), node, lane]


class Posteriors(NamedTuple):
    """What the backward pass starts from, and what it adds to."""

    endings: F64  # [L, M] of ending in each node
    scales: F64  # [L] the gradient of each item's total
    nodes: np.ndarray  # [D+1, M, L] zeros; γ of frame t is in row t % (D + 1)
    rows: I64  # [D] as in `Work`, for `nodes`
    segments: np.ndarray  # [D, C, L] zeros; as `Work.tile`
    arcs: np.ndarray  # [E, L] expected counts, or [0, L] if they are not wanted


@merged_kernel
def _hand_back(layout: Layout, block: Block, work: Work, found: Posteriors, t: int) -> None:
    """Share out γ of frame t among the arcs that arrive then, and clear its row."""
    first, sources, alpha, tile = layout.first, layout.sources, block.alpha, work.tile
    gamma, segments, counts = found.nodes, found.segments, found.arcs
    nodes, columns, durations = alpha.shape[1], tile.shape[1], min(t, len(tile))
    row, ring, zero = t * nodes, t % len(gamma) * nodes, spread(alpha, 0.0)
    for node in range(nodes - 1, -1, -1):
        mass = lanes.flush(read(gamma, ring + node))
        write(gamma, ring + node, zero)
        if not lanes.is_positive(mass):
            continue
        total, middle = read(alpha, row + node), np.int64(element(first, 2 * node + 1))
        for arc in range(np.int64(element(first, 2 * node)), middle):
            source, weight = element(sources, arc), spread(alpha, element(block.weights, arc))
            part = mass * lanes.share(read(alpha, row + source) + weight - total)
            write(gamma, ring + source, read(gamma, ring + source) + part)
            if len(counts):
                write(counts, arc, read(counts, arc) + part)
        for arc in range(middle, np.int64(element(first, 2 * node + 2))):
            source, weight = element(sources, arc), spread(alpha, element(block.weights, arc))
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


@merged_kernel
def _add_tile(gradient: Strided, layout: Layout, block: Block, found: Posteriors, t: int) -> None:
    """Move the posteriors of the segments that end at t into the gradient."""
    values, (by_item, by_frame, by_duration, by_unit) = gradient
    tile, units, width = found.segments, layout.units, lanes.width(found.segments)
    for d in range(min(t, len(tile))):
        cells = d * len(units)
        for cell in range(cells, cells + len(units)):
            write(tile, cell, lanes.flush(read(tile, cell)))
        for lane in range(width):
            if len(values) and t <= block.lengths[lane]:
                at = block.items[lane] * by_item + (t - d - 1) * by_frame + d * by_duration
                scale = found.scales[lane]
                for c in range(len(units)):
                    to, part = (
                        at + element(units, c) * by_unit,
                        element(tile, (cells + c) * width + lane),
                    )
                    if width > 1 or part > 0:  # one item's posteriors are mostly 0
                        put(values, to, element(values, to) + scale * part)
        for cell in range(cells, cells + len(units)):
            write(tile, cell, spread(tile, 0.0))


@bare_kernel
def run_backward(
    scores: Strided, layout: Layout, block: Block, work: Work, found: Posteriors, gradient: Strided
) -> None:
    """Add to `gradient`, unless it is empty, and to `found.arcs`."""
    nodes, rows = len(layout.levels), len(found.nodes)
    for t in range(len(block.offsets) - 1, -1, -1):
        for lane in range(len(block.items)):
            if t == block.lengths[lane]:
                for node in range(nodes):
                    found.nodes[t % rows, node, lane] = found.endings[lane, node]
        for d in range(min(t, rows - 1)):
            found.rows[d] = (t - d - 1) % rows * nodes
        _fill_tile(scores, layout, block, work, t)
        _shift_tile(block, work, t)
        _hand_back(layout, block, work, found, t)
        _add_tile(gradient, layout, block, found, t)
