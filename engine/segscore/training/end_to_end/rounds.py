"""A long descent over a corpus on disk: a checkpoint ends each round, so it can be resumed."""

import functools
import math
import tempfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import torch

from segscore.features.frame_network import FrameNetwork
from segscore.features.projection import Projection
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.semi_markov import Graph
from segscore.models.segment_model import SegmentModel
from segscore.runtime.executor import progress
from segscore.runtime.resources import return_freed_memory
from segscore.training.alignments import Alignment
from segscore.training.checkpoints import digest
from segscore.training.end_to_end.chunks import CHUNK_FRAMES, Stream
from segscore.training.end_to_end.descent import SHARE, Descent, Schedule
from segscore.training.end_to_end.inputs import describe_spectrum
from segscore.training.trainer import Trainer

_ROUND = 250  # updates between checkpoints
_SHARES = (1, 2, 4)  # that an update may have. Three would leave one of two cores idle.
_ENOUGH_UPDATES = 700  # with fewer, each takes fewer shares


def plan_updates(trainer: Trainer, epochs: float) -> tuple[int, int]:
    """Return how many updates make so many passes over the corpus, and the chunks in each."""
    shares = epochs * trainer.frames / CHUNK_FRAMES / SHARE
    together = max((count for count in _SHARES if shares / count >= _ENOUGH_UPDATES), default=1)
    return math.ceil(shares / together), together * SHARE


def fit_in_rounds(
    trainer: Trainer,
    alignment: Alignment,
    model: SegmentModel,
    schedule: Schedule,
    denominator: Graph | None,
) -> tuple[FrameNetwork, Trajectories]:
    """Train `model` on the alignment, and return its network and units as a `Model` keeps them."""
    descent = Descent(model, schedule, denominator, describe_spectrum(trainer), trainer.machine)
    state = descent.export_state()
    bar = progress(trainer.machine.runtime, schedule.updates, "updates", trainer.stage)
    with bar as advance, tempfile.TemporaryFile() as file:
        rounds = _Rounds(descent, alignment, schedule, file, advance)
        for first in range(0, schedule.updates, _ROUND):
            stop = min(first + _ROUND, schedule.updates)
            state = trainer.run_step(rounds.run, state, first, stop)
            rounds.skip_to(stop)
    descent.import_state(state)
    network = model.network
    return FrameNetwork.unpack(network.shape, network.pack()), model.export_units()


class _Rounds:
    def __init__(
        self,
        descent: Descent,
        alignment: Alignment,
        schedule: Schedule,
        file: IO[bytes],
        advance: Callable[[int], Any],
    ) -> None:
        self.key = digest(alignment, schedule)  # the alignment also decides the denominator
        self._descent = descent
        self._alignment = alignment
        self._file = file
        self._advance = advance
        self._shown = 0

    def run(self, state: Arrays, first: int, stop: int) -> Arrays:
        """Make the updates `first` to `stop - 1`, from `state`, and return the new state."""
        self._descent.import_state(state)
        stream = self._stream
        return_freed_memory()  # that the batches took
        self._descent.run(stream, range(first, stop), self._advance)
        self._shown = stop
        return self._descent.export_state()

    def skip_to(self, update: int) -> None:
        """Move the progress bar past a round that a checkpoint had."""
        self._advance(update - self._shown)
        self._shown = update

    @functools.cached_property
    def _stream(self) -> Stream:
        return Stream(map(self._read_batch, self._alignment.batches), self._file)

    def _read_batch(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        alignment = self._alignment
        frames = torch.from_numpy(alignment.store.read(number).frames)
        return Projection((alignment.mllt,))(frames).numpy(), alignment.read_labels(number).segments
