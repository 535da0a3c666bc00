"""What a lattice says beside the best path: other word sequences, and doubt about each word."""

import heapq
from collections.abc import Sequence
from typing import Any

import numpy as np

from segscore.graphs.labels import UnitGraph, Word
from segscore.kernels.compiling import kernel
from segscore.kernels.semi_markov import Lattice
from segscore.models.context import SILENCE

NO_WORD, PAUSE = -1, -2  # in place of a word's number, for an arc that ends none
_SLACK = 1e-2  # float32 sums in two orders differ by less
_LATE = 6  # frames by which a rival word may end after the word


def word_numbers(graph: UnitGraph) -> tuple[dict[str, int], np.ndarray]:
    """A number for each word, and the word that each arc ends."""
    numbers: dict[str, int] = {}
    labels = [
        numbers.setdefault(symbol.word, len(numbers)) if isinstance(symbol, Word) else NO_WORD
        for symbol in graph.symbols
    ]
    words = np.array(labels, np.int32)[graph.labels]
    words[graph.graph.units == SILENCE] = PAUSE
    return numbers, words


def best_sequences(
    lattice: Lattice, words: np.ndarray, count: int, margin: float
) -> list[tuple[tuple[int, ...], float]]:
    """The best `count` distinct word sequences, of those within the lattice's margin.

    `words` [A] is the word that each arc of the graph ends. The search is A* over (node, words so
    far) with the lattice's exact β as its estimate, so sequences come out in order.
    """
    floor = -np.inf if lattice.complete else lattice.betas[-1] - margin + _SLACK
    first = np.searchsorted(lattice.sources, np.arange(len(lattice.frames) + 1))
    ends, scores, before, last = _sequences(
        lattice[:-1], first, words[lattice.arcs].astype(np.int64), count, floor
    )
    found = []
    for history, score in zip(ends, scores, strict=True):
        sequence = []
        while history:
            sequence.append(last[history])
            history = before[history]
        found.append((tuple(sequence[::-1]), score))
    return found


def word_gaps(
    lattice: Lattice, words: np.ndarray, said: Sequence[tuple[int, int, int]]
) -> np.ndarray:
    """For each (word, start, end) of the best path, how far behind is the best that disagrees.

    A path disagrees if it has another word, or a pause, at the word's middle frame, or if another
    word ends near its end. The second catches words that begin alike, and so share their arcs.
    """
    table = np.array(said, np.int64).reshape(-1, 3)
    return _gaps(lattice[:-1], words[lattice.arcs], table)


@kernel
def _sequences(lattice: Any, first: Any, words: Any, count: int, floor: float) -> Any:
    frames, _, betas, finals, _, targets, _, scores = lattice
    before, last, extended = [0], [0], {(0, -1): 0}  # a trie of word sequences
    ends, totals = [0][:0], [0.0][:0]
    seen = {(-2, 0)}
    heap = [(-betas[-1], len(frames) - 1, 0, 0.0)]  # node -1 is after the end
    while heap and len(ends) < count:
        _, node, history, score = heapq.heappop(heap)
        if (node, history) in seen:
            continue
        seen.add((node, history))
        if node < 0:
            ends.append(history)
            totals.append(score)
            continue
        if finals[node] > -np.inf and score + finals[node] >= floor:
            heapq.heappush(heap, (-score - finals[node], -1, history, score + finals[node]))
        for edge in range(first[node], first[node + 1]):
            total, after = score + scores[edge] + betas[targets[edge]], history
            if total < floor:
                continue
            if words[edge] >= 0:
                key = (history, int(words[edge]))
                if key not in extended:
                    extended[key] = len(before)
                    before.append(history)
                    last.append(key[1])
                after = extended[key]
            if (targets[edge], after) not in seen:
                heapq.heappush(heap, (-total, targets[edge], after, score + scores[edge]))
    return ends, totals, before, last


@kernel
def _gaps(lattice: Any, words: Any, said: Any) -> Any:
    frames, alphas, betas, _, sources, targets, _, scores = lattice
    gaps, middles = np.full(len(said), np.inf), (said[:, 1] + said[:, 2]) // 2
    # The next word to end on the best way on from each node. Edges come last node first.
    coming, best = np.full(len(frames), PAUSE), np.full(len(frames), -np.inf)
    upto = len(said)  # the words whose middles come before an edge
    for edge in range(len(sources)):
        source, target = sources[edge], targets[edge]
        word = coming[target] if words[edge] == NO_WORD else words[edge]
        rest = scores[edge] + betas[target]
        if rest > best[source]:
            best[source], coming[source] = rest, word
        gap = betas[-1] - alphas[source] - rest
        while upto and middles[upto - 1] >= frames[source]:
            upto -= 1
        i = upto
        near_end = words[edge] >= 0 and i > 0 and frames[source] <= said[i - 1, 2] + _LATE
        if near_end and word != said[i - 1, 0] and (i == len(said) or word != said[i, 0]):
            gaps[i - 1] = min(gaps[i - 1], gap)
        while i < len(said) and middles[i] < frames[target]:
            if word != said[i, 0]:
                gaps[i] = min(gaps[i], gap)
            i += 1
    return gaps
