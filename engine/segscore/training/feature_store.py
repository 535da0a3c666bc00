"""The training corpus as batches of normalised frames on disk, so that memory stays flat."""

import dataclasses
import itertools
import operator
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

from segscore.features.affine import identity
from segscore.features.blocks import rounds
from segscore.features.extraction import Extractor
from segscore.features.frames import Features, all_frames, on_host
from segscore.features.front_ends import FrontEnd
from segscore.features.pipeline import feature_rounds
from segscore.features.projection import Projection
from segscore.features.vad import mute_buttons
from segscore.formats import account
from segscore.formats.store import Arrays, pack_json, unpack_json
from segscore.kernels.machine import Machine
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.executor import Executor
from segscore.runtime.processes import MakeWorker
from segscore.settings.runtime import Reading, Runtime
from segscore.training.checkpoints import Checkpoints, digest

_BATCH_FRAMES = 20_000
_KEPT_BYTES = 40 * 2**20

_Index = dict[str, list[Any]]  # of one copy of the corpus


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
    """The batches, numbered from 0. Those of the speech as it was recorded come first."""

    def __init__(self, checkpoints: Checkpoints) -> None:
        self._checkpoints = checkpoints
        self._names: list[str] = []
        self.sizes: list[int] = []  # frames in each batch
        self._kept: tuple[tuple[Any, ...], dict[int, Batch]] = (), {}
        self._room = _KEPT_BYTES
        self.originals: list[int] = []
        self.failures: list[Failure] = []
        self.damaged: list[Failure] = []  # recordings of which only a part could be read

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": ((), {}), "_room": 0}  # a copy serves one pass

    @property
    def key(self) -> str:
        return digest(self._names)

    @property
    def batches(self) -> list[int]:
        return list(range(len(self.sizes)))

    def get_name(self, number: int) -> str:
        return self._names[number]

    def read(self, number: int) -> Batch:
        arrays = self._checkpoints.read(self._names[number])
        transcripts = list(map(tuple, unpack_json(arrays.pop("transcripts"))))
        return Batch._make(arrays.get(name, transcripts) for name in Batch._fields)

    def read_kept(self, space: tuple[Any, ...], number: int, read: Callable[[int], Batch]) -> Batch:
        """Call `read(number)`. The first batches of the latest `space` stay for later passes."""
        held, batches = self._kept
        if len(held) != len(space) or not all(map(operator.is_, held, space)):
            _, batches = self._kept = space, {}
        if (batch := batches.get(number)) is None:
            batch = read(number)
            if sum(each.frames.nbytes for each in (*batches.values(), batch)) <= self._room:
                batches[number] = batch
        return batch

    def forget_kept(self) -> None:
        self._kept = (), {}

    def add(self, corpus: "Corpus", make_worker: MakeWorker, key: str, executor: Executor) -> None:
        """Add the whole corpus through a `FeatureWorker`. Later calls add perturbed copies."""
        name = f"features-{key}"
        journals = executor.work / f"blocks-{key}"
        index = self._find_index(name)
        if index is None:
            utterances = list(map(len, corpus.blocks))
            blocks = dataclasses.replace(executor, work=journals).map(
                make_worker, corpus.blocks, utterances, "utterances", label="features"
            )
            index = self._write_batches(name, corpus, map(_Block.unpack, blocks))
        else:
            account.collect(executor.work)
        account.move(journals, executor.work)
        shutil.rmtree(journals, ignore_errors=True)
        count = len(index["sizes"])
        if not self.sizes:
            self.originals = list(range(count))
            self.failures = list(map(Failure._make, index["failures"]))
            self.damaged = list(map(Failure._make, index["damaged"]))
        self._names += [f"{name}-{number}" for number in range(count)]
        self.sizes += index["sizes"]

    def _write_batches(self, name: str, corpus: "Corpus", blocks: Iterator["_Block"]) -> _Index:
        index: _Index = {"sizes": [], "failures": [], "damaged": []}
        for number, held in enumerate(rounds(blocks, _BATCH_FRAMES, _Block.count_frames)):
            if self._checkpoints.find(f"{name}-{number}") is None:
                self._checkpoints.write(f"{name}-{number}", corpus.pack_batch(held))
            index["sizes"].append(sum(map(_Block.count_frames, held)))
            index["failures"] += [failure for block in held for failure in block.failures]
            index["damaged"] += [damage for block in held for damage in block.damaged]
        self._checkpoints.write(name, {"index": pack_json(index)})
        return index

    def _find_index(self, name: str) -> _Index | None:
        """Read what is known of the batches, if an earlier run left every batch whole."""
        arrays = self._checkpoints.find(name)
        if arrays is None:
            return None
        index: _Index = unpack_json(arrays["index"])
        batches = (self._checkpoints.find(f"{name}-{n}") for n in range(len(index["sizes"])))
        return index if all(batches) else None


