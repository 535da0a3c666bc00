"""The guard's trial of the search."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.guard import Operation
from segscore.kernels.semi_markov.forward import SearchBatch
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph


def _trial(backend: Any, device: torch.device) -> list[Tensor]:
    """A loop of words, wide enough for several programs. Whole numbers make most paths tie."""
    rng, words = np.random.default_rng(0), 130
    middles, zeros = 2 + np.arange(words), np.zeros(words)
    graph = Graph(
        np.concatenate([zeros, middles, [1]]),
        np.concatenate([middles, zeros + 1, [0]]),
        np.concatenate([rng.integers(3, size=2 * words), [NO_UNIT]]),
        rng.normal(size=2 * words + 1).round(),
        np.where(np.arange(words + 2) == 1, 0, -math.inf),
    )
    scores = upload(rng.normal(size=(2, 5, 3, 3)).round().astype(np.float32), device)
    lengths, results = np.array([5, 2]), []
    for logsum, beam in ((False, 6.0), (True, math.inf)):
        batch = SearchBatch([graph] * 2, lengths, 3, logsum, beam, 1)
        forward = backend.Forward(batch, device, scores.dtype)
        trace = forward.advance(scores, 0, 6)
        totals, final_states = forward.totals()
        results.append(totals)
        if not logsum:
            for steps in trace.follow(np.stack([lengths, final_states, [-1, -1]], 1)):
                results.append(torch.from_numpy(np.stack([steps.arcs, steps.ends]).astype(float)))
    return results


SEARCH = Operation("search", __package__, _trial, fallback="numba")
