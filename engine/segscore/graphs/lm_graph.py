"""The graph for an n-gram model: the lexicon's prefix tree, and the model's states beside it.

The two are composed as they are searched, so the graph's size is their sum and not their product.
It has no LM weight or insertion penalty of its own: one copy serves every point of a sweep.
"""

import functools
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import Label, PhoneStart, UnitGraph, Word, WordEnd
from segscore.graphs.ngrams import ngram_states, spellings
from segscore.kernels.semi_markov import Graph
from segscore.kernels.semi_markov.ngram_states import NgramStates
from segscore.lexicons.lexicon import Lexicon
from segscore.lexicons.tokens import token_text
from segscore.lm.ngrams import UNKNOWN, NgramModel
from segscore.models.context import ContextDependency

# What a path holds between words in place of a look-ahead, as a log probability. It is about what
# entering a word costs, so that paths between words do not crowd out those within one.
_BETWEEN_WORDS = -5.0
_GRAPH = ("sources", "targets", "units", "weights", "finals")


@dataclass(frozen=True, eq=False)
class LmGraph:
    """A lexicon's prefix tree and an n-gram model's states, as plain arrays."""

    arrays: dict[str, np.ndarray]  # all of it, as a cache stores it
    spelling_cost: float = 0.0  # of each character of a word that a CTC model spells out

    @classmethod
    def build(cls, lm: NgramModel, lexicon: Lexicon, context: ContextDependency) -> "LmGraph":
        """Build it for the words that `lm` and `lexicon` share, in the units of `context`."""
        words = spellings(lm, lexicon)
        names = list(words.values())
        numbers = [lm.indices[word] for word in words]
        if context.tokens:  # the words that only the lexicon has are each as likely as <unk>
            others = sorted(lexicon.entries.keys() - names)
            names = names + others
            numbers = numbers + [lm.indices[UNKNOWN]] * len(others)
        tree = Compiler(context, lexicon).build_lexicon_tree(names)
        states = ngram_states(lm, np.array(numbers)[tree.words])
        # Look-ahead must see a favoured word's bonus, or the beam drops it.
        early = tree.weights if context.tokens else tree.weights.clip(0)
        if early.any():
            states = states._replace(log_probs=states.log_probs + early[states.leaves])
            tree = tree._replace(weights=np.where(early, 0, tree.weights))
        arrays = {name: getattr(tree.graph.graph, name) for name in _GRAPH}
        arrays |= {f"ngrams.{name}": np.atleast_1d(a) for name, a in states._asdict().items()}
        symbols = json.dumps(tree.graph.symbols).encode()
        return cls(
            arrays
            | {"labels": tree.graph.labels, "leaves": tree.leaves, "spans": tree.spans}
            | {"variants": tree.weights, "symbols": np.frombuffer(symbols, np.uint8)}
        )

    @functools.cached_property
    def symbols(self) -> list[Label]:
        return list(map(_read_label, json.loads(self.arrays["symbols"].tobytes())))

    def apply_weights(self, lm_weight: float, word_cost: float, most_arcs: int = 0) -> UnitGraph:
        """Make the graph to search.

        Args:
            lm_weight: Multiplies the log probabilities of n-grams and pronunciations.
            word_cost: Is taken from a path's score for each word.
            most_arcs: If the whole composition has no more arcs, it is built as a plain graph.
        """
        arrays = self.arrays
        fields: dict[str, Any] = {name: arrays[f"ngrams.{name}"] for name in NgramStates._fields}
        fields["start"] = int(fields["start"][0])
        ngrams = NgramStates(**fields)
        sources, targets, units, weights, finals = (arrays[name] for name in _GRAPH)
        leaves, variants = arrays["leaves"], arrays["variants"].clip(-1e30)
        weights = weights + np.where(leaves >= 0, lm_weight * variants[leaves] - word_cost, 0)
        if 0 < self.spelling_cost < np.inf:
            lengths = np.array(list(map(_count_letters, self.symbols)))
            weights -= lm_weight * self.spelling_cost * lengths[arrays["labels"]]
        graph = Graph(sources, targets, units, weights, finals)
        graph = graph.compose(ngrams, leaves, arrays["spans"], lm_weight, _BETWEEN_WORDS)
        if len(units) <= most_arcs and (plain := graph.expand(most_arcs)):
            return UnitGraph(plain[0], arrays["labels"][plain[1]], self.symbols)
        return UnitGraph(graph, arrays["labels"], self.symbols)


def _count_letters(symbol: Label) -> int:
    return len(token_text([symbol.phone])) if isinstance(symbol, PhoneStart) and symbol.spelt else 0


def _read_label(fields: list[Any] | None) -> Label:
    if fields is None:
        return None
    if len(fields) == len(Word._fields):
        return Word(fields[0], tuple(fields[1]), fields[2])
    return PhoneStart(*fields) if fields else WordEnd()