class _Block(NamedTuple):
    """A speaker block's usable utterances, one after another, and the others."""

    frames: np.ndarray  # [N, F]
    loud: np.ndarray  # [N]
    ids: list[str]
    lengths: list[int]
    failures: list[Failure]
    damaged: list[Failure]

    def count_frames(self) -> int:
        return len(self.frames)

    def pack(self) -> bytes:
        """Not a pickle, which would run code from a half-finished folder that someone sent."""
        arrays = {"frames": self.frames, "loud": self.loud, "lists": pack_json(self[2:])}
        return safetensors.numpy.save(arrays)

    @classmethod
    def unpack(cls, packed: bytes) -> "_Block":
        arrays = safetensors.numpy.load(packed)
        return cls(arrays["frames"], arrays["loud"], *unpack_json(arrays["lists"]))


class FeatureWorker:
    """The executor's worker: each speaker block's frames after CMVN."""

    def __init__(
        self,
        front_end: FrontEnd,
        prior: np.ndarray,
        reading: Reading,
        cache: Path | None,
        speed: float,
        runtime: Runtime,
    ) -> None:
        self._prior = prior
        self._machine = Machine(runtime)
        self._extractor = Extractor(front_end, self._machine, reading, cache, speed)
        self._extractor.warns = speed == 1

    def __call__(self, blocks: Sequence[list[Utterance]]) -> Iterator[bytes]:
        width = self._prior.shape[1]
        made = feature_rounds(
            blocks, self._extractor, self._prior, Projection((identity(width),)), self._machine
        )
        for block in itertools.chain.from_iterable(made):
            good = [item for item in block if isinstance(item, Features)]
            with self._machine.exact():
                frames = [each.numpy() for each in on_host(all_frames(good))]
            yield _Block(
                frames=np.concatenate([np.zeros((0, width), np.float32), *frames]),
                # Silence learns nothing loud, so the first or last phones would learn a click.
                loud=np.concatenate([np.zeros(0, bool), *(mute_buttons(i.loud) for i in good)]),
                ids=[item.utterance.id for item in good],
                lengths=list(map(len, frames)),
                failures=[item for item in block if isinstance(item, Failure)],
                damaged=[Failure(item.utterance.id, item.damage) for item in good if item.damage],
            ).pack()


class Corpus(NamedTuple):
    """What the batches are made from."""

    blocks: Sequence[list[Utterance]]
    places: dict[str, int]  # by each utterance's id
    list_words: Callable[[int], list[str]]

    def pack_batch(self, blocks: list[_Block]) -> Arrays:
        places = [self.places[name] for block in blocks for name in block.ids]
        return {
            "frames": np.concatenate([block.frames for block in blocks]),
            "loud": np.concatenate([block.loud for block in blocks]),
            "edges": np.cumsum([0, *(length for block in blocks for length in block.lengths)]),
            "utterances": np.array(places, np.int64),
            "blocks": np.cumsum([0, *(len(block.ids) for block in blocks if block.ids)]),
            "transcripts": pack_json(list(map(self.list_words, places))),
        }
