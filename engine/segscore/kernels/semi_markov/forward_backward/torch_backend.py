"""The definition: the plain search with log-sum-exp in place of max, differentiated by autograd."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.semi_markov.forward import SearchBatch
from segscore.kernels.semi_markov.graph import Graph
from segscore.kernels.semi_markov.torch_backend import Forward

_CHUNK = 256  # frames whose trace is held at once, though a sum has no use for it


def sum_paths(scores: Tensor, graphs: Sequence[Sequence[Graph]], lengths: np.ndarray) -> Tensor:
    frames, totals = int(lengths.max()), []
    for each in graphs:
        search = SearchBatch(each, lengths, scores.shape[2], True, math.inf, 1)
        recursion = Forward(search, scores.device, scores.dtype)
        for start in range(0, frames + 1, _CHUNK):
            stop = min(start + _CHUNK, frames + 1)
            recursion.advance(scores[:, start:stop], start, stop)
        totals.append(recursion.totals()[0])
    return torch.stack(totals)
