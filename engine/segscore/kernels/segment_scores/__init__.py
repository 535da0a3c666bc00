"""The score of every unit at every start and duration."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.backends import check_lengths, require_tensor
from segscore.kernels.guard import require_backend
from segscore.kernels.segment_scores.numba_gradients import score_with_gradients
from segscore.kernels.segment_scores.trajectories import Gaussians, Tables, Trajectories
from segscore.kernels.segment_scores.trial import SEGMENT_SCORES

__all__ = ["Gaussians", "Scorer", "Tables", "Trajectories", "make_scorer", "segment_scores"]


class Scorer(Protocol):
    """What a back end provides: trajectories, packed once for many calls."""

    trajectories: Trajectories
    granule: int  # `start` is a multiple of this

    def __call__(
        self,
        features: Tensor,
        lengths: np.ndarray,
        start: int,
        stop: int,
        units: np.ndarray | None = None,
        threads: int = 1,
        borrow: bool = False,
    ) -> Tensor:
        """S [B, stop - start, D, U] for these starts, and for `units` alone if given.

        With `borrow`, the result may be overwritten by this thread's next call that borrows.
        """
        ...


def make_scorer(trajectories: Trajectories, backend: str = "auto") -> Scorer:
    return SEGMENT_SCORES.load(backend, trajectories.durations.device).Scorer(trajectories)


def segment_scores(
    features: Tensor,
    trajectories: Trajectories,
    lengths: Tensor | Sequence[int] | None = None,
    *,
    backend: str = "auto",
    threads: int = 0,
) -> Tensor:
    """S [B, T, D, U] from `features` [B, T, F]: unit u's score for the d frames from t on.

        S[t, d-1, u] = reduce_k(log P(k|u) + Σ_q ω[u,q] · c(d) · Σ_i L[t+i, k, q])
                       + durations[u, d-1]

    L is a state's log density. `state_frames` defines c and the frames i of state q for both
    sampling modes. A segment that passes the end of its item scores -inf. The result's strides
    depend on the back end.

    It is differentiable in `features` and in every parameter of `trajectories`. Gradients have
    kernels of their own on the CPU in float32, and otherwise come from the `torch` back end.
    """
    require_tensor("features", features)
    size = trajectories.emissions.shape[2]
    if features.ndim != 3 or features.shape[2] != size:
        raise InputError(f"features must have the shape [B, T, F={size}], not {[*features.shape]}")
    counts = check_lengths(lengths, *features.shape[:2])
    if not features.numel():
        return features.new_empty(*features.shape[:2], trajectories.longest, trajectories.units)
    learning = features.requires_grad or trajectories.requires_grad
    trajectories = trajectories.to(features.device)
    if learning and torch.is_grad_enabled():
        require_backend(backend, features.device)
        double = torch.float64 in (features.dtype, trajectories.durations.dtype)
        if features.is_cpu and backend != "torch" and not double:
            return score_with_gradients(features, trajectories, counts, threads)
        backend = "torch"
    scorer = make_scorer(trajectories, backend)
    return scorer(features, counts, 0, features.shape[1], threads=threads)
