"""From raw frames to those that a model scores: splicing, any hidden layers, and an affine map."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import compose_affine
from segscore.kernels.affine_layers import affine_layers
from segscore.kernels.backends import upload
from segscore.kernels.simd import allocate

# Between spliced frames that a network sees. Their deltas fill the gaps.
NETWORK_STEP = 3
_CHUNK = 1024  # frames whose hidden layers stay in cache
_GPU_CHUNK = 32768


class RawFrames(Protocol):
    """A tensor [T, F], or something that makes its rows when they are asked for."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Projection:
    """Affine maps with a ReLU between each two. The first has F rows for each spliced frame."""

    layers: tuple[Tensor, ...]
    cmvn: np.ndarray | None = None  # comes first. On a GPU only, so that speakers share the layers

    def to(self, device: torch.device) -> "Projection":
        return Projection(tuple(upload(layer, device) for layer in self.layers), self.cmvn)

    def then(self, affine: Tensor) -> "Projection":
        *hidden, last = self.layers
        return Projection((*hidden, compose_affine(last, upload(affine, last.device))), self.cmvn)

    def after(self, cmvn: np.ndarray) -> "Projection":
        """With the diagonal map `cmvn` [F+1, F] applied first, to each spliced frame."""
        if not self.layers[0].is_cpu:
            return Projection(self.layers, cmvn)
        first = self.layers[0].double().numpy()
        copies = (len(first) - 1) // cmvn.shape[1]
        scales, offsets = (np.tile(row, copies) for row in (cmvn.diagonal(), cmvn[-1]))
        offset = np.einsum("j,jk", offsets, first[:-1]) + first[-1]
        both = allocate(first.size).reshape(first.shape)
        both[:-1], both[-1] = scales[:, None] * first[:-1], offset
        return Projection((torch.from_numpy(both), *self.layers[1:]))

    def __call__(self, raw: RawFrames, start: int = 0, stop: int | None = None) -> Tensor:
        """The frames `start` to `stop - 1` of `raw` [T, F], which may be on the host."""
        first, (reach, step) = self.layers[0], self._plan_splice(raw.shape[1])
        start, stop, _ = slice(start, stop).indices(len(raw))
        begin = max(start - reach * step, 0)
        near = upload(raw[begin : stop + reach * step], first.device)
        if self.cmvn is not None:
            scale, offset = upload(_get_diagonals([self.cmvn])[0], first.device)
            near = torch.addcmul(offset, near, scale)
        if not reach or start >= stop:
            return self._apply_maps(near if start < stop else near.new_zeros(0, len(first) - 1))
        size, end = _CHUNK if first.is_cpu else _GPU_CHUNK, stop - begin
        chunks = (range(at, min(at + size, end)) for at in range(start - begin, end, size))
        done = [self._apply_maps(splice_frames(near, at, reach, step)) for at in chunks]
        return torch.cat(done) if done[1:] else done[0]

    def together(self, raws: list[Tensor], cmvns: Sequence[np.ndarray]) -> Sequence[Tensor]:
        """The frames of whole utterances, each after its own CMVN in place of `cmvn`."""
        device, (reach, step) = self.layers[0].device, self._plan_splice(raws[0].shape[1])
        lengths = np.array([len(raw) for raw in raws])
        if len({raw.is_cpu for raw in raws}) > 1:  # some were in the cache
            raws = [upload(raw, device) for raw in raws]
        joined, ends = upload(torch.cat(raws), device), lengths.cumsum()
        owners = torch.repeat_interleave(upload(lengths, device), output_size=len(joined))
        scales, offsets = upload(_get_diagonals(cmvns), device)[owners].unbind(1)
        joined = torch.addcmul(offsets, joined, scales)
        if reach:
            edges = upload(np.stack([ends - lengths, ends - 1], 1), device)[owners]
            around = step * torch.arange(-reach, reach + 1, device=device)
            around = torch.arange(len(joined), device=device)[:, None] + around
            joined = joined[around.clamp_(edges[:, :1], edges[:, 1:])].flatten(1)
        return self._apply_maps(joined).split(lengths.tolist())

    def _plan_splice(self, size: int) -> tuple[int, int]:
        """The frames on each side of one of `size` features, and the step between them."""
        return (len(self.layers[0]) - 1) // size // 2, NETWORK_STEP if self.layers[1:] else 1

    def _apply_maps(self, frames: Tensor) -> Tensor:
        if frames.is_cpu and self.layers[1:]:
            layers = [layer.numpy() for layer in self.layers]
            return torch.from_numpy(affine_layers(frames.numpy(), layers))
        for number, layer in enumerate(self.layers):
            frames = torch.addmm(layer[-1], frames.relu_() if number else frames, layer[:-1])
        return frames


@dataclass(frozen=True)
class Upload:
    """In place of a `Projection`, for frames that a model scores as they are."""

    device: torch.device

    def __call__(self, raw: RawFrames, start: int = 0, stop: int | None = None) -> Tensor:
        return upload(raw[start:stop], self.device)


def _get_diagonals(cmvns: Sequence[np.ndarray]) -> np.ndarray:
    """[n, 2, F]: the scales and the offsets."""
    return np.array([(each.diagonal(), each[-1]) for each in cmvns], np.float32)


def splice_frames(frames: Tensor, places: Tensor | range, reach: int, step: int = 1) -> Tensor:
    """[n, (2·reach + 1)·F]: the frames at `places` between their neighbours. The ends repeat."""
    if isinstance(places, range):
        if frames.is_cpu:  # NumPy's calls cost far less
            steps = step * np.arange(-reach, reach + 1)
            taken = frames.numpy().take(
                np.arange(places.start, places.stop)[:, None] + steps, 0, mode="clip"
            )
            return torch.from_numpy(taken.reshape(len(places), -1))
        places = torch.arange(places.start, places.stop, device=frames.device)
    around = places[:, None] + step * torch.arange(-reach, reach + 1, device=places.device)
    rows = frames.index_select(0, around.clamp_(0, len(frames) - 1).flatten())
    return rows.view(len(places), around.shape[1] * frames.shape[1])
