"""`adapt=true` for Gaussian models: each speaker's features get an fMLLR transform."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from segscore.features.frames import Features, all_frames, usual
from segscore.features.projection import Projection
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores.aligned import DURATION, START
from segscore.models.acoustic import Adaptation
from segscore.models.fmllr import Aligned, Fmllr

_ADAPTATION_FRAMES = 60_000  # of one speaker; more would not change the transform
_SPEAKERS_AT_ONCE = 128  # on a GPU; each one's statistics take 8F³ bytes


class FmllrAdapter:
    def __init__(self, target: Adaptation, machine: Machine) -> None:
        acoustics, lda = target
        self._machine = machine
        self._lda = None if lda is None else Projection((lda,)).to(machine.device)
        with machine.exact():
            self._fmllr = Fmllr(acoustics, machine.device)

    def adapt(self, speakers: Sequence[dict[Features, np.ndarray]]) -> list[Features]:
        """Adapt each speaker's utterances, which come with a first pass's segments [n, 3]."""
        if self._machine.on_host:
            return list(itertools.chain(*self._machine.map(self._adapt_speaker, speakers)))
        adapted: list[Features] = []
        for first in range(0, len(speakers), _SPEAKERS_AT_ONCE):
            some = speakers[first : first + _SPEAKERS_AT_ONCE]
            with self._machine.exact():
                sums = self._fmllr.gather(list(map(self._collect_frames, some)), [None] * len(some))
                affines = self._machine.map(self._fmllr.transform, sums)
                adapted += itertools.chain(*map(self._apply_transform, some, affines))
        return adapted

    def _adapt_speaker(self, segmented: dict[Features, np.ndarray]) -> list[Features]:
        return self._apply_transform(
            segmented, self._fmllr.estimate(self._collect_frames(segmented))
        )

    def _collect_frames(self, segmented: dict[Features, np.ndarray]) -> Aligned:
        """A speaker's first frames, with their segments."""
        whole, part, aligned, room = [], [], [], _ADAPTATION_FRAMES
        for item in usual(list(segmented)):
            if room > 0:
                if len(item) <= room:
                    whole.append(self._use_linear_features(item))
                else:
                    part.append(self._use_linear_features(item).frames(0, room))
                segments = segmented[item]
                aligned.append(segments[segments[:, START] + segments[:, DURATION] <= room])
                room -= len(item)
        yield from zip([*all_frames(whole), *part], aligned, strict=True)

    def _apply_transform(self, items: Iterable[Features], affine: Tensor) -> list[Features]:
        """Utterances that had one projection share the new one."""
        adapted, last, own = [], None, None
        for item in items:
            if own is None or item.projection is not last:
                last, own = (
                    item.projection,
                    self._use_linear_features(item).apply_affine(affine).projection,
                )
            adapted.append(
                replace(item, beside=own) if self._lda else replace(item, projection=own)
            )
        return adapted

    def _use_linear_features(self, item: Features) -> Features:
        """In the features that fMLLR transforms: the model's own, or else its tandem ones."""
        if not self._lda:
            return item
        assert item.cmvn is not None
        return replace(item, projection=self._lda.after(item.cmvn))
