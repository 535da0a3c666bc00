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


class AcousticModel(Protocol):
    """Units 0 and 1 are silence and the filler. fMLLR and preselection need a `Model` besides."""

    @property
    def family(self) -> str: ...
    @property
    def has_trajectories(self) -> bool: ...  # so frames can be taken in pairs
    @property
    def front_end(self) -> FrontEnd: ...
    @property
    def prior(self) -> np.ndarray: ...  # [2, F] mean and variance that CMVN starts from
    @property
    def network(
        self,
    ) -> tuple[Tensor, ...]: ...  # the layers of a `Projection` that follows CMVN; it may have none
    @property
    def mllt(self) -> Tensor | None: ...  # the affine map that comes last
    @property
    def context(self) -> ContextDependency: ...  # how phones become units
    @property
    def unit_names(self) -> tuple[str, ...]: ...
    @property
    def unit_counts(self) -> np.ndarray: ...  # [U] for the priors of `criterion=posterior`
    @property
    def decoding(self) -> DecodingDefaults: ...

    def scorer(
        self, machine: Machine, duration_weight: float | None, adapted: bool, stride: int
    ) -> tuple[SegmentScorer, np.ndarray]:
        """The scorer, and the part of its scores [U, D] that is for duration alone."""
        ...
