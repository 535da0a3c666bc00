"""The training corpus as batches of normalised frames on disk, so that memory stays flat."""

import itertools
import json
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from segscore.features.affine import identity
from segscore.features.extraction import Extractor
from segscore.features.frames import Features, on_host
from segscore.features.pipeline import Block, feature_rounds
from segscore.formats.utterances import Failure, Utterance
from segscore.kernels.machine import Machine
from segscore.training.checkpoints import Arrays, Checkpoints, digest

_BATCH_FRAMES = 20_000
_KEPT_BYTES = 128 * 2**20


class Batch(NamedTuple):
    """Whole speaker blocks, one utterance after another."""

    frames: np.ndarray  # [N, F]
    loud: np.ndarray  # [N]
    edges: np.ndarray  # [n+1] utterance i has the frames edges[i] to edges[i+1] - 1
    utterances: np.ndarray  # [n] each one's place in the corpus
    blocks: np.ndarray  # [b+1] block i has the utterances blocks[i] to blocks[i+1] - 1
    transcripts: list[tuple[str, ...]]

    @property
    def spans(self) -> list[tuple[int, int]]:
        """(first frame, one past the last) of each utterance."""
        return list(itertools.pairwise(self.edges.tolist()))


class FeatureStore:
    """Batches are numbered from 0. Those of the speech as it was recorded come first."""

    def __init__(self, checkpoints: Checkpoints) -> None:
        self._checkpoints = checkpoints
        self._names: list[str] = []
        self.sizes: list[int] = []  # frames in each batch
        self._kept: tuple[tuple[Any, ...], dict[int, Batch]] = (), {}
        self.originals: list[int] = []
        self.failures: list[Failure] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": ((), {})}

    @property
    def key(self) -> str:
        return digest(self._names)

    @property
    def batches(self) -> list[int]:
        return list(range(len(self.sizes)))

    def read(self, number: int) -> Batch:
        arrays = self._checkpoints.read(self._names[number])
        transcripts = list(map(tuple, json.loads(arrays.pop("transcripts").tobytes())))
        return Batch._make(arrays.get(name, transcripts) for name in Batch._fields)

    def kept(self, space: tuple[Any, ...], number: int, read: Callable[[int], Batch]) -> Batch:
        """`read(number)`. The first batches of the latest `space` stay, for the passes to come."""
        held, batches = self._kept
        if len(held) != len(space) or not all(map(operator.is_, held, space)):
            _, batches = self._kept = space, {}
        if (batch := batches.get(number)) is None:
            batch = read(number)
            if sum(each.frames.nbytes for each in (*batches.values(), batch)) <= _KEPT_BYTES:
                batches[number] = batch
        return batch

    def add(
        self, corpus: "Corpus", extractor: Extractor, key: str, advance: Callable[[int], object]
    ) -> None:
        """Add the whole corpus through `extractor`. Later calls add perturbed copies."""
        original, done = not self.sizes, 0
        fresh: Iterator[Arrays] | None = None
        while done < len(corpus.blocks):
            name = f"features-{key}-{done}"
            if fresh or (arrays := self._checkpoints.find(name)) is None:
                fresh = fresh or corpus.extract(done, extractor)
                self._checkpoints.write(name, arrays := next(fresh))
            failures = [Failure(*pair) for pair in json.loads(arrays["failures"].tobytes())]
            done += int(arrays["taken"][0])
            advance(len(arrays["utterances"]) + len(failures))
            if original:
                self.failures += failures
                self.originals.append(len(self.sizes))
            self._names.append(name)
            self.sizes.append(len(arrays["frames"]))


class Corpus(NamedTuple):
    """What the batches are made from."""

    blocks: Sequence[list[Utterance]]
    places: dict[str, int]  # by each utterance's id
    transcript: Callable[[int], list[str]]
    prior: np.ndarray
    machine: Machine

    def extract(self, first: int, extractor: Extractor) -> Iterator[Arrays]:
        unchanged = identity(self.prior.shape[1])
        rounds = feature_rounds(self.blocks[first:], extractor, self.prior, unchanged, self.machine)
        held: list[Block] = []
        size = 0
        for block in itertools.chain.from_iterable(rounds):
            held.append(block)
            size += sum(len(item) for item in block if isinstance(item, Features))
            if size >= _BATCH_FRAMES:
                yield self._batch(held)
                held, size = [], 0
        if held:
            yield self._batch(held)

    def _batch(self, blocks: list[Block]) -> Arrays:
        good = [[item for item in block if isinstance(item, Features)] for block in blocks]
        items = [item for block in good for item in block]
        failures = [item for block in blocks for item in block if isinstance(item, Failure)]
        places = [self.places[item.utterance.id] for item in items]
        nothing = np.zeros((0, self.prior.shape[1]), np.float32)
        frames = on_host([item.frames() for item in items])
        return {
            "frames": np.concatenate([nothing, *(each.numpy() for each in frames)]),
            "loud": np.concatenate([np.zeros(0, bool), *(item.loud for item in items)]),
            "edges": np.cumsum([0, *map(len, items)]),
            "utterances": np.array(places, np.int64),
            "blocks": np.cumsum([0, *(len(block) for block in good if block)]),
            "transcripts": _json(list(map(self.transcript, places))),
            "failures": _json(failures),
            "taken": np.array([len(blocks)]),
        }


def _json(value: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(value).encode(), np.uint8)
