"""Lattices: every segment that lies on a path within a margin of the best.

The forward pass leaves α. One pass backward over its tokens gives β, but only at the nodes that
survive, which are few, so it costs a small part of the search. That is the CPU's way: the GPU
keeps edges as it searches.
"""

import math
from typing import NamedTuple

import numpy as np

from segscore.kernels.compiling import F32, F64, I64, U32, bare_kernel, kernel, merged_kernel
from segscore.kernels.segment_scores.numba_on_demand import Decodable, locate
from segscore.kernels.semi_markov.composition import cross
from segscore.kernels.semi_markov.forward import Tokens
from segscore.kernels.semi_markov.graph import Adjacency, FlatGraph, Graph
from segscore.kernels.simd import element, prefetch, scratch


class Lattice(NamedTuple):
    """Nodes are tokens, numbered backward: an edge leads to a lower number.

    The last node is the start. Edges are sorted by source.
    """

    frames: I64  # [nodes]
    alphas: F64  # [nodes] the best score from the start
    betas: F64  # [nodes] the best score to the end
    finals: F64  # [nodes] the weight of ending here
    sources: I64  # [edges]
    targets: I64  # [edges]
    arcs: I64  # [edges]
    scores: F64  # [edges] the arc's weight plus the segment's score
    complete: bool  # no path that the search kept fell outside the margin


class Mentions(NamedTuple):
    """Where a lattice's paths name each word. A word may be listed several times for one frame."""

    words: np.ndarray
    frames: np.ndarray
    shares: np.ndarray  # of all paths


def mentions_in(lattice: Lattice, words: np.ndarray, scale: float) -> Mentions:
    """`words` [A] is the word that each arc names, or -1. Scores are multiplied by `scale`."""
    shares = edge_posteriors(lattice[:-1], scale * lattice.scores, scale * lattice.finals)
    named = np.flatnonzero(words[lattice.arcs] >= 0)
    frames = lattice.frames[lattice.sources[named]]
    return Mentions(words[lattice.arcs[named]], frames, shares[named])


class _Chunk(NamedTuple):
    flat: FlatGraph
    tokens: Tokens
    scores: Decodable
    finals: F32  # the weight of ending at each token of the chunk's last frame
    start: int
    length: int  # of the item
    longest: int
    floor: float  # the least score of a path
    earliest: U32  # [N] 1 + each state's earliest node so far; `_LATER` chains the rest


class LatticeBuilder:
    """Takes one item's chunks from last to first."""

    def __init__(self, graph: Graph, length: int, floor: float) -> None:
        self._graph, self._length, self._floor = graph, length, floor
        self._nodes, self._edges = np.zeros((0, 7)), [np.zeros((0, 4))]
        self._complete = True

    def add(self, tokens: Tokens, scores: Decodable, start: int, longest: int) -> None:
        graph, last = self._graph, slice(*tokens.first[-2:]) if len(tokens.offsets) else slice(0)
        finals = graph.score_endings(tokens.states[last], tokens.histories[last]).astype(np.float32)
        earliest = scratch("lattice_marks", graph.states, np.uint32)
        limits = start, self._length, longest, self._floor
        chunk = _Chunk(graph.flatten(), tokens, scores, finals, *limits, earliest)
        self._nodes, edges, complete = _backward(chunk, self._nodes)
        self._edges.append(edges)
        self._complete &= complete

    def build(self) -> Lattice:
        frames, alphas, betas, finals = np.ascontiguousarray(self._nodes.T[:4])
        edges = np.ascontiguousarray(np.concatenate(self._edges).T)
        sources, targets, arcs = edges[:3].astype(np.int64)
        nodes = (frames.astype(np.int64), alphas, betas, finals)
        return Lattice(*nodes, sources, targets, arcs, edges[3], self._complete)


@kernel
def best_completions(finals: F64, sources: I64, targets: I64, scores: F64) -> F64:
    """`Lattice.betas`, from its other fields."""
    betas = finals.copy()
    for e in range(len(scores)):
        betas[sources[e]] = max(betas[sources[e]], scores[e] + betas[targets[e]])
    return betas


@kernel
def edge_posteriors(lattice: tuple, weights: F64, finals: F64) -> F64:
    """Each edge's share of all paths under log `weights` [edges] and `finals` [nodes]."""
    sources, targets, betas = lattice[4], lattice[5], finals.copy()
    shares, first = np.empty(len(weights)), 0
    while first < len(weights):
        node, end, peak = sources[first], first, finals[sources[first]]
        while end < len(weights) and sources[end] == node:
            shares[end] = weights[end] + betas[targets[end]]
            peak, end = max(peak, shares[end]), end + 1
        total = math.exp(finals[node] - peak)
        for e in range(first, end):
            shares[e] = math.exp(shares[e] - peak)
            total += shares[e]
        for e in range(first, end):
            shares[e] /= total
        betas[node], first = peak + math.log(total), end
    through = np.zeros(len(betas))  # each node's posterior
    through[-1] = 1
    for e in range(len(weights) - 1, -1, -1):
        shares[e] *= through[sources[e]]
        through[targets[e]] += shares[e]
    return shares


