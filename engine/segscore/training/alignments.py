"""Where the units, phones and words of the training speech lie, batch by batch."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import composed, identity
from segscore.training.feature_store import Batch, FeatureStore

# The columns of `Labels.phones` and `Labels.words`, after START and DURATION as in segments.
PHONE, LEFT, RIGHT = 0, 3, 4
WORD = 0


class Labels(NamedTuple):
    """One batch's alignment. Frames count from the batch's start; unknown words are left out."""

    segments: np.ndarray  # [·, 3] unit, start, duration
    phones: np.ndarray  # [·, 5] places in the model's `phones`; -1 is the edge of a word
    words: np.ndarray  # [·, 3] places in the trainer's `words`
    scores: np.ndarray  # [n] of each utterance; -inf if no path fits it


@dataclass(frozen=True)
class Alignment:
    """Labels on disk, and the feature space in which to read the frames beside them."""

    store: FeatureStore
    batches: Sequence[int]
    labels: Callable[[int], Labels]
    mllt: Tensor  # [F+1, F]
    fmllr: Callable[[int], np.ndarray] | None = None  # [b, F+1, F], after MLLT

    @property
    def copies(self) -> float:
        """How many times, with its perturbed copies, each stretch of speech is here."""
        sizes, originals = self.store.sizes, len(self.store.originals)
        recorded = sum(sizes[batch] for batch in self.batches if batch < originals)
        return sum(sizes[batch] for batch in self.batches) / max(recorded, 1)

    def batch(self, number: int) -> Batch:
        """The batch in this space. Later calls may share it, so it must not be changed."""
        space = self.mllt, self.fmllr
        return self.store.kept(space, number, self._read)

    def _read(self, number: int) -> Batch:
        batch = self.store.read(number)
        frames = torch.from_numpy(batch.frames)
        if self.fmllr is None and self.mllt.equal(identity(frames.shape[1])):
            return batch
        if self.fmllr is None:
            return batch._replace(frames=_mapped(frames, self.mllt).numpy())
        edges = batch.edges[batch.blocks]
        for start, end, own in zip(edges, edges[1:], self.fmllr(number), strict=False):
            affine = composed(self.mllt, torch.from_numpy(own))
            frames[start:end] = _mapped(frames[start:end], affine)
        return batch

    def relabelled(self, change: Callable[[Labels], Labels]) -> "Alignment":
        return dataclasses.replace(self, labels=lambda number: change(self.labels(number)))


def rows(values: Sequence[Sequence[int]], columns: int) -> np.ndarray:
    """An integer table that has its columns even when it has no rows."""
    return np.array(values, np.int64).reshape(-1, columns)


def _mapped(frames: Tensor, affine: Tensor) -> Tensor:
    return torch.addmm(affine[-1], frames, affine[:-1])
