"""Audio to hits on one machine: a first pass, or its kept scores, and then the terms."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from segscore.decoding.pipeline import Block, Pipeline, SearchedBlock
from segscore.decoding.speakers import FeatureReader, SpeakerAdapter
from segscore.features.blocks import rounds
from segscore.features.frames import Features
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.records.results import Result
from segscore.records.utterances import Failure
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding
from segscore.spotting.calibration import Calibration
from segscore.spotting.detector import Detector
from segscore.spotting.first_pass import Heard, Listener
from segscore.spotting.kept import KeptScores
from segscore.spotting.queries import Queries
from segscore.vocabulary.base import DecodingGraph

_CORE_ROUND = 32  # utterances in a round, for each core
_GPU_ROUND = 512


@dataclass(frozen=True)
class SpottingPlan:
    """All that a search needs but a device. It can go to any process."""

    model: AcousticModel
    graph: DecodingGraph  # of the first pass
    has_words: bool  # if not, that graph has only fragments of words
    known: frozenset[str]  # those that a language model or a grammar has, folded
    settings: Decoding
    calibration: Calibration
    queries: Queries
    threshold: float
    reading: Reading
    cache: Path | None
    kept: KeptScores | None


class SpottingPipeline(Pipeline):
    """Its decoder is set up only when a block's first pass is not kept."""

    def __init__(self, plan: SpottingPlan, runtime: Runtime) -> None:
        machine = Machine(runtime)
        adapter = SpeakerAdapter(plan.model, machine) if plan.settings.adapt else None
        reader = FeatureReader(plan.model, machine, plan.reading, plan.cache)
        # With no lexicon, a transcript keeps its own spelling, as the terms do.
        super().__init__(Lexicon({}), machine, reader, adapter)
        self.plan = plan
        self.detector = Detector(plan.model, plan.queries, plan.known, machine, bool(adapter))

    def search_rounds(self, blocks: Iterable[Block]) -> Iterator[list[SearchedBlock]]:
        size = _CORE_ROUND * self.machine.threads if self.machine.on_host else _GPU_ROUND
        for some in rounds(blocks, size):
            outcomes = self.hear(some)
            heard = [x for x in itertools.chain(*outcomes) if isinstance(x, Heard)]
            results = iter(self._add_hits(heard))
            yield [
                SearchedBlock(block, [next(results) if isinstance(x, Heard) else x for x in own])
                for block, own in zip(some, outcomes, strict=True)
            ]

    def hear(self, blocks: Sequence[Block]) -> list[list[Heard | Failure]]:
        """Return the first pass of each block, and keep those that are new."""
        kept = self.plan.kept
        if not kept:
            return list(self._listen(blocks))
        keys = list(map(kept.find_key, blocks))
        held = list(map(self._retry_failures, map(kept.read, keys, blocks), blocks))
        new = self._listen([block for block, own in zip(blocks, held, strict=True) if not own])
        outcomes = []
        for key, own in zip(keys, held, strict=True):
            if not own:
                kept.write(key, own := next(new))
            outcomes.append(own)
        return outcomes

    def _retry_failures(
        self, held: list[Heard | None] | None, block: Block
    ) -> list[Heard | Failure] | None:
        """Return a kept block with its failures, unless one of them no longer fails."""
        if held is None:
            return None
        failed = [[utterance] for utterance, own in zip(block, held, strict=True) if not own]
        again = [outcome for (outcome,) in self._listen(failed)] if failed else []
        if any(isinstance(outcome, Heard) for outcome in again):
            return None
        return [own or again.pop(0) for own in held]

    def _listen(self, blocks: Sequence[Block]) -> Iterator[list[Heard | Failure]]:
        for block in itertools.chain.from_iterable(super().search_rounds(blocks)):
            yield [x if isinstance(x, Failure) else x[1] for x in block.found]  # type: ignore[index]

    def _add_hits(self, heard: Sequence[Heard]) -> Iterator[Result]:
        plan = self.plan
        found = self.detector.detect(heard, plan.calibration, plan.threshold)
        for each, hits in zip(heard, found, strict=True):
            words = each.result.words if plan.has_words else ()
            yield replace(each.result, words=words, hits=hits)

    @functools.cached_property
    def _listener(self) -> Listener:
        plan = self.plan
        return Listener(
            plan.model, plan.graph.lexicon, plan.graph.words, plan.settings, self.machine
        )

    def _find_segments(self, items: list[Features]) -> list[np.ndarray]:
        return self._listener.find_segments(items)

    def _search(self, items: list[Features]) -> Sequence[Heard | Failure]:
        return self._listener.listen(items) if items else []
