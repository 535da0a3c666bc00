"""The one autograd function, through which each fast back end gives its gradients."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.semi_markov.forward_backward.layout import lay_out
from segscore.kernels.semi_markov.graph import Graph


class Recursion(Protocol):
    """It runs the forward pass on construction, from (scores, graphs, lengths, keep, threads).

    With `keep` it holds α of every frame, which `backward` needs.
    """

    totals: Tensor  # [B] float64

    def backward(
        self, scores: Tensor, scales: Tensor, gradient: Tensor | None
    ) -> dict[Graph, tuple[Tensor, Tensor]]:
        """Add each segment's posterior, times its item's scale [B], to `gradient` [B, T, D, U].

        For each graph that needs a gradient, it returns the same sums for the arcs [E] and the
        final weights [M] of its `Layout`.
        """
        ...


def apply_recursion(
    backend: ModuleType,
    scores: Tensor,
    graphs: Sequence[Sequence[Graph]],
    lengths: np.ndarray,
    threads: int,
) -> Tensor:
    """`sum_paths` by a module that has a `Recursion`, and `allocate_gradient` for its zeros."""
    learners = list(dict.fromkeys(g for each in graphs for g in each if g.needs_gradient))
    learnt = [weights for g in learners for weights in (g.learnt_weights, g.learnt_finals)]
    keep = torch.is_grad_enabled() and (scores.requires_grad or bool(learners))

    def run(given: Tensor) -> list[Recursion]:
        return [backend.Recursion(given, each, lengths, keep, threads) for each in graphs]

    return _SumPaths.apply(run, backend.allocate_gradient, learners, scores, *learnt)


class _SumPaths(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        run: Callable[[Tensor], list[Recursion]],
        allocate: Callable[[Tensor], Tensor],
        learners: list[Graph],
        scores: Tensor,
        *learnt: Tensor | None,
    ) -> Tensor:
        ctx.recursions, ctx.allocate, ctx.learners = run(scores), allocate, learners
        ctx.save_for_backward(scores)
        return torch.stack([each.totals for each in ctx.recursions]).to(scores.device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, scales: Tensor) -> tuple[Tensor | None, ...]:
        (scores,) = ctx.saved_tensors
        gradient = ctx.allocate(scores) if ctx.needs_input_grad[3] else None
        pairs = zip(ctx.recursions, scales.to(scores.device), strict=True)
        sums = [each.backward(scores, scale, gradient) for each, scale in pairs]
        learnt = []
        for graph in ctx.learners:
            arcs, ends = zip(*(each[graph] for each in sums if graph in each), strict=True)
            learnt += restore_order(graph, torch.stack(arcs).sum(0), torch.stack(ends).sum(0))
        gradient = None if gradient is None else gradient.to(scores.device)
        return None, None, None, gradient, *learnt


def restore_order(graph: Graph, arcs: Tensor, ends: Tensor) -> list[Tensor | None]:
    """The gradients of a graph's weights [A] and final weights [N], from those of its layout."""
    layout = lay_out(graph)
    places = np.argsort(layout.origins)[: len(graph.units)], layout.nodes.astype(np.int64)
    rows = zip((graph.learnt_weights, graph.learnt_finals), (arcs, ends), places, strict=True)
    return [
        None if like is None else found[upload(order, found.device)].to(like)
        for like, found, order in rows
    ]
