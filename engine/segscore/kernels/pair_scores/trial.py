"""The guard's trial of pair scores: both reductions, listed tiles, and the choice of neighbours."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.guard import Operation
from segscore.kernels.pair_scores.operands import EditWeights, Words, split_keys, unfilled_keys


def _trial(backend: Any, device: torch.device) -> list[Tensor]:
    rng = np.random.default_rng(0)
    words = Words.pack(zip(["ab", "cabbacbca", "bca", "a", "ccab"]), "abc", {})
    weights = EditWeights(*(-rng.integers(1, 5, shape) for shape in ((3, 3), 3, 3)))
    queries = replace(words.take(np.arange(3)), reference=np.array([-1.0, -7.0, -3.0]))
    tiles = [upload(np.zeros((3, 5), np.float32), device) for _ in range(2)]
    for summed, tile in zip((True, False), tiles, strict=True):
        backend.Targets(words, weights, summed, device, False).score(queries, True, tile)
    keys = upload(unfilled_keys(3, 2), device)
    backend.keep_nearest(tiles[1], 0, *(upload(np.arange(n), device) for n in (3, 5)), keys)
    nearest = split_keys(np.sort(keys.cpu().numpy()))
    listed = tiles[0][1, 2]  # the CPU's back end searches a trie, and takes no list of tiles
    if hasattr(backend, "BLOCK"):
        blocks = words.take(np.repeat([0, 2], backend.BLOCK))
        targets = backend.Targets(blocks, weights, True, device, False)
        listed = targets.score_tiles(queries, np.array([3]))[0, -1]
    return [*tiles, listed, *(torch.from_numpy(part.astype(np.float32)) for part in nearest)]


PAIR_SCORES = Operation("pair scores", __package__, _trial, fallback="numba")
