"""Weighted graphs over words: what transcripts, word lists, grammars and n-gram models become."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple


class Mark(NamedTuple):
    """Something that a path passes without a sound: a grammar rule's edge, or a tag."""

    kind: Literal["open", "close", "tag"]
    text: str


class WordArc(NamedTuple):
    """`label` is a lexicon word, a mark or nothing; only a word takes time."""

    source: int
    target: int
    label: str | Mark | None
    weight: float = 0.0  # natural-log probability


@dataclass(frozen=True)
class WordGraph:
    """Paths start in state 0 and end in a state of `finals`. Epsilon arcs form no cycle."""

    states: int
    arcs: Sequence[WordArc]
    finals: dict[int, float]

    @property
    def words(self) -> set[str]:
        return {arc.label for arc in self.arcs if isinstance(arc.label, str)}


def build_transcript_graph(words: Sequence[str]) -> WordGraph:
    """Build the graph of exactly these words, in order."""
    arcs = [WordArc(i, i + 1, word) for i, word in enumerate(words)]
    return WordGraph(len(words) + 1, arcs, {len(words): 0.0})


def build_word_list_graph(words: Iterable[str]) -> WordGraph:
    """Build the graph of any one of these words. Word i ends in the state i + 1."""
    arcs = [WordArc(0, state, word) for state, word in enumerate(words, 1)]
    return WordGraph(len(arcs) + 1, arcs, dict.fromkeys(range(1, len(arcs) + 1), 0.0))


def build_word_loop_graph(words: Sequence[str]) -> WordGraph:
    """Build the graph of any sequence of these words, all equally likely."""
    return WordGraph(1, [WordArc(0, 0, word, -math.log(len(words))) for word in words], {0: 0.0})
