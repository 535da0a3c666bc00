"""The semi-Markov search in plain tensor code: the definition that the others must match."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.semi_markov.forward import START, SearchBatch, Steps, Tokens
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph

NO_POINTER = 2**31 - 1


class _Arcs(NamedTuple):
    """[B, A] each, padded with arcs of weight -inf."""

    sources: Tensor
    targets: Tensor
    units: Tensor
    weights: Tensor
    pointers: Tensor


def _above(scores: Tensor, floor: Tensor) -> Tensor:
    return torch.where(scores > floor, scores, -math.inf)


def _stack(rows: list[np.ndarray], fill: float, batch: int, device: torch.device) -> Tensor:
    """[B, the longest row], from one row for each item or one for all."""
    table = np.full((len(rows), max(1, *map(len, rows))), fill, rows[0].dtype)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return upload(table, device).expand(batch, -1)


def _stack_weights(
    rows: list[tuple[np.ndarray, Tensor | None]], batch: int, device: torch.device
) -> Tensor:
    """As `_stack`, from each row's values and, if it needs a gradient, its tensor."""
    table = _stack([values for values, _ in rows], -np.inf, batch, device)
    if all(learnt is None for _, learnt in rows):
        return table
    table = table[: len(rows)].double()
    for i, (values, learnt) in enumerate(rows):
        if learnt is not None:
            table[i, : len(values)] = learnt.to(device)
    return table.expand(batch, -1)


def _distinct(search: SearchBatch) -> list[Graph]:
    """The graph of each item, or just one if they all share it."""
    first = search.graphs[0]
    return [first] if all(graph is first for graph in search.graphs) else list(search.graphs)


@dataclass(frozen=True)
class DenseTrace:
    search: SearchBatch
    start: int
    scores: Tensor  # [B, n, N] α, less the offset; -inf where a state is not live
    pointers: Tensor  # [B, n, N] int32
    offsets: Tensor  # [B, n] float64
    floors: Tensor  # [B, n] float64, as in `Tokens`

    @property
    def nbytes(self) -> int:
        return self.scores.nbytes + self.pointers.nbytes

    def follow(self, cursors: np.ndarray) -> list[Steps]:
        tensors = self.scores, self.pointers, self.offsets
        scores, pointers, offsets = (tensor.cpu().numpy() for tensor in tensors)
        found = []
        for b, graph in enumerate(self.search.graphs):
            (t, state), steps = cursors[b, :2], []
            while t >= self.start:
                at = (b, t - self.start, state)
                if pointers[at] == START:
                    t = -1
                    break
                arc, extra = divmod(pointers[at], self.search.longest)
                steps.append((arc, t, scores[at] + offsets[at[:2]]))
                t, state = t - (extra + 1) * (graph.units[arc] != NO_UNIT), graph.sources[arc]
            cursors[b, :2] = t, state
            arcs, ends, totals = np.array(steps, np.float64).reshape(-1, 3).T
            found.append(Steps(arcs.astype(np.int64), ends.astype(np.int64), totals))
        return found

    def tokens(self, item: int) -> Tokens:
        order = upload(self.search.graphs[item].by_level, self.scores.device)
        scores = self.scores[item, : max(self.search.lengths[item] + 1 - self.start, 0), order]
        frames, places = (scores > -math.inf).nonzero(as_tuple=True)
        states, bits = order[places], scores[frames, places].float().view(torch.int32)
        table = torch.stack([frames.int(), states, bits, self.pointers[item, frames, states]])
        rows = table.cpu().numpy()  # one wait for all four
        each_frame = torch.stack([self.offsets[item], self.floors[item]])
        offsets, floors = each_frame[:, : len(scores)].cpu().numpy()
        return Tokens(
            np.searchsorted(rows[0], np.arange(len(scores) + 1)),
            rows[1].view(np.uint32),
            np.zeros_like(rows[1]),
            rows[2].view(np.float32),
            rows[3],
            offsets,
            floors.astype(np.float32),
        )


