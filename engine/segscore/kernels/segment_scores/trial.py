"""The guard's trial of segment scores: both kinds of emission, sampling and reduction."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.guard import Operation
from segscore.kernels.segment_scores.trajectories import Gaussians, Tables, Trajectories


def _trial(backend: Any, device: torch.device) -> list[Tensor]:
    rng = np.random.default_rng(0)

    def uniform(*shape: int) -> Tensor:
        return torch.from_numpy(rng.uniform(0.5, 1.5, shape).astype(np.float32))

    counts, states = (torch.from_numpy(np.array(row)) for row in ([1, 3, 2], [3, 1, 2]))
    rest = counts, -uniform(6), -uniform(3, 4), uniform(3, 3), states
    banks = (
        Trajectories(Gaussians(uniform(6, 3, 9), uniform(6, 3, 9)), *rest),
        Trajectories(Tables(-uniform(6, 3, 5), uniform(5, 9)), *rest, "resample", "logsum"),
    )
    features = upload(rng.normal(size=(2, 35, 9)).astype(np.float32), device)
    return [backend.Scorer(bank.to(device))(features, np.array([35, 6]), 0, 35) for bank in banks]


SEGMENT_SCORES = Operation("segment scores", __package__, _trial)
