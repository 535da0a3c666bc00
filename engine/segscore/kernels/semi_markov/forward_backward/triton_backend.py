"""Forward-backward on a GPU: the batch's graphs as one table, and a launch for each direction."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import launch_on, upload
from segscore.kernels.semi_markov.forward_backward import triton_frames as frames
from segscore.kernels.semi_markov.forward_backward.layout import Layout, lay_out, read_weights
from segscore.kernels.semi_markov.graph import Graph


class _Arcs(NamedTuple):
    """The `Layout` of each distinct graph, one after another. Nodes keep their own numbers."""

    first: Tensor  # int32 [2M+1] for each
    sources: Tensor  # int32 [E] for each, as is the next
    units: Tensor
    weights: Tensor  # float64


class _Items(NamedTuple):
    """In int32."""

    lengths: Tensor  # [B]
    firsts: Tensor  # [B] where its graph begins in `_Arcs.first`
    starts: Tensor  # [B] the node of state 0
    bounds: Tensor  # [B, levels + 1] the first node of each level


class _Posteriors(NamedTuple):
    """The first three are int64, in the fixed point of `triton_frames`."""

    nodes: Tensor  # [B, D+1, M] γ of frame t is in row t % (D + 1)
    tile: Tensor  # [B, D, U] of the segments that end at one frame
    arcs: Tensor  # [B, E] expected counts
    scales: Tensor  # [B] the gradient of each item's total
    gradient: Tensor  # as the scores


def allocate_gradient(scores: Tensor) -> Tensor:
    return scores.new_zeros(scores.shape)


class Recursion:
    """See `function.Recursion`."""

    def __init__(
        self, scores: Tensor, graphs: Sequence[Graph], lengths: np.ndarray, keep: bool, threads: int
    ) -> None:
        numbers = {graph: i for i, graph in enumerate(dict.fromkeys(graphs))}
        self._graphs, self._owners = list(numbers), np.array([numbers[g] for g in graphs])
        device, layouts = scores.device, [lay_out(graph) for graph in numbers]
        weights, finals = zip(*map(read_weights, numbers), strict=True)
        self._arcs = _Arcs(*(upload(column, device) for column in _join_arcs(layouts, weights)))
        columns = lengths, *(column[self._owners] for column in _locate_graphs(layouts))
        self._items = _Items(*(upload(column.astype(np.int32), device) for column in columns))

        rows = int(lengths.max()) + 1 if keep else scores.shape[2] + 1
        shape = len(graphs), rows, max(map(len, finals))
        self._alpha = torch.full(shape, -math.inf, dtype=torch.float64, device=device)
        with launch_on(device):
            frames.sum_forward[(len(graphs),)](*self._gather_arguments(scores), **frames.OPTIONS)
        padded = np.full((len(finals), shape[2]), -np.inf)
        for row, own in zip(padded, finals, strict=True):
            row[: len(own)] = own
        self._ends = self._alpha[self._find_last(rows)] + upload(padded[self._owners], device)
        self.totals = self._ends.logsumexp(1)

    def backward(
        self, scores: Tensor, scales: Tensor, gradient: Tensor | None
    ) -> dict[Graph, tuple[Tensor, Tensor]]:
        (batch, _, longest, units), device = scores.shape, scores.device
        learners = [graph for graph in self._graphs if graph.needs_gradient]
        counted = max(len(lay_out(graph).sources) for graph in self._graphs) if learners else 0
        shapes = (longest + 1, self._alpha.shape[2]), (longest, units), (max(counted, 1),)
        nodes, tile, counts = (
            torch.zeros(batch, *shape, dtype=torch.int64, device=device) for shape in shapes
        )
        found = _Posteriors(
            nodes,
            tile,
            counts,
            scales.to(scores.dtype).clone(memory_format=torch.contiguous_format),
            _with_address(scores.new_empty(0) if gradient is None else gradient),
        )
        endings = (self._ends - self.totals[:, None]).exp().nan_to_num(0)
        found.nodes[self._find_last(longest + 1)] = (endings * frames.ONE.value).long()
        arguments = *self._gather_arguments(scores), found, counted, int(gradient is not None)
        with launch_on(device):
            frames.sum_backward[(batch,)](*arguments, **frames.OPTIONS)

        sums = {}
        for graph in learners:
            own = upload(np.flatnonzero(self._owners == self._graphs.index(graph)), device)
            arcs = found.arcs[own].double() / frames.ONE.value
            sums[graph] = scales[own] @ arcs, scales[own] @ endings[own]
        return sums

    def _gather_arguments(self, scores: Tensor) -> tuple:
        """Those that both kernels begin with."""
        sizes = *scores.shape[1:], *self._alpha.shape[1:], self._items.bounds.shape[1] - 1
        given = _with_address(scores.detach().contiguous())
        return self._arcs, self._items, given, self._alpha, *sizes

    def _find_last(self, rows: int) -> tuple[Tensor, Tensor]:
        """The index of each item's last frame in a ring [B, rows, ...]."""
        lengths = self._items.lengths
        return torch.arange(len(lengths), device=lengths.device), lengths.long() % rows


def _with_address(tensor: Tensor) -> Tensor:
    """An empty tensor has no address to give a kernel."""
    return tensor if tensor.numel() else tensor.new_zeros(1)


def _join_arcs(layouts: list[Layout], weights: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The fields of `_Arcs`, each with a last 0 so that none is empty."""
    bases = np.cumsum([0, *map(len, weights)])
    columns = (
        [layout.first + base for layout, base in zip(layouts, bases, strict=False)],
        [layout.sources for layout in layouts],
        [np.append(layout.units, 0)[layout.columns] for layout in layouts],
    )
    indices = [np.concatenate([*parts, [0]]).astype(np.int32) for parts in columns]
    return [*indices, np.concatenate([*weights, [0.0]])]


def _locate_graphs(layouts: list[Layout]) -> list[np.ndarray]:
    """The last three fields of `_Items`, with a row for each graph."""
    levels = np.arange(max(layout.levels[-1] for layout in layouts) + 2)
    return [
        np.cumsum([0, *(len(layout.first) for layout in layouts[:-1])]),
        np.array([layout.nodes[0] for layout in layouts]),
        np.stack([np.searchsorted(layout.levels, levels) for layout in layouts]),
    ]
