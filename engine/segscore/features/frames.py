"""An utterance's frames, with the affine map that normalises and adapts them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import composed, reach, transformed
from segscore.formats.utterances import Seconds, Utterance
from segscore.kernels.backends import upload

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
    affine: Tensor | None = None  # on the device: a frame is [raw, 1] @ affine, perhaps spliced

    def __len__(self) -> int:
        return len(self.loud)

    def frames(self, start: int = 0, stop: int | None = None) -> Tensor:
        assert self.affine is not None
        margin = reach(self.affine, self.raw.shape[1])
        start, stop, _ = slice(start, stop).indices(len(self))
        first = max(start - margin, 0)
        raw = upload(self.raw[first : stop + margin], self.affine.device)
        return transformed(raw, self.affine)[start - first : stop - first]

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


def usual(features: Sequence[Features]) -> Sequence[Features]:
    """Without the odd ones, unless they are the most: then that is how this speaker sounds."""
    kept = [each for each in features if not each.odd]
    return kept if 2 * len(kept) >= len(features) else features
