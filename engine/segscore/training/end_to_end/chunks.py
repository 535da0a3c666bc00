"""Aligned speech as one stream of phones and pauses, and chunks of it to train on.

Every chunk has the same number of frames and holds whole phones. Its tempo is drawn at random, and
then changed a little so that it ends where a phone does.
"""

import threading
from collections.abc import Iterable
from typing import IO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.features.frame_network import SUBSAMPLING
from segscore.features.frames_on_disk import FramesOnDisk
from segscore.kernels.ranges import join_ranges
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.models.context import FILLER, SILENCE

CHUNK_FRAMES = 480
_TEMPO = 0.17  # the most that its logarithm changes
_LONGEST_PAUSE = 80  # frames that are kept of one; more would teach nothing


class Chunks(NamedTuple):
    frames: Tensor  # [B, T, F]
    units: Tensor  # [B, T] of each frame
    progress: Tensor  # [B, T] how much of its phone has passed at the frame's centre, 0 to 1
    sequences: list[np.ndarray]  # the units of each chunk, in order


class Stream:
    """Speech without the filler's frames, and with long pauses shortened.

    Args:
        batches: The frames [N, F] and the segments [n, 3] of each batch, a phone to a segment.
        file: An empty one, which keeps the frames in float16.
    """

    def __init__(self, batches: Iterable[tuple[np.ndarray, np.ndarray]], file: IO[bytes]) -> None:
        parts = []
        for frames, segments in batches:
            kept, units, lengths = join_pauses(segments)
            file.write(frames[kept].astype(np.float16).tobytes())
            parts.append((units, lengths))
        self.units, self.lengths = map(np.concatenate, zip(*parts, strict=True))
        shape = int(self.lengths.sum()), frames.shape[1]
        self.frames = FramesOnDisk(file, threading.Lock(), 0, shape, np.float16)
        self.edges = np.append(0, self.lengths.cumsum())

    def draw_starts(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw the first segments of `count` chunks, which cover the stream evenly."""
        room = max(len(self.frames) - CHUNK_FRAMES, 0)
        frames = random.permutation(np.arange(count) + random.random(count)) * room / count
        return np.searchsorted(self.edges, frames, "right") - 1

    def cut_chunks(self, firsts: np.ndarray, random: np.random.Generator) -> Chunks:
        """Cut the chunks that begin with these segments."""
        starts = self.edges[firsts]
        wanted = CHUNK_FRAMES * np.exp(random.uniform(-_TEMPO, _TEMPO, len(firsts)))
        stops = np.searchsorted(self.edges, starts + wanted).clip(firsts + 1, len(self.units))
        tempos = (self.edges[stops] - starts) / CHUNK_FRAMES
        centres = starts[:, None] + tempos[:, None] * (np.arange(CHUNK_FRAMES) + 0.5)
        segments = np.searchsorted(self.edges, centres, "right") - 1
        progress = (centres - self.edges[segments]) / self.lengths[segments]
        return Chunks(
            torch.stack(list(map(self._interpolate, centres - 0.5))),
            torch.from_numpy(self.units[segments]),
            torch.from_numpy(progress).float(),
            [list_said(self.units[part], self.lengths[part]) for part in map(slice, firsts, stops)],
        )

    def _interpolate(self, places: np.ndarray) -> Tensor:
        times = torch.from_numpy(places.clip(0, len(self.frames) - 1))
        first = int(times[0])
        frames = self.frames[first : int(times[-1]) + 2].float()
        before, after = (frames[each.long() - first] for each in (times.floor(), times.ceil()))
        return before.lerp(after, times.frac().float()[..., None])


def list_said(units: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the units without any pause that is shorter than a step of the network."""
    return units[(units != SILENCE) | (lengths >= SUBSAMPLING)]


def join_pauses(segments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make each pause one segment, and leave out the middle of a long one and the filler.

    Returns:
        The frames [N] that are kept, and the unit [n] and length [n] of each phone and pause.
    """
    segments = segments[segments[:, UNIT] != FILLER]
    units, starts, lengths = segments[segments[:, START].argsort()][:, [UNIT, START, DURATION]].T
    places = join_ranges(starts, lengths)

    silent = units == SILENCE
    begins = ~(silent & np.append(False, silent[:-1])[: len(silent)])
    owners = np.repeat(begins.cumsum() - 1, lengths)
    units = units[begins]
    lengths = np.bincount(owners, minlength=len(units))

    after = lengths.cumsum()[owners] - 1 - np.arange(len(owners))
    before = lengths[owners] - 1 - after
    kept = (np.minimum(before, after) < _LONGEST_PAUSE // 2) | (units[owners] != SILENCE)
    return places[kept], units, np.bincount(owners[kept], minlength=len(units))
