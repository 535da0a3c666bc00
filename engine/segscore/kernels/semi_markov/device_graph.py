"""Graphs and n-gram models as the GPU search reads them. A shared graph is uploaded once."""

import weakref
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import upload
from segscore.kernels.compiling import I32, I64, bare_kernel, kernel, merged_kernel
from segscore.kernels.ranges import join_ranges
from segscore.kernels.semi_markov.composition import Composition, look_up, memo_of
from segscore.kernels.semi_markov.graph import Graph

MIXER = -0x61C8864680B583EB  # 2⁶⁴ over the golden ratio


class Arcs(NamedTuple):
    """The `Adjacency` of a batch's graphs, end to end, with their states numbered through."""

    first: Tensor  # [2N+1]
    levels: Tensor  # [N]
    finals: Tensor  # [N]
    spans: Tensor  # [N] the look-ahead that a path holds in a state, if an arc there exchanges it
    numbers: Tensor  # [A] each arc's index in its graph
    targets: Tensor  # [A]
    units: Tensor  # [A]
    weights: Tensor  # [A]
    lookups: Tensor  # [A] as in `Composition`


class Ngrams(NamedTuple):
    """`look_up` of every history, for each word and each span in which it has an n-gram.

    The CPU finds a span's best n-gram by scanning, and remembers it. A block of lanes would wait
    for its longest scan, so here the answers are ready. Each history has a cuckoo hash table: a
    lookup is in one of two rows, or else the history backs off. History 0 has them all.
    """

    first: Tensor  # [H+1] each history's rows
    backoffs: Tensor  # [H]
    shorter: Tensor  # [H]
    finals: Tensor  # [H] times the LM weight
    rows: Tensor  # [·, 3] a lookup, or 0 in a free row; the next history; its value's bits


class DeviceGraph(NamedTuple):
    arcs: Arcs
    ngrams: Ngrams


_uploaded: weakref.WeakKeyDictionary[Graph, dict[torch.device, DeviceGraph]]
_uploaded = weakref.WeakKeyDictionary()


def on_device(graphs: Sequence[Graph], device: torch.device) -> tuple[DeviceGraph, np.ndarray]:
    """These graphs as one, and the number that each one's start state has there.

    A graph that has an n-gram model must be the only one.
    """
    distinct = list(dict.fromkeys(graphs))
    starts = np.cumsum([0, *(graph.states for graph in distinct)])
    cache = _uploaded.setdefault(graphs[0], {}) if len(distinct) == 1 else {}
    if device not in cache:
        # An empty tensor has no address to give a kernel.
        arcs, ngrams = (
            [upload(a if len(a) else np.zeros(1, a.dtype), device) for a in arrays]
            for arrays in (_join(distinct, starts), _ngrams(graphs[0].composition))
        )
        cache[device] = DeviceGraph(Arcs(*arcs), Ngrams(*ngrams))
    places = dict(zip(distinct, starts, strict=False))
    return cache[device], np.array([places[graph] for graph in graphs])


def _join(graphs: list[Graph], starts: np.ndarray) -> list[np.ndarray]:
    """The fields of `Arcs`."""
    counts = [len(graph.units) for graph in graphs]
    bases = np.cumsum([0, *counts])

    def join(arrays: Iterable[np.ndarray]) -> np.ndarray:
        return np.concatenate(list(arrays), dtype=np.int32, casting="unsafe")

    adjacent = [graph.adjacency for graph in graphs]
    first = join(each.first[: 2 * len(each.levels)] for each in adjacent)
    first = join([first + bases[:-1].repeat(2 * np.diff(starts)), bases[-1:]])
    spans = lookups = np.zeros(0, np.int32)
    if (lm := graphs[0].composition) is not None:
        exchanges = np.diff(np.append(0, np.cumsum(lm.lookups != 0))[first[::2]]) > 0
        spans, lookups = lm.state_spans * exchanges, lm.lookups
    return [
        first,
        join(each.levels for each in adjacent),
        np.concatenate([graph.finals for graph in graphs]),
        spans,
        join(each.arcs for each in adjacent),
        join(each.targets for each in adjacent) + starts[:-1].repeat(counts).astype(np.int32),
        join(graph.sorted_units for graph in graphs),
        np.concatenate([each.weights for each in adjacent]),
        lookups,
    ]


