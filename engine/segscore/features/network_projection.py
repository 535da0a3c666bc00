"""From raw frames to those that a model scores, through a `FrameNetwork`."""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from segscore.features.frame_network import PERIOD, FrameNetwork, Scale
from segscore.features.packed_network import PackedNetwork
from segscore.features.projection import RawFrames
from segscore.kernels.backends import upload

CHUNK = 1000 * PERIOD  # frames of a long recording that the network takes at once


@dataclass(frozen=True, eq=False)
class NetworkProjection:
    """An affine map, and then a network. It serves wherever a `Projection` does."""

    network: FrameNetwork
    affine: np.ndarray  # [F+1, F] to the network's inputs: from cepstra to a log spectrum
    gains: tuple[Tensor, ...] = ()  # a speaker's, for the hidden channels of each block
    packed: PackedNetwork | None = None  # what runs on a CPU, once `to` has put it there

    @property
    def device(self) -> torch.device:
        return self.network.exit.weight.device

    def to(self, device: torch.device) -> "NetworkProjection":
        network = self.network if device == self.device else copy.deepcopy(self.network).to(device)
        packed = (self.packed or PackedNetwork(network)) if device.type == "cpu" else None
        return dataclasses.replace(self, network=network, packed=packed)

    def after(self, first: np.ndarray) -> "NetworkProjection":
        """With the map `first` [F+1, F] applied before all else."""
        affine = np.einsum("ij,jk", first, self.affine[:-1])
        affine[-1] += self.affine[-1]
        return dataclasses.replace(self, affine=affine.astype(np.float32))

    def with_gains(self, gains: tuple[Tensor, ...]) -> "NetworkProjection":
        return dataclasses.replace(self, gains=gains)

    def __call__(self, raw: RawFrames, start: int = 0, stop: int | None = None) -> Tensor:
        """The frames `start` to `stop - 1` of `raw` [T, F], which may be on the host."""
        start, stop, _ = slice(start, stop).indices(len(raw))
        reach = self.network.shape.reach
        parts = [torch.zeros(0, self.network.shape.outputs, device=self.device)]
        for first in range(start, stop, CHUNK):
            end = min(first + CHUNK, stop)
            begin = max(first // PERIOD * PERIOD - reach, 0)
            inputs = self.make_inputs(raw[begin : end + reach])
            parts.append(self._run_network(inputs)[first - begin : end - begin])
        return torch.cat(parts)

    def _run_network(self, inputs: Tensor) -> Tensor:
        if self.packed:
            return torch.from_numpy(self.packed(inputs.numpy(), self.gains))
        return self.network(inputs[None], scale=scale_channels(self.gains))[0]

    def make_inputs(self, raw: Tensor) -> Tensor:
        """Map `raw` [T, F], and repeat its last frame until the periods are whole."""
        affine = upload(self.affine, self.device)
        inputs = torch.addmm(affine[-1], upload(raw, self.device), affine[:-1])
        return torch.cat([inputs, inputs[-1:].expand(-len(inputs) % PERIOD, -1)])


def scale_channels(gains: Sequence[Tensor]) -> Scale | None:
    """Make what multiplies each block's channels by its gains, in one run of the network."""
    each = iter(gains)
    return (lambda hidden: hidden * next(each)) if gains else None


def project_together(projections: Sequence[NetworkProjection], raws: list[Tensor]) -> list[Tensor]:
    """The frames of whole utterances, from one run of the network that their projections share."""
    inputs = [each.make_inputs(raw) for each, raw in zip(projections, raws, strict=True)]
    padded = pad_sequence(inputs, batch_first=True)
    lengths = upload(np.array(list(map(len, inputs))), padded.device)
    inside = torch.arange(padded.shape[1], device=padded.device) < lengths[:, None]
    network = projections[0].network
    gains = []
    if any(each.gains for each in projections):
        ones = tuple(padded.new_ones(count) for count in network.channels)
        own = zip(*(each.gains or ones for each in projections), strict=True)
        gains = [torch.stack(block)[:, None] for block in own]
    outputs = network(padded, inside, scale_channels(gains))
    return [frames[: len(raw)] for frames, raw in zip(outputs, raws, strict=True)]
