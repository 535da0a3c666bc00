"""The scores of given paths, added up again so that autograd can follow them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.semi_markov.graph import Graph
from segscore.kernels.semi_markov.trellis import Path


def score_paths(scores: Tensor, graphs: Sequence[Graph], paths: Sequence[Path | None]) -> Tensor:
    """[B] in float64, and -inf for an item without a path."""
    segments = [path.segments if path else [] for path in paths]
    rows = [(b, t, d - 1, u) for b, own in enumerate(segments) for u, t, d in own]
    places = upload(np.array(rows, np.int64).reshape(-1, 4), scores.device)
    parts = scores[places.unbind(1)].double().split([len(own) for own in segments])
    totals = []
    for graph, path, part in zip(graphs, paths, parts, strict=True):
        if path is None:
            totals.append(part.sum() - math.inf)
            continue
        weights, finals = graph.get_tensors()
        last = int(graph.targets[path.arcs[-1]]) if len(path.arcs) else 0
        added = weights[upload(path.arcs, weights.device)].double().sum()
        totals.append(part.sum() + added.to(scores.device) + finals[last].to(scores.device))
    return torch.stack(totals)