def _ngrams(lm: Composition | None) -> list[np.ndarray]:
    """The fields of `Ngrams`."""
    if lm is None:
        ints, floats = np.zeros(1, np.int32), np.zeros(1, np.float32)
        return [ints, floats, ints, floats, ints]
    ngrams, (lows, highs) = lm.ngrams, lm.spans[1:].T
    # The spans that each leaf is in.
    widths = highs - lows
    leaves = join_ranges(lows, widths)
    order = np.argsort(leaves, kind="stable")
    spans = np.arange(1, len(lm.spans), dtype=np.int32).repeat(widths)[order]
    bounds = np.searchsorted(leaves[order], np.arange(ngrams.first[1] + 1))
    first, rows = _tables(lm, memo_of(lm), bounds, spans)
    finals = np.where(ngrams.finals > -np.inf, lm.weight * ngrams.finals.clip(-1e30), -np.inf)
    return [first, ngrams.backoffs, ngrams.shorter, finals.astype(np.float32), rows]


@kernel
def _tables(lm: Composition, memo: I32, bounds: I64, spans: I32) -> tuple[I32, I32]:
    """`Ngrams.first` and `rows`. Leaf i is in `spans[bounds[i]:bounds[i + 1]]`."""
    ngrams, histories = lm.ngrams, len(lm.ngrams.backoffs)
    first, lookups = np.zeros(histories + 1, np.int32), np.zeros(4 * len(ngrams.leaves), np.int32)
    wanted = np.empty(len(bounds) + len(lm.spans), np.int32)
    latest = np.zeros(len(lm.spans), np.int32)  # 1 + the last history that was in each span
    for history in range(histories):
        count = 0
        for entry in range(ngrams.first[history], ngrams.first[history + 1]):
            leaf = ngrams.leaves[entry]
            wanted[count] = ~leaf
            count += 1
            for span in spans[bounds[leaf] : bounds[leaf + 1]]:
                wanted[count] = span
                count += latest[span] <= history
                latest[span] = history + 1
        begin, size = np.int64(first[history]), 2 * count + 1
        while True:
            while begin + size > len(lookups):
                lookups = np.concatenate((lookups, np.zeros(len(lookups) // 2 + 1, np.int32)))
            if _nest(wanted[:count], lookups[begin : begin + size]):
                break
            size += size // 8 + 1
        if begin + size >= 2**31:
            raise MemoryError("the language model is too large for a GPU")
        first[history + 1] = begin + size
    rows = np.zeros((first[-1], 3), np.int32)
    for history in range(histories):
        for row in range(first[history], first[history + 1]):
            if lookups[row]:
                after, value = look_up(lm, memo, history, lookups[row])
                rows[row, 0], rows[row, 1] = lookups[row], after
                rows[row, 2] = np.float32(value).view(np.int32)
    return first, rows


@merged_kernel
def _choices(lookup: int, size: int) -> tuple[np.int64, np.int64]:
    """The two rows that a lookup may be in. `triton_nodes.look_up` computes the same."""
    mixed = np.int64(lookup) * MIXER
    mixed = (mixed ^ mixed >> 29) * MIXER
    return (mixed >> 33 & 0x7FFFFFFF) * size >> 31, (mixed >> 2 & 0x7FFFFFFF) * size >> 31


@bare_kernel
def _nest(lookups: I32, rows: I32) -> bool:
    """Put each lookup in a row, and send on the one that was there. False if that does not end."""
    for row in range(len(rows)):
        rows[row] = 0
    for moving in lookups:
        row = -1
        for _ in range(100):
            one, other = _choices(moving, len(rows))
            row = other if row == one else one
            rows[row], moving = moving, rows[row]
            if not moving:
                break
        if moving:
            return False
    return True
