"""An utterance's frames, with the projection that normalises and adapts them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from segscore.features.projection import Projection, Upload
from segscore.formats.utterances import Seconds, Utterance

# Frames [T, F] where they were computed; their copy and the log energy [T] on the host.
Framed = tuple[Tensor, np.ndarray, np.ndarray]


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
    cmvn: np.ndarray | None = None  # [F+1, F], which `projection` includes
    projection: Projection | Upload | None = None  # on the device
    beside: Projection | Upload | None = None  # gives each frame more features

    def __len__(self) -> int:
        return len(self.loud)

    def frames(self, start: int = 0, stop: int | None = None) -> Tensor:
        assert self.projection
        frames = self.projection(self.raw, start, stop)
        return torch.cat([frames, self.beside(self.raw, start, stop)], 1) if self.beside else frames

    def mapped(self, affine: Tensor) -> "Features":
        """With `affine` applied after its projection."""
        assert isinstance(self.projection, Projection)
        return dataclasses.replace(self, projection=self.projection.then(affine))


def on_host(frames: Sequence[Tensor]) -> Sequence[Tensor]:
    """These tensors [T, F] on the host, after one wait for the device rather than one for each."""
    if not frames or frames[0].is_cpu:
        return frames
    return torch.cat(list(frames)).cpu().split([len(each) for each in frames])


def usual(features: Sequence[Features]) -> Sequence[Features]:
    """Without the odd ones, unless they are the most: then that is how this speaker sounds."""
    kept = [each for each in features if not each.odd]
    return kept if 2 * len(kept) >= len(features) else features
