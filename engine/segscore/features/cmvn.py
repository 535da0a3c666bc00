"""An utterance's features, and the affine map that normalises and adapts them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.formats.utterances import Seconds, Utterance
from segscore.kernels.backends import upload
from segscore.kernels.compiling import kernel
from segscore.settings.features import FrontEnd

# Frames' worth of the training corpus that a speaker's own statistics are mixed with. One short
# word would otherwise have its own vowel taken for the channel.
_MEAN_PRIOR, _VARIANCE_PRIOR = 20, 100
_LEAST_VARIANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Features:
    utterance: Utterance
    raw: Tensor  # [T, F] where it was computed or read; if very long, mapped from a temporary file
    loud: np.ndarray  # [T] whether a frame seems to be speech
    moments: np.ndarray  # [3, F] count, sum and sum of squares of the loud frames
    duration: Seconds
    first: int = 0  # frames that end-point detection cut from the start
    odd: bool = False  # clipped or steady, and so no guide to its speaker
    steady: bool = False  # its level varies too little for speech
    affine: Tensor | None = None  # [F+1, F] on the device: a frame is [raw, 1] @ affine

    def __len__(self) -> int:
        return len(self.loud)

    def frames(self, start: int = 0, stop: int | None = None) -> Tensor:
        assert self.affine is not None
        raw = upload(self.raw[start:stop], self.affine.device)
        return torch.addmm(self.affine[-1], raw, self.affine[:-1])

    def mapped(self, affine: Tensor) -> "Features":
        """With `affine` applied after the map that it has."""
        affine = affine if self.affine is None else upload(affine, self.affine.device)
        combined = affine if self.affine is None else composed(self.affine, affine)
        return dataclasses.replace(self, affine=combined)


def on_host(frames: Sequence[Tensor]) -> Sequence[Tensor]:
    """These tensors [T, F] on the host, after one wait for the device rather than one for each."""
    if not frames or frames[0].is_cpu:
        return frames
    return torch.cat(list(frames)).cpu().split([len(each) for each in frames])


def composed(first: Tensor, second: Tensor) -> Tensor:
    """The affine map [F+1, F] that does `first` and then `second`."""
    product = first @ second[:-1]
    product[-1] += second[-1]
    return product


def identity(size: int) -> Tensor:
    return torch.eye(size + 1, size)


@kernel
def cmvn_stats(raw: Any, loud: Any) -> Any:
    """`Features.moments`."""
    moments = np.zeros((3, raw.shape[1]))
    counts, sums, squares = moments[0], moments[1], moments[2]
    for t in range(len(raw)):
        for f in range(raw.shape[1] if loud[t] else 0):
            x = np.float64(raw[t, f])
            counts[f], sums[f], squares[f] = counts[f] + 1, sums[f] + x, squares[f] + x * x
    return moments


def usual(features: Sequence[Features]) -> Sequence[Features]:
    """Without the odd ones, unless they are the most: then that is how this speaker sounds."""
    kept = [each for each in features if not each.odd]
    return kept if 2 * len(kept) >= len(features) else features


def mean_and_variance(features: Sequence[Features]) -> np.ndarray:
    """[2, F], over the loud frames."""
    count, total, squares = sum(each.moments for each in features)  # type: ignore[misc]
    mean = total / count
    return np.stack([mean, np.maximum(squares / count - mean**2, _LEAST_VARIANCE)])


def cmvn_transform(group: Sequence[Features], prior: np.ndarray, front: FrontEnd) -> np.ndarray:
    """The map [F+1, F] that gives this group's speech a mean of 0 and a variance of 1.

    Pauses are left out of the statistics, so that their length does not matter.
    """
    mean, variance = prior
    if front.normalise != "none":
        group = usual(group)
        own_mean, own_variance = mean_and_variance(group)
        count = sum(each.moments[0, 0] for each in group)
        weight = np.full(len(mean), float(_MEAN_PRIOR))
        # Recording level says nothing about speech, so what it moves gets no prior.
        level = {"mfcc": 1, "logmel": front.mel_bins}.get(front.features) or 0
        weight[: level if front.sample_rate else 0] = 0
        mean = (count * own_mean + weight * mean) / (count + weight)
        variance = (count * own_variance + _VARIANCE_PRIOR * variance) / (count + _VARIANCE_PRIOR)
    scale = variance**-0.5
    return np.vstack([np.diag(scale), -mean * scale])
