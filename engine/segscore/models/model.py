"""The one container for a trained model of any family."""

import copy
import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from segscore.features.frame_network import FrameNetwork
from segscore.features.front_ends import FrontEnd
from segscore.features.network_projection import NetworkProjection
from segscore.features.projection import Projection
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores import Gaussians, Scorer, Trajectories, make_scorer
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import (
    AcousticModel,
    Adaptation,
    DecodingDefaults,
    FeatureMaps,
    Missing,
    ScoreTraits,
)
from segscore.models.boundaries import BoundaryModel
from segscore.models.context import SILENCE, ContextDependency
from segscore.models.segment_model import SegmentModel
from segscore.models.sources import PhonemicSources
from segscore.models.transforms import can_adapt
from segscore.text.letters import Alphabet
from segscore.text.phones import convert_phones

_NETWORK_ODDS = 0.4  # its lattices lack the right word less often than those of Gaussians
_NETWORK_POOR_FIT = 2.6  # it loses more on a wrong word, and on an odd right one
_NETWORK_ACTIVE = 600  # a phone is one state of its search, not three


@dataclass(frozen=True, eq=False)
class Tandem:
    """Linear features that `adapt=true` sets beside a network's, which fMLLR can do little for."""

    lda: Tensor  # affine map of the normalised features, spliced
    acoustics: Trajectories  # the model's units in these features, to estimate fMLLR against


