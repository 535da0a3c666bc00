"""Checking what a caller gives to the search or to the loss."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.backends import check_lengths, require_tensor
from segscore.kernels.semi_markov.graph import Graph


def check_scores(
    scores: Tensor, lengths: Tensor | Sequence[int] | None
) -> tuple[Tensor, np.ndarray]:
    """The scores in float32 or float64, and each item's frames."""
    require_tensor("scores", scores)
    if scores.ndim != 4 or 0 in (scores.shape[0], *scores.shape[2:]):
        raise InputError(f"scores must have the shape [B, T, D, U], not {[*scores.shape]}")
    counts = check_lengths(lengths, *scores.shape[:2])
    return scores if scores.dtype == torch.float64 else scores.float(), counts


def check_graphs(graph: Graph | Sequence[Graph], scores: Tensor) -> list[Graph]:
    """A graph for each item."""
    batch, units = len(scores), scores.shape[3]
    graphs = [graph] * batch if isinstance(graph, Graph) else list(graph)
    if len(graphs) != batch:
        raise InputError(f"there are {len(graphs)} graphs for B={batch} items")
    if strays := [each for each in graphs if not isinstance(each, Graph)]:
        raise InputError(f"a graph must be a Graph, not {type(strays[0]).__name__}")
    highest = max(each.used_units.max(initial=0) for each in graphs)
    if highest >= units:
        raise InputError(f"a graph uses unit {highest}, but scores have only U={units} units")
    return graphs
