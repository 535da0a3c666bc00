"""Affine maps of frames [F+1, F'], with the offset last: CMVN, LDA, MLLT and fMLLR alike."""

import torch
from torch import Tensor


def compose_affine(first: Tensor, second: Tensor) -> Tensor:
    """The affine map that does `first` and then `second`."""
    product = first @ second[:-1]
    product[-1] += second[-1]
    return product


def identity(size: int) -> Tensor:
    return torch.eye(size + 1, size)
