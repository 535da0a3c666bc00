"""A corpus through features and one search, or through two with adaptation in between."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from segscore.decoding.viterbi import Viterbi
from segscore.errors import InputError
from segscore.features.extraction import Extractor
from segscore.features.frames import Features, on_host, usual
from segscore.features.pipeline import Block, feature_rounds
from segscore.formats.utterances import Failure, Utterance
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores.aligned import DURATION, START
from segscore.models.fmllr import Fmllr
from segscore.models.model import Model
from segscore.models.transforms import MOST_FEATURES, can_adapt
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Scoring

Outcome = TypeVar("Outcome")
Pass = Callable[[Viterbi, list[Features]], Sequence[Outcome]]

_ADAPTATION_FRAMES = 60_000  # of one speaker; more would not change the map


class Passes:
    def __init__(
        self,
        model: Model,
        scoring: Scoring,
        runtime: Runtime | None,
        reading: Reading | None,
        cache: Path | None,
        strides: tuple[int, int] = (1, 1),
    ) -> None:
        """`strides` are those of the first search, and of the one after adaptation."""
        if scoring.adapt and not can_adapt(model.acoustics):
            cause = f"Gaussian units of at most {MOST_FEATURES} features"
            raise InputError(f"adapt=true needs {cause}, which this {model.family} model lacks")
        self.model, self.machine, self._scoring = model, Machine(runtime or Runtime()), scoring
        self._extractor = Extractor(model.front_end, self.machine, reading or Reading(), cache)
        self._first = Viterbi(model, self.machine, scoring, stride=strides[0])
        self._second_stride = strides[1]

    def run(
        self,
        blocks: Iterable[list[Utterance]],
        search: Pass[Outcome],
        segment: Pass[np.ndarray] | None = None,
    ) -> Iterator[list[Outcome | Failure]]:
        """Each block's outcomes of `search`. To adapt, `segment` first finds segments [n, 3]."""
        model = self.model
        for gathered in feature_rounds(
            blocks, self._extractor, model.prior, model.mllt, self.machine
        ):
            with self.machine.exact():
                viterbi = self._first
                if self._scoring.adapt and segment:
                    found = _apply(segment, viterbi, gathered)
                    viterbi, adapter = self._second
                    pairs = list(zip(gathered, found, strict=True))
                    gathered = self.machine.map(functools.partial(_adapted, adapter), pairs)
                outcomes = _apply(search, viterbi, gathered)
            yield from outcomes

    @functools.cached_property
    def _second(self) -> tuple[Viterbi, Fmllr]:
        viterbi = Viterbi(self.model, self.machine, self._scoring, True, self._second_stride)
        return viterbi, Fmllr(self.model.adapted or self.model.acoustics)


def _apply(
    search: Pass[Outcome], viterbi: Viterbi, blocks: list[Block]
) -> list[list[Outcome | Failure]]:
    good = [item for block in blocks for item in block if isinstance(item, Features)]
    found = iter(search(viterbi, good) if good else ())
    return [[item if isinstance(item, Failure) else next(found) for item in b] for b in blocks]


def _adapted(adapter: Fmllr, pair: tuple[Block, list[np.ndarray | Failure]]) -> Block:
    frames, aligned, room = [], [], _ADAPTATION_FRAMES
    guides = set(usual([item for item in pair[0] if isinstance(item, Features)]))
    for item, segments in zip(*pair, strict=True):
        if (
            isinstance(item, Features)
            and item in guides
            and isinstance(segments, np.ndarray)
            and room > 0
        ):
            frames.append(item.frames(0, room))
            aligned.append(segments[segments[:, START] + segments[:, DURATION] <= room])
            room -= len(item)
    affine = adapter.estimate(zip(on_host(frames), aligned, strict=True))
    return [item.mapped(affine) if isinstance(item, Features) else item for item in pair[0]]
