"""What decoding and alignment ask of a model, whatever its kind.

A new kind of model is one subclass of `AcousticModel`. It gives a front end, the units of its
phones and a scorer of segments. Everything else has a default.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from segscore.errors import InputError
from segscore.features.front_ends import FrontEnd
from segscore.features.network_projection import NetworkProjection
from segscore.features.projection import Projection
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores import Trajectories
from segscore.lexicons.lexicon import Lexicon
from segscore.lexicons.tokens import TokenSet
from segscore.models.boundaries import BoundaryModel
from segscore.models.context import ContextDependency
from segscore.models.segment_model import SegmentModel
from segscore.models.sources import PhonemicSources
from segscore.models.transforms import MOST_FEATURES
from segscore.settings.search import Decoding
from segscore.text.letters import Alphabet

Missing = dict[str, tuple[str, ...]]  # a word, and the units that the model lacks for it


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


@dataclass(frozen=True)
class ScoreTraits:
    """How a model's scores behave, which decides how they are pruned and judged.

    Attributes:
        pools_frames: Whether frames may be averaged in groups, as `stride` asks.
        max_active: The most states in a frame of a search for sentences, unless the job says.
        state_beam: With an n-gram model, the share of the beam by which a node may trail another
            one of the same graph state.
        unit_beam: With an n-gram model, the share of the beam by which a unit may trail the filler.
        closed_beam: What the beam is multiplied by if no word can be spelt out.
        resampled_points: Q, if every segment is resampled to Q points whatever its length.
        frame_credit: What a perfect frame counts for, if scores are log posteriors and so are at
            best 0. It is 0 for log-likelihoods.
        fits_steadily: Whether right words fit so evenly that alignment can ask a least fit of them.
        poor_fit: A word of n frames is flagged if it is this many times √n short of that fit.
        fit_limits_confidence: Whether words that fit no better than the filler get low confidences.
        open_odds: What is added to the log odds that a word of a large vocabulary is right.
        reports_units: Whether results list the units, because they are not just parts of phones.
    """

    pools_frames: bool = False
    max_active: int = 3000
    state_beam: float = 0.4
    unit_beam: float = math.inf
    closed_beam: float = 1.0
    resampled_points: int | None = None
    frame_credit: float = 0.0
    fits_steadily: bool = False
    poor_fit: float = 1.8
    fit_limits_confidence: bool = False
    open_odds: float = 0.0
    reports_units: bool = False


class FeatureMaps(NamedTuple):
    """What is done to a front end's frames before they are scored, in this order."""

    prior: np.ndarray  # [2, F] the mean and variance that CMVN starts from
    projection: Projection | NetworkProjection
    width: int  # of the frames that it gives


class Adaptation(NamedTuple):
    """What a speaker's fMLLR transform is estimated against."""

    acoustics: Trajectories
    lda: Tensor | None  # makes their features, if those are not the model's own


class SegmentScorer(Protocol):
    """Frames [B, T, F] to S [B, stop - start, D, U], as the kernel's `Scorer` defines them."""

    granule: int

    def __call__(
        self,
        features: Tensor,
        lengths: np.ndarray,
        start: int,
        stop: int,
        units: np.ndarray | None = None,
        *,
        borrow: bool = False,
    ) -> Tensor: ...


class AcousticModel(ABC):
    """A model that scores segments of speech. Its units 0 and 1 are silence and the filler."""

    family: str  # its name in messages
    front_end: FrontEnd
    context: ContextDependency  # how its phones become units
    unit_names: tuple[str, ...]

    decoding = DecodingDefaults()
    tokens: TokenSet | None = None  # with these it spells words, and needs no pronunciations
    alphabet: Alphabet | None = None  # with it, any word's letters are its phones
    sources: PhonemicSources | None = None  # for phonemic distances and preselection
    boundaries: BoundaryModel | None = None  # for an alignment's final times

    @abstractmethod
    def make_scorer(
        self, machine: Machine, duration_weight: float | None, adapted: bool, stride: int
    ) -> tuple[SegmentScorer, np.ndarray]:
        """Return the scorer, and the part of its scores [U, D] that is for duration alone."""

    @property
    def phones(self) -> tuple[str, ...]:
        return self.context.phones

    @property
    def traits(self) -> ScoreTraits:
        return ScoreTraits()

    @property
    def feature_maps(self) -> FeatureMaps | None:
        """None if the front end's frames are scored as they are."""
        return None

    @property
    def own_words(self) -> Lexicon | None:
        """The words that serve when a job gives no lexicon."""
        return None

    def digest(self) -> str:
        """Return a digest of all that decides its scores, by which a run folder knows it."""
        raise InputError(f"a {self.family} model serves only a Recognizer or an Aligner")

    def count_units(self) -> np.ndarray:
        """Return how often training saw each unit [U]."""
        return np.ones(len(self.unit_names))

    def fit_lexicon(self, lexicon: Lexicon) -> tuple[Lexicon, Missing]:
        """Return the words that the model can say, in its phones, and what the others lack."""
        return lexicon.restrict_to(self.phones)

    def prepare_adaptation(self) -> Adaptation | SegmentModel:
        """Return what `adapt=true` needs, or refuse it."""
        cause = f"Gaussian units of at most {MOST_FEATURES} features"
        raise InputError(f"adapt=true needs {cause}, which this {self.family} model lacks")

    def simplify(self) -> "AcousticModel":
        """Return a cheaper model with the same units, for a rough first pass."""
        return self
