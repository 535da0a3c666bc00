"""A search's lattice of segments as a lattice of words, with acoustic and LM scores apart."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from segscore.graphs.labels import PhoneStart, UnitGraph, Word, WordEnd
from segscore.kernels.compiling import kernel
from segscore.kernels.ranges import join_ranges
from segscore.kernels.semi_markov import Lattice
from segscore.kernels.semi_markov.composition import cross
from segscore.kernels.semi_markov.graph import FlatGraph
from segscore.models.context import SILENCE
from segscore.records.results import WordLattice, WordLink

_OPENS, _NAMES, _CLOSES = 1, 2, 4  # what an arc does to a word, as bits
_TIE = 1e-6


class _Links(NamedTuple):
    """Links between the nodes of a `Lattice`. Each is a word, or what lies between two words."""

    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray  # a sequence of word numbers, as its place in a trie; 0 is empty
    scores: np.ndarray
    lm_parts: np.ndarray  # of the scores


class LatticeReader:
    """Reads the lattices of one graph.

    A path scores `acoustic + lm_weight * lm - word_cost * words`, where `lm` is the log probability
    of its words and their pronunciations. What it costs to hold a unit or to pause is acoustic.
    """

    def __init__(
        self, graph: UnitGraph, lm_weight: float, word_cost: float, pause_cost: float
    ) -> None:
        self._graph = arcs = graph.graph
        self._lm_weight = lm_weight
        self._word_cost = word_cost
        self._roles = np.array(list(map(_find_role, graph.symbols)))[graph.labels]
        self._places = np.argsort(arcs.adjacency.arcs)
        loops = arcs.sources == arcs.targets
        may_pause = np.isin(arcs.targets, arcs.targets[loops & (arcs.units == SILENCE)])
        ends = np.array([isinstance(symbol, WordEnd) for symbol in graph.symbols])[graph.labels]
        self._lm_parts = np.where(loops & (arcs.units >= 0), 0, arcs.weights).astype(np.float64)
        self._lm_parts += pause_cost * (ends & may_pause) + word_cost * (self._roles & _NAMES > 0)

    def find_lm_parts(self, lattice: Lattice) -> np.ndarray:
        """Return the part of each edge's score that is `lm_weight * lm`. All of a final one is."""
        parts = self._lm_parts[lattice.arcs]
        if self._graph.composition:
            states, places = self._graph.sources[lattice.arcs], self._places[lattice.arcs]
            parts += _walk_ngrams(self._graph.flatten(), lattice[:-1], states, places)
        return parts

    def split_score(self, score: float, lm_part: float, words: int) -> tuple[float, float]:
        """Return the acoustic and the LM score of a stretch of a path that has so many words."""
        lm_score = lm_part / self._lm_weight if self._lm_weight else 0.0
        return score - lm_part + self._word_cost * words, lm_score

    def read_words(
        self,
        lattice: Lattice,
        arc_words: np.ndarray,
        margin: float,
        write_word: Callable[[Sequence[int]], str],
    ) -> WordLattice:
        """Return a lattice that has the best path of each sentence within `margin` of the best.

        Args:
            lattice: Of segments. The result's times are its frames.
            arc_words: The number of the word or the spelt token that each arc names, or -1.
            margin: The one that `lattice` was made with.
            write_word: Gives the word that a link's numbers stand for.
        """
        start = len(lattice.frames) - 1
        edges = self._roles[lattice.arcs], arc_words[lattice.arcs].astype(np.int64)
        floor = lattice.betas[start] - margin
        rows, before, last = _join_edges(lattice[:-1], *edges, self.find_lm_parts(lattice), floor)
        # One empty link leaves a new start, and one from each final node enters a new end, -1.
        rows.append((start + 1, start, 0, 0.0, 0.0))
        finals = ((int(n), lattice.finals[n]) for n in np.flatnonzero(lattice.finals > -np.inf))
        rows += [(node, -1, 0, score, score) for node, score in finals]
        links = _drop_worse_timings(_Links(*map(np.array, zip(*rows, strict=True))), start + 1)

        words = {0: ""}
        for label in set(links.labels.tolist()) - {0}:
            numbers, at = [], label
            while at:
                numbers.append(last[at])
                at = before[at]
            words[label] = write_word(numbers[::-1])
        nodes, ends = np.unique(-np.stack([links.sources, links.targets]), return_inverse=True)
        frames = np.append(lattice.frames, [0, lattice.frames.max()])[-nodes]
        columns = (column.tolist() for column in (*ends.reshape(2, -1), *links[2:]))
        named = (
            WordLink(source, target, words[label], *self.split_score(score, part, label > 0))
            for source, target, label, score, part in zip(*columns, strict=True)
        )
        return WordLattice(tuple(frames.tolist()), tuple(sorted(named)))


