"""A batch's lattices on the GPU: word posteriors from them, or each as a `Lattice` on the host."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import download, launch_on, upload
from segscore.kernels.semi_markov import triton_links, workspace
from segscore.kernels.semi_markov.lattice import Lattice, Mentions, best_completions
from segscore.kernels.semi_markov.workspace import OPTIONS, Links, Room, Sums

_ONE = 2.0**40  # in the fixed point of shares, whose sums then do not depend on their order


class Edges(NamedTuple):
    """The links of all items, end to end. Within a group, their order differs from run to run."""

    items: Tensor
    groups: Tensor
    arcs: Tensor  # -1 for the edge into the start, and those out of the ends
    sources: Tensor  # a node's number is that of the last edge into it
    targets: Tensor
    slacks: Tensor
    arrivals: Tensor


class DeviceLattices:
    def __init__(
        self, links: Links, status: Any, items: int, room: Room, depth: int, longest: int
    ) -> None:
        """From the links that the final pruning left, and a `Status` of arrays on the host."""
        self._device = device = links.bounds.device
        self._bounds, self._offsets, self._lossy = links.bounds, links.offsets, status.lossy
        self._room, self._depth, self._items = room, depth, items
        self._lanes = workspace.lanes(device)
        firsts = status.links.cumsum() - status.links
        self._lengths = upload(status.length.astype(np.int32), device)
        self._firsts = upload(firsts.astype(np.int32), device)
        count, kinds = int(status.links.sum()), [torch.int32] * 5 + [torch.float32] * 2
        self._edges = Edges(*(torch.empty(count, dtype=kind, device=device) for kind in kinds))
        if count:
            links.latest.zero_()
            with launch_on(device):
                spans = self._lengths, self._firsts, self._edges, longest, depth
                triton_links.gather[(items,)](links, room, *spans, self._lanes, **OPTIONS)

    def shares(self, scale: float) -> Tensor:
        """Each edge's share of all paths, when scores are multiplied by `scale`.

        A path's slacks add up to how far it is behind the best, so they serve as its weights.
        """
        values = self._edges.slacks.double().mul_(-scale)
        lattices = self._edges, self._bounds, self._room, self._lengths, self._firsts
        sums = Sums.empty(len(values), self._device)
        with launch_on(self._device):
            share_out = triton_links.share_out[(self._items,)]
            share_out(*lattices, sums, values, self._depth, self._lanes, **OPTIONS)
        return values

    def mentions(
        self, scale: float, words: np.ndarray, wanted: np.ndarray
    ) -> list[Mentions | None]:
        """As `mentions_in`, with each word's shares at one frame added up."""
        if not wanted.any():
            return [None] * len(wanted)
        edges, frames, vocabulary = self._edges, self._room.frames, int(words.max(initial=0)) + 1
        shares = self.shares(scale)
        said = upload(np.append(words, np.int32(-1)), self._device)[edges.arcs]
        named = (said >= 0).nonzero()[:, 0]
        starts = edges.groups[edges.sources[named]] // (self._depth + 1)
        keys = (edges.items[named].long() * frames + starts) * vocabulary + said[named]
        keys, places = keys.unique(return_inverse=True)
        sums = torch.zeros_like(keys).index_add_(0, places, (shares[named] * _ONE).long())
        codes, parts = download(torch.stack([keys, sums]))
        at, word = np.divmod(codes, vocabulary)
        cuts = np.searchsorted(at, np.arange(len(wanted) + 1) * frames).tolist()
        columns = word.astype(words.dtype), at % frames, parts / _ONE
        return [
            Mentions(*(column[a:b] for column in columns)) if found else None
            for a, b, found in zip(cuts, cuts[1:], wanted.tolist(), strict=False)
        ]

    def on_host(self, wanted: np.ndarray) -> list[Lattice | None]:
        """Nodes and edges are sorted by what they are, so that every run gives the same lattice.

        Two histories of one state whose scores tie exactly may exchange their numbers.
        """
        if not wanted.any():
            return [None] * len(wanted)
        items, groups, arcs, sources, targets = (column.long() for column in self._edges[:5])
        frames = groups // (self._depth + 1)
        arrivals = self._edges.arrivals + self._offsets[items, frames]
        alphas = arrivals.scatter_reduce(0, targets, arrivals, "amax")
        scores, everyone = arrivals - alphas[sources], torch.arange(len(items), device=self._device)
        chosen, ending = upload(wanted, self._device)[items], frames > self._lengths[items]
        endings = scores.masked_fill(~ending, -math.inf)
        finals = torch.full_like(scores, -math.inf).scatter_reduce(0, sources, endings, "amax")
        nodes = (chosen & ~ending & (targets == everyone)).nonzero()[:, 0]
        lowest = arcs.scatter_reduce(0, targets, arcs, "amin")
        nodes = _sort(nodes, items, -groups, alphas, lowest)
        numbers = torch.zeros_like(items).scatter_(0, nodes, everyone[: len(nodes)])
        sources, targets = numbers[sources], numbers[targets]
        edges = _sort((chosen & (arcs >= 0)).nonzero()[:, 0], sources, arcs, targets)

        def fetch(rows: Tensor, *columns: Tensor) -> list[np.ndarray]:
            table = download(torch.stack([column[rows].double() for column in (items, *columns)]))
            return np.split(table[1:], np.searchsorted(table[0], np.arange(1, len(wanted))), 1)

        found: list[Lattice | None] = []
        first = 0
        for (times, alpha, final), edge, lossy in zip(
            fetch(nodes, frames, alphas, finals),
            fetch(edges, sources, targets, arcs, scores),
            self._lossy.tolist(),
            strict=True,
        ):
            source, target, arc = edge[:3].astype(np.int64) - np.array([[first], [first], [0]])
            final, score, first = final.copy(), edge[3].copy(), first + len(times)
            beta = best_completions(final, source, target, score)
            node = times.astype(np.int64), alpha.copy(), beta
            lattice = Lattice(*node, final, source, target, arc, score, not lossy)
            found.append(lattice if len(times) else None)
        return found


def _sort(rows: Tensor, *keys: Tensor) -> Tensor:
    """`rows` in the order of their first key, then of their second, and so on."""
    for key in reversed(keys):
        rows = rows[key[rows].argsort(stable=True)]
    return rows
