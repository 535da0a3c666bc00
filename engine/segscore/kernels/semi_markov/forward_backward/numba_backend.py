"""Forward-backward on the CPU. Items that share a graph go side by side in vectors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.backends import thread_map
from segscore.kernels.compiling import F64
from segscore.kernels.large_tensors import allocate_zeros
from segscore.kernels.semi_markov.forward_backward import numba_frames as frames
from segscore.kernels.semi_markov.forward_backward.layout import Layout, lay_out, read_weights
from segscore.kernels.semi_markov.forward_backward.numba_tiles import Strided, Tiling
from segscore.kernels.semi_markov.graph import Graph

_LEAST_ARCS = 4  # into a junction; fewer cost less than its logarithm


class _Part(NamedTuple):
    """Some items of one graph."""

    graph: Graph
    block: frames.Block
    finals: F64  # [M]


def allocate_gradient(scores: Tensor) -> Tensor:
    """Zeros on the host, in the layout of the scores."""
    strides = torch.empty_like(scores, device="meta").stride()
    return allocate_zeros([scores.numel()], scores.dtype).as_strided(scores.shape, strides)


class Recursion:
    """See `function.Recursion`."""

    def __init__(
        self, scores: Tensor, graphs: Sequence[Graph], lengths: np.ndarray, keep: bool, threads: int
    ) -> None:
        self._longest, self._threads = scores.shape[2], threads
        sharing: dict[Graph, list[int]] = {}
        for item in np.argsort(-lengths, kind="stable").tolist():
            sharing.setdefault(graphs[item], []).append(item)
        self._parts: list[_Part] = []
        for graph, items in sharing.items():
            is_vector = scores.dtype == torch.float32 and len(items) > 1
            width, dtype = (simd.LANES, np.float32) if is_vector else (1, np.float64)
            layout, (arcs, finals) = lay_out(graph), read_weights(graph)
            weights = frames.Weights(*(v.astype(dtype) for v in _find_junctions(layout, arcs)))
            for i in range(0, len(items), width):
                tiling = _make_tiling(layout, items[i : i + width], lengths, width)
                times = tiling.lengths[0] + 1
                shape = times if keep else self._longest + 1, len(finals), width
                alpha, last = _allocate(shape, dtype), np.full((width, len(finals)), -np.inf)
                block = frames.Block(tiling, weights, alpha, np.empty((times, width)), last)
                self._parts.append(_Part(graph, block, finals))

        given, totals = _flatten(scores.cpu()), np.empty(len(graphs))

        def run(part: _Part) -> None:
            block, work = part.block, self._allocate_work(part)
            frames.run_forward(given, lay_out(part.graph), block, work, block.offsets.copy())
            used = block.tiling.lengths >= 0
            totals[block.tiling.items[used]] = _sum_endings(part)[0][used]

        thread_map(run, self._parts, threads)
        self.totals = torch.from_numpy(totals)

    def backward(
        self, scores: Tensor, scales: Tensor, gradient: Tensor | None
    ) -> dict[Graph, tuple[Tensor, Tensor]]:
        given, factors = _flatten(scores.cpu()), scales.cpu().numpy()
        out = _flatten(torch.empty((0,) * 4, dtype=scores.dtype) if gradient is None else gradient)

        def run(part: _Part) -> tuple[np.ndarray, np.ndarray]:
            graph, block, _ = part
            layout, work = lay_out(graph), self._allocate_work(part)
            (_, nodes, width), dtype = block.alpha.shape, block.alpha.dtype
            arcs = 0 if graph.learnt_weights is None else len(layout.sources)
            found = frames.Posteriors(
                _sum_endings(part)[1],
                np.where(block.tiling.lengths >= 0, factors[block.tiling.items], 0),
                _allocate((self._longest + 1, nodes, width), dtype, frames.TRACE),
                np.empty_like(work.rows),
                _allocate(work.tile.shape, dtype, 0),
                _allocate((arcs, width), dtype, frames.TRACE),
            )
            frames.run_backward(given, layout, block, work, found, out)
            return (found.arcs - frames.TRACE) @ found.scales, found.scales @ found.endings

        sums: dict[Graph, tuple[Tensor, Tensor]] = {}
        results = thread_map(run, self._parts, self._threads)
        for (graph, *_), (arcs, ends) in zip(self._parts, results, strict=True):
            if graph.needs_gradient:
                before = sums.get(graph, (0, 0))
                sums[graph] = before[0] + torch.from_numpy(arcs), before[1] + torch.from_numpy(ends)
        return sums

    def _allocate_work(self, part: _Part) -> frames.Work:
        layout, longest = lay_out(part.graph), self._longest
        (_, nodes, width), dtype = part.block.alpha.shape, part.block.alpha.dtype
        counts = np.diff(layout.first).astype(np.int64)
        terms = 2 + (counts[::2] + longest * counts[1::2]).max()
        columns = simd.round_up(len(layout.units), width)
        return frames.Work(
            _allocate((longest, columns, width), dtype),
            _allocate((longest, width), dtype),
            np.empty(longest, np.int64),
            _allocate((terms, width), dtype),
            _allocate((nodes, width), dtype),
            _allocate((width,), dtype),
        )


def _make_tiling(layout: Layout, items: list[int], lengths: np.ndarray, width: int) -> Tiling:
    own = np.full(width, -1)
    own[: len(items)] = lengths[items]
    return Tiling(np.resize(items, width), own, layout.units, _allocate((width, width), np.float32))


def _find_junctions(layout: Layout, weights: F64) -> tuple[F64, F64, F64]:
    """The fields of `frames.Weights`, from the weights [E]."""
    counts = np.diff(layout.first)
    if counts[::2].max() < _LEAST_ARCS:
        return weights, np.empty(0), np.empty(0)
    runs = np.repeat(np.arange(len(counts)), counts)
    tops = np.full(len(counts), -np.inf)
    np.maximum.at(tops, runs, weights)
    ratios = weights - np.nan_to_num(tops, neginf=0)[runs]
    tops[runs[(ratios < frames.LEAST_RATIO) & (ratios > -np.inf)]] = -np.inf
    return weights, np.where(counts < _LEAST_ARCS, -np.inf, tops)[::2], np.exp(ratios)


def _sum_endings(part: _Part) -> tuple[F64, F64]:
    """The totals [L], and the posteriors of ending in each node [L, M]."""
    ends = part.block.last + part.finals
    best = ends.max(1, keepdims=True)
    shares = np.exp(ends - np.where(best > -np.inf, best, 0))
    sums = np.maximum(shares.sum(1, keepdims=True), 1)
    return (best + np.log(sums))[:, 0], shares / sums


def _allocate(
    shape: tuple[int, ...], dtype: np.dtype | type, fill: float | None = None
) -> np.ndarray:
    array = simd.allocate(math.prod(shape), dtype, np.empty).reshape(shape)
    if fill is not None:
        array.fill(fill)
    return array


def _flatten(tensor: Tensor) -> Strided:
    """A view of the memory of a tensor [B, T, D, U] on the host."""
    a, b, c, d = strides = tensor.stride()
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, strides, strict=True))
    values = tensor.detach().as_strided((last + 1 if tensor.numel() else 0,), (1,))
    return Strided(values.numpy(), (a, b, c, d))
