"""A network and the trajectories that score its frames, as one module that can be trained."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from segscore.features.frame_network import SUBSAMPLING, FrameNetwork
from segscore.kernels.segment_scores import Gaussians, Trajectories, segment_scores
from segscore.models.context import FILLER, FIRST_UNIT, SILENCE

LONGEST = 8  # steps in a segment: one vector, for the search. A longer phone repeats its unit.
STORED_SCALE = 10.0  # of a stored model's scores, for which the aligner's costs are set
_FIRST_SCALE = 0.35
_FILLER_WEIGHT = 0.05
_HASTE = 1.5  # for each frame that a segment lacks of a whole step
_NEVER = -1e4


class SegmentModel(nn.Module):
    """Scores segments of steps, each of which is the mean of three of the network's frames.

    A unit is K trajectories of Q states, and a score for each duration. Every state is a Gaussian
    with a variance of 1. Silence and the filler have one state.

    Args:
        network: It gives frames of F features.
        means: [U, K, Q, F] of the states.
        durations: [U, D] the score of lasting 1 to D steps.
        frames: [U] how many frames each unit has in training, for its prior probability.
    """

    states: Tensor  # [U]
    log_priors: Tensor  # [U, Q]

    def __init__(
        self, network: FrameNetwork, means: Tensor, durations: Tensor, frames: np.ndarray
    ) -> None:
        super().__init__()
        units, trajectories, states, _ = means.shape
        self.network = network
        self.means = nn.Parameter(means.clone())
        self.mixture = nn.Parameter(torch.zeros(units, trajectories))
        self.durations = nn.Parameter(durations[FIRST_UNIT:].float().clone())
        self.log_scale = nn.Parameter(torch.tensor([math.log(_FIRST_SCALE)]))
        self.register_buffer("states", torch.where(torch.arange(units) < FIRST_UNIT, 1, states))
        shares = torch.from_numpy((frames + 1) / (frames + 1).sum()).float() / self.states
        used = torch.arange(states) < self.states[:, None]
        used[FILLER] = False
        self.register_buffer("log_priors", torch.where(used, shares.log()[:, None], _NEVER))

    @classmethod
    def from_units(
        cls, network: FrameNetwork, bank: Trajectories, segments: np.ndarray
    ) -> "SegmentModel":
        """Undo `export_units`. `segments` [U] counts each unit's segments in training."""
        assert isinstance(bank.emissions, Gaussians) and bank.state_weights is not None
        lengths = bank.durations.softmax(1) @ torch.arange(1.0, bank.longest + 1)
        means = bank.emissions.means.unflatten(0, (bank.units, -1))
        durations = bank.durations[:, SUBSAMPLING - 1 :: SUBSAMPLING]
        model = cls(network, means, durations, segments * lengths.numpy())
        model.mixture.data = bank.log_weights.view_as(model.mixture) / STORED_SCALE
        model.log_scale.data = (bank.state_weights[0, :1] * SUBSAMPLING / STORED_SCALE).log()
        return model

    def forward(self, features: Tensor) -> Tensor:
        """Turn the network's `features` [B, T, F] into segment scores [B, T/3, D, U]."""
        steps = features.unflatten(1, (-1, SUBSAMPLING)).mean(2)
        return segment_scores(steps, self._make_units(), threads=1)

    def compute_frame_loss(self, features: Tensor, units: Tensor, progress: Tensor) -> Tensor:
        """Sum the cross entropy of frames against the states that they were aligned with.

        It ties each frame to its sound's true time. The loss also draws the filler's density to
        that of all speech, so that a score less the filler's says how well a state fits.

        Args:
            features: [N, F] of the frames.
            units: [N] the unit of each.
            progress: [N] how much of that unit's segment has passed, from 0 to 1.
        """
        _, count, states, _ = self.means.shape
        means = self.means.flatten(0, 2)
        offsets = -means.square().sum(1) / 2  # the features' own square is the same for all
        priors = (self.log_priors[:, None] + self.mixture.log_softmax(1)[..., None]).flatten()
        posteriors = torch.addmm(offsets + priors, features, means.T).log_softmax(1)

        state = torch.where(units == SILENCE, 0, (progress * states).long().clamp(max=states - 1))
        own = (units[:, None] * count + torch.arange(count, device=units.device)) * states
        columns = functional.pad(own + state[:, None], (1, 0))  # silence's comes first
        chosen = posteriors.gather(1, columns)

        # The log density of all speech is any state's joint one, less its posterior.
        rows = slice(SILENCE, FILLER * count * states + 1, count * states)
        silence, filler = torch.addmm(offsets[rows], features, means[rows].T).unbind(1)
        evidence = silence + priors[SILENCE] - chosen[:, 0]
        drift = functional.huber_loss(filler, evidence, reduction="sum")
        return _FILLER_WEIGHT * drift - chosen[:, 1:].logsumexp(1).sum()

    @torch.no_grad()
    def export_units(self) -> Trajectories:
        """Return the units as a `Model` keeps them, which is for single frames.

        With `stride=3`, and durations weighted by `STORED_SCALE`, they give the scores of `forward`
        on that scale. Silence and the filler may then last two steps as well as one.
        """
        bank = self._make_units().to("cpu")
        assert isinstance(bank.emissions, Gaussians) and bank.state_weights is not None
        means = bank.emissions.means.clone()
        count = self.means.shape[1]
        means[FILLER * count : FIRST_UNIT * count] = means[FILLER * count].clone()
        durations = _interpolate_durations(bank.durations[FIRST_UNIT:])
        fixed = torch.where(torch.arange(durations.shape[1]) < 2 * SUBSAMPLING, 0.0, -math.inf)
        return dataclasses.replace(
            bank,
            emissions=Gaussians(means, bank.emissions.variances),
            log_weights=STORED_SCALE * bank.log_weights,
            durations=torch.cat([fixed.expand(FIRST_UNIT, -1), durations]),
            state_weights=STORED_SCALE / SUBSAMPLING * bank.state_weights,
        )

    def _make_units(self) -> Trajectories:
        units, count, states, _ = self.means.shape
        means = self.means.flatten(0, 1)
        # A pause is any number of steps, and a sum over paths must count it once.
        single = torch.arange(self.durations.shape[1], device=means.device) == 0
        fixed = torch.where(single, 0.0, -math.inf).expand(FIRST_UNIT, -1)
        return Trajectories(
            Gaussians(means, torch.ones_like(means)),
            counts=torch.full_like(self.states, count),
            log_weights=self.mixture.log_softmax(1).flatten(),
            durations=torch.cat([fixed, self.durations]),
            state_weights=self.log_scale.exp().expand(units, states),
            states=self.states,
        )


def _interpolate_durations(steps: Tensor) -> Tensor:
    """Turn the scores [U, D] of lasting so many steps into those [U, 3D] of so many frames."""
    before = torch.cat([steps[:, :1] - _HASTE * SUBSAMPLING, steps[:, :-1]], 1)
    shares = torch.arange(1, SUBSAMPLING + 1) / SUBSAMPLING
    return before[..., None].lerp(steps[..., None], shares).flatten(1)
