"""Sequence training through the semi-Markov search."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from segscore.errors import InputError, require_choice
from segscore.kernels.semi_markov.forward_backward import sum_paths
from segscore.kernels.semi_markov.graph import Graph
from segscore.kernels.semi_markov.intersection import intersect_graphs
from segscore.kernels.semi_markov.label_graphs import Labels, build_label_graph
from segscore.kernels.semi_markov.operands import check_graphs, check_scores


class SemiMarkovLoss(torch.nn.Module):
    """The log-sum of the competing graph's paths, less that of the transcript's.

    That is the loss of a semi-Markov CRF, or of lattice-free MMI. Without a competing graph the
    first term is 0, which suits scores that are log probabilities already.

    `reduction` is `none` for each item's loss, `sum`, or `mean` for the sum over the batch's number
    of frames. An item that no path fits has the loss inf, or 0 with `zero_infinity`, and adds
    nothing to any gradient. `blank` is that of `build_label_graph`.
    """

    def __init__(
        self,
        *,
        blank: int | None = None,
        reduction: str = "mean",
        zero_infinity: bool = False,
        backend: str = "auto",
        threads: int = 0,
    ) -> None:
        super().__init__()
        require_choice("reduction", reduction, ("mean", "sum", "none"))
        self.blank, self.reduction, self.zero_infinity = blank, reduction, zero_infinity
        self.backend, self.threads = backend, threads

    def forward(
        self,
        scores: Tensor,
        transcripts: Sequence[Labels | Graph],
        lengths: Tensor | Sequence[int] | None = None,
        competing: Graph | None = None,
    ) -> Tensor:
        """The loss of `scores` [B, T, D, U], which are those of `semi_markov_search`.

        A transcript that is a sequence of labels is intersected with the competing graph, so its
        loss is minus its log posterior. One that is a `Graph` is taken as it is.
        """
        scores, counts = check_scores(scores, lengths)
        if len(transcripts) != len(scores):
            raise InputError(f"there are {len(transcripts)} transcripts for B={len(scores)} items")
        if not isinstance(competing, Graph | None):
            raise InputError(f"competing must be a Graph, not {type(competing).__name__}")
        rivals = [] if competing is None else [check_graphs(competing, scores)]
        own = [self._build_graph(each, competing, scores) for each in transcripts]
        totals = sum_paths(scores, [own, *rivals], counts, self.backend, self.threads)
        losses = totals[1:].sum(0) - totals[0]
        impossible = (totals == -math.inf).any(0)
        losses = losses.masked_fill(impossible, 0 if self.zero_infinity else math.inf)
        if self.reduction != "none":
            losses = losses.sum() / (max(int(counts.sum()), 1) if self.reduction == "mean" else 1)
        return losses.to(scores.dtype)

    def _build_graph(
        self, transcript: Labels | Graph, competing: Graph | None, scores: Tensor
    ) -> Graph:
        if isinstance(transcript, Graph):
            return check_graphs([transcript], scores[:1])[0]
        (graph,) = check_graphs(build_label_graph(transcript, blank=self.blank), scores[:1])
        return graph if competing is None else intersect_graphs(graph, competing)
