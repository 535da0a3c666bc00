"""MLLT: one linear transform for the whole model, which stands in for full covariances."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import identity
from segscore.kernels.backends import HOST
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import UNIT
from segscore.models.context import SILENCE
from segscore.models.transforms import PRIOR_FRAMES, TransformStatistics, maximise


def mllt_transform(
    bank: Trajectories, aligned: Iterable[tuple[Tensor, np.ndarray]], device: torch.device = HOST
) -> Tensor:
    """The transform [F+1, F] from (frames on `device`, segments)."""
    stats, size = TransformStatistics(bank, device), bank.emissions.shape[2]
    count, scatter = 0.0, torch.zeros(size, size + 1, size + 1).double()
    for frames, segments in aligned:
        x, rows = stats.assign(frames, frames, segments[segments[:, UNIT] != SILENCE])
        sums = stats.sums(torch.nn.functional.pad(x - stats.means[rows], (0, 1)), rows)
        count, scatter = count + float(sums[0]), scatter + sums[1].cpu()
    precisions = stats.precisions.mean(0).cpu()
    scatter += PRIOR_FRAMES * torch.eye(size + 1) * precisions[:, None, None] / 4
    return maximise(count + PRIOR_FRAMES, scatter, scatter[:, 0] * 0, identity(size))
