"""Where the units, phones and words of the training speech lie, batch by batch."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import compose_affine, identity
from segscore.features.projection import Projection
from segscore.formats.store import Arrays
from segscore.kernels.backends import upload
from segscore.training.checkpoints import Checkpoints
from segscore.training.feature_store import Batch, FeatureStore

# The columns of `Labels.phones` and `Labels.words`, after START and DURATION as in segments.
PHONE = 0
LEFT = 3
RIGHT = 4
WORD = 0


class Labels(NamedTuple):
    """One batch's alignment. Frames count from the batch's start; unknown words are left out."""

    segments: np.ndarray  # [·, 3] unit, start, duration
    phones: np.ndarray  # [·, 5] places in the model's `phones`; -1 is the edge of a word
    words: np.ndarray  # [·, 3] places in the trainer's `words`
    scores: np.ndarray  # [n] of each utterance; -inf if no path fits it


class Stored(NamedTuple):
    """What a pass made of each batch."""

    checkpoints: Checkpoints
    name: str

    def read(self, number: int) -> Arrays:
        return self.checkpoints.read(f"{self.name}-{number}")


@dataclass(frozen=True)
class Alignment:
    """Labels on disk, and the feature space in which to read the frames beside them."""

    store: FeatureStore
    batches: Sequence[int]
    mllt: Tensor  # with any splicing and LDA
    stored: Stored | None = None  # the labels; None until the batches are aligned
    changes: tuple[Callable[[Labels], Labels], ...] = ()  # to them, in order; each must pickle
    maps: Stored | None = None  # each speaker's fMLLR, after MLLT
    bottleneck: Stored | None = None  # a network's frames, which stand in for the store's
    sure: bool = False  # whether it is good enough for its loud pauses to be believed

    def read_labels(self, number: int) -> Labels:
        """Read a batch's labels, and apply `changes` to them."""
        assert self.stored
        labels = Labels(**self.stored.read(number))
        return functools.reduce(lambda each, change: change(each), self.changes, labels)

    def read_fmllr(self, number: int) -> Tensor:
        """Read the fMLLR map of each speaker block in a batch, [b, F+1, F]."""
        assert self.maps
        return torch.from_numpy(self.maps.read(number)["maps"])

    @property
    def copies(self) -> float:
        """How many times, with its perturbed copies, each stretch of speech is here."""
        sizes = self.store.sizes
        originals = len(self.store.originals)
        recorded = sum(sizes[batch] for batch in self.batches if batch < originals)
        return sum(sizes[batch] for batch in self.batches) / max(recorded, 1)

    def read_batch(self, number: int) -> Batch:
        """Read a batch in this feature space. Later calls may share it, so do not change it."""
        space = self.mllt, self.maps, self.bottleneck
        return self.store.read_kept(space, number, self._read)

    def read_unprojected(self, number: int) -> Batch:
        """Read a batch with the frames that are on disk: the network's, or else the store's."""
        batch = self.store.read(number)
        if self.bottleneck:
            return batch._replace(frames=self.bottleneck.read(number)["frames"])
        return batch

    def _read(self, number: int) -> Batch:
        batch = self.read_unprojected(number)
        frames = self.project(number, batch, torch.from_numpy(batch.frames))
        return batch._replace(frames=frames.numpy())

    def project(self, number: int, batch: Batch, frames: Tensor) -> Tensor:
        """Map the `frames` of `read_unprojected` into this space, on their own device."""
        if self.maps is None and self.mllt.equal(identity(frames.shape[1])):
            return frames
        edges = batch.edges[batch.blocks].tolist()
        mllt = upload(self.mllt, frames.device)
        owns = upload(self.read_fmllr(number), frames.device).unbind() if self.maps else ()
        maps = [compose_affine(mllt, own) for own in owns]
        # Splicing runs over a speaker's utterances, which only mixes the silence at their ends.
        parts = [
            Projection((maps[i] if maps else mllt,))(frames[start:end])
            for i, (start, end) in enumerate(itertools.pairwise(edges))
        ]
        return torch.cat([mllt[:0], *parts])

    def relabel(self, change: Callable[[Labels], Labels]) -> "Alignment":
        return dataclasses.replace(self, changes=(*self.changes, change))


def make_table(values: Sequence[Sequence[int]], columns: int) -> np.ndarray:
    """Make an integer table that has its columns even when it has no rows."""
    return np.array(values, np.int64).reshape(-1, columns)
