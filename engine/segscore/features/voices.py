"""CMVN for each voice of a recording that has several, or that has music or noise besides.

The recording is divided where its spectrum changes, by the BIC of diagonal Gaussians. Each stretch
is then normalised as if it were an utterance by itself.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from segscore.features.cmvn import cmvn_stats, estimate_cmvn
from segscore.features.frames import Features
from segscore.features.front_ends import FrontEnd
from segscore.features.projection import RawFrames
from segscore.features.vad import DECIBEL, energy_vad
from segscore.kernels.compiling import kernel

_BLOCK = 0.2  # seconds; a stretch is whole blocks
_SHORTEST = 10  # blocks of a stretch
_LONGEST = 300
_AT_A_TIME = 1500  # blocks that are divided at once
_COLUMNS = 13  # the first features, which tell voices apart
_PENALTY = 2.5  # for each change, in log-likelihood times seconds of a frame
_NEAR = 5  # blocks on each side, whose peak a frame is compared with
_BELOW_NEAR = 25 * DECIBEL
_BELOW_ALL = 45 * DECIBEL
# Speech is loud for this many seconds at least, and its level varies by this much.
_LEAST_SPEECH = 0.6
_LEAST_RANGE = 10 * DECIBEL


class _Levelled:
    """`raw`, with a scale and an offset for each stretch."""

    def __init__(self, raw: RawFrames, edges: np.ndarray, maps: np.ndarray) -> None:
        self._raw, self._edges, self._maps, self.shape = raw, edges, maps, raw.shape

    def __len__(self) -> int:
        return len(self._raw)

    def __getitem__(self, rows: slice) -> Tensor:
        frames, stretches = self._raw[rows], np.arange(*rows.indices(len(self)))
        stretches = np.searchsorted(self._edges, stretches, "right") - 1
        scales, offsets = torch.from_numpy(self._maps[stretches]).to(frames.device).unbind(1)
        return frames * scales + offsets


def level_voices(item: Features, prior: np.ndarray, front: FrontEnd) -> Features:
    """`item`, with raw frames that its own `cmvn` normalises for each stretch apart."""
    block = max(round(_BLOCK / front.frame_shift), 1)
    plain = front.settings.normalise == "none" or not front.settings.sample_rate
    if plain or item.cmvn is None or len(item) < 2 * _SHORTEST * block:
        return item
    edges = [0, *_find_changes(item, block, _PENALTY / front.frame_shift), len(item)]
    if len(edges) == 2:
        return item
    maps, speech = [], []
    for number, (start, end) in enumerate(itertools.pairwise(edges)):
        energy = item.energy[start:end].astype(np.float32)
        loud = energy_vad(energy)
        lively = np.ptp(np.percentile(energy, [5, 95])) > _LEAST_RANGE
        if lively and loud.sum() * front.frame_shift >= _LEAST_SPEECH:
            moments = cmvn_stats(item.raw[start:end].cpu().numpy(), loud)
            own = estimate_cmvn([dataclasses.replace(item, moments=moments)], prior, front)
            scale = item.cmvn.diagonal()
            maps.append([own.diagonal() / scale, (own[-1] - item.cmvn[-1]) / scale])
            speech.append(number)
    if not speech:
        return item
    # A pause or a hum is heard as the voice before it is.
    owners = (np.searchsorted(speech, np.arange(len(edges) - 1), "right") - 1).clip(0)
    raw = _Levelled(item.raw, np.array(edges), np.array(maps, np.float32)[owners])
    return dataclasses.replace(item, raw=raw)


def _find_changes(item: Features, block: int, penalty: float) -> Iterator[int]:
    """The frames at which a new stretch begins."""
    count = len(item) // block
    energy = item.energy[: count * block].reshape(count, block)
    peaks = sliding_window_view(np.pad(energy.max(1), _NEAR, "edge"), 2 * _NEAR + 1).max(1)
    least = np.maximum(peaks - _BELOW_NEAR, np.percentile(peaks, 90) - _BELOW_ALL)
    first = 0
    while first < count:
        end = min(first + _AT_A_TIME, count)
        frames = item.raw[first * block : end * block][:, :_COLUMNS].cpu().numpy()
        audible = (energy[first:end] > least[first:end, None]).ravel()
        edges = _partition(np.ascontiguousarray(frames), audible, block, penalty)
        yield from ((first + edge) * block for edge in edges)
        first = first + edges[-1] if end < count else end


@kernel
def _partition(
    frames: np.ndarray,  # [T, C] float32
    audible: np.ndarray,  # [T] bool
    block: int,  # frames
    penalty: float,  # for each change
) -> list[int]:
    """The inner edges, in blocks, of the stretches that explain the audible frames best."""
    count, size = len(frames) // block, frames.shape[1]
    counts, sums = np.zeros(count + 1), np.zeros((count + 1, 2, size))
    for t in range(len(frames)):
        counts[t // block + 1] += audible[t]
        for f in range(size if audible[t] else 0):
            sums[t // block + 1, 0, f] += frames[t, f]
            sums[t // block + 1, 1, f] += frames[t, f] ** 2
    for i in range(count):
        counts[i + 1] += counts[i]
        for f in range(size):
            sums[i + 1, 0, f] += sums[i, 0, f]
            sums[i + 1, 1, f] += sums[i, 1, f]
    # Variances are relative to that of all the frames, and never below a share of it.
    scales = np.empty(size)
    for f in range(size):
        mean, square = sums[count, 0, f] / counts[count], sums[count, 1, f] / counts[count]
        scales[f] = 1 / max(square - mean**2, 1e-12) if counts[count] else 1.0

    costs, before = np.zeros(count + 1), np.zeros(count + 1, np.int64)
    for end in range(1, count + 1):
        costs[end] = np.inf
        for start in range(max(end - _LONGEST, 0), end - _SHORTEST + 1):
            heard, volume = counts[end] - counts[start], 1.0
            share = 1 / max(heard, 1.0)
            for f in range(size):
                mean = (sums[end, 0, f] - sums[start, 0, f]) * share
                square = (sums[end, 1, f] - sums[start, 1, f]) * share
                volume *= (square - mean**2) * scales[f] + 0.05
            cost = costs[start] + penalty + heard / 2 * math.log(volume)
            if cost < costs[end]:
                costs[end], before[end] = cost, start
    edges, end = [0][:0], before[count]
    while end:
        last = end
        while last < count - 1 and counts[last + 1] == counts[end]:
            last += 1
        edges.append((end + min(last, end + _SHORTEST)) // 2)  # into the pause
        end = before[end]
    return edges[::-1]
