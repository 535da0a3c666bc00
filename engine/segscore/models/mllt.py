"""MLLT: one linear transform for the whole model, which stands in for full covariances."""

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import identity
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.segment_scores.aligned import UNIT
from segscore.models.context import SILENCE
from segscore.models.transforms import PRIOR_FRAMES, TransformStatistics, maximise


def mllt_sums(
    stats: TransformStatistics, frames: Tensor, segments: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The count and the weighted scatter of aligned speech. Those of several batches add up."""
    x, rows = stats.assign(frames, frames, segments[segments[:, UNIT] != SILENCE])
    return stats.sums(torch.nn.functional.pad(x - stats.means[rows], (0, 1)), rows)[:2]


def mllt_transform(bank: Trajectories, count: Tensor, scatter: Tensor) -> Tensor:
    """The transform [F+1, F] from `mllt_sums`."""
    assert isinstance(bank.emissions, Gaussians)
    precisions, size = (1 / bank.emissions.variances).mean((0, 1)), len(scatter)
    scatter = scatter.cpu() + PRIOR_FRAMES * torch.eye(size + 1) * precisions[:, None, None] / 4
    return maximise(float(count) + PRIOR_FRAMES, scatter, scatter[:, 0] * 0, identity(size))
