"""Cepstral mean and variance normalisation (CMVN), from the frames that the VAD passes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from segscore.features.frames import Features, Framed, usual
from segscore.features.front_ends import FrontEnd
from segscore.kernels.backends import upload
from segscore.kernels.compiling import kernel

# Frames' worth of the training corpus that a speaker's own statistics are mixed with. One short
# word would otherwise have its own vowel taken for the channel.
_MEAN_PRIOR = 20
_VARIANCE_PRIOR = 100
_LEAST_VARIANCE = 1e-8


@kernel
def cmvn_stats(
    raw: Any,  # np.ndarray [T, F] float32
    loud: np.ndarray,  # [T] bool
) -> np.ndarray:
    """Return the count, the sum and the sum of squares [3, F] of the loud frames."""
    moments = np.zeros((3, raw.shape[1]))
    counts, sums, squares = moments[0], moments[1], moments[2]
    for t in range(len(raw)):
        for f in range(raw.shape[1] if loud[t] else 0):
            x = np.float64(raw[t, f])
            counts[f], sums[f], squares[f] = counts[f] + 1, sums[f] + x, squares[f] + x * x
    return moments


def gather_cmvn_stats(parts: Sequence[Framed], louds: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """`cmvn_stats` of each. Frames on a GPU stay there, and the host waits once for them all."""
    if parts[0][1] is not None:
        return [cmvn_stats(part[1], loud) for part, loud in zip(parts, louds, strict=True)]
    joined, lengths = torch.cat([part[0] for part in parts]), np.array(list(map(len, louds)))
    first, count = upload(np.stack([lengths.cumsum() - lengths, lengths]), joined.device)[..., None]
    steps = torch.arange(lengths.max(), device=joined.device)
    places = (first + steps).clamp_(max=len(joined) - 1)
    kept = (upload(np.concatenate(louds), joined.device)[places] & (steps < count))[..., None]
    x = (joined[places] * kept).double()
    sums = x.sum(1), x.square_().sum(1)
    return list(torch.stack([kept.sum(1).expand_as(sums[0]), *sums], 1).cpu().numpy())


def mean_and_variance(features: Sequence[Features]) -> np.ndarray:
    """[2, F], over the loud frames."""
    count, total, squares = sum(each.moments for each in features)  # type: ignore[misc]
    mean = total / count
    return np.stack([mean, np.maximum(squares / count - mean**2, _LEAST_VARIANCE)])


def estimate_cmvn(group: Sequence[Features], prior: np.ndarray, front: FrontEnd) -> np.ndarray:
    """The map [F+1, F] that gives this group's speech a mean of 0 and a variance of 1.

    Pauses are left out of the statistics, so that their length does not matter.
    """
    mean, variance = prior
    if front.settings.normalise != "none":
        group = usual(group)
        own_mean, own_variance = mean_and_variance(group)
        count = sum(each.moments[0, 0] for each in group)
        weight = np.full(len(mean), float(_MEAN_PRIOR))
        # Recording level says nothing about speech, so what it moves gets no prior.
        weight[: front.level_columns] = 0
        mean = (count * own_mean + weight * mean) / (count + weight)
        variance = (count * own_variance + _VARIANCE_PRIOR * variance) / (count + _VARIANCE_PRIOR)
    scale = variance**-0.5
    return np.vstack([np.diag(scale), -mean * scale])
