import itertools
import math

import numpy as np
import pytest
import torch

from segscore import Lexicon, semi_markov_search
from segscore.decoding.parses import read_path
from segscore.formats.lexicon import Pronunciation
from segscore.graphs.compiler import Compiler
from segscore.graphs.words import WordArc, WordGraph, transcript_graph, word_list_graph
from segscore.models.context import EDGE, FILLER, SILENCE, ContextDependency, Rule, chain

UNITS = {"a": 2, "b": 3, "c": 4}
SPELLING = ContextDependency.plain((phone, chain([unit])) for phone, unit in UNITS.items())


def lexicon(**words):
    return Lexicon({w: tuple(Pronunciation(tuple(p)) for p in s.split()) for w, s in words.items()})


def hear(graph, units):
    """The words and weight of the best path through exactly these units, one frame each."""
    scores = torch.full((1, len(units), 1, 6), -math.inf)
    scores[0, range(len(units)), 0, list(units)] = 0
    found = semi_markov_search(scores, graph.graph)
    path = found.paths[0]
    return path and ([s.word.symbol for s in read_path(path, graph).words], float(found.scores[0]))


def test_a_transcript_allows_variants_and_optional_silence():
    graph = Compiler(SPELLING, lexicon(x="ab ac", y="c")).compile(transcript_graph(["x", "y"]))
    for units in ([2, 3, 4], [0, 0, 2, 4, 0, 4, 0]):
        assert hear(graph, units) == (["x", "y"], 0)
    for units in ([2, 0, 3, 4], [2, 3], [4, 2, 3]):
        assert hear(graph, units) is None


def test_the_filler_stands_in_for_an_unknown_word():
    graph = Compiler(SPELLING, lexicon(y="c")).compile(transcript_graph(["zz", "y"]))
    assert hear(graph, [FILLER, FILLER, SILENCE, 4])[0] == ["zz", "y"]


def test_words_share_their_prefixes():
    words = lexicon(x="aab", y="aac", z="aa")
    graph = Compiler(SPELLING, words).compile(word_list_graph(words.entries))
    assert (graph.graph.units > FILLER).sum() == 4
    assert [hear(graph, units)[0] for units in ([2, 2, 4], [2, 2])] == [["y"], ["z"]]


@pytest.mark.parametrize("seed", range(10))
def test_sharing_and_pushing_change_no_paths_weight(seed):
    random = np.random.default_rng(seed)
    words = lexicon(p="a", q="ab", r="abb ba", s="b", t="abb")
    arcs = [
        WordArc(
            *random.integers(3, size=2).tolist(), str(random.choice([*"pqrst"])), -random.random()
        )
        for _ in range(14)
    ]
    finals = {0: -0.5, 2: -0.25}
    graph = Compiler(SPELLING, words).compile(WordGraph(3, arcs, finals), 2.0, 0.3)

    def best(state, phones):
        scores = [-math.inf if phones else 2 * finals.get(state, -math.inf)]
        for source, target, word, weight in arcs:
            for said, _ in words.entries[word]:
                if source == state and phones[: len(said)] == said:
                    scores.append(2 * weight - 0.3 + best(target, phones[len(said) :]))
        return max(scores)

    for phones in itertools.product("ab", repeat=4):
        found = hear(graph, [UNITS[phone] for phone in phones])
        assert (found[1] if found else -math.inf) == pytest.approx(best(0, phones), abs=1e-5)


def test_a_phones_neighbours_choose_its_unit():
    rules = (Rule(chain([5]), left=frozenset({EDGE}), right=frozenset("b")), Rule(chain([2])))
    context = ContextDependency(({"a": rules, "b": (Rule(chain([3])),)},))
    graph = Compiler(context, lexicon(x="abab")).compile(transcript_graph(["x"]))
    assert hear(graph, [5, 3, 2, 3]) and not hear(graph, [2, 3, 2, 3])
