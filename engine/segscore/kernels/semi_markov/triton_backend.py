"""The GPU search: memory for the kernels of `triton_frames`, and what is read from it."""

import dataclasses
import math
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from segscore.kernels.backends import launching, upload
from segscore.kernels.semi_markov import triton_frames as frames
from segscore.kernels.semi_markov.forward import START, SearchBatch, Steps, Tokens
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph
from segscore.kernels.semi_markov.torch_backend import DenseForward, DenseTrace

_ARCS, _DURATIONS = 128, 4  # a block of work, for four warps; eight durations would spill
# Four programs fit a multiprocessor. Left to itself, the assembler spills to fit more.
_PROGRAMS, _REGISTERS = 4, 128
_NO_RANK, _LAST_POINTER, _ONE = (
    constant.value for constant in (frames.NO_RANK, frames.LAST_POINTER, frames.ONE)
)


class _Arcs(NamedTuple):
    """The arcs of a batch's graphs, end to end. Each graph's are in groups, and then by source."""

    sources: Tensor
    targets: Tensor
    units: Tensor
    weights: Tensor
    numbers: Tensor  # each arc's index in its graph
    places: Tensor  # the inverse: where in its graph's span each index went


class _Chunk(NamedTuple):
    cells: Tensor  # [B, n, N] int64
    sums: Tensor  # [B, n, N] int64 for the log-sum; otherwise `cells` again, and not used
    peaks: Tensor  # [B, n] the rank of the best segment end
    offsets: Tensor  # [B, D + 1 + n] float64: the best segment end, from D + 1 frames back


# A decoding graph serves every batch of a job, and sorting a large one takes longer than a batch.
_uploaded: weakref.WeakKeyDictionary[Graph, dict[torch.device, tuple[_Arcs, list[np.ndarray]]]]
_uploaded = weakref.WeakKeyDictionary()


def _grouped(graphs: list[Graph], device: torch.device) -> tuple[_Arcs, list[np.ndarray]]:
    """The graphs' arcs, and for each graph where its groups begin and end."""
    columns, bounds, first = [], [], 0
    for graph in graphs:
        order, levels = graph.adjacency.arcs.astype(np.int32), graph.depth + 1
        groups = graph.adjacency.levels[graph.targets] + levels * (graph.units == NO_UNIT)
        order = order[np.argsort(groups[order], kind="stable")]
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        fields = (graph.sources, graph.targets, graph.units, graph.weights)
        columns.append([*(field[order] for field in fields), order, places])
        bounds.append(first + np.searchsorted(groups[order], np.arange(2 * levels + 1)))
        first += len(order)
    arrays = (np.concatenate(column) for column in zip(*columns, strict=True))
    # An empty tensor has no address to give a kernel.
    return _Arcs(*(upload(a if first else np.zeros(1, a.dtype), device) for a in arrays)), bounds