_FRAME, _ALPHA, _BETA, _FINAL, _STATE, _LATER, _HISTORY = range(7)


@kernel
def _double(table: F64) -> F64:
    grown = np.empty((2 * len(table) + 4096, table.shape[1]))
    for row in range(len(table)):  # assigning a slice would take Numba seconds to compile
        for column in range(table.shape[1]):
            grown[row, column] = table[row, column]
    return grown


@kernel
def _backward(chunk: _Chunk, known: F64) -> tuple[F64, F64, bool]:
    """The `known` nodes [n, 7] with the chunk's, its edges [e, 4], and whether it lost no path."""
    earliest = chunk.earliest
    nodes, edges = _double(known), np.empty((4096, 4))
    node_count, edge_count, complete = len(known), 0, True
    for node in range(node_count):
        earliest[int(nodes[node, _STATE])] = node + 1
    row = len(chunk.tokens.offsets) - 1
    while row >= 0:
        counts = _add_frame(chunk, row, nodes, node_count, edges, edge_count)
        if counts[0] <= len(nodes) and counts[1] <= len(edges):
            node_count, edge_count, complete = counts[0], counts[1], complete and counts[2]
            row -= 1
            continue
        for node in range(min(counts[0], len(nodes)) - 1, node_count - 1, -1):  # undo the frame
            earliest[int(nodes[node, _STATE])] = int(nodes[node, _LATER])
        if counts[0] > len(nodes):
            nodes = _double(nodes)
        else:
            edges = _double(edges)
    for node in range(node_count):
        earliest[int(nodes[node, _STATE])] = 0
    return nodes[:node_count], edges[:edge_count], complete


@merged_kernel
def _prefetch_targets(graph: Adjacency, tokens: Tokens, number: int) -> None:
    """Ask for the arcs of the tokens that come soon after this one, going backward."""
    prefetch(graph.first, 2 * np.int64(element(tokens.states, max(number - 16, 0))))
    soon = np.int64(element(tokens.states, max(number - 8, 0)))
    prefetch(graph.targets, np.int64(element(graph.first, 2 * soon)))


@bare_kernel
def _add_frame(
    chunk: _Chunk, row: int, nodes: F64, node_count: int, edges: F64, edge_count: int
) -> tuple[int, int, bool]:
    """Add one frame's nodes and edges. A count beyond a table's size says that it is full."""
    flat, tokens, scores, finals, start, length, longest, floor, earliest = chunk
    graph, units, lm, memo = flat
    t, complete = start + row, True
    for number in range(tokens.first[row + 1] - 1, tokens.first[row] - 1, -1):
        token = np.uint64(number)
        _prefetch_targets(graph, tokens, number)
        state, alpha = tokens.states[token], tokens.scores[token] + tokens.offsets[row]
        final = np.float64(finals[number - tokens.first[row]]) if t == length else -np.inf
        if alpha + final < floor:
            complete, final = complete and final == -np.inf, -np.inf
        beta = final
        for a in range(graph.first[2 * state], graph.first[2 * state + 2]):
            node = int(earliest[graph.targets[a]]) - 1
            if node < 0 or nodes[node, _FRAME] - t > longest:
                continue
            after, added = cross(lm, memo, state, tokens.histories[token], a)
            entry = tokens.scores[token] + graph.weights[a] + added
            if units[a] >= 0 and not entry > tokens.floors[row]:
                continue
            while node >= 0:
                duration = int(nodes[node, _FRAME]) - t
                if duration > (longest if units[a] >= 0 else 0):
                    break
                if (duration or units[a] < 0) and nodes[node, _HISTORY] == after:
                    score = np.float64(graph.weights[a]) + added
                    if duration:
                        at = locate(scores, np.int64(units[a]), row) + duration - 1
                        score += element(scores.scores, at)
                    rest = score + nodes[node, _BETA]
                    if rest > -np.inf and alpha + rest >= floor:
                        if edge_count == len(edges):
                            return node_count, edge_count + 1, False
                        edges[edge_count, 0], edges[edge_count, 1] = node_count, node
                        edges[edge_count, 2], edges[edge_count, 3] = graph.arcs[a], score
                        beta, edge_count = max(beta, rest), edge_count + 1
                    elif rest > -np.inf:
                        complete = False
                node = int(nodes[node, _LATER]) - 1
        if beta > -np.inf:
            if node_count == len(nodes):
                return node_count + 1, edge_count, False
            nodes[node_count, _FRAME], nodes[node_count, _STATE] = t, state
            nodes[node_count, _ALPHA], nodes[node_count, _BETA] = alpha, beta
            nodes[node_count, _FINAL], nodes[node_count, _LATER] = final, earliest[state]
            nodes[node_count, _HISTORY] = tokens.histories[token]
            node_count += 1
            earliest[state] = node_count
    return node_count, edge_count, complete
