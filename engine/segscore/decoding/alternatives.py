"""N-best lists: the best distinct word sequences of a lattice."""

import heapq
from typing import Any, NamedTuple

import numpy as np

from segscore.graphs.labels import PhoneStart, UnitGraph, Word
from segscore.kernels.compiling import kernel
from segscore.kernels.semi_markov import Lattice

NO_WORD = -1  # in place of a word's number, for an arc that names none
_SLACK = 1e-2  # float32 sums in two orders differ by less

TOKEN = " "  # begins the name of a spelt token among the words of a lattice; no word does


class Sentence(NamedTuple):
    words: tuple[int, ...]  # their numbers
    score: float
    lm_part: float = 0.0  # of the score


def number_words(graph: UnitGraph) -> tuple[dict[str, int], np.ndarray]:
    """A number for each word, and the word that each arc names. A spelt token counts as one."""
    numbers: dict[str, int] = {}
    labels = [NO_WORD] * len(graph.symbols)
    for label, symbol in enumerate(graph.symbols):
        if isinstance(symbol, Word):
            labels[label] = numbers.setdefault(symbol.word, len(numbers))
        elif isinstance(symbol, PhoneStart) and symbol.spelt:
            labels[label] = numbers.setdefault(TOKEN + symbol.phone, len(numbers))
    return numbers, np.array(labels, np.int32)[graph.labels]


def find_best_sequences(
    lattice: Lattice, words: np.ndarray, lm_parts: np.ndarray, count: int, margin: float
) -> list[Sentence]:
    """The best `count` distinct word sequences, of those within the lattice's margin.

    `words` [A] is the word that each arc of the graph names, and `lm_parts` [edges] the language
    model's part of each score. The search is A* over (node, words so far) with the lattice's exact
    β as its estimate, so sequences come out in order.
    """
    floor = -np.inf if lattice.complete else lattice.betas[-1] - margin + _SLACK
    first = np.searchsorted(lattice.sources, np.arange(len(lattice.frames) + 1))
    ends, before, last = _search_sequences(
        lattice[:-1], first, words[lattice.arcs].astype(np.int64), lm_parts, count, floor
    )
    found = []
    for history, score, lm_part in ends:
        sequence = []
        while history:
            sequence.append(last[history])
            history = before[history]
        found.append(Sentence(tuple(sequence[::-1]), score, lm_part))
    return found


@kernel
def _search_sequences(
    lattice: Any,  # a `Lattice`'s arrays, as a tuple
    first: np.ndarray,  # [nodes+1] int: where each node's edges begin
    words: np.ndarray,  # [edges] int: the word that each names, or -1
    lm_parts: np.ndarray,  # [edges] float64
    count: int,
    floor: float,
) -> Any:
    frames, _, betas, finals, _, targets, _, scores = lattice
    before, last, extended = [0], [0], {(0, -1): 0}  # a trie of word sequences
    ends = [(0, 0.0, 0.0)][:0]
    seen = {(-2, 0)}
    heap = [(-betas[-1], len(frames) - 1, 0, 0.0, 0.0)]  # node -1 is after the end
    while heap and len(ends) < count:
        _, node, history, score, part = heapq.heappop(heap)
        if (node, history) in seen:
            continue
        seen.add((node, history))
        if node < 0:
            ends.append((history, score, part))
            continue
        if finals[node] > -np.inf and score + finals[node] >= floor:
            total = score + finals[node]
            heapq.heappush(heap, (-total, -1, history, total, part + finals[node]))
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
                so_far = score + scores[edge], part + lm_parts[edge]
                heapq.heappush(heap, (-total, targets[edge], after, *so_far))
    return ends, before, last
