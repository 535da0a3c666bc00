"""The way that every utterance goes on one machine: features, any fMLLR, the search, a record."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from segscore.decoding.speakers import FeatureReader, SpeakerAdapter
from segscore.features.frames import Features
from segscore.formats.collector import pause_collector
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.records.results import Result
from segscore.records.serialising import Record, to_record
from segscore.records.utterances import Failure, Utterance
from segscore.text.transcripts import tokenise

Block = list[Utterance]  # one of `speaker_blocks`


class SearchedBlock(NamedTuple):
    """A block as it leaves the device. It pickles, so another process can finish it."""

    utterances: Block
    found: Sequence[tuple[Features, Any] | Result | Failure]  # these features have no frames


class Pipeline(ABC):
    """A model and a graph, ready on a device."""

    def __init__(
        self,
        lexicon: Lexicon,
        machine: Machine,
        reader: FeatureReader,
        adapter: SpeakerAdapter | None,
    ) -> None:
        self.machine = machine
        self._lexicon = lexicon
        self._reader = reader
        self._adapter = adapter

    @abstractmethod
    def _find_segments(self, items: list[Features]) -> list[np.ndarray]:
        """Return the segments [n, 3] of each utterance's first pass, to estimate fMLLR from."""

    @abstractmethod
    def _search(self, items: list[Features]) -> Sequence[Any]:
        """Do all that needs the device, and return what was found for each utterance."""

    def _make_result(self, item: Features, found: Any) -> Result | Failure:
        return found

    def _read_reference(self, text: str) -> list[str]:
        return tokenise(text, self._lexicon)

    def _make_record(self, result: Result, reference: str | None) -> Record:
        return to_record(result, reference)

    def search_rounds(self, blocks: Iterable[Block]) -> Iterator[list[SearchedBlock]]:
        """Search the blocks in order, as many at a time as fill the machine."""
        blocks, copies = itertools.tee(blocks)
        for batch in self._reader.batches(blocks):
            features = batch.features
            if self._adapter:
                features = self._adapter.adapt(batch, self._find_segments(features))
            found = zip(map(Features.without_frames, features), self._search(features), strict=True)
            yield [SearchedBlock(next(copies), outcomes) for outcomes in batch.by_block(found)]

    def compute_results(self, blocks: Iterable[Block]) -> Iterator[list[Result | Failure]]:
        """Yield the outcome of each utterance of each block, with nothing rounded."""
        return map(self._finish, itertools.chain.from_iterable(self.search_rounds(blocks)))

    def make_records(self, block: SearchedBlock) -> list[Record]:
        """Return each utterance's record. That of a failure has only `failure` and `reference`."""
        records: list[Record] = []
        for utterance, outcome in zip(block.utterances, self._finish(block), strict=True):
            text = utterance.text
            reference = None if text is None else " ".join(self._read_reference(text))
            if isinstance(outcome, Failure):
                records.append({"failure": outcome.reason, "reference": reference})
            else:
                records.append(self._make_record(outcome, reference))
        return records

    def _finish(self, block: SearchedBlock) -> list[Result | Failure]:
        with pause_collector():
            return [
                x if isinstance(x, Result | Failure) else self._make_result(*x) for x in block.found
            ]
