"""What a pass over the corpus has in each thread or process that runs it."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import UnitGraph
from segscore.graphs.words import build_transcript_graph
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import Assigner
from segscore.kernels.segment_scores.aligned_torch import TorchAssigner, make_assigner
from segscore.lexicons.lexicon import Lexicon
from segscore.models.context import ContextDependency
from segscore.training.alignments import Alignment
from segscore.training.checkpoints import digest
from segscore.training.feature_store import Batch

Made = TypeVar("Made")
TranscriptGraphs = Callable[[tuple[str, ...]], UnitGraph]
_KEPT_GRAPHS = 2048
_RESIDENT = 0.5  # of a batch's memory on a GPU; so much more keeps frames from pass to pass


class Worker:
    def __init__(self, machine: Machine) -> None:
        self.machine = machine
        self._made: dict[Callable[..., Any], tuple[tuple[Any, ...], Any]] = {}
        self._graphs: tuple[str, TranscriptGraphs] | None = None
        self._resident: dict[tuple[str, str], tuple[Batch, Tensor]] = {}
        self._room = 0.0 if machine.on_host else _RESIDENT * machine.memory()

    def load_batch(self, alignment: Alignment, number: int) -> tuple[Batch, Tensor]:
        """Load a batch, and its frames on the device. Beside a GPU, the batch's own are empty."""
        if self.machine.on_host:
            batch = alignment.read_batch(number)
            return batch, torch.from_numpy(batch.frames)
        source = alignment.bottleneck.name if alignment.bottleneck else ""
        key = source, alignment.store.get_name(number)
        held = self._resident.get(key)
        if not held:
            batch = alignment.read_unprojected(number)
            held = batch._replace(frames=batch.frames[:0].copy()), self.machine.upload(batch.frames)
            if batch.frames.nbytes > self._room:  # the frames of an earlier stage make way
                for other in [each for each in self._resident if each[0] != source]:
                    self._room += self._resident.pop(other)[1].nbytes
            if batch.frames.nbytes <= self._room:
                self._resident[key] = held
                self._room = self._room - batch.frames.nbytes
        return held[0], alignment.project(number, *held)

    def prepare_assigner(self, bank: Trajectories) -> Assigner | TorchAssigner:
        return self.make_once(make_assigner, bank, self.machine.device)

    def make_once(self, make: Callable[..., Made], *arguments: Any) -> Made:
        """Call `make(*arguments)`, and keep the result until it is asked for with other objects."""
        held = self._made.get(make)
        if (
            not held
            or len(held[0]) != len(arguments)
            or any(map(operator.is_not, held[0], arguments))
        ):
            held = self._made[make] = arguments, make(*arguments)
        return held[1]

    def prepare_graphs(self, context: ContextDependency, lexicon: Lexicon) -> TranscriptGraphs:
        """Return a compiler of transcripts. It is kept by content, since a shard gets copies."""
        key = self.make_once(digest, context, lexicon)
        if not self._graphs or self._graphs[0] != key:
            compiler = Compiler(context, lexicon)
            cached = functools.lru_cache(_KEPT_GRAPHS)
            self._graphs = key, cached(lambda said: compiler.compile(build_transcript_graph(said)))
        return self._graphs[1]

    def forget_graphs(self) -> None:
        self._graphs = None
