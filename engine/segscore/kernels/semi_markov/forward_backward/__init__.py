"""The log-sum over all paths, and its gradients by a forward-backward pass."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.semi_markov.forward_backward import torch_backend
from segscore.kernels.semi_markov.forward_backward.function import apply_recursion
from segscore.kernels.semi_markov.forward_backward.trial import FORWARD_BACKWARD
from segscore.kernels.semi_markov.graph import Graph


def sum_paths(
    scores: Tensor,
    graphs: Sequence[Sequence[Graph]],
    lengths: np.ndarray,
    backend: str = "auto",
    threads: int = 0,
) -> Tensor:
    """The log-sums [K, B] under K lists of a graph for each item. All add to one gradient."""
    if any(graph.composition for each in graphs for graph in each):
        raise InputError("a graph that has an n-gram model must be expanded to sum its paths")
    module = FORWARD_BACKWARD.load(backend, scores.device)
    if module is torch_backend:
        return torch_backend.sum_paths(scores, graphs, lengths)
    return apply_recursion(module, scores, graphs, lengths, threads)
