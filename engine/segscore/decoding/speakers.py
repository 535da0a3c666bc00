"""A corpus as a model hears it: features a batch of speakers at a time, and fMLLR for each."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from segscore.features.extraction import Extractor
from segscore.features.frames import Features, all_frames, usual
from segscore.features.pipeline import Block, feature_rounds
from segscore.features.projection import Projection
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores.aligned import DURATION, START
from segscore.models.acoustic import AcousticModel
from segscore.models.fmllr import Aligned, Fmllr
from segscore.records.utterances import Failure, Utterance
from segscore.settings.runtime import Reading

Outcome = TypeVar("Outcome")

_ADAPTATION_FRAMES = 60_000  # of one speaker; more would not change the transform
_SPEAKERS_AT_ONCE = 128  # on a GPU; each one's statistics take 8F³ bytes


class FeatureBatch(NamedTuple):
    """Whole blocks of `speaker_blocks`, enough to fill the machine."""

    blocks: list[Block]

    @property
    def features(self) -> list[Features]:
        """Of every utterance that could be read, in order."""
        return [item for item in itertools.chain(*self.blocks) if isinstance(item, Features)]

    def by_block(self, outcomes: Iterable[Outcome]) -> list[list[Outcome | Failure]]:
        """An outcome for each of `features`, put back among the failures of its block."""
        found = iter(outcomes)
        return [[x if isinstance(x, Failure) else next(found) for x in b] for b in self.blocks]


class FeatureReader:
    """Audio to the frames that `model` takes: its front end, CMVN, any network, and MLLT."""

    def __init__(
        self, model: AcousticModel, machine: Machine, reading: Reading, cache: Path | None = None
    ) -> None:
        self._model, self._machine = model, machine
        self._extractor = Extractor(model.front_end, machine, reading, cache)

    def batches(self, blocks: Iterable[list[Utterance]]) -> Iterator[FeatureBatch]:
        prior, network, mllt = self._model.feature_maps or (np.zeros((2, 0)), (), None)
        rounds = feature_rounds(blocks, self._extractor, prior, mllt, self._machine, network)
        return map(FeatureBatch, rounds)


class SpeakerAdapter:
    """Moves the features of each speaker towards the model, by fMLLR."""

    def __init__(self, model: AcousticModel, machine: Machine) -> None:
        acoustics, lda = model.prepare_adaptation()
        self._machine = machine
        self._lda = None if lda is None else Projection((lda,)).to(machine.device)
        with machine.exact():
            self._fmllr = Fmllr(acoustics, machine.device)

    def adapt(self, batch: FeatureBatch, segments: Sequence[np.ndarray]) -> list[Features]:
        """`batch.features` transformed, given a first pass's segments [n, 3] of each."""
        blocks = batch.by_block(zip(batch.features, segments, strict=True))
        speakers = [dict(x for x in block if not isinstance(x, Failure)) for block in blocks]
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
