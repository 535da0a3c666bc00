"""A corpus as a model hears it: features a batch of speakers at a time, and adapted to each."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from segscore.decoding.fmllr_adaptation import FmllrAdapter
from segscore.decoding.network_adaptation import NetworkAdapter
from segscore.features.extraction import Extractor
from segscore.features.frames import Features
from segscore.features.pipeline import Block, feature_rounds
from segscore.kernels.machine import Machine
from segscore.models.acoustic import AcousticModel
from segscore.models.segment_model import SegmentModel
from segscore.records.utterances import Failure, Utterance
from segscore.settings.runtime import Reading

Outcome = TypeVar("Outcome")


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
        with machine.exact():
            maps = model.feature_maps
            self._prior = maps.prior if maps else np.zeros((2, 0))
            self._projection = maps.projection.to(machine.device) if maps else None

    def batches(self, blocks: Iterable[list[Utterance]]) -> Iterator[FeatureBatch]:
        rounds = feature_rounds(
            blocks, self._extractor, self._prior, self._projection, self._machine
        )
        return map(FeatureBatch, rounds)


class SpeakerAdapter:
    """Moves each speaker's features towards the model: by fMLLR, or by a network's gains."""

    def __init__(self, model: AcousticModel, machine: Machine) -> None:
        target = model.prepare_adaptation()
        self._method: FmllrAdapter | NetworkAdapter
        if isinstance(target, SegmentModel):
            self._method = NetworkAdapter(target, machine)
        else:
            self._method = FmllrAdapter(target, machine)

    def adapt(self, batch: FeatureBatch, segments: Sequence[np.ndarray]) -> list[Features]:
        """`batch.features` transformed, given a first pass's segments [n, 3] of each."""
        blocks = batch.by_block(zip(batch.features, segments, strict=True))
        speakers = [dict(x for x in block if not isinstance(x, Failure)) for block in blocks]
        return self._method.adapt(speakers)
