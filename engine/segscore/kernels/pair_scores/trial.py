"""The guard's trial of pair scores: both reductions, and the choice of neighbours."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.guard import Operation
from segscore.kernels.pair_scores.operands import NO_NEIGHBOUR, EditWeights, Words, split_keys


def _trial(backend: Any, device: torch.device) -> list[Tensor]:
    rng = np.random.default_rng(0)
    words = Words.pack(zip(["ab", "cabbacbca", "bca", "a", "ccab"]), "abc", {})
    weights = EditWeights(*(-rng.integers(1, 5, shape) for shape in ((3, 3), 3, 3)))
    queries = replace(words.take(np.arange(3)), reference=np.array([-1.0, -7.0, -3.0]))
    tiles = [upload(np.zeros((3, 5), np.float32), device) for _ in range(2)]
    for summed, tile in zip((True, False), tiles, strict=True):
        backend.Targets(words, weights, summed, device, False).score(queries, True, tile)
    keys = upload(np.tile(NO_NEIGHBOUR + np.array([1, 0]), (3, 1)), device)
    backend.keep_nearest(tiles[1], 0, *(upload(np.arange(n), device) for n in (3, 5)), keys)
    nearest = split_keys(np.sort(keys.cpu().numpy()))
    return [*tiles, *(torch.from_numpy(part.astype(np.float32)) for part in nearest)]


PAIR_SCORES = Operation("pair scores", __package__, _trial)
