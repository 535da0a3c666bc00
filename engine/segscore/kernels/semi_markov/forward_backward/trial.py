"""The guard's trial of the forward-backward: totals, and the gradients of scores and arcs."""

from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.guard import Operation
from segscore.kernels.semi_markov.forward_backward import torch_backend
from segscore.kernels.semi_markov.forward_backward.function import restore_order
from segscore.kernels.semi_markov.graph import Graph


@torch.inference_mode(False)  # which also turns gradients on
def _trial(backend: ModuleType, device: torch.device) -> list[Tensor]:
    """A node with more terms than a block has, and a level with more nodes."""
    rng = np.random.default_rng(0)
    middles = 1 + np.arange(130)
    weights = torch.from_numpy(rng.normal(size=260).astype(np.float32)).requires_grad_()
    graph = Graph(
        np.concatenate([0 * middles, middles]),
        np.concatenate([middles, 0 * middles]),
        np.concatenate([np.arange(130) % 100, np.full(130, -1)]),
        weights,
        rng.normal(size=131),
    )
    scores = upload(rng.normal(size=(2, 3, 2, 100)).astype(np.float32), device)
    graphs, lengths = [graph] * 2, np.array([3, 1])
    if backend is torch_backend:
        (totals,) = backend.sum_paths(scores.requires_grad_(), [graphs], lengths)
        return [totals.detach(), *torch.autograd.grad(totals.sum(), [scores, weights])]
    recursion = backend.Recursion(scores, graphs, lengths, True, 1)
    gradient = backend.allocate_gradient(scores)
    sums = recursion.backward(scores, torch.ones_like(recursion.totals), gradient)
    arcs, _ = restore_order(graph, *sums[graph])
    assert arcs is not None
    return [recursion.totals, gradient, arcs]


FORWARD_BACKWARD = Operation("forward-backward", __package__, _trial, fallback="numba")
