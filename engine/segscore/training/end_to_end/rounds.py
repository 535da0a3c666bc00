"""A long descent over a corpus on disk: it holds a few hours at a time, and can be resumed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from segscore.features.frame_network import FrameNetwork
from segscore.features.projection import Projection
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.semi_markov import Graph
from segscore.models.segment_model import SegmentModel
from segscore.runtime.executor import progress
from segscore.training.alignments import Alignment
from segscore.training.checkpoints import digest
from segscore.training.end_to_end.chunks import CHUNK_FRAMES, Stream
from segscore.training.end_to_end.descent import SHARE, Descent, Schedule
from segscore.training.end_to_end.inputs import describe_spectrum
from segscore.training.trainer import Trainer

_ROUND = 250  # updates between checkpoints
_HELD_VALUES = 120_000_000  # of the frames that a round draws from: about eight hours
_MOST_SHARES = 4  # in an update
_ENOUGH_UPDATES = 1000  # with fewer, each takes fewer chunks


def plan_updates(trainer: Trainer, epochs: float) -> tuple[int, int]:
    """Return how many updates make so many passes over the corpus, and the chunks in each."""
    shares = epochs * trainer.frames / CHUNK_FRAMES / SHARE
    together = min(max(int(shares / _ENOUGH_UPDATES), 1), _MOST_SHARES)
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
    with progress(trainer.machine.runtime, schedule.updates, "updates", trainer.stage) as advance:
        rounds = _Rounds(descent, alignment, schedule, advance)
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
        advance: Callable[[int], Any],
    ) -> None:
        self.key = digest(alignment, schedule)  # the alignment also decides the denominator
        self._descent = descent
        self._alignment = alignment
        self._seed = schedule.seed
        self._advance = advance
        self._shown = 0
        self._held: tuple[list[int], Stream] | None = None

    def run(self, state: Arrays, first: int, stop: int) -> Arrays:
        """Make the updates `first` to `stop - 1`, from `state`, and return the new state."""
        self._descent.import_state(state)
        self._descent.run(self._load_stream(first), range(first, stop), self._advance)
        self._shown = stop
        return self._descent.export_state()

    def skip_to(self, update: int) -> None:
        """Move the progress bar past a round that a checkpoint had."""
        self._advance(update - self._shown)
        self._shown = update

    def _load_stream(self, first: int) -> Stream:
        """Load as many random batches as may be held. If that is all of them, it is done once."""
        alignment = self._alignment
        order = np.random.default_rng([self._seed, first]).permutation(alignment.batches)
        ends = np.array(alignment.store.sizes)[order].cumsum() * alignment.mllt.shape[1]
        batches = sorted(order[: max(np.searchsorted(ends, _HELD_VALUES), 1)].tolist())
        if not self._held or self._held[0] != batches:
            self._held = None
            self._held = batches, Stream(map(self._read_batch, batches))
        return self._held[1]

    def _read_batch(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        alignment = self._alignment
        frames = torch.from_numpy(alignment.store.read(number).frames)
        return Projection((alignment.mllt,))(frames).numpy(), alignment.read_labels(number).segments
