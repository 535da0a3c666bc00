"""The acoustic-model seam: all that decoding and alignment ask of a model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from segscore.features.front_ends import FrontEnd
from segscore.kernels.machine import Machine
from segscore.models.context import ContextDependency
from segscore.settings.search import Decoding


@dataclass(frozen=True)
class DecodingDefaults:
    """The settings of the search that suit a model. These suit those that store none."""

    lm_weight: float = 10.0
    insertion_penalty: float = 0.0
    beam: float = 130.0
    stride: int | None = None  # of a first pass over sentences; None leaves it to the family

    def weights(self, settings: Decoding) -> dict[str, float]:
        """The LM weight, the penalty and the beam: those that `settings` give, or else these."""
        names = ("lm_weight", "insertion_penalty", "beam")
        given = {name: getattr(settings, name) for name in names}
        return {name: getattr(self, name) if v is None else v for name, v in given.items()}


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
    network: tuple[Tensor, ...]  # the layers of a `Projection` that follows CMVN; it may have none
    mllt: Tensor  # the affine map that comes last
    context: ContextDependency  # how phones become units
    unit_names: tuple[str, ...]
    unit_counts: np.ndarray  # [U] for the priors of `criterion=posterior`
    decoding: DecodingDefaults

    def scorer(
        self, machine: Machine, duration_weight: float | None, adapted: bool, stride: int
    ) -> tuple[SegmentScorer, np.ndarray]:
        """The scorer, and the part of its scores [U, D] that is for duration alone."""
        ...
