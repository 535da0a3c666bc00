"""The acoustic-model seam: all that decoding and alignment ask of a model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from segscore.features.front_ends import FrontEnd
from segscore.kernels.machine import Machine
from segscore.models.context import ContextDependency


class SegmentScorer(Protocol):
    """Frames [B, T, F] to S [B, stop - start, D, U], as the kernel's `Scorer` defines them."""

    granule: int

    def __call__(
        self, features: Tensor, lengths: np.ndarray, start: int, stop: int,
        units: np.ndarray | None = None, *, borrow: bool = False,
    ) -> Tensor: ...  # fmt: skip


@dataclass(frozen=True, match_args=False)  # which makes the members read-only
class AcousticModel(Protocol):
    """Units 0 and 1 are silence and the filler. fMLLR and preselection need a `Model` besides."""

    family: str
    front_end: FrontEnd
    prior: np.ndarray  # [2, F] mean and variance that CMVN starts from
    mllt: Tensor  # [F+1, F] affine map that follows CMVN
    context: ContextDependency  # how phones become units
    unit_names: tuple[str, ...]
    unit_counts: np.ndarray  # [U] for the priors of `criterion=posterior`

    def scorer(
        self, machine: Machine, duration_weight: float | None, adapted: bool, stride: int
    ) -> tuple[SegmentScorer, np.ndarray]:
        """The scorer, and the part of its scores [U, D] that is for duration alone."""
        ...
