"""The GPU search: its launches, and what is read from them.

Nothing comes back to the host until the last frame. Every `Plan.window` frames, links that can be
on no good path are pruned, so an utterance holds little more than its lattice.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Container, Iterator

import numpy as np
import torch
from torch import Tensor
from triton import KernelInterface

from segscore.kernels.backends import download, launch_on, upload
from segscore.kernels.semi_markov import triton_frames, triton_links, workspace
from segscore.kernels.semi_markov.device_graph import on_device
from segscore.kernels.semi_markov.forward import ScoreSource, SearchBatch, Steps
from segscore.kernels.semi_markov.lattice import Lattice, Mentions
from segscore.kernels.semi_markov.triton_lattices import DeviceLattices
from segscore.kernels.semi_markov.workspace import OPTIONS, Plan, Status, Workspace

_MOST_ATTEMPTS = 128  # four sizes, each doubled fewer than 32 times


class Search:
    """A batch, searched on construction. If an item runs out of room, again with more."""

    def __init__(self, source: ScoreSource, search: SearchBatch, memory_mb: float) -> None:
        self._source, self._search, self._memory_mb = source, search, memory_mb
        self._device, self._frames = source.device, int(search.lengths.max())
        self._graph, self._starts = on_device(search.graphs, source.device)
        self._margin = -1.0 if search.margin is None else float(search.margin)
        self._lattices: DeviceLattices | None = None
        self._plan, self._lanes = Plan(search), workspace.lanes(source.device)
        for _ in range(_MOST_ATTEMPTS):
            if not (faults := self._attempt()):
                return
            self._plan.grow(faults)
        raise RuntimeError(f"more room does not cure the GPU search's fault {faults}")

    def ends(self) -> Tensor:
        """Of graphs without an n-gram model."""
        most = max(graph.states for graph in self._search.graphs)
        states = self._states - upload(self._starts, self._device)[:, None]
        places = torch.where(self._endings > -math.inf, states, most)
        ends = self._endings.new_full((len(places), most + 1), -math.inf)
        return ends.scatter_(1, places, self._endings)[:, :most]

    def steps(self) -> list[Steps]:
        found = download(self._steps[:, : self._status.steps.max()].transpose(1, 2).contiguous())
        return [
            Steps(arcs[1:n].astype(np.int64), frames[1:n].astype(np.int64), scores[1:n].copy())
            for (arcs, frames, scores), n in zip(found, self._status.steps.tolist(), strict=False)
        ]

    def lattices(self, margin: float, items: Container[int] | None) -> list[Lattice | None]:
        wanted = self.totals > -np.inf
        wanted &= [items is None or b in items for b in range(len(wanted))]
        return self._within(margin, wanted).on_host(wanted)

    def mentions(self, margin: float, scale: float, words: np.ndarray) -> list[Mentions | None]:
        wanted = self.totals > -np.inf
        return self._within(margin, wanted).mentions(scale, words, wanted)

    def _within(self, margin: float, wanted: np.ndarray) -> DeviceLattices:
        search = self._search
        if margin != search.margin:
            other = dataclasses.replace(search, lengths=search.lengths * wanted, margin=margin)
            return Search(self._source, other, self._memory_mb)._within(margin, wanted)
        if self._lattices is None:
            sizes = self._room, self._plan.depth, search.longest
            self._lattices = DeviceLattices(self._links, self._status, len(wanted), *sizes)
            del self._links
        return self._lattices

    def _attempt(self) -> int:
        """Search with the room that the plan gives now. It returns the faults of all items."""
        search, device, depth = self._search, self._device, self._plan.depth
        items, lm = len(search.graphs), search.graphs[0].composition
        self._room = room = self._plan.room(self._frames)
        history = lm.ngrams.start if lm else 0
        space = workspace.allocate(search, room, history << 32 | self._starts, device)
        self._forward(space)

        endings = torch.full((items, room.cells), -math.inf, dtype=torch.float64, device=device)
        steps = endings.new_empty((items, room.groups, 3))
        self._launch(triton_links.finish, self._graph, space, room, endings, depth, self._margin)
        self._prune(space, 0, self._frames + 1, final=True)
        self._launch(triton_links.follow, space, room, steps, search.longest, depth)
        self.scores = endings.amax(1)
        table = torch.cat([torch.stack(space.status)[:, :items], self.scores[None]])
        *counts, self.totals = table.cpu().numpy()
        self._status = Status(*np.array(counts, np.int64))
        if not (faults := functools.reduce(operator.or_, self._status.faults.tolist())):
            self._endings, self._states = endings, space.nodes.states
            self._steps, self._links = steps, space.links
        return faults

    def _forward(self, space: Workspace) -> None:
        search, window, lm = self._search, self._plan.window, self._search.graphs[0].composition
        slack = search.beam - search.entry_beam if search.entry_beam < math.inf else -math.inf
        beams = float(search.beam), float(slack), float(search.state_beam) if lm else math.inf
        weights = (lm.weight, lm.between) if lm else (0.0, 0.0)
        max_active = min(search.max_active or 2**30, 2**30)
        rules = (*beams, self._margin), weights, max_active, int(bool(lm))
        memory = self._graph, space, self._room
        self._stamp, earlier = 0, None
        for base, end in self._chunks():
            scores = self._source.rows(base, min(end, self._frames)).detach().float().contiguous()
            _, rows, longest, units = scores.shape
            scores = scores if rows else scores.new_zeros(1)  # or it would have no address
            earlier = scores if earlier is None else earlier
            cuts = [base, *range(base - base % window + window, end, window), end]
            for start, stop in itertools.pairwise(cuts):
                sizes = base, rows, start, stop, longest, units, self._plan.depth
                self._launch(triton_frames.run_frames, *memory, scores, earlier, *sizes, *rules)
                if stop % window == 0 and stop <= self._frames:
                    self._prune(space, max(stop - _reach(stop // window) * window, 0), stop - 1)
            if end <= self._frames:
                earlier = scores[:, -longest:].clone(memory_format=torch.contiguous_format)
            del scores  # so that two chunks are never in memory

    def _chunks(self) -> Iterator[tuple[int, int]]:
        """Of at least D frames each. The last also has frame T, where nothing starts."""
        source, search = self._source, self._search
        allowed = min(self._memory_mb, 2**40) * 2**19 / len(search.graphs)
        size = workspace.chunk_frames(search.longest, source.units, source.granule, allowed)
        for start in range(0, max(self._frames, 1), size):
            yield start, start + size if start + size < self._frames else self._frames + 1

    def _prune(self, space: Workspace, since: int, now: int, final: bool = False) -> None:
        search, clock = self._search, self._stamp + 1 + now
        self._stamp = clock - since + search.longest
        times = since, now, int(final), clock, search.longest, self._plan.depth
        self._launch(triton_links.prune, space, self._room, *times, self._margin)

    def _launch(self, kernel: KernelInterface, *arguments: object) -> None:
        with launch_on(self._device):
            kernel[(len(self._search.graphs),)](*arguments, self._lanes, **OPTIONS)


def _reach(turn: int) -> int:
    """The windows that a pruning goes back: 2, but 8 at every 4th turn, 32 at every 16th...

    Most rivals die young, and the rest are found at a cost of T log T.
    """
    return 2 if turn % 4 else 4 * _reach(turn // 4)
