"""An utterance's frames, with the projection that normalises and adapts them."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.features.blocks import rounds
from segscore.features.network_projection import CHUNK, NetworkProjection, project_together
from segscore.features.projection import Projection, RawFrames, Upload
from segscore.features.vad import has_speech
from segscore.records.utterances import Seconds, Utterance

# Frames [T, F] where they were computed; the same as an array, if that was on the host; and the
# log energy [T] on the host.
Framed = tuple[Tensor, np.ndarray | None, np.ndarray]

_TOGETHER = 2**16  # frames that a GPU projects at once


def make_framed(raw: Tensor, energy: np.ndarray) -> Framed:
    return raw, raw.numpy() if raw.is_cpu else None, energy


def all_finite(frames: Sequence[Tensor]) -> bool:
    """After one wait for the device."""
    return not frames or bool(torch.stack([each.isfinite().all() for each in frames]).all())


@dataclass(frozen=True, eq=False)
class Features:
    utterance: Utterance
    raw: RawFrames  # [T, F] where it was computed or read; if very long, in a temporary file
    energy: np.ndarray  # [T] its log; all 0 for ready-made scores
    loud: np.ndarray  # [T] whether a frame seems to be speech
    moments: np.ndarray  # [3, F] count, sum and sum of squares of the loud frames
    duration: Seconds
    first: int = 0  # frames that end-point detection cut from the start
    odd: bool = False  # clipped or steady, and so no guide to its speaker
    steady: bool = False  # its level varies too little for speech
    damage: str | None = None  # why part of its audio is missing, if it is
    cmvn: np.ndarray | None = None  # [F+1, F], which `projection` includes
    projection: Projection | NetworkProjection | Upload | None = None  # on the device
    beside: Projection | NetworkProjection | Upload | None = None  # gives each frame more features

    def __len__(self) -> int:
        return len(self.loud)

    @property
    def has_speech(self) -> bool:
        return has_speech(self.energy)

    def frames(self, start: int = 0, stop: int | None = None) -> Tensor:
        assert self.projection
        frames = self.projection(self.raw, start, stop)
        return torch.cat([frames, self.beside(self.raw, start, stop)], 1) if self.beside else frames

    def apply_affine(self, affine: Tensor) -> "Features":
        """With `affine` applied after its projection."""
        assert isinstance(self.projection, Projection)
        return dataclasses.replace(self, projection=self.projection.then(affine))

    def without_frames(self) -> "Features":
        """All that a result needs, for a process that has no GPU."""
        nothing: Any = None
        return dataclasses.replace(
            self,
            raw=nothing,
            moments=nothing,
            cmvn=None,
            projection=None,
            beside=None,
        )


def all_frames(items: Sequence[Features]) -> list[Tensor]:
    """Each item's `frames()`. A GPU makes those of many in a few launches."""
    first = items[0].projection if items else None
    if isinstance(first, NetworkProjection) and first.device.type != "cpu":
        return _run_network(items)
    if not isinstance(first, Projection) or first.cmvn is None:
        return [item.frames() for item in items]
    frames = _project(items, [item.projection for item in items])
    if not items[0].beside:
        return frames
    more = _project(items, [item.beside for item in items])
    return [torch.cat(pair, 1) for pair in zip(frames, more, strict=True)]


def _project(items: Sequence[Features], projections: Sequence[Any]) -> list[Tensor]:
    sharing, frames = defaultdict(list), {}
    for i, (item, projection) in enumerate(zip(items, projections, strict=True)):
        if len(item) > _TOGETHER or not isinstance(item.raw, Tensor):
            frames[i] = projection(item.raw)
        else:
            sharing[id(projection.layers)].append(i)
    for places in sharing.values():
        for some in rounds(places, _TOGETHER, lambda i: len(items[i])):
            raws, cmvns = [items[i].raw[:] for i in some], [projections[i].cmvn for i in some]
            frames.update(zip(some, projections[some[0]].together(raws, cmvns), strict=True))
    return [frames[i] for i in range(len(items))]


def _run_network(items: Sequence[Features]) -> list[Tensor]:
    """Items of like length go together, so that little is padding."""
    frames = {i: item.frames() for i, item in enumerate(items) if not 0 < len(item) <= CHUNK}
    others = sorted(set(range(len(items))) - set(frames), key=lambda i: len(items[i]))
    for some in rounds(others, _TOGETHER, lambda i: len(items[i])):
        projections: Any = [items[i].projection for i in some]
        found = project_together(projections, [items[i].raw[:] for i in some])
        frames.update(zip(some, found, strict=True))
    return [frames[i] for i in range(len(items))]


def on_host(frames: Sequence[Tensor]) -> Sequence[Tensor]:
    """These tensors [T, F] on the host, after one wait for the device rather than one for each."""
    if not frames or frames[0].is_cpu:
        return frames
    return torch.cat(list(frames)).cpu().split([len(each) for each in frames])


def usual(features: Sequence[Features]) -> Sequence[Features]:
    """Without the odd ones, unless they are the most: then that is how this speaker sounds."""
    kept = [each for each in features if not each.odd]
    return kept if 2 * len(kept) >= len(features) else features
