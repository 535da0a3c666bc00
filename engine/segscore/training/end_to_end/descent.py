"""Gradient descent on a `SegmentModel`, in rounds that each end with a checkpoint."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.features.frame_network import SUBSAMPLING, SUMMARY_REACH
from segscore.formats.store import Arrays
from segscore.kernels.machine import Machine
from segscore.kernels.semi_markov import Graph
from segscore.kernels.semi_markov.loss import SemiMarkovLoss
from segscore.models.context import SILENCE
from segscore.models.optimisers import Adam, Muon
from segscore.models.segment_model import SegmentModel
from segscore.training.end_to_end.augmentation import Augmenter
from segscore.training.end_to_end.chunks import CHUNK_FRAMES, Stream
from segscore.training.end_to_end.mmi_graphs import build_numerator

SHARE = 8  # chunks that one thread takes: a vector of them, for the denominator's search
_STEPS = CHUNK_FRAMES // SUBSAMPLING  # of the network, in a chunk
_WARMING = 40  # updates
_COOLING = 0.6  # the share of the updates over which the rate falls to 0
_DECAY = 0.25
_DROPOUT = 0.1
_SHORT_SHARE = 0.2  # of the chunks, whose summaries hear no more than a word or two would give
_FRAME_WEIGHT = 0.2  # of the frames' loss, beside the sequences'
_LONGEST_GRADIENT = 3.0


@dataclass(frozen=True)
class Schedule:
    updates: int
    chunks: int  # in each update
    rate: float
    first_mmi: int  # the updates before this one have only the frames' loss, which costs less
    seed: int

    def scale_rate(self, update: int) -> float:
        """Return the share of `rate` that an update takes."""
        return min((update + 1) / _WARMING, (1 - update / self.updates) / _COOLING, 1)


class Descent:
    """A model and its optimisers, on the machine's device.

    Args:
        model: What is trained. It is changed in place.
        schedule: How long, and how fast.
        denominator: The graph that each chunk's own competes with, if there is any MMI.
        spectrum: [2, F] the mean and variance of the inputs' log spectrum, if they are one.
        machine: The device and threads. The number of threads changes no result.
    """

    def __init__(
        self,
        model: SegmentModel,
        schedule: Schedule,
        denominator: Graph | None,
        spectrum: np.ndarray | None,
        machine: Machine,
    ) -> None:
        self.model = model.to(machine.device).requires_grad_()
        self._schedule = schedule
        self._denominator = denominator
        self._mmi = SemiMarkovLoss(
            reduction="sum", zero_infinity=True, backend=machine.runtime.backend, threads=1
        )
        self._spectrum = spectrum
        self._machine = machine
        self._parameters = list(model.parameters())
        matrices = set(model.network.list_hidden_matrices())
        self._optimisers = [
            Muon(each, _DECAY) if each in matrices else Adam(each) for each in self._parameters
        ]
        # The weights, and all that the optimisers remember.
        self._state = [each.detach() for each in self._parameters]
        self._state += [part for optimiser in self._optimisers for part in optimiser.state]

    def export_state(self) -> Arrays:
        return {str(i): each.cpu().numpy().copy() for i, each in enumerate(self._state)}

    def import_state(self, arrays: Arrays) -> None:
        for i, each in enumerate(self._state):
            each.copy_(self._machine.upload(arrays[str(i)].copy()))

    def run(self, stream: Stream, updates: range, advance: Callable[[int], Any]) -> None:
        """Make these updates from chunks of `stream`, and call `advance` after each."""
        schedule = self._schedule
        random = np.random.default_rng([schedule.seed, updates.start])
        starts = stream.draw_starts(len(updates) * schedule.chunks, random)
        # A GPU has one queue, and is best kept busy by a few large operations.
        each: Any = self._machine.map if self._machine.on_host else map
        shares = schedule.chunks // SHARE if self._machine.on_host else 1
        for update, firsts in zip(updates, starts.reshape(len(updates), shares, -1), strict=True):
            work = functools.partial(self._compute_gradients, stream, update)
            found = list(each(work, list(zip(firsts, random.spawn(shares), strict=True))))
            gradients = [functools.reduce(torch.add, parts) for parts in zip(*found, strict=True)]
            length = torch.stack([gradient.norm() for gradient in gradients]).norm()
            step = functools.partial(self._step, update, (_LONGEST_GRADIENT / length).clamp(max=1))
            list(each(step, list(zip(self._optimisers, gradients, strict=True))))
            advance(1)

    def _step(self, update: int, clipping: Tensor, work: tuple[Adam | Muon, Tensor]) -> None:
        optimiser, gradient = work
        rate = self._schedule.rate * self._schedule.scale_rate(update)
        optimiser.step(gradient * clipping, rate, update)

    def _compute_gradients(
        self, stream: Stream, update: int, share: tuple[np.ndarray, np.random.Generator]
    ) -> tuple[Tensor, ...]:
        """Return the gradient of each parameter, for the chunks that begin with these segments."""
        firsts, random = share
        upload = self._machine.upload
        chunks = stream.cut_chunks(firsts, random)
        units = upload(chunks.units)
        inputs = Augmenter(self._spectrum, random)(upload(chunks.frames), units != SILENCE)
        dropped = _DROPOUT * self._schedule.scale_rate(update)
        # One frame of each step has the frames' loss, and the others would add little.
        own = upload(SUBSAMPLING * np.arange(_STEPS) + random.integers(SUBSAMPLING, size=_STEPS))
        reach = int(random.integers(4, 16)) if random.random() < _SHORT_SHARE else SUMMARY_REACH

        def drop_channels(hidden: Tensor) -> Tensor:
            kept = random.random((len(hidden), 1, hidden.shape[2]), np.float32) >= dropped
            return hidden * upload(kept / np.float32(1 - dropped))

        with torch.enable_grad():
            features = self.model.network(inputs, scale=drop_channels, reach=reach)
            frames = (
                each[:, own].flatten(0, 1) for each in (features, units, upload(chunks.progress))
            )
            loss = self.model.compute_frame_loss(*frames)
            if update >= self._schedule.first_mmi:
                loss = _FRAME_WEIGHT * loss + self._compute_mmi_loss(features, chunks.sequences)
            loss = loss / (self._schedule.chunks * _STEPS)
            return torch.autograd.grad(loss, self._parameters, materialize_grads=True)

    def _compute_mmi_loss(self, features: Tensor, sequences: list[np.ndarray]) -> Tensor:
        numerators = list(map(build_numerator, sequences))
        return self._mmi(self.model(features), numerators, competing=self._denominator)
