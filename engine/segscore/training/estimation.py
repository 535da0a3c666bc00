"""From sufficient statistics to Gaussian trajectories, and the growth of their mixtures."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import add_rows, upload
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.segment_scores.aligned import Statistics
from segscore.models.context import FILLER, SILENCE

_FLOOR = 0.02  # of the variance of all speech
_LEAST_VARIANCE = 1e-4
_SPLIT = 0.2  # deviations that the halves of a split trajectory move apart by
_LEAST_SEGMENTS = 2.0
_MOST_VALUES = 1 << 19  # of an array in estimating


class Smoothing(NamedTuple):
    """Frames' worth of the level above that each estimate is mixed with.

    The levels are trajectory, unit, parent (a phone, for its units in context) and all speech.
    """

    mean: float
    variance: float


LIGHT = Smoothing(2.0, 25.0)
HEAVY = Smoothing(6.0, 100.0)


def make_blank_units(
    units: int, states: int, size: int, longest: int, sampling: str = "frames"
) -> Trajectories:
    """Make units of one trajectory each, which are yet to be fitted."""
    ones = torch.ones(1, 1, 1).expand(units, states, size)
    counts = torch.ones(units, dtype=torch.long)
    durations = torch.zeros(units, longest)
    return Trajectories(
        Gaussians(0 * ones, ones), counts, torch.zeros(units), durations, sampling=sampling
    )


def estimate_units(
    bank: Trajectories, statistics: Statistics, parents: np.ndarray, smoothing: Smoothing = LIGHT
) -> Trajectories:
    """Estimate `bank`'s Gaussians and weights. Units that share a parent are smoothed together.

    A unit that nothing was aligned to becomes a broad model of all speech. It is computed on the
    device that the statistics are on.
    """
    sums = torch.as_tensor(statistics.sums)
    size = bank.emissions.shape[2]
    owners = upload(bank.owners, sums.device)
    above = upload(parents, sums.device)
    squares, totals, counts = sums.split(size, 2)
    # Features are independent. A few at a time need far less memory than the sums themselves take.
    step = max(_MOST_VALUES // counts.numel(), 1) if sums.is_cpu else size
    parts = [
        _smooth_gaussians(bank, (counts, *pair), owners, above, smoothing)
        for pair in zip(totals.split(step, 2), squares.split(step, 2), strict=True)
    ]
    emissions = Gaussians(*(torch.cat(each, 2).cpu() for each in zip(*parts, strict=True)))
    shares = torch.as_tensor(statistics.segments) + 0.5
    whole = add_rows(shares.new_zeros(bank.units), owners, shares)
    log_weights = (shares / whole[owners]).log().float().cpu()
    return dataclasses.replace(bank, emissions=emissions, log_weights=log_weights)


def _smooth_gaussians(
    bank: Trajectories,
    sums: tuple[Tensor, ...],
    owners: Tensor,
    above: Tensor,
    smoothing: Smoothing,
) -> tuple[Tensor, Tensor]:
    """Estimate the means and variances [J, Q, F] from Σ1, Σx and Σx²."""
    counts, totals, squares = sums
    scatter = totals.square().div_(counts.clamp(min=1e-9)).neg_().add_(squares).clamp_(min=0)

    def pool_units(values: Tensor, groups: Tensor) -> Tensor:
        return add_rows(values.new_zeros(bank.units, *values.shape[1:]), groups, values)

    speech = slice(int(bank.first[FILLER + 1]), None)
    frames = counts[speech].sum() + 1  # and one frame of a standard normal
    mean = totals[speech].sum((0, 1)) / frames
    overall = (squares[speech].sum((0, 1)) + 1) / frames - mean**2
    within = (scatter[speech].sum((0, 1)) + 1) / frames
    floor = (_FLOOR * overall).clamp(min=_LEAST_VARIANCE)

    own = (counts, totals, scatter)
    units = [pool_units(values, owners) for values in own]
    related = [pool_units(values, above) for values in units]
    variance = within + (overall - within) * smoothing.mean / (related[0] + smoothing.mean)
    for (count, total, spread), below in ((related, above), (units, owners), (own, slice(None))):
        mean = (total + smoothing.mean * mean).div_(count + smoothing.mean)[below]
        variance = (spread + smoothing.variance * variance).div_(count + smoothing.variance)[below]
    return mean.float(), variance.maximum(floor).float()


def resize_mixtures(
    bank: Trajectories, segments: np.ndarray, wanted: np.ndarray, random: np.random.Generator
) -> Trajectories:
    """Move each unit toward its `wanted` [U] number of trajectories, at most doubling it.

    `segments` [J] is how many each trajectory had. The most used split, and the unused go.
    """
    assert isinstance(bank.emissions, Gaussians)
    first = bank.first.tolist()
    rows = []
    signs = []
    counts = []
    for unit, most in enumerate(wanted.tolist()):
        order = first[unit] + np.argsort(-segments[first[unit] : first[unit + 1]], kind="stable")
        kept = order[: max(1, min(most, (segments[order] >= _LEAST_SEGMENTS).sum()))].tolist()
        split = kept[: most - len(kept)]
        rows += kept + split
        signs += [1] * len(split) + [0] * (len(kept) - len(split)) + [-1] * len(split)
        counts.append(len(kept) + len(split))
    # The same direction in every state, since a trajectory is one way of saying the whole unit.
    directions = random.choice([-_SPLIT, _SPLIT], (len(segments), 1, bank.emissions.shape[2]))
    moves = _to_tensor(directions[rows] * np.array(signs)[:, None, None])
    old = bank.emissions.take(torch.tensor(rows))
    return dataclasses.replace(
        bank,
        emissions=Gaussians(old.means + moves * old.variances.sqrt(), old.variances),
        counts=torch.tensor(counts),
        log_weights=bank.log_weights[rows] - _to_tensor(np.abs(signs) * np.log(2)),
    )


def keep_heaviest(bank: Trajectories) -> Trajectories:
    """Keep only the most likely trajectory in each unit of speech."""
    rows = []
    for unit, (first, end) in enumerate(itertools.pairwise(bank.first.tolist())):
        order = first + bank.log_weights[first:end].argsort(descending=True, stable=True)
        rows.append(order[:1] if unit > FILLER else order)
    kept = torch.cat(rows)
    return dataclasses.replace(
        bank,
        emissions=bank.emissions.take(kept),
        counts=torch.tensor([len(each) for each in rows]),
        log_weights=bank.log_weights[kept],
    )


def resample_states(bank: Trajectories, states: int) -> Trajectories:
    """Give each unit of speech `states` states, each a copy of the nearest old one."""
    assert isinstance(bank.emissions, Gaussians)
    old = (2 * torch.arange(states) + 1) * bank.emissions.shape[1] // (2 * states)
    return dataclasses.replace(
        bank,
        emissions=Gaussians(bank.emissions.means[:, old], bank.emissions.variances[:, old]),
        state_weights=None if bank.state_weights is None else bank.state_weights[:, old],
        states=torch.where(torch.arange(bank.units) > FILLER, states, 1),
    )


def broaden_silence(bank: Trajectories) -> Trajectories:
    """Give silence one more trajectory, wider than any other, for digital silence and clicks."""
    if not isinstance(bank.emissions, Gaussians):
        return bank
    rows = torch.arange(-1, len(bank.log_weights)).clamp(min=0)
    emissions = bank.emissions.take(rows)
    log_weights = bank.log_weights[rows]
    counts = bank.counts
    emissions.means[0] = bank.emissions.means[: counts[SILENCE]].mean(0)
    emissions.variances[0] = bank.emissions.variances.amax((0, 1)).clamp(min=9)
    log_weights[0] = -10
    counts = counts + (torch.arange(bank.units) == SILENCE)
    return dataclasses.replace(bank, emissions=emissions, counts=counts, log_weights=log_weights)


def _to_tensor(values: np.ndarray) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float32)
