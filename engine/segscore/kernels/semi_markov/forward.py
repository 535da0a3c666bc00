"""What a back end of the search provides, and the records that it hands back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.backends import download
from segscore.kernels.compiling import F32, F64, I32, I64, U32, bare_kernel
from segscore.kernels.segment_scores.numba_on_demand import Decodable, wrap_scores
from segscore.kernels.semi_markov.graph import Graph

# A back-pointer is `arc · D + duration - 1`, and of two equal scores the lower pointer wins. That
# makes the best path the same in whatever order candidates arrive. State 0 at frame 0 has START.
START = -1

# A chunk's S [B, n, D, U], or for the CPU search, a function that scores each item on demand.
Scores = Tensor | Callable[[int], Decodable]


@dataclass(frozen=True)
class ScoreSource:
    """Segment scores that are computed when asked for: all that the search knows of a model."""

    rows: Callable[[int, int], Tensor]  # (start, stop) to S [B, stop - start, D, U]
    units: int
    device: torch.device
    dtype: torch.dtype = torch.float32
    granule: int = 1  # `start` must be a multiple of this
    # (start, stop, item) to scores that the CPU search computes as it goes, in place of `rows`
    on_demand: Callable[[int, int, int], Decodable] | None = None


@dataclass(frozen=True)
class SearchBatch:
    """One batch to search."""

    graphs: Sequence[Graph]  # one for each item; items may share the object
    lengths: np.ndarray  # [B]
    longest: int  # D
    logsum: bool  # only for the plain recursion: the fast sums are in `forward_backward`
    beam: float
    threads: int
    # Of the segments that end at a frame, only this many nodes are kept, and any that tie with the
    # last of them; the beam narrows to match. 0 keeps all.
    max_active: int = 0
    # A segment is not begun if its source and its arc's weight are this far behind already. It
    # narrows with the beam.
    entry_beam: float = math.inf
    # Where an n-gram model is composed, a segment's end is dropped if one with another history is
    # this far ahead in the same state. The sounds to come cannot part them, so it can be narrow.
    state_beam: float = math.inf
    # Of the lattices that will be asked for. The Triton back end keeps their edges as it goes, and
    # searches again if it is asked for another.
    margin: float | None = None


class Tokens(NamedTuple):
    """The live nodes of one item in a chunk, frame by frame, each frame in order of level."""

    first: I64  # [n+1] the chunk's i-th frame has the tokens first[i] to first[i+1] - 1
    states: U32  # [tokens], as are the next three
    histories: I32  # zeros, unless the graph has an n-gram model
    scores: F32  # α, less the frame's offset
    pointers: I32
    offsets: F64  # [n]
    floors: F32  # [n] what a score plus an arc's weight had to exceed to begin a segment


class Steps(NamedTuple):
    """Part of a best path, last arc first."""

    arcs: I64  # [steps], as are the others
    ends: I64  # the frame at which each arc arrives
    scores: F64  # α there


def decodable(scores: Scores, item: int) -> Decodable:
    return scores(item) if callable(scores) else wrap_scores(_duration_major(scores, item))


def _duration_major(scores: Tensor, item: int) -> np.ndarray:
    """One item of [B, n, D, U] as contiguous [n, U, D], with D padded to whole vectors by -inf.

    A scorer that has this layout already attaches it to `scores`, under this name.
    """
    if hasattr(scores, "duration_major"):
        return scores.duration_major[item]
    _, count, longest, units = scores.shape
    shape = (count, units, simd.round_up(longest))
    if scores.is_cuda:  # transposing on the host would take longer than the GPU's whole search
        turned = scores[item].detach().float().transpose(1, 2)
        padded = torch.nn.functional.pad(turned, (0, shape[2] - longest), value=-np.inf)
        return download(padded.contiguous())
    out = simd.scratch("duration_major", count * units * shape[2]).reshape(shape)
    given = scores[item].detach().float().cpu().numpy()
    if min(longest, units) >= simd.LANES and given.flags.c_contiguous:
        _turn(given, out)
    else:
        out.fill(-np.inf)  # much quicker than filling only the padding
        out[..., :longest] = given.transpose(0, 2, 1)
    return out


@bare_kernel
def _turn(given: F32, out: F32) -> None:
    """[n, D, U] to [n, U, padded D] in square blocks, of which the last ones overlap others."""
    count, longest, units = given.shape
    lanes, size = out.shape[2], simd.LANES
    for t in range(count):
        for u in range(units):
            simd.store(out, (t * units + u + 1) * lanes - size, simd.splat(-np.inf))
        for d in range(0, longest, size):
            for u in range(0, units, size):
                row, column = min(d, longest - size), min(u, units - size)
                at, to = (t * longest + row) * units + column, (t * units + column) * lanes + row
                simd.transpose(given, at, units, out, to, lanes)


class Trace(Protocol):
    """α and back-pointers for one chunk of frames."""

    @property
    def nbytes(self) -> int: ...

    def follow(self, cursors: np.ndarray) -> list[Steps]:
        """Walk back from each item's (frame, node, last arc or -1) in `cursors` [B, 3].

        They move in place, to the chunk's start. One whose frame is negative has no more steps.
        """
        ...

    def tokens(self, item: int) -> Tokens: ...


class Forward(Protocol):
    """The forward recursion, a chunk at a time. From a `SearchBatch`, a device and a dtype."""

    frame_bytes: int  # what a frame of a trace is certain to cost

    def advance(self, scores: Any, start: int, stop: int) -> Trace:
        """Settle α at the frames `start` to `stop - 1`, and extend it by their segments.

        `scores` [B, n, D, U] begins at `start`. It has no row for frame T, where nothing starts.
        """
        ...

    def save(self) -> Any:
        """A copy of all that later frames depend on."""
        ...

    def restore(self, saved: Any) -> None: ...

    def totals(self) -> tuple[Tensor, np.ndarray]:
        """After the last frame: each item's score [B], and its lowest best final node."""
        ...

    def ends(self) -> Tensor:
        """After the last frame: α plus the final weight [B, N], in float64."""
        ...
