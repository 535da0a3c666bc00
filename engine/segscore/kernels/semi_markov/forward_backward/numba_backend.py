"""Forward-backward on the CPU. Items that share a graph go side by side in vectors."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.backends import thread_map
from segscore.kernels.semi_markov.forward_backward import numba_frames as frames
from segscore.kernels.semi_markov.forward_backward.layout import lay_out, read_weights
from segscore.kernels.semi_markov.graph import Graph


class Recursion:
    """See `forward_backward.Recursion`."""

    def __init__(
        self, scores: Tensor, graphs: Sequence[Graph], lengths: np.ndarray, keep: bool, threads: int
    ) -> None:
        self._lengths, self._keep, self._threads = lengths, keep, threads
        sharing: dict[Graph, list[int]] = {}
        for item in np.argsort(-lengths, kind="stable").tolist():
            sharing.setdefault(graphs[item], []).append(item)
        size = 1 if scores.dtype == torch.float64 else simd.LANES
        parts = [
            (graph, items[i : i + size])
            for graph, items in sharing.items()
            for i in range(0, len(items), size)
        ]
        given, self._longest = _flatten(scores.cpu()), scores.shape[2]
        self._weights = {graph: read_weights(graph) for graph in sharing}
        self._blocks = thread_map(lambda part: self._run_forward(given, *part), parts, threads)
        totals = np.empty(len(graphs))
        for (_, items), (*_, found) in zip(parts, self._blocks, strict=True):
            totals[items] = found[: len(items)]
        self.totals = torch.from_numpy(totals)

    def _run_forward(
        self, scores: frames.Strided, graph: Graph, items: list[int]
    ) -> tuple[Graph, frames.Block, np.ndarray, np.ndarray]:
        """The graph, its block, the posteriors of ending in each node [L, M], and totals [L]."""
        layout, (weights, finals) = lay_out(graph), self._weights[graph]
        width, dtype = (1, np.float64) if len(items) == 1 else (simd.LANES, np.float32)
        lengths = np.full(width, -1)
        lengths[: len(items)] = self._lengths[items]
        rows = lengths[0] + 1 if self._keep else self._longest + 1
        block = frames.Block(
            np.resize(items, width),
            lengths,
            weights.astype(dtype),
            _allocate((rows, len(finals), width), dtype),
            np.empty((lengths[0] + 1, width)),
            np.full((width, len(finals)), -np.inf),
        )
        work = self._allocate_work(graph, block)
        frames.run_forward(scores, layout, block, work, np.empty_like(block.offsets))
        ends = block.last + finals
        best = ends.max(1, keepdims=True)
        shares = np.exp(ends - np.where(best > -np.inf, best, 0))
        sums = shares.sum(1, keepdims=True).clip(min=1)
        return graph, block, shares / sums, (best + np.log(sums))[:, 0]

    def _allocate_work(self, graph: Graph, block: frames.Block) -> frames.Work:
        layout, longest = lay_out(graph), self._longest
        width, dtype = block.alpha.shape[2], block.alpha.dtype
        counts = np.diff(layout.first).astype(np.int64)
        terms = 1 + (counts[::2] + longest * counts[1::2]).max()
        return frames.Work(
            _allocate((longest, len(layout.units), width), dtype),
            _allocate((longest, width), dtype),
            np.empty(longest, np.int64),
            _allocate((terms, width), dtype),
        )

    def backward(
        self, scores: Tensor, scales: Tensor, gradient: Tensor | None
    ) -> dict[Graph, tuple[Tensor, Tensor]]:
        given, factors = _flatten(scores.cpu()), scales.cpu().numpy()
        out = _flatten(scores.new_empty((0,) * 4, device="cpu") if gradient is None else gradient)

        def run(part: tuple) -> tuple[np.ndarray, np.ndarray]:
            graph, block, endings, _ = part
            layout, work = lay_out(graph), self._allocate_work(graph, block)
            (_, nodes, width), dtype = block.alpha.shape, block.alpha.dtype
            arcs = 0 if graph.learnt_weights is None else len(layout.sources)
            found = frames.Posteriors(
                endings,
                np.where(block.lengths >= 0, factors[block.items], 0),
                _allocate((self._longest + 1, nodes, width), dtype),
                np.empty_like(work.rows),
                _allocate(work.tile.shape, dtype),
                _allocate((arcs, width), dtype),
            )
            frames.run_backward(given, layout, block, work, found, out)
            return found.arcs @ found.scales, found.scales @ endings

        sums: dict[Graph, tuple[Tensor, Tensor]] = {}
        results = thread_map(run, self._blocks, self._threads)
        for (graph, *_), (arcs, ends) in zip(self._blocks, results, strict=True):
            if graph.needs_gradient:
                before = sums.get(graph, (0, 0))
                sums[graph] = before[0] + torch.from_numpy(arcs), before[1] + torch.from_numpy(ends)
        return sums


def _allocate(shape: tuple[int, ...], dtype: np.dtype | type) -> np.ndarray:
    return simd.allocate(math.prod(shape), dtype).reshape(shape)


def _flatten(tensor: Tensor) -> frames.Strided:
    """A view of the memory of a tensor [B, T, D, U] on the host."""
    a, b, c, d = strides = tensor.stride()
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, strides, strict=True))
    values = tensor.detach().as_strided((last + 1 if tensor.numel() else 0,), (1,))
    return frames.Strided(values.numpy(), (a, b, c, d))
