"""The guard's trial of the search."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.guard import Operation
from segscore.kernels.semi_markov.forward import ScoreSource, SearchBatch
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph
from segscore.kernels.semi_markov.replay import searched


def _trial(backend: Any, device: torch.device) -> list[Tensor]:
    """A loop of words, wider than a block of lanes. Whole numbers make most paths tie."""
    rng, words = np.random.default_rng(0), 530
    middles, zeros = 2 + np.arange(words), np.zeros(words)
    graph = Graph(
        np.concatenate([zeros, middles, [1]]),
        np.concatenate([middles, zeros + 1, [0]]),
        np.concatenate([rng.integers(3, size=2 * words), [NO_UNIT]]),
        rng.normal(size=2 * words + 1).round(),
        np.where(np.arange(words + 2) == 1, 0, -math.inf),
    )
    scores = upload(rng.normal(size=(2, 4, 2, 3)).round().astype(np.float32), device)
    source = ScoreSource(lambda a, b: scores[:, a:b], 3, device)
    lengths = np.array([4, 2])
    best = searched(
        backend, source, SearchBatch([graph] * 2, lengths, 2, False, 7, 1, 200, margin=2), 8
    )
    total = searched(backend, source, SearchBatch([graph] * 2, lengths, 2, True, math.inf, 1), 8)
    results = [np.stack([steps.arcs, steps.ends]) for steps in best.steps()]
    for each in filter(None, best.mentions(2, 0.5, np.arange(2 * words + 1, dtype=np.int32) % 7)):
        results.append(np.bincount(each.words, each.shares * (each.frames + 1), 7))
    return [best.scores, total.scores, *(torch.from_numpy(r.astype(float)) for r in results)]


SEARCH = Operation("search", __package__, _trial, fallback="numba")