@dataclass(frozen=True, eq=False, repr=False)
class Model(AcousticModel):
    """A trained model, whose units are mixtures of trajectories. Its filler is any speech."""

    family: str
    front_end: FrontEnd
    prior: np.ndarray  # [2, F] mean and variance of the training speech's raw features
    mllt: Tensor  # affine map of the normalised features; with LDA, of spliced ones
    acoustics: Trajectories  # its `durations` are log probabilities, not yet weighted
    duration_weight: float
    unit_names: tuple[str, ...]
    unit_counts: np.ndarray  # [U] segments seen in training
    context: ContextDependency
    lexicon: Lexicon
    units: str = "phones"  # the scheme that turns a lexicon's symbols into phones
    adapted: Trajectories | None = None  # the same units, for features adapted to their speaker
    sources: PhonemicSources | None = None
    tandem: Tandem | None = None  # with it, `adapted` scores both sets of features
    decoding: DecodingDefaults = dataclasses.field(default_factory=DecodingDefaults)
    network: FrameNetwork | None = None  # it follows `mllt`, and was trained with the units
    bottleneck: tuple[Tensor, ...] = ()  # format version 2's network, between CMVN and `mllt`
    boundaries: BoundaryModel | None = None  # for an alignment's final times
    alphabet: Alphabet | None = None  # if it was trained with letters for phones

    def __repr__(self) -> str:
        sizes = f"{len(self.unit_names)} units, {len(self.lexicon.entries)} words"
        return f"Model({self.family}, {sizes})"

    @property
    def traits(self) -> ScoreTraits:
        trajectories = self.family == "stm"  # the other families are templates or single states
        resampled = self.acoustics.sampling == "resample"
        return ScoreTraits(
            pools_frames=trajectories,
            max_active=_NETWORK_ACTIVE if self.network else ScoreTraits.max_active,
            resampled_points=self.acoustics.emissions.shape[1] if resampled else None,
            fits_steadily=self.context.across_words,
            poor_fit=_NETWORK_POOR_FIT if self.network else ScoreTraits.poor_fit,
            fit_limits_confidence=trajectories,
            open_odds=_NETWORK_ODDS if self.network else 0.0,
            reports_units=not trajectories,
        )

    @property
    def feature_maps(self) -> FeatureMaps:
        projection: Projection | NetworkProjection = Projection((self.mllt,))
        if self.network:
            projection = NetworkProjection(self.network, self.mllt.numpy())
        elif self.bottleneck:
            projection = Projection(self.bottleneck).then(self.mllt)
        return FeatureMaps(self.prior, projection, self.acoustics.emissions.shape[2])

    @property
    def own_words(self) -> Lexicon | None:
        return self.lexicon if self.lexicon.entries else None

    @property
    def whole_words(self) -> bool:
        """Whether each word was learnt from its own recordings. A diphone level has two slots."""
        return self.family in ("word", "microphoneme") and len(self.context.slots) == 1

    def fit_lexicon(self, lexicon: Lexicon) -> tuple[Lexicon, Missing]:
        if lexicon is not self.lexicon and not set(lexicon.phones) <= set(self.phones):
            if self.whole_words:
                return self._list_words(lexicon)
            lexicon = convert_phones(lexicon.convert_units(self.units), self.phones)
        return lexicon.restrict_to(self.phones)

    def _list_words(self, lexicon: Lexicon) -> tuple[Lexicon, Missing]:
        """A model of whole words has no use for pronunciations, so they only name the words."""
        found = {word: self.lexicon.find(word) for word in lexicon.entries}
        kept = {word: self.lexicon.entries[own] for word, own in found.items() if own}
        return Lexicon(kept), {word: (f"[{word}]",) for word, own in found.items() if not own}

    def count_units(self) -> np.ndarray:
        return self.unit_counts

    def prepare_adaptation(self) -> Adaptation | SegmentModel:
        if self.network:
            network = copy.deepcopy(self.network)
            return SegmentModel.from_units(network, self.acoustics, self.unit_counts)
        if not can_adapt(self.acoustics):
            return super().prepare_adaptation()
        if self.tandem:
            return Adaptation(self.tandem.acoustics, self.tandem.lda)
        return Adaptation(self.adapted or self.acoustics, None)

    def simplify(self) -> "Model":
        if not self.traits.pools_frames:
            return self
        return dataclasses.replace(self, acoustics=_merge_mixtures(self.acoustics))

    def make_scorer(
        self, machine: Machine, duration_weight: float | None, adapted: bool, stride: int
    ) -> tuple[Scorer, np.ndarray]:
        bank = self.trajectories(adapted, duration_weight, stride)
        scorer = make_scorer(bank.to(machine.device), machine.scoring)
        return scorer, bank.durations.contiguous().numpy()

    def trajectories(
        self, adapted: bool = False, duration_weight: float | None = None, stride: int = 1
    ) -> Trajectories:
        """What the scoring kernel takes: durations are weighted, and their bounds kept.

        With a `stride`, each frame is taken to be the mean of that many, and counts for them all.
        """
        bank = self.adapted if adapted and self.adapted else self.acoustics
        weight = self.duration_weight if duration_weight is None else duration_weight
        durations = bank.durations[:, stride - 1 :: stride]
        durations = torch.where(durations.isfinite(), durations * weight, durations)
        if stride == 1:
            return dataclasses.replace(bank, durations=durations)
        ones = torch.ones(bank.units, bank.emissions.shape[1])
        weights = stride * (ones if bank.state_weights is None else bank.state_weights)
        return dataclasses.replace(bank, durations=durations, state_weights=weights)


def _merge_mixtures(bank: Trajectories) -> Trajectories:
    """One trajectory for each unit but silence, with the mean and variance of its mixture."""
    assert isinstance(bank.emissions, Gaussians)
    pauses = int(bank.counts[SILENCE])

    def mix(values: torch.Tensor) -> torch.Tensor:
        return torch.cat([values[:pauses], bank.mix(values)[1:]])

    means, variances = bank.emissions.means, bank.emissions.variances
    return dataclasses.replace(
        bank,
        emissions=Gaussians(
            mix(means), (mix(variances + means**2) - mix(means) ** 2).clamp(min=1e-4)
        ),
        counts=torch.where(torch.arange(bank.units) == SILENCE, pauses, 1),
        log_weights=torch.cat([bank.log_weights[:pauses], torch.zeros(bank.units - 1)]),
    )
