"""Where the units, phones and words of the training speech lie, page by page."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.features.normalising import composed, identity
from segscore.training.shelf import Page, Shelf

# The columns of `Labels.phones` and `Labels.words`, after START and DURATION as in segments.
PHONE, LEFT, RIGHT = 0, 3, 4
WORD = 0


class Labels(NamedTuple):
    """One page's alignment. Frames count from the page's start; unknown words are left out."""

    segments: np.ndarray  # [·, 3] unit, start, duration
    phones: np.ndarray  # [·, 5] places in the model's `phones`; -1 is the edge of a word
    words: np.ndarray  # [·, 3] places in the trainer's `words`
    scores: np.ndarray  # [n] of each utterance; -inf if no path fits it


@dataclass(frozen=True)
class Alignment:
    """Labels on disk, and the feature space in which to read the frames beside them."""

    shelf: Shelf
    pages: Sequence[int]
    labels: Callable[[int], Labels]
    projection: Tensor  # [F+1, F]
    speaker_maps: Callable[[int], np.ndarray] | None = None  # [b, F+1, F], after the projection

    @property
    def copies(self) -> float:
        """How many times, with its perturbed copies, each stretch of speech is here."""
        sizes, originals = self.shelf.sizes, len(self.shelf.originals)
        recorded = sum(sizes[page] for page in self.pages if page < originals)
        return sum(sizes[page] for page in self.pages) / max(recorded, 1)

    def page(self, number: int) -> Page:
        """The page in this space. Later calls may share it, so it must not be changed."""
        space = self.projection, self.speaker_maps
        return self.shelf.kept(space, number, self._read)

    def _read(self, number: int) -> Page:
        page = self.shelf.read(number)
        frames = torch.from_numpy(page.frames)
        if self.speaker_maps is None and self.projection.equal(identity(frames.shape[1])):
            return page
        if self.speaker_maps is None:
            return page._replace(frames=_mapped(frames, self.projection).numpy())
        edges = page.edges[page.blocks]
        for start, end, own in zip(edges, edges[1:], self.speaker_maps(number), strict=False):
            affine = composed(self.projection, torch.from_numpy(own))
            frames[start:end] = _mapped(frames[start:end], affine)
        return page

    def relabelled(self, change: Callable[[Labels], Labels]) -> "Alignment":
        return dataclasses.replace(self, labels=lambda number: change(self.labels(number)))


def rows(values: Sequence[Sequence[int]], columns: int) -> np.ndarray:
    """An integer table that has its columns even when it has no rows."""
    return np.array(values, np.int64).reshape(-1, columns)


def _mapped(frames: Tensor, affine: Tensor) -> Tensor:
    return torch.addmm(affine[-1], frames, affine[:-1])
