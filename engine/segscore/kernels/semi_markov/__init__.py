"""The semi-Markov search: the best way, or the sum of all ways, to cut frames into segments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from segscore.errors import InputError, require_choice
from segscore.kernels.semi_markov.forward import ScoreSource, SearchBatch, Steps
from segscore.kernels.semi_markov.forward_backward import sum_paths
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph
from segscore.kernels.semi_markov.lattice import Lattice, Mentions
from segscore.kernels.semi_markov.operands import check_graphs, check_scores
from segscore.kernels.semi_markov.path_scores import score_paths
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

    The result is differentiable in `scores` and in the graph's weights. The gradient of the log-sum
    is each segment's posterior probability, and each arc's expected count. That of the maximum
    counts their uses on the best path. Only the `torch` back end has second derivatives.
    """
    scores, counts = check_scores(scores, lengths)
    graphs = check_graphs(graph, scores)
    require_choice("reduce", reduce, ("max", "logsum"))
    if not beam > 0 or (reduce == "logsum" and beam < math.inf):
        raise InputError(f"beam={beam} must be above 0, and needs reduce=max")
    if reduce == "logsum":
        return SearchResult(sum_paths(scores, [graphs], counts, backend, threads)[0], None)

    longest, units = scores.shape[2:]
    source = ScoreSource(lambda a, b: scores[:, a:b], units, scores.device, scores.dtype)
    search = SearchBatch(graphs, counts, longest, False, float(beam), threads)
    with torch.no_grad():
        trellis = Trellis(source, search, backend, memory_mb)
        paths = trellis.paths()
    learning = scores.requires_grad or any(each.needs_gradient for each in graphs)
    if learning and torch.is_grad_enabled():
        return SearchResult(score_paths(scores, graphs, paths), paths)
    return SearchResult(trellis.scores, paths)