def _find_role(symbol: object) -> int:
    if isinstance(symbol, Word):
        return _NAMES | _CLOSES * symbol.ends
    return _OPENS if isinstance(symbol, PhoneStart) else _CLOSES * isinstance(symbol, WordEnd)


def _drop_worse_timings(links: _Links, start: int) -> _Links:
    """Drop the links that only give some words worse times.

    Of the pairs of links that join the same two nodes with the same labels, only the best can be on
    a sentence's best path. A link stays if it is in such a pair with a link on each side.
    """
    links = _Links(*(column[np.argsort(links.sources, kind="stable")] for column in links))
    while True:
        begins = np.searchsorted(links.sources, links.targets)
        counts = np.searchsorted(links.sources, links.targets, "right") - begins
        first, second = np.repeat(np.arange(len(counts)), counts), join_ranges(begins, counts)
        keys = (
            links.sources[first],
            links.labels[first],
            links.labels[second],
            links.targets[second],
        )
        scores = links.scores[first] + links.scores[second]
        order = np.lexsort((-scores, *keys))
        is_new = np.diff(np.stack(keys)[:, order], prepend=-2).any(0)
        peaks = scores[order][is_new][is_new.cumsum() - 1]
        best = order[scores[order] > peaks - _TIE]
        leads, follows = links.targets < 0, links.sources == start
        leads[first[best]] = follows[second[best]] = True
        if (leads & follows).all():
            return links
        links = _Links(*(column[leads & follows] for column in links))


@kernel
def _walk_ngrams(
    flat: FlatGraph,
    lattice: Any,  # a `Lattice`'s arrays, as a tuple
    states: np.ndarray,  # [edges] int: the source of each one's arc
    places: np.ndarray,  # [edges] int: that arc's place in the graph's `Adjacency`
) -> np.ndarray:
    """Return what the n-gram model added to each edge. A node has only one history."""
    frames, _, _, _, sources, targets, _, _ = lattice
    histories, added = np.full(len(frames), flat.lm.ngrams.start), np.zeros(len(sources))
    for e in range(len(sources) - 1, -1, -1):
        history = histories[sources[e]]
        histories[targets[e]], added[e] = cross(flat.lm, flat.memo, states[e], history, places[e])
    return added


@kernel
def _join_edges(
    lattice: Any,  # a `Lattice`'s arrays, as a tuple
    roles: np.ndarray,  # [edges] int
    words: np.ndarray,  # [edges] int64: the word or spelt token that each names, or -1
    lm_parts: np.ndarray,  # [edges] float64
    floor: float,  # the least score of a path
) -> Any:
    """Return the rows of `_Links`, and their trie of labels as each one's parent and last word.

    The lattice is cut at each node where a word starts or ends. A token is the best way to a node
    from one of those cuts with one label, and becomes a link when it reaches the next cut.
    """
    frames, alphas, betas, finals, sources, targets, _, scores = lattice
    before, last, extended = [0], [0], {(0, -1): 0}
    tokens = [(0, 0, 0.0, 0.0, -1)]  # cut, label, score, LM part, and the node's previous token
    places, latest = {(-1, 0, 0): 0}, np.full(len(frames), -1)
    passed = np.zeros(len(frames), np.int64)  # the roles so far of the word that a node is in
    links = [(0, 0, 0, 0.0, 0.0)][:0]
    passed[-1], end = _CLOSES, len(sources)
    for node in range(len(frames) - 1, -1, -1):
        first, ahead = end, 0
        while first and sources[first - 1] == node:
            first -= 1
            ahead |= roles[first]
        between = not passed[node] & _OPENS
        if passed[node] & _CLOSES or (between and (ahead & _OPENS or finals[node] > -np.inf)):
            while latest[node] >= 0:
                cut, label, score, part, latest[node] = tokens[latest[node]]
                links.append((cut, node, label, score, part))
            latest[node] = len(tokens)
            tokens.append((node, 0, 0.0, 0.0, -1))
        for edge in range(first, end):
            target, state = targets[edge], passed[node] & ~_CLOSES | roles[edge]
            closes = state & _CLOSES and state & _NAMES  # 1965 goes on after its nineteen
            passed[target] |= _CLOSES if closes else state & ~_CLOSES
            at = latest[node]
            while at >= 0:
                cut, label, score, part, at = tokens[at]
                score, part = score + scores[edge], part + lm_parts[edge]
                if alphas[cut] + score + betas[target] < floor:
                    continue
                if words[edge] >= 0:
                    if (label, words[edge]) not in extended:
                        extended[label, words[edge]] = len(before)
                        before.append(label)
                        last.append(words[edge])
                    label = extended[label, words[edge]]
                place = places.setdefault((target, cut, label), len(tokens))
                if place == len(tokens):
                    tokens.append((cut, label, score, part, latest[target]))
                    latest[target] = place
                elif score > tokens[place][2]:
                    tokens[place] = cut, label, score, part, tokens[place][4]
        end = first
    return links, before, last
