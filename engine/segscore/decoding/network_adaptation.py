"""`adapt=true` for a model with a network: each speaker gets a gain for every hidden channel.

This is LHUC (Swietojanski and Renals, 2014). The gains are fitted to the speaker's first pass, by a
few steps of gradient descent on the frames' loss.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.features.frames import Features, usual
from segscore.features.network_projection import NetworkProjection, scale_channels
from segscore.kernels.machine import Machine
from segscore.kernels.ranges import join_ranges
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.models.context import FILLER
from segscore.models.optimisers import Adam
from segscore.models.segment_model import SegmentModel

_MOST_FRAMES = 6000  # of one speaker
_STEPS = 4
_RATE = 0.04
_MEMORIES = (0.5, 0.9)


class _Example(NamedTuple):
    inputs: Tensor  # [T, F] of the network
    places: Tensor  # [n] the frames that have a state
    units: Tensor  # [n]
    progress: Tensor  # [n] through the unit's segment, from 0 to 1


class NetworkAdapter:
    def __init__(self, model: SegmentModel, machine: Machine) -> None:
        self._model = model.requires_grad_(False).to(machine.device)
        self._machine = machine

    def adapt(self, speakers: Sequence[dict[Features, np.ndarray]]) -> list[Features]:
        """Adapt each speaker's utterances, which come with a first pass's segments [n, 3]."""
        return list(itertools.chain(*self._machine.map(self._adapt_speaker, speakers)))

    def _adapt_speaker(self, segmented: dict[Features, np.ndarray]) -> list[Features]:
        examples = list(self._collect_examples(segmented))
        if not examples:
            return list(segmented)
        gains = self._fit_gains(examples)
        return [
            dataclasses.replace(item, projection=_get_projection(item).with_gains(gains))
            for item in segmented
        ]

    def _fit_gains(self, examples: list[_Example]) -> tuple[Tensor, ...]:
        network = self._model.network
        device = self._machine.device
        gains = tuple(torch.ones(n, device=device, requires_grad=True) for n in network.channels)
        optimisers = [Adam(each, _MEMORIES) for each in gains]
        for done in range(_STEPS):
            found = [self._compute_gradients(gains, example) for example in examples]
            for optimiser, *parts in zip(optimisers, *found, strict=True):
                optimiser.step(torch.stack(parts).sum(0), _RATE, done)
        return tuple(each.detach() for each in gains)

    @torch.enable_grad()
    def _compute_gradients(self, gains: Sequence[Tensor], example: _Example) -> tuple[Tensor, ...]:
        inputs, places, units, progress = example
        features = self._model.network(inputs[None], scale=scale_channels(gains))[0, places]
        return torch.autograd.grad(self._model.compute_frame_loss(features, units, progress), gains)

    def _collect_examples(self, segmented: dict[Features, np.ndarray]) -> Iterator[_Example]:
        """Yield a speaker's first frames, and the state of every third."""
        room = _MOST_FRAMES
        for item in usual(list(segmented)):
            table = segmented[item]
            table = table[table[:, START] + table[:, DURATION] <= room]
            table = table[table[:, UNIT] != FILLER]
            if (table[:, UNIT] > FILLER).any():
                units, starts, lengths = table[:, [UNIT, START, DURATION]].T
                owners = np.repeat(np.arange(len(table)), lengths)
                places = join_ranges(starts, lengths)
                progress = ((places - starts[owners] + 0.5) / lengths[owners]).astype(np.float32)
                labels = (each[1::3].copy() for each in (places, units[owners], progress))
                inputs = _get_projection(item).make_inputs(item.raw[:room])
                yield _Example(inputs, *map(self._machine.upload, labels))
                room -= len(item)


def _get_projection(item: Features) -> NetworkProjection:
    assert isinstance(item.projection, NetworkProjection)
    return item.projection