def _team(blocks: int, items: int, device: torch.device) -> int:
    """Programs for each item: enough to fill the GPU, if there is work for them."""
    if device.type != "cuda":
        return 1
    room = _PROGRAMS * torch.cuda.get_device_properties(device).multi_processor_count
    return max(min(blocks, room // items), 1)


def _scores(ranks: Tensor) -> Tensor:
    return ranks.abs().view(torch.float32).copysign(ranks)


def _alphas(chunk: _Chunk, at: Any, search: SearchBatch) -> Tensor:
    """α [..., N] less its frame's origin, at these items and frames; -inf outside the beam."""
    alphas, peaks = _scores((chunk.cells[at] >> 32).int()), chunk.peaks[at]
    if search.logsum:
        return alphas + (chunk.sums[at].float() / _ONE).log()
    best = _scores(peaks.masked_fill(peaks == _NO_RANK, 0))[..., None]
    return torch.where(alphas - best > -search.beam, alphas, -math.inf)


@dataclass(frozen=True)
class CellTrace:
    search: SearchBatch
    start: int
    chunk: _Chunk
    arcs: _Arcs
    plans: Tensor

    @property
    def nbytes(self) -> int:
        return self.chunk.cells.nbytes * (1 + self.search.logsum)

    def follow(self, cursors: np.ndarray) -> list[Steps]:
        (items, count, states), device = self.chunk.cells.shape, self.plans.device
        room = count * (max(graph.depth for graph in self.search.graphs) + 1)
        steps = torch.empty((items, room, 3), dtype=torch.float64, device=device)
        moved = torch.zeros((items, 3), dtype=torch.int64, device=device)
        with launching(device):
            frames.follow[(items,)](
                self.arcs, self.plans, self.chunk, upload(cursors[:, :2], device), moved,
                steps, self.start, count, states, self.search.longest, self.plans.shape[1], room,
                num_warps=1,
            )  # fmt: skip
        cursors[:, :2], taken = np.split(moved.cpu().numpy(), [2], 1)
        found = steps[:, : taken.max()].cpu().numpy()
        columns = (rows[:size].T for rows, size in zip(found, taken[:, 0], strict=True))
        return [Steps(a.astype(np.int64), t.astype(np.int64), alphas) for a, t, alphas in columns]

    def tokens(self, item: int) -> Tokens:
        search, chunk, one = self.search, self.chunk, slice(item, item + 1)
        alone = dataclasses.replace(search, graphs=search.graphs[one], lengths=search.lengths[one])
        pointers = (_LAST_POINTER - (chunk.cells[one] & 0xFFFFFFFF)).int()
        alphas = _alphas(chunk, one, search)
        offsets = chunk.offsets[one]
        return DenseTrace(alone, self.start, alphas, pointers, offsets, offsets - math.inf).tokens(
            0
        )


class Forward(DenseForward):
    def __init__(self, search: SearchBatch, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(search, device, dtype)
        self.frame_bytes *= 1 + search.logsum
        graphs = list(dict.fromkeys(search.graphs))
        cache = _uploaded.setdefault(graphs[0], {}) if len(graphs) == 1 else {}
        if device not in cache:
            cache[device] = _grouped(graphs, device)
        self._arcs, bounds = cache[device]

        items, spans = len(search.graphs), dict(zip(graphs, bounds, strict=True))
        plans = np.zeros((items, frames.GROUPS.value + max(map(len, bounds))), np.int64)
        for plan, graph, length in zip(plans, search.graphs, search.lengths, strict=True):
            row = [length, graph.depth, *spans[graph]]
            plan[: len(row)] = row
        self._plans = upload(plans, device)
        width = max(1, *(int(span[g.depth + 1] - span[0]) for g, span in spans.items()))
        widest = max(width, *(int(np.diff(span).max()) for span in bounds))
        self._team = _team(triton.cdiv(widest, _ARCS), items, device)
        self._ring = torch.zeros((items, search.longest, width), dtype=torch.int64, device=device)
        self._offsets = self.last.new_zeros(items, search.longest + 1)
        self._frame = 0

    def save(self) -> Any:
        entries = self._ring.view(-1)
        if self.search.beam == math.inf:
            return slice(None), entries.clone(), self._offsets, self._frame
        # Under a beam nearly every entry has expired, and a long recording is saved many times.
        places = (entries.view(torch.int32)[::2] > self._frame).nonzero()[:, 0]
        return places, entries[places], self._offsets, self._frame

    def restore(self, saved: Any) -> None:
        places, entries, self._offsets, self._frame = saved
        self._ring.zero_().view(-1)[places] = entries

    def advance(self, scores: Tensor, start: int, stop: int) -> CellTrace:
        search, device, count = self.search, self._ring.device, stop - start
        (items, longest, width), states = self._ring.shape, self.finals.shape[1]
        cells = self._ring.new_full((items, count, states), _NO_RANK << 32)
        chunk = _Chunk(
            cells,
            torch.zeros_like(cells) if search.logsum else cells,
            torch.full((items, count), _NO_RANK, dtype=torch.int32, device=device),
            torch.nn.functional.pad(self._offsets, (0, count)),
        )
        if start == 0:
            chunk.sums[:, 0, 0].fill_(int(_ONE))
            cells[:, 0, 0].fill_(_LAST_POINTER - START)
        scores = scores.detach().float()
        with launching(device):
            frames.run_frames[(items * self._team,)](
                self._arcs, self._plans, self._ring, chunk, cells.new_zeros(items, 32),
                scores if scores.numel() else self._arcs.weights, *scores.stride(), items,
                self._team, start, count, states, width, longest, self._plans.shape[1],
                float(search.beam), search.logsum, _ARCS, _DURATIONS, num_stages=1,
                maxnreg=_REGISTERS,
            )  # fmt: skip
        self._offsets, self._frame = chunk.offsets[:, count:].clone(), stop

        rows = self.lengths - start
        at = torch.arange(items, device=device), rows.clamp(0, count - 1)
        ending = _alphas(chunk, at, search) + chunk.offsets[at][:, None]
        self.last = torch.where((rows == at[1])[:, None], ending, self.last)
        return CellTrace(search, start, chunk, self._arcs, self._plans)
