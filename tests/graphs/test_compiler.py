import itertools
import math

import numpy as np
import pytest
import torch

from segscore import Lexicon, semi_markov_search
from segscore.decoding.parses import read_path
from segscore.graphs.compiler import Compiler
from segscore.graphs.words import (
    Mark,
    WordArc,
    WordGraph,
    build_transcript_graph,
    build_word_list_graph,
)
from segscore.lexicons.lexicon import Pronunciation
from segscore.models.context import EDGE, FILLER, SILENCE, ContextDependency, ContextRule, chain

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
    graph = Compiler(SPELLING, lexicon(x="ab ac", y="c")).compile(
        build_transcript_graph(["x", "y"])
    )
    for units in ([2, 3, 4], [0, 0, 2, 4, 0, 4, 0]):
        assert hear(graph, units) == (["x", "y"], 0)
    for units in ([2, 0, 3, 4], [2, 3], [4, 2, 3]):
        assert hear(graph, units) is None


def test_the_filler_stands_in_for_an_unknown_word():
    graph = Compiler(SPELLING, lexicon(y="c")).compile(build_transcript_graph(["zz", "y"]))
    assert hear(graph, [FILLER, FILLER, SILENCE, 4])[0] == ["zz", "y"]


def test_words_share_their_prefixes():
    words = lexicon(x="aab", y="aac", z="aa")
    graph = Compiler(SPELLING, words).compile(build_word_list_graph(words.entries))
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
    rules = (
        ContextRule(chain([5]), left=frozenset({EDGE}), right=frozenset("b")),
        ContextRule(chain([2])),
    )
    context = ContextDependency(({"a": rules, "b": (ContextRule(chain([3])),)},))
    graph = Compiler(context, lexicon(x="abab")).compile(build_transcript_graph(["x"]))
    assert hear(graph, [5, 3, 2, 3]) and not hear(graph, [2, 3, 2, 3])


def random_context(random, across_words):
    """Two tied segments for each phone, each chosen by a random question of one kind."""
    units, slots = itertools.count(2), ({}, {})
    for slot, phone in itertools.product(slots, "ab"):
        rules = []
        for field, values in (
            ("left", [*"ab", EDGE]),
            ("right", [*"ab", EDGE]),
            ("places", "BIES"),
        ):
            chosen = frozenset([values[random.integers(len(values))]])
            rules.append(ContextRule(chain([next(units)]), **{field: chosen}))
        slot[phone] = (
            *random.permutation(np.array(rules, object)),
            ContextRule(chain([next(units)])),
        )
        slot[phone] = tuple(ContextRule(*rule) for rule in slot[phone])
    return ContextDependency(slots, across_words, 0.7 * across_words)


def spelt(context, said, joined):
    """The units of these pronunciations, where `joined[i]` says if word i runs into the next."""
    units = []
    for i, phones in enumerate(said):
        before = said[i - 1][-1] if i and joined[i - 1] else EDGE
        padded = (before, *phones, said[i + 1][0] if joined[i] else EDGE)
        places = "S" if len(phones) == 1 else "B" + "I" * (len(phones) - 2) + "E"
        for j, place in enumerate(places):
            units += [step.network[0][2] for step in context.in_context(*padded[j : j + 3], place)]
    return tuple(units)


@pytest.mark.parametrize("seed", range(12))
def test_context_across_words_gives_every_sentence_its_units_and_no_others(seed):
    random = np.random.default_rng(seed)
    context, words = random_context(random, True), lexicon(p="a", q="ab", r="abb ba", s="b")
    labels = [*"pqrs", None, Mark("tag", "t")]
    arcs = [
        WordArc(*random.integers(4, size=2).tolist(), labels[i % 6], -random.random())
        for i in range(12)
    ]
    arcs = [a for a in arcs if isinstance(a.label, str) or a.source < a.target]
    graph = Compiler(context, words).compile(WordGraph(4, arcs, {2: -0.5, 3: 0.0}), 2.0, 0.3)

    def sentences(state, room):
        if state > 1:
            yield (), (), -1.0 * (state == 2)
        for _, target, label, weight in (arc for arc in arcs if arc.source == state):
            spoken = isinstance(label, str)
            for phones in [v.phones for v in words.entries[label]] if spoken else [()]:
                for rest, said, total in (
                    sentences(target, room - len(phones)) if len(phones) <= room else ()
                ):
                    total += 2 * weight - 0.3 * spoken
                    yield (
                        ((label, *rest), (phones, *said), total) if spoken else (rest, said, total)
                    )

    expected = {}
    for _, said, total in sentences(0, 4):
        for joined in itertools.product([False, True], repeat=max(len(said) - 1, 0)):
            units = spelt(context, said, (*joined, False))
            weight = total - 0.7 * (len(said) - sum(joined))
            expected[units] = max(expected.get(units, -math.inf), weight)

    found, g = {}, graph.graph
    pending = [(0, (), 0.0)]
    while pending:
        state, units, total = pending.pop()
        if g.finals[state] > -math.inf:
            found[units] = max(found.get(units, -math.inf), total + g.finals[state])
        for arc in np.flatnonzero((g.sources == state) & (g.units != SILENCE)):
            longer = units + (g.units[arc],) * int(g.units[arc] >= 0)
            if len(longer) <= 8:
                pending.append((g.targets[arc], longer, total + g.weights[arc]))
    assert found == pytest.approx(expected, abs=1e-4)


def test_words_keep_their_times_when_they_are_named_before_their_last_phone():
    context = ContextDependency(SPELLING.slots, across_words=True)
    graph = Compiler(context, lexicon(x="ab", y="c")).compile(build_transcript_graph([*"xyyzx"]))
    units = [2, 3, 4, SILENCE, 4, FILLER, 2, 3]
    scores = torch.full((1, len(units), 1, 6), -math.inf)
    scores[0, range(len(units)), 0, units] = 0
    parse = read_path(semi_markov_search(scores, graph.graph).paths[0], graph)
    expected = [("x", 0, 2), ("y", 2, 3), ("y", 4, 5), ("z", 5, 6), ("x", 6, 8)]
    assert [said.word[:3] for said in parse.words] == expected
