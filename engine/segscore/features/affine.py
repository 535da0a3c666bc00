"""Affine maps of frames [F+1, F'], whose last row is the offset: CMVN, LDA, MLLT and fMLLR alike.

A map of spliced frames has F rows for each frame that it sees, the earliest first.
"""

import torch
from torch import Tensor


def composed(first: Tensor, second: Tensor) -> Tensor:
    """The affine map that does `first` and then `second`."""
    product = first @ second[:-1]
    product[-1] += second[-1]
    return product


def identity(size: int) -> Tensor:
    return torch.eye(size + 1, size)


def reach(affine: Tensor, width: int) -> int:
    """How many frames of `width` features the map sees on each side."""
    return (len(affine) - 1) // width // 2


def spliced(frames: Tensor, reach: int) -> Tensor:
    """[T, (2·reach + 1)·F]: each frame between its neighbours. The first and last repeat."""
    if not reach:
        return frames
    places = torch.arange(len(frames), device=frames.device)[:, None]
    places = places + torch.arange(-reach, reach + 1, device=frames.device)
    return frames.index_select(0, places.clamp_(0, len(frames) - 1).flatten()).view(
        len(frames), (2 * reach + 1) * frames.shape[1]
    )


def transformed(frames: Tensor, affine: Tensor) -> Tensor:
    return torch.addmm(affine[-1], spliced(frames, reach(affine, frames.shape[1])), affine[:-1])