class Forward:
    """It holds every state of every item."""

    def __init__(self, search: SearchBatch, device: torch.device, dtype: torch.dtype) -> None:
        self.search, batch = search, len(search.lengths)
        self.lengths = upload(search.lengths, device)
        finals = [(g.finals, g.learnt_finals) for g in _distinct(search)]
        self.finals = _stack_weights(finals, batch, device)
        self.frame_bytes = 8 * self.finals.numel()
        # α + offset at each item's last frame, once it has been reached
        self.last = torch.full(self.finals.shape, -math.inf, dtype=torch.float64, device=device)
        graphs, states = _distinct(search), self.finals.shape[1]

        def arcs(chosen: list[np.ndarray]) -> _Arcs:
            def column(name: str, fill: float) -> Tensor:
                rows = [getattr(g, name)[c] for g, c in zip(graphs, chosen, strict=True)]
                return _stack(rows, fill, batch, device)

            sources, targets, units = (column(n, 0).long() for n in _Arcs._fields[:3])
            pointers = _stack(chosen, 0, batch, device).int() * search.longest
            rows = [
                (g.weights[c], None if g.learnt_weights is None else g.learnt_weights[c])
                for g, c in zip(graphs, chosen, strict=True)
            ]
            weights = _stack_weights(rows, batch, device)
            return _Arcs(sources, targets, units, weights.to(dtype), pointers)

        self._timed = arcs([np.flatnonzero(g.units != NO_UNIT) for g in graphs])
        levels = [np.where(g.units == NO_UNIT, g.adjacency.levels[g.targets], 0) for g in graphs]
        self._epsilon = [
            arcs([np.flatnonzero(each == level) for each in levels])
            for level in range(1, max(graph.depth for graph in graphs) + 1)
        ]
        self._extras = torch.arange(search.longest, dtype=torch.int32, device=device)[:, None]
        # What has arrived so far at the next D frames, relative to `_offset`.
        shape = (batch, search.longest, states)
        self._ahead = torch.full(shape, -math.inf, dtype=dtype, device=device)
        self._pointers = torch.full(shape, NO_POINTER, dtype=torch.int32, device=device)
        self._ahead[:, 0, 0], self._pointers[:, 0, 0] = 0, START
        self._offset = torch.zeros(batch, dtype=torch.float64, device=device)

    def ends(self) -> Tensor:
        return self.last + self.finals

    def totals(self) -> tuple[Tensor, np.ndarray]:
        ends = self.ends()
        best, states = ends.max(1)
        if self.search.logsum:
            possible = best > -math.inf
            best = torch.where(possible[:, None], ends, 0).logsumexp(1).where(possible, -math.inf)
        return best, states.cpu().numpy()

    def save(self) -> Any:
        return self._ahead, self._pointers, self._offset  # never changed in place

    def restore(self, saved: Any) -> None:
        self._ahead, self._pointers, self._offset = saved

    def advance(self, scores: Tensor, start: int, stop: int) -> DenseTrace:
        kept = []
        rows = scores.unbind(1)
        for t in range(start, stop):
            alpha, pointers, floor = self._settle()
            here = (self.lengths == t)[:, None]
            self.last = torch.where(here, alpha + self._offset[:, None], self.last)
            kept.append((alpha.detach(), pointers, self._offset, floor[:, 0].double()))
            if t - start < len(rows):
                self._extend(alpha, floor, rows[t - start], t)
        columns = (torch.stack(column, 1) for column in zip(*kept, strict=True))
        return DenseTrace(self.search, start, *columns)

    def _settle(self) -> tuple[Tensor, Tensor, Tensor]:
        """Prune what arrives next and follow epsilon arcs: α, pointers, and the entry floor."""
        best = self._ahead[:, 0].detach().amax(1).nan_to_num(neginf=0)
        ahead = self._ahead - best[:, None, None]
        self._offset = self._offset + best
        search, floor = self.search, torch.full_like(best[:, None], -self.search.beam)
        if 0 < search.max_active < ahead.shape[2]:
            last = ahead[:, 0].detach().topk(search.max_active).values[:, -1:]
            crowded = (ahead[:, 0] > floor).sum(1, keepdim=True) > search.max_active
            floor = torch.where(crowded, last.nextafter(floor - math.inf), floor)
        alpha, pointers = _above(ahead[:, 0], floor), self._pointers[:, 0]
        for arcs in self._epsilon:
            offered = _above(alpha.gather(1, arcs.sources) + arcs.weights, floor)
            alpha, pointers = self._merge(alpha, pointers, offered, arcs.pointers, arcs.targets)
        pad = torch.nn.functional.pad
        self._ahead = pad(ahead[:, 1:], (0, 0, 0, 1), value=-math.inf)
        self._pointers = pad(self._pointers[:, 1:], (0, 0, 0, 1), value=NO_POINTER)
        slack = search.beam - search.entry_beam if search.entry_beam < math.inf else -math.inf
        return alpha, pointers, floor + slack

    def _extend(self, alpha: Tensor, floor: Tensor, scores: Tensor, t: int) -> None:
        arcs, longest = self._timed, self.search.longest
        fits = (t + self._extras < self.lengths[:, None, None]) & ~scores.isnan()
        scores = torch.where(fits, scores, -math.inf)
        units, targets = (v[:, None].expand(-1, longest, -1) for v in (arcs.units, arcs.targets))
        entries = _above(alpha.gather(1, arcs.sources) + arcs.weights, floor)
        offered = entries[:, None] + scores.gather(2, units)
        offers = offered, arcs.pointers[:, None] + self._extras, targets
        self._ahead, self._pointers = self._merge(self._ahead, self._pointers, *offers)

    def _merge(
        self, held: Tensor, pointers: Tensor, offered: Tensor, arrows: Tensor, targets: Tensor
    ) -> tuple[Tensor, Tensor]:
        """held[target] ⊕= offered, along the last axis."""
        best = held.scatter_reduce(-1, targets, offered, "amax")
        if self.search.logsum:
            shift = best.detach().nan_to_num(neginf=0)
            shares = (offered - shift.gather(-1, targets)).exp()
            total = (held - shift).exp().scatter_add(-1, targets, shares)
            # The inner `where` keeps the gradient of an unreachable state at 0 rather than NaN.
            logarithm = torch.where(total > 0, total, 1).log()
            return torch.where(total > 0, shift + logarithm, -math.inf), pointers
        arrows = torch.where(offered == best.gather(-1, targets), arrows, NO_POINTER)
        pointers = torch.where(held == best, pointers, NO_POINTER)
        return best, pointers.scatter_reduce(-1, targets, arrows, "amin")
