"""The semi-Markov search: the best way, or the sum of all ways, to cut frames into segments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.backends import check_lengths, require_tensor
from segscore.kernels.semi_markov.forward import ScoreSource, SearchBatch, Steps
from segscore.kernels.semi_markov.forward_backward import sum_paths
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph
from segscore.kernels.semi_markov.lattice import Lattice, Mentions
from segscore.kernels.semi_markov.trellis import Path, Trellis, path_of

__all__ = [
    "NO_UNIT",
    "Graph",
    "Lattice",
    "Mentions",
    "Path",
    "ScoreSource",
    "SearchBatch",
    "SearchResult",
    "Steps",
    "Trellis",
    "path_of",
    "semi_markov_search",
]


@dataclass(frozen=True)
class SearchResult:
    scores: Tensor  # [B] float64; -inf for an item that no path fits
    paths: list[Path | None] | None  # with reduce="max": the best path of each item that has one


def semi_markov_search(
    scores: Tensor,
    graph: Graph | Sequence[Graph],
    lengths: Tensor | Sequence[int] | None = None,
    *,
    reduce: str = "max",
    beam: float = math.inf,
    backend: str = "auto",
    memory_mb: float = 512,
    threads: int = 0,
) -> SearchResult:
    """Search `scores` [B, T, D, U] with one graph, or with one for each item.

    `scores[b, t, d-1, u]` is the log score of unit u over the d frames from t on. With ⊕ as max
    or as log-sum-exp (`reduce="logsum"`), and α[0, state 0] = 0:

        α[t+d, target] ⊕= α[t, source] + weight + scores[t, d-1, unit]   for an arc with a unit
        α[t, target]   ⊕= α[t, source] + weight                          for one without
        result = ⊕_state α[length, state] + finals[state]

    Scores past an item's length are not read, and NaN counts as -inf. Of equal paths, the one
    that ends in the lowest state wins, then at each step back the lowest arc and the shortest
    segment. `beam` drops what is that far or further below the best segment end at its frame.

    The `torch` back end is differentiable in `scores` and in the graph's weights, and `auto` picks
    it if any needs a gradient. The gradient of the log-sum is each segment's posterior probability,
    and each arc's expected count.
    """
    require_tensor("scores", scores)
    if scores.ndim != 4 or 0 in (scores.shape[0], *scores.shape[2:]):
        raise InputError(f"scores must have the shape [B, T, D, U], not {[*scores.shape]}")
    batch, frames, longest, units = scores.shape
    graphs = [graph] * batch if isinstance(graph, Graph) else list(graph)
    if len(graphs) != batch:
        raise InputError(f"there are {len(graphs)} graphs for B={batch} items")
    highest = max(each.used_units.max(initial=0) for each in graphs)
    if highest >= units:
        raise InputError(f"a graph uses unit {highest}, but scores have only U={units} units")
    if reduce not in ("max", "logsum"):
        raise InputError(f"reduce={reduce} is not one of max, logsum")
    if not beam > 0 or (reduce == "logsum" and beam < math.inf):
        raise InputError(f"beam={beam} must be above 0, and needs reduce=max")
    if scores.dtype != torch.float64:
        scores = scores.float()
    counts = check_lengths(lengths, batch, frames)
    if reduce == "logsum" and backend in ("auto", "numba") and scores.is_cpu:
        return SearchResult(sum_paths(scores, [graphs], counts, threads)[0], None)
    needs_gradient = scores.requires_grad or any(each.needs_gradient for each in graphs)
    if backend == "auto" and needs_gradient and torch.is_grad_enabled():
        backend = "torch"

    source = ScoreSource(lambda a, b: scores[:, a:b], units, scores.device, scores.dtype)
    search = SearchBatch(graphs, counts, longest, reduce == "logsum", float(beam), threads)
    trellis = Trellis(source, search, backend, memory_mb)
    return SearchResult(trellis.scores, None if search.logsum else trellis.paths())
